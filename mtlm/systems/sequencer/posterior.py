"""The result of the sequencer's inference: a point estimate of each recording's events, as padded tensors.

Shapes: B recordings with up to E events each. An event is one play of a library sound.
"""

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
    """[B]: the number of events."""
    sound: Tensor
    """[B, E]: the index in the piece's library."""
    onset_s: Tensor
    """[B, E]: when the sound starts."""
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

        # From one flat table of events to a padded row for each piece.
        counts = torch.bincount(events.piece, minlength=len(evidence))  # [B]
        by_piece = events.piece.argsort(stable=True)
        is_event = inside(counts, int(counts.max()))  # [B, E]

        def padded(column: Tensor) -> Tensor:
            return column.new_zeros(is_event.shape).masked_scatter_(is_event, column[by_piece])

        self._mode = SequencerReading(
            counts,
            sound=padded(events.sound),
            onset_s=padded(events.onset_s),
            length_s=padded(events.length_s),
            volume=padded(events.volume),
            confidence=padded(events.strength),
        )

    @property
    def mode(self) -> SequencerReading:
        return self._mode

    def _lacks(self, what: str) -> NotImplementedError:
        return NotImplementedError(f"the sequencer's posterior has a mode only, and no {what}")
