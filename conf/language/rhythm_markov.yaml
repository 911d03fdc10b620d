table: rhythm_markov
