table: singing_markov
