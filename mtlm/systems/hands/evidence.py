"""What B piano performances say: their onsets under each likely metre, and what each key press is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, pad_ragged, pooled
from mtlm.music import Meter
from mtlm.music.keypress import MAIN
from mtlm.music.pulse import TICKS, Pulse
from mtlm.networks.hands.cues import HandCues, Presses
from mtlm.networks.hands.network import NoteLogits
from mtlm.systems.keyboard.barring import Barrings
from mtlm.systems.keyboard.listening import Predictions
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.stages import EvidenceBatch

_ORNAMENT, _ONE_CHORD = 0.85, 0.6
"""How sure the network must be that a press is an ornament's, and that two strikes are one chord."""
_TAP_SPREAD, _TAP_WEIGHT = 0.12, 6.0
"""How far, in beats, an onset may lie from where the user's beats put it, and how much that counts."""


@dataclass(frozen=True, eq=False)
class HandsEvidence(EvidenceBatch):
    """B takes of N presses and T + 1 onsets, each under H metres. Ornaments are no onsets, and a chord is one.

    Attributes:
        lengths: [B], the intervals of each take.
        intervals: [B, T] seconds from each onset to the next.
        meters: for each take, its H metres, the likeliest first.
        log_meter: [B, H] their log weights; -inf for one that only fills the row.
        log_place: [B, H, T + 1, P] log weights of each onset's place in the bar, in the order of `Pulse.places`.
        log_value: [B, H, T, X] log weights of each interval's value, in the order of `mtlm.music.pulse.VALUES`.
        period_s: [B, H, T] the local tempo, as the seconds for 120 ticks.
        onset: [B, N] the index of each press's onset, or -1 for an ornament's.
        notes: the logits [B, H, N, ...] of each press's staff, kind, marks and written length.
        takes: the presses and the user's options, for `write`.
        log_beat: [B, H, T + 1, 5] log weights that each onset is on the first to fourth beat of its bar, or on none.
    """

    intervals: Tensor
    meters: tuple[tuple[Meter, ...], ...]
    log_meter: Tensor
    log_place: Tensor
    log_value: Tensor
    period_s: Tensor
    onset: Tensor
    notes: NoteLogits
    takes: tuple[PianoTake, ...]
    log_beat: Tensor | None = None


def by_onset(predictions: Predictions, cues: HandCues, presses: Presses, takes: Sequence[PianoTake]) -> HandsEvidence:
    """Pass over the strikes that hold only ornaments, and join those that are one chord, as the first metre has it."""
    _, strikes, notes, period_s = predictions
    size, _, steps = period_s.shape
    main = (notes.kind[:, 0].softmax(-1)[..., MAIN] > 1 - _ORNAMENT) & (cues.strike < steps)
    # Every take keeps its last strike, so that no ornament is left with nothing to lead to.
    main |= cues.strike == cues.strike_counts[:, None] - 1
    written = cues.time_s.new_zeros(size, steps + 1).scatter_add_(1, cues.strike, main.to(period_s.dtype))[:, :-1] > 0
    opens = written & ((strikes.value[:, 0].softmax(-1)[..., 0] < _ONE_CHORD) | (written.cumsum(1) == 1))
    lengths = opens.sum(1) - 1
    spare = max(int(lengths.max()), 1) + 1
    onset_of = (opens.cumsum(1) - 1).where(written, spare)

    def means(values: Tensor, index: Tensor) -> Tensor:
        """[B, H, onsets, C] from `values` [B, H, L, C] by `index` [B, L]."""
        return pooled(values.transpose(1, 2), index, spare, "mean").transpose(1, 2)

    onset = pad(onset_of, (0, 1), value=spare).gather(1, cues.strike).where(main, spare)
    time_s = means(presses.onset_s[:, None, :, None], onset)[:, 0, :, 0]
    active = inside(lengths, spare - 1)
    local_s = means(period_s[..., None], onset_of)[..., :-1, 0]
    evidence = HandsEvidence(
        lengths,
        time_s.diff(dim=1).where(active, 1).clamp_min(0.005),
        tuple(predictions.meters),
        period_s.new_zeros(period_s.shape[:2]),
        means(strikes.place.clamp_min(-30), onset_of),
        means(strikes.value.log_softmax(-1), onset_of.where(opens, spare))[:, :, 1:],
        local_s.where(active[:, None], 1),
        onset.where(main, -1),
        notes,
        tuple(takes),
    )
    if all(take.taps is None for take in takes):
        return evidence
    taps = pad_ragged([take.presses.onset_s if take.taps is None else take.taps.place for take in takes])[0].to(time_s)
    return _on_taps(evidence, means(taps[:, None, :, None], onset)[..., 0])


def with_bars(evidence: HandsEvidence, bars: Barrings, onset: Tensor) -> HandsEvidence:
    """`evidence` with the metres and beats of a first reading, in which the presses belong to `onset` [B, N]."""
    steps = evidence.log_place.shape[2]
    of_presses = bars.log_beat.take_along_dim(onset.clamp_min(0)[:, None, :, None], 2).transpose(1, 2)
    log_beat = pooled(of_presses, evidence.onset.where((onset >= 0) & (evidence.onset >= 0), steps), steps, "mean")
    return replace(evidence, log_meter=bars.log_meter, log_beat=log_beat.transpose(1, 2))


def _on_taps(evidence: HandsEvidence, taps: Tensor) -> HandsEvidence:
    """The evidence with the user's beats, at which the onsets lie at `taps` [B, 1, T + 1], in place of its tempo."""
    rows = [
        (take.taps, meter) for take, meters in zip(evidence.takes, evidence.meters, strict=True) for meter in meters
    ]
    facts = [(1, 1, 0) if own is None else (own.ticks(meter), own.cycle(meter), 1) for own, meter in rows]
    ticks, cycle, tapped = taps.new_tensor(facts).view(*evidence.log_meter.shape, 1, 3).unbind(-1)
    places = pad_ragged([torch.tensor(Pulse.of(meter).places) for _, meter in rows])[0].to(taps)
    miss = (taps * ticks)[..., None] - places.view(*evidence.log_meter.shape, 1, -1)
    miss = (miss + cycle[..., None] / 2) % cycle[..., None] - cycle[..., None] / 2
    log_fit = -_TAP_WEIGHT * (miss / (_TAP_SPREAD * ticks[..., None])).square().log1p()
    period_s = evidence.intervals[:, None] * TICKS / (taps.diff() * ticks).clamp_min(1e-3)
    return replace(
        evidence,
        log_place=evidence.log_place + tapped[..., None] * log_fit,
        period_s=period_s.where((tapped > 0) & (taps.diff() > 0), evidence.period_s),
    )
