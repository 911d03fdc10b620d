"""The review page: one HTML file in which a score is read, heard and marked for correction."""

__all__: list[str] = []
