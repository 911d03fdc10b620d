"""P(signal | score): models with a log-likelihood and sample."""

__all__: list[str] = []
