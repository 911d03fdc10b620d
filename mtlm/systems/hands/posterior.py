"""The posterior over the metre of a piano performance and the score times of its onsets.

    P(metre, ticks | take) = softmax(log_meter)[metre] * P(ticks | metre, take),

where the second factor is the exact posterior of the HMM in `decoding.py`.

Shapes: B takes of up to T intervals (T + 1 onsets), H metres for a take, P places in a bar, X `VALUES`, D draws. A
metre's *rank* is its index among the H.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.errors import InputError
from mtlm.inference import Trellis, TrellisPath
from mtlm.inference.automata.mixture import mixture_tables
from mtlm.inference.automata.search import search_trellis
from mtlm.inference.loglinear import LogLinear
from mtlm.inference.ragged import inside, map_tensors, pad_ragged
from mtlm.inference.semirings import draw_index
from mtlm.language.hands import BarModel
from mtlm.music import Notes, Transcription
from mtlm.music.pulse import VALUES, Pulse, nearest_places, ticks_per_quarter
from mtlm.systems.hands.decoding import Decoder, HandsWeights, slips_of
from mtlm.systems.hands.evidence import HandsEvidence
from mtlm.systems.hands.slips import Slips
from mtlm.systems.stages import PieceError, Posterior

_TIE_BREAK = 1e-3
"""The cost of a tick of error in a reference's value, where a tick of error in its place in the bar costs 1."""


class HandsReading(NamedTuple):
    """Where the onsets of B takes fall."""

    rank: Tensor
    """[B]: the metre, as an index into the take's row of the evidence's `meters`."""
    ticks: Tensor
    """[B, T + 1]: each onset's ticks after the first bar line. Past a take's end the last repeats.

    Corrections may make some bars longer or shorter than the metre's; `write` finds the likeliest place for them.
    """


class HandsPosterior(Posterior[HandsEvidence, HandsReading]):
    """The metre by its share of `log_meter`, and within each metre the exact posterior of a trellis.

    The network is told the metre, so the weights of paths in different metres cannot be compared. `log_normaliser`
    is therefore that of the first metre, and so are `marginals` [B, T, X], over `mtlm.music.pulse.VALUES`.
    """

    def __init__(self, evidence: HandsEvidence, language: BarModel, weights: HandsWeights) -> None:
        super().__init__(evidence)
        self.language = language
        self.weights = weights
        self.log_meter = evidence.log_meter.log_softmax(-1)  # [B, H]
        self._slips: dict[tuple[int, ...], Slips | None] = {}  # both by the ranks
        self._decoders: dict[tuple[int, ...], Decoder] = {}

    @cached_property
    def mode(self) -> HandsReading:  # type: ignore[override]
        return self._best_in(0)

    @property
    def log_normaliser(self) -> Tensor:
        return self._trellis(self._ranks(0)).log_likelihood()

    @property
    def marginals(self) -> Tensor:
        first_metre = mixture_tables([self._trellis(self._ranks(0))], torch.zeros_like(self.log_meter.T[:1]))
        return first_metre.marginals(self._marginals)

    def candidates(self, count: int) -> HandsReading:
        """[H - 1 + count, B, ...]: the best reading in each other metre, and then `count` draws."""
        others = []
        for rank in range(1, self.log_meter.shape[1]):
            others.append(map_tensors(lambda part: part[None], self._best_in(rank)))
        return map_tensors(lambda *parts: torch.cat(parts), *others, self._draw(count))

    @cached_property
    def _marginals(self) -> Tensor:
        return self._trellis(self._ranks(0)).marginals()

    def _metres(self) -> tuple[list[Trellis], Tensor]:
        """Each rank's trellis, and [H, B] what turns the log weight of a path in it into a log probability."""
        trellises = [self._trellis(self._ranks(rank)) for rank in range(self.log_meter.shape[1])]
        return trellises, self.log_meter.T - torch.stack([trellis.log_likelihood() for trellis in trellises])

    def _log_linear(self) -> LogLinear:
        return mixture_tables(*self._metres())

    @torch.no_grad()
    def _topk(self, k: int) -> tuple[HandsReading, Tensor]:
        readings = []
        log_probs = []
        for rank, (trellis, log_share) in enumerate(zip(*self._metres(), strict=True)):
            paths = search_trellis(trellis, k)
            readings.append(self._reading(paths, self._ranks(rank)))
            log_probs.append(paths.log_prob + log_share)

        ranks, ticks = map_tensors(lambda *parts: torch.cat(parts), *readings)  # [H * k, B, ...]
        log_prob, best = torch.cat(log_probs).topk(k, 0)
        return HandsReading(ranks.gather(0, best), ticks.take_along_dim(best.unsqueeze(-1), 0)), log_prob

    def _ranks(self, rank: int) -> Tensor:
        """[B]: `rank`, or 0 for the takes that have fewer metres."""
        return (self.log_meter[:, rank] > -torch.inf) * rank

    def decoder(self, ranks: Tensor) -> Decoder:
        """The HMM of each take in its metre of rank `ranks` [B]. Without gradients, the last one is kept."""
        key = tuple(ranks.tolist())
        if key not in self._slips:
            self._slips[key] = slips_of(self.evidence, ranks, self.language, self.weights)
        arguments = self.evidence, ranks, self.language, self.weights, self._slips[key]
        if torch.is_grad_enabled():
            return Decoder(*arguments)
        if key not in self._decoders:
            self._decoders = {key: Decoder(*arguments)}
        return self._decoders[key]

    @torch.no_grad()
    def path(self, reading: HandsReading) -> TrellisPath:
        """The best path [B, ...] that has the score times of `reading` [B, ...]. It says where any odd bars are."""
        if "mode" in vars(self) and reading is self.mode:
            return self._best_path
        return self.decoder(reading.rank).playing(reading.ticks).viterbi()

    @cached_property
    @torch.no_grad()
    def _best_path(self) -> TrellisPath:
        return self._trellis(self._ranks(0)).viterbi()

    def _trellis(self, ranks: Tensor) -> Trellis:
        return self.decoder(ranks).trellis

    @torch.no_grad()
    def _best_in(self, rank: int) -> HandsReading:
        """The Viterbi path of each take in its metre of this rank."""
        ranks = self._ranks(rank)
        return self._reading(self._trellis(ranks).viterbi() if rank else self._best_path, ranks)

    def _reading(self, path: TrellisPath, ranks: Tensor) -> HandsReading:
        """Paths [..., B] through `_trellis(ranks)` as readings."""
        return HandsReading(ranks.expand(path.log_prob.shape), self.decoder(ranks).ticks(path))

    @torch.no_grad()
    def _draw(self, count: int) -> HandsReading:
        """Draw D = `count` metres, and D paths in every metre, and keep the paths of the metres drawn."""
        drawn_rank = draw_index(self.log_meter.expand(count, -1, -1))  # [D, B]
        ticks = drawn_rank.new_zeros(*drawn_rank.shape, self.evidence.intervals.shape[1] + 1)  # [D, B, T + 1]
        for rank in range(self.log_meter.shape[1]):
            ranks = self._ranks(rank)
            paths, _ = self._trellis(ranks).filter_and_sample(count)
            ticks = self._reading(paths, ranks).ticks.where(drawn_rank[..., None] == rank, ticks)
        return HandsReading(drawn_rank, ticks)

    def _log_prob(self, reading: HandsReading) -> Tensor:
        """[..., B]: log P(metre) + log(the weight of the reading's path / the weight of all paths in that metre)."""
        if reading.rank.dim() > 1:
            return torch.stack([self._log_prob(HandsReading(*one)) for one in zip(*reading, strict=True)])
        ranks, ticks = reading
        decoder = self.decoder(ranks)
        log_meter = self.log_meter.gather(1, ranks[:, None])[:, 0]
        return log_meter + decoder.playing(ticks).log_likelihood() - decoder.trellis.log_likelihood()

    def _encode(self, references: list[Transcription]) -> HandsReading:
        """The reading nearest to each reference, whose metre must have the beats of one of its take's H."""
        press_onsets = self.evidence.onset.cpu()
        ranks = []
        rows = []
        for index, (reference, take) in enumerate(zip(references, self.evidence.takes, strict=True)):
            notes = reference.notes.to("cpu")
            if reference.meter is None or notes.score_onset_q is None or not len(notes):
                raise InputError("a reference needs a metre and score times")
            pulse = Pulse.of(reference.meter)
            pulses = [Pulse.of(meter) for meter in self.evidence.meters[index]]
            if pulse not in pulses:
                raise PieceError(index, f"was not observed in {reference.meter}; give that metre to observe")
            ranks.append(pulses.index(pulse))

            onset = press_onsets[index, : len(take.notes)].numpy()
            onsets_q = _reference_times(notes, take.notes, onset)
            rows.append(_on_grid(onsets_q * ticks_per_quarter(reference.meter), pulse))

        # Past a take's end, its last score time repeats.
        width = self.evidence.intervals.shape[1] + 1
        ticks = pad(pad_ragged(rows)[0], (0, 1))[:, :width].to(self.log_meter.device)  # [B, T + 1]
        is_onset = inside(self.evidence.lengths + 1, ticks.shape[1])
        return HandsReading(ticks.new_tensor(ranks), (ticks * is_onset).cummax(1).values)


def _reference_times(reference: Notes, played: Notes, onset: np.ndarray) -> np.ndarray:
    """[T + 1] in quarter notes: for each onset, the score time of the `reference` note played nearest to it.

    `onset` has the index of each `played` note's onset, or -1 for an ornament's.
    """
    assert reference.score_onset_q is not None
    indices, first_press = np.unique(onset, return_index=True)
    played_s = played.onset_s.numpy()[first_press[indices >= 0]]

    by_time = reference.onset_s.argsort(stable=True)
    reference_s = reference.onset_s[by_time].numpy()
    nearest = np.searchsorted((reference_s[1:] + reference_s[:-1]) / 2, played_s)
    return reference.score_onset_q[by_time].numpy()[nearest]


def _on_grid(wanted: np.ndarray, pulse: Pulse) -> Tensor:
    """The ticks [T + 1] nearest to `wanted` that the model can write, found greedily. A long rest loses whole bars."""
    values = np.array(VALUES)
    bar = pulse.bar_ticks
    first_place, _ = nearest_places(wanted[:1], pulse)

    ticks = [pulse.places[first_place[0]]]
    for previous, target in pairwise(wanted):
        _, ends_on_grid = nearest_places(ticks[-1] + values, pulse)
        possible = values[ends_on_grid]

        # The error in the bar is wrapped to [-bar / 2, bar / 2).
        place_error = (ticks[-1] + possible - target + bar / 2) % bar - bar / 2
        value_error = possible - (target - previous)
        cost = abs(place_error) + _TIE_BREAK * abs(value_error)
        ticks.append(ticks[-1] + possible[cost.argmin()])
    return torch.tensor(ticks)
