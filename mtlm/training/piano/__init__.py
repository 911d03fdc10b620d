"""The training of `PianoModel`, on labelled or on generated recordings."""

__all__: list[str] = []
