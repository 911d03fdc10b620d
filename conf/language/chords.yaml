table: chords
