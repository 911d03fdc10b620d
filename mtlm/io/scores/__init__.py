"""Reading written music: MusicXML, and match files that align it with a performance."""

__all__: list[str] = []
