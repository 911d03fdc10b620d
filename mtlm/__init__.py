"""Music transcription with language models: the score that maximises P(score) * P(signal | score)."""
