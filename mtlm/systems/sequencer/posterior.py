"""The sequencer's posterior, of which only the mode is known."""

from typing import NamedTuple

import torch
from torch import Tensor

from mtlm.inference.ragged import inside
from mtlm.systems import Posterior
from mtlm.systems.sequencer.events import SoundEvents
from mtlm.systems.sequencer.evidence import SequencerEvidence


class SequencerReading(NamedTuple):
    """The events of B recordings, in no order. The tensors [B, E] are 0 past each piece's `counts`."""

    counts: Tensor
    """[B]"""
    sound: Tensor
    """[B, E]: the index in the piece's library."""
    onset_s: Tensor
    """[B, E]"""
    length_s: Tensor
    """[B, E]: how long the sound is held."""
    volume: Tensor
    """[B, E]: the factor on the library's file that gives the evidence's `samples`."""
    confidence: Tensor
    """[B, E]: 0.5 at the method's threshold, rising to 1. It ranks events and is no probability."""


class SequencerPosterior(Posterior[SequencerEvidence, SequencerReading]):
    """The events that a search found. It has a `mode` only: no normaliser, marginals, draws or `log_prob`.

    Attributes:
        waveform_fit: [B], whether the events were fitted to the waveform, and not only read off the spectrogram.
    """

    def __init__(self, evidence: SequencerEvidence, events: SoundEvents, waveform_fit: Tensor) -> None:
        super().__init__(evidence)
        self.waveform_fit = waveform_fit
        counts, order = torch.bincount(events.piece, minlength=len(evidence)), events.piece.argsort(stable=True)
        filled = inside(counts, int(counts.max()))
        columns = (column.new_zeros(filled.shape).masked_scatter_(filled, column[order]) for column in events[1:])
        self._mode = SequencerReading(counts, *columns)

    @property
    def mode(self) -> SequencerReading:
        return self._mode

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"the sequencer's posterior has a mode only, and no {what}")
