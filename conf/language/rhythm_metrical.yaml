table: rhythm_metrical
