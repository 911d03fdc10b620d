"""P(score): models with fit, log_prob and sample."""

__all__: list[str] = []
