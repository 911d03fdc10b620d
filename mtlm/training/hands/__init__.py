"""The training of `HandsNetwork` and `BarNetwork`, on scores as the simulated pianist plays them."""

__all__: list[str] = []
