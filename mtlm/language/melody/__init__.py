"""Melodies on a grid of tatums: a Markov baseline and probabilistic sequential patterns. See docs/singing.md."""

from mtlm.language.melody.base import MelodyModel
from mtlm.language.melody.keys import local_keys
from mtlm.language.melody.markov import MelodyMarkov
from mtlm.language.melody.patterns import SequentialPatterns
from mtlm.language.melody.tables import MelodyTables
from mtlm.language.melody.tokens import melody_tokens

__all__ = ["MelodyMarkov", "MelodyModel", "MelodyTables", "SequentialPatterns", "local_keys", "melody_tokens"]
