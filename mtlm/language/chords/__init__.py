"""Hidden Markov models over the 24 major and minor triads. See docs/chords.md."""

from mtlm.language.chords.base import ChordModel, ChordTables
from mtlm.language.chords.hmm import ChordHMM
from mtlm.language.chords.labeller import ChordLabeller
from mtlm.language.chords.vocabulary import LABELS

__all__ = ["LABELS", "ChordHMM", "ChordLabeller", "ChordModel", "ChordTables"]
