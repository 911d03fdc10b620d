"""Draws from conjugate and other distributions, and the Gibbs driver with its diagnostics."""

__all__: list[str] = []
