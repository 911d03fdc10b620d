"""Runs and sweeps as pandas tables: of pieces by conditions, and of the notes behind them.

This needs the extra `analysis`. `mtlm.plot` draws the tables of notes.
"""

from mtlm.analysis.notes import note_table
from mtlm.analysis.runs import Runs, load_runs

__all__ = ["Runs", "load_runs", "note_table"]
