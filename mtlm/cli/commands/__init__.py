"""The options of the five transcription commands. Nothing here imports torch before it runs."""

__all__: list[str] = []
