"""The `mtlm train` commands. Nothing here imports torch before it runs."""

__all__: list[str] = []
