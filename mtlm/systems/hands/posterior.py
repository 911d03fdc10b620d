"""P(metre, places of the onsets | piano performances)."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference import Trellis, TrellisPath
from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.inference.semirings import draw_index
from mtlm.language.hands import BarModel
from mtlm.music import Transcription
from mtlm.music.pulse import VALUES, Pulse, nearest_places, ticks_per_quarter
from mtlm.systems.hands.decoding import HandsWeights, trellis_of
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.stages import PieceError, Posterior


class HandsReading(NamedTuple):
    """Where the onsets of B takes fall."""

    rank: Tensor
    """[B]: the metre, as an index into the take's row of the evidence's `meters`."""
    ticks: Tensor
    """[B, T + 1]: each onset's ticks after the first bar line. Past a take's end the last repeats."""


class HandsPosterior(Posterior[HandsEvidence, HandsReading]):
    """The metre by its share of `log_meter`, and within each metre the exact posterior of a trellis.

    The network is told the metre, so the weights of paths in different metres cannot be compared. `log_normaliser`
    is therefore that of the first metre, and so are `marginals` [B, T, X], over `mtlm.music.pulse.VALUES`.
    """

    def __init__(self, evidence: HandsEvidence, language: BarModel, weights: HandsWeights) -> None:
        super().__init__(evidence)
        self.language, self.weights = language, weights
        self.log_meter = evidence.log_meter.log_softmax(-1)

    @cached_property
    def mode(self) -> HandsReading:  # type: ignore[override]
        return self._best_in(0)

    @property
    def log_normaliser(self) -> Tensor:
        return self._trellis(self._ranks(0)).log_likelihood()

    @cached_property
    def marginals(self) -> Tensor:  # type: ignore[override]
        return self._trellis(self._ranks(0)).marginals()

    def candidates(self, count: int) -> HandsReading:
        """The best reading in each other metre, and then draws."""
        others = [
            map_tensors(lambda part: part[None], self._best_in(rank)) for rank in range(1, self.log_meter.shape[1])
        ]
        return map_tensors(lambda *parts: torch.cat(parts), *others, self._draw(count))

    def _ranks(self, rank: int) -> Tensor:
        """[B]: `rank`, or 0 for the takes that have fewer metres."""
        return (self.log_meter[:, rank] > -torch.inf) * rank

    def _trellis(self, ranks: Tensor) -> Trellis:
        return trellis_of(self.evidence, ranks, self.language, self.weights)

    def _pulses(self, ranks: Tensor) -> list[Pulse]:
        return [Pulse.of(meters[rank]) for meters, rank in zip(self.evidence.meters, ranks.tolist(), strict=True)]

    def _best_in(self, rank: int) -> HandsReading:
        return self._reading(self._trellis(ranks := self._ranks(rank)).viterbi(), ranks)

    def _reading(self, path: TrellisPath, ranks: Tensor) -> HandsReading:
        places = pad_ragged([torch.tensor(pulse.places) for pulse in self._pulses(ranks)])[0].to(ranks.device)
        first = places.expand(*path.log_prob.shape, -1).gather(-1, path.states[..., :1])
        values = ranks.new_tensor(VALUES)[path.symbols.clamp_min(0)]
        return HandsReading(ranks.expand(path.log_prob.shape), torch.cat([first, values], -1).cumsum(-1))

    @torch.no_grad()
    def _draw(self, count: int) -> HandsReading:
        drawn = draw_index(self.log_meter.expand(count, -1, -1))
        ticks = drawn.new_zeros(*drawn.shape, self.evidence.intervals.shape[1] + 1)
        for rank in range(self.log_meter.shape[1]):
            ranks = self._ranks(rank)
            own = self._reading(self._trellis(ranks).filter_and_sample(count)[0], ranks).ticks
            ticks = own.where(drawn[..., None] == rank, ticks)
        return HandsReading(drawn, ticks)

    def _log_prob(self, reading: HandsReading) -> Tensor:
        if reading.rank.dim() > 1:
            return torch.stack([self._log_prob(HandsReading(*one)) for one in zip(*reading, strict=True)])
        trellis, ticks = self._trellis(reading.rank), reading.ticks
        bars = ticks.new_tensor([pulse.bar_ticks for pulse in self._pulses(reading.rank)])
        places = pad_ragged([torch.tensor(pulse.places) for pulse in self._pulses(reading.rank)], -1)[0].to(
            ticks.device
        )
        allowed = (ticks.diff()[..., None] == ticks.new_tensor(VALUES)) | ~trellis.active[..., None]
        log_init = trellis.automata.log_init.masked_fill(places != (ticks[:, 0] % bars)[:, None], -torch.inf)
        log_emit = trellis.log_emit.masked_fill(~allowed[..., None], -torch.inf)
        pinned = replace(trellis, automata=replace(trellis.automata, log_init=log_init), log_emit=log_emit)
        in_meter = self.log_meter.gather(1, reading.rank[:, None])[:, 0]
        return in_meter + pinned.log_likelihood() - trellis.log_likelihood()

    def _encode(self, references: list[Transcription]) -> HandsReading:
        ranks, rows, onsets = [], [], self.evidence.onset.cpu()
        for index, (reference, take) in enumerate(zip(references, self.evidence.takes, strict=True)):
            notes, pulses = reference.notes.to("cpu"), [Pulse.of(meter) for meter in self.evidence.meters[index]]
            if reference.meter is None or notes.score_onset_q is None or not len(notes):
                raise InputError("a reference needs a metre and score times")
            if (pulse := Pulse.of(reference.meter)) not in pulses:
                raise PieceError(index, f"was not heard in {reference.meter}; give that metre to observe")
            # Each onset takes the score time of the reference note that was played nearest to one of its presses.
            onset, by_time = onsets[index, : len(take.notes)].numpy(), notes.onset_s.argsort(stable=True)
            played_s = take.notes.onset_s.numpy()[np.unique(onset, return_index=True)[1][int(onset.min() < 0) :]]
            true_s = notes.onset_s[by_time].numpy()
            written = notes.score_onset_q[by_time].numpy()[np.searchsorted((true_s[1:] + true_s[:-1]) / 2, played_s)]
            ranks.append(pulses.index(pulse))
            rows.append(_on_grid(written * ticks_per_quarter(reference.meter), pulse))
        ticks = pad(pad_ragged(rows)[0], (0, 1))[:, : self.evidence.intervals.shape[1] + 1].to(self.log_meter.device)
        return HandsReading(
            ticks.new_tensor(ranks), (ticks * inside(self.evidence.lengths + 1, ticks.shape[1])).cummax(1)[0]
        )


def _on_grid(wanted: np.ndarray, pulse: Pulse) -> Tensor:
    """The ticks [T + 1] nearest to `wanted` that the model can write. A long rest loses whole bars."""
    values = np.array(VALUES)
    ticks = [pulse.places[nearest_places(wanted[:1], pulse)[0][0]]]
    for target in wanted[1:]:
        possible = values[nearest_places(ticks[-1] + values, pulse)[1]]
        miss = (ticks[-1] + possible - target + pulse.bar_ticks / 2) % pulse.bar_ticks - pulse.bar_ticks / 2
        ticks.append(
            ticks[-1] + possible[(abs(miss) + 1e-3 * abs(possible - (target - wanted[len(ticks) - 1]))).argmin()]
        )
    return torch.tensor(ticks)
