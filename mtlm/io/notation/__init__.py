"""Transcriptions as staff notation: notes go to staves and voices, bars become note values, and those MusicXML."""

__all__: list[str] = []
