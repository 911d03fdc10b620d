"""Hidden Markov chains: the public functions, their recursions, and the forms that a transition can take."""

__all__: list[str] = []
