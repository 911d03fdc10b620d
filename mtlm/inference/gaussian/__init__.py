"""Linear-Gaussian chains: Kalman filters, and beliefs in moment form."""

__all__: list[str] = []
