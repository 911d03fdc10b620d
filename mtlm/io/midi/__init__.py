"""Standard MIDI files: from bytes to messages, events and notes, and back."""

__all__: list[str] = []
