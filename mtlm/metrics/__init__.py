"""mir_eval's measures and the papers' own. Each system has a module whose `score` gives its figures for one piece."""

from mtlm.metrics.summary import Mean, Pooled, paired_p_value, summarise

__all__ = ["Mean", "Pooled", "paired_p_value", "summarise"]
