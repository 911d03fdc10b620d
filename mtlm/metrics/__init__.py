"""mir_eval's measures and the papers' own. `evaluate` gives all that fit one piece, and `evaluate_all` two folders.

Each system has a module whose `score` chooses from them for `mtlm run`.
"""

from mtlm.metrics.beats import beat_scores
from mtlm.metrics.chords import chord_scores
from mtlm.metrics.evaluation import evaluate
from mtlm.metrics.folders import Evaluation, evaluate_all
from mtlm.metrics.melody import contour_scores, melody_f
from mtlm.metrics.summary import Mean, Pooled, paired_p_value, summarise

__all__ = [
    "Evaluation",
    "Mean",
    "Pooled",
    "beat_scores",
    "chord_scores",
    "contour_scores",
    "evaluate",
    "evaluate_all",
    "melody_f",
    "paired_p_value",
    "summarise",
]
