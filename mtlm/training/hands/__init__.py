"""The training of `HandsNetwork` and `BarNetwork`, on scores as simulated or real pianists play them."""

__all__: list[str] = []
