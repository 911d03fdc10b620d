"""Songs with a known f0 and known beats, for training: speech that is made to sing, over a band from sound fonts."""

__all__: list[str] = []
