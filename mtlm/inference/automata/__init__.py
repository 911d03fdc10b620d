"""Weighted automata, alone or beside a hidden level such as a tempo: exact passes, and a particle filter."""

__all__: list[str] = []
