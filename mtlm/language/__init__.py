"""P(score): models with fit, log_prob and sample."""

from mtlm.language.base import LanguageModel

__all__ = ["LanguageModel"]
