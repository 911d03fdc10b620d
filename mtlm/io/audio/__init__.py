"""Audio files: decoding, checks of their containers, and writing."""

__all__: list[str] = []
