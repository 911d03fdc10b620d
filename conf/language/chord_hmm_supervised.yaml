table: chord_hmm_supervised
