"""The tuned tensor code for a chain with one dense matrix. `engine` chooses among the passes."""

__all__: list[str] = []
