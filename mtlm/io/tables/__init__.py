"""Text tables: one reader and one writer, and the notes, contours, beats and chords that tables hold."""

__all__: list[str] = []
