"""Figures and engraved scores."""

__all__: list[str] = []
