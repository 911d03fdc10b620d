"""Corpora in the layouts they are published in, and generated ones. Each module is named by a config in `conf/data`."""

from mtlm.datasets.base import Corpus, Piece

__all__ = ["Corpus", "Piece"]
