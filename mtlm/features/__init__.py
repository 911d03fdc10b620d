"""Audio to f0, onsets, beats and spectrograms."""

__all__: list[str] = []
