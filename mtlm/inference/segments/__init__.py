"""Sequences whose states last for several steps: semi-Markov chains, and labelled segments under a regime."""

__all__: list[str] = []
