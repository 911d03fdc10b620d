"""Pool the hands network's predictions for strikes into log weights for the onsets of a score.

A *press* is one note as played, and a *strike* is a group of presses that start together. An *onset* is a position
in the score: strikes of ornaments have none, and the strikes of one spread chord share one.

Shapes: B takes of up to N presses, S strikes and T + 1 onsets; H metres, P places in a bar, X note values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import inside, pad_ragged, pooled
from mtlm.music import Meter
from mtlm.music.keypress import MAIN
from mtlm.music.pulse import TICKS, VALUES, Pulse
from mtlm.networks.hands.cues import HandCues, Presses
from mtlm.networks.hands.network import NoteLogits
from mtlm.systems.keyboard.barring import Barrings
from mtlm.systems.keyboard.conditions import Conditions
from mtlm.systems.keyboard.predictions import Predictions
from mtlm.systems.keyboard.returns import Returns
from mtlm.systems.keyboard.takes import PianoTake
from mtlm.systems.stages import EvidenceBatch

# Set by hand.
_ORNAMENT = 0.85
"""The probability from which a press counts as part of an ornament."""
_ONE_CHORD = 0.6
"""The probability from which a strike joins the chord before it."""
_SHORTEST_INTERVAL_S = 0.005
"""A floor on the time between two onsets."""
_LEAST_LOG_PLACE = -30
"""A floor on the log probability of a place in the bar."""
_TAP_SPREAD = 0.12
"""How far, in beats, an onset may lie from where the given beats put it."""
_TAP_WEIGHT = 6.0
"""The factor on the log weight of that distance."""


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
        log_bar: [B, H] the log probability that the bars have the right length, for the confidence of each bar.
        corrected: each take's corrections or None, if any take has some. A metre among them overrules `meters`.
        returns: which presses of each take repeat earlier ones, if the piece's own patterns are used.
        log_local: [B, T + 1, 4] around each onset, the log probability of each power of 3 in the bar's length.
        changes: for each take, the sections in which it was found to have other metres or tempi, if any take has some.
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
    log_bar: Tensor | None = None
    corrected: tuple[Conditions | None, ...] = ()
    returns: tuple[Returns, ...] = ()
    log_local: Tensor | None = None
    changes: tuple[Conditions | None, ...] = ()

    def conditions(self, piece: int) -> Conditions | None:
        return self.corrected[piece] if self.corrected else None

    def found_changes(self, piece: int) -> Conditions | None:
        return self.changes[piece] if self.changes else None

    def sections(self, piece: int, rank: int) -> dict[int, Meter]:
        """The metre from each onset on at which it changes, and from onset 0, in a take's metre of this rank."""
        meter = self.meters[piece][rank]
        conditions = self.conditions(piece)
        return {0: meter} if conditions is None else conditions.sections(meter)

    def outer_pitches(self, piece: int) -> np.ndarray:
        """[its onsets, 2]: the lowest and the highest MIDI pitch of each onset of a take."""
        pitch = self.takes[piece].notes.pitch.numpy()
        onset = self.onset[piece, : len(pitch)].cpu().numpy()
        is_main = onset >= 0
        outer = np.tile([127, 0], (onset.max() + 1, 1))
        np.minimum.at(outer[:, 0], onset[is_main], pitch[is_main])
        np.maximum.at(outer[:, 1], onset[is_main], pitch[is_main])
        return outer


def by_onset(predictions: Predictions, cues: HandCues, presses: Presses, takes: Sequence[PianoTake]) -> HandsEvidence:
    """Skip the strikes of ornaments and join those of one chord, as predicted under the first metre."""
    _, strikes, notes, period_s = predictions
    batch, _, steps = period_s.shape  # B takes of S strikes

    # A main press is a written note. Every take keeps its last strike, so that each ornament has a note to lead to.
    p_main = notes.kind[:, 0].softmax(-1)[..., MAIN]  # [B, N]
    is_main = (p_main > 1 - _ORNAMENT) & (cues.strike < steps)
    is_main |= cues.strike == cues.strike_counts[:, None] - 1
    main_counts = cues.time_s.new_zeros(batch, steps + 1).scatter_add_(1, cues.strike, is_main.to(period_s.dtype))
    is_written = main_counts[:, :-1] > 0  # [B, S]

    # A written strike opens an onset, unless its note value since the last one is likely to be 0.
    p_same_chord = strikes.value[:, 0].softmax(-1)[..., 0]  # [B, S]
    is_first = is_written.cumsum(1) == 1
    opens = is_written & ((p_same_chord < _ONE_CHORD) | is_first)
    onset = pad(opens.cumsum(1) - 1, (0, 1)).gather(1, cues.strike).where(is_main, -1)  # [B, N]
    return at_onsets(predictions, cues, presses, takes, onset)


def at_onsets(
    predictions: Predictions, cues: HandCues, presses: Presses, takes: Sequence[PianoTake], onset: Tensor
) -> HandsEvidence:
    """The `predictions` pooled by `onset` [B, N], the index of each press's onset or -1."""
    _, strikes, notes, period_s = predictions
    lengths = onset.amax(1)

    # The index T + 1, one past the last onset, means none.
    none = max(int(lengths.max()), 1) + 1
    press_onset = onset.where(onset >= 0, none)  # [B, N]
    latest_onset = pooled(onset + 1, cues.strike, period_s.shape[-1], "amax") - 1  # [B, S], or -1
    strike_onset = latest_onset.where(latest_onset >= 0, none)
    opens = latest_onset > pad(latest_onset.cummax(1).values, (1, -1), value=-1)  # [B, S]

    def means(values: Tensor, index: Tensor) -> Tensor:
        """[B, H, T + 1, C]: the mean of `values` [B, H, L, C] at each onset, by `index` [B, L]."""
        return pooled(values.transpose(1, 2), index, none, "mean").transpose(1, 2)

    time_s = means(presses.onset_s[:, None, :, None], press_onset)[:, 0, :, 0]  # [B, T + 1]
    is_interval = inside(lengths, none - 1)  # [B, T]
    local_s = means(period_s[..., None], strike_onset)[..., :-1, 0]  # [B, H, T]
    evidence = HandsEvidence(
        lengths=lengths,
        intervals=time_s.diff(dim=1).where(is_interval, 1).clamp_min(_SHORTEST_INTERVAL_S),
        meters=tuple(predictions.meters),
        log_meter=period_s.new_zeros(period_s.shape[:2]),
        log_place=means(strikes.place.clamp_min(_LEAST_LOG_PLACE), strike_onset),
        # An interval's value is predicted at the strike that ends it.
        log_value=means(strikes.value.log_softmax(-1), strike_onset.where(opens, none))[:, :, 1:],
        period_s=local_s.where(is_interval[:, None], 1),
        onset=onset,
        notes=notes,
        takes=tuple(takes),
    )
    all_taps = [take.taps or take.some_taps for take in takes]
    if all(taps is None for taps in all_taps):
        return evidence

    # Each press's position in the given beats, and NaN where there are none.
    positions = [
        torch.full_like(take.presses.onset_s, torch.nan) if taps is None else taps.place
        for take, taps in zip(takes, all_taps, strict=True)
    ]
    press_beats = pad_ragged(positions)[0].to(time_s)  # [B, N]
    onset_beats = means(press_beats[:, None, :, None], press_onset)[..., 0]  # [B, 1, T + 1]
    return _with_given_beats(evidence, onset_beats)


def with_bars(evidence: HandsEvidence, bars: Barrings, onset: Tensor) -> HandsEvidence:
    """`evidence` with the metres and beats of a first estimate, in which the presses belong to `onset` [B, N]."""
    # The two may group the presses differently, so go from the old onsets to the presses, and on to the new onsets.
    steps = evidence.log_place.shape[2]
    in_both = (onset >= 0) & (evidence.onset >= 0)
    rows = torch.arange(len(onset), device=onset.device)[:, None]

    def regrouped(values: Tensor) -> Tensor:
        """[B, T + 1, ...] from `values` [B, old onsets, ...]."""
        return pooled(values[rows, onset.clamp_min(0)], evidence.onset.where(in_both, steps), steps, "mean")

    return replace(
        evidence,
        log_meter=bars.log_meter,
        log_beat=regrouped(bars.log_beat.transpose(1, 2)).transpose(1, 2),
        log_bar=bars.log_bar,
        log_local=regrouped(bars.log_local),
    )


def _with_given_beats(evidence: HandsEvidence, onset_beats: Tensor) -> HandsEvidence:
    """Take the tempo from the given beats, and favour the places near `onset_beats` [B, 1, T + 1], in beats."""
    shape = evidence.log_meter.shape  # [B, H]
    grids = []
    meter_places = []
    for take, meters in zip(evidence.takes, evidence.meters, strict=True):
        for meter in meters:
            taps = take.taps or take.some_taps
            grids.append((1, 1, 0) if taps is None else (taps.ticks(meter), taps.cycle(meter), taps is take.some_taps))
            meter_places.append(torch.tensor(Pulse.of(meter).places))
    beat_ticks, cycle_ticks, is_partial = onset_beats.new_tensor(grids).view(*shape, 1, 3).unbind(-1)  # [B, H, 1]
    places = pad_ragged(meter_places)[0].to(onset_beats).view(*shape, 1, -1)  # [B, H, 1, P]

    # The beats fix a position only modulo a cycle, so the error in ticks is wrapped to [-cycle / 2, cycle / 2).
    cycle = cycle_ticks[..., None]
    error = (onset_beats * beat_ticks)[..., None] - places  # [B, H, T + 1, P]
    error = (error + cycle / 2) % cycle - cycle / 2

    # A heavy-tailed fit: -weight * log(1 + (error / spread)^2).
    spread = _TAP_SPREAD * beat_ticks[..., None]
    log_fit = -_TAP_WEIGHT * (error / spread).square().log1p()

    interval_beats = onset_beats.diff()  # [B, 1, T]
    period_s = evidence.intervals[:, None] * TICKS / (interval_beats * beat_ticks).clamp_min(1e-3)

    # `write` moves each note to its given beat, but only if all have one. Otherwise the values have to get it there.
    value_error = (interval_beats * beat_ticks)[..., None] - onset_beats.new_tensor(VALUES)  # [B, H, T, X]
    log_value_fit = -_TAP_WEIGHT * (value_error / spread).square().log1p() * is_partial[..., None]
    return replace(
        evidence,
        log_place=evidence.log_place + log_fit.nan_to_num(),
        log_value=evidence.log_value + log_value_fit.nan_to_num(),
        period_s=period_s.where(interval_beats > 0, evidence.period_s),
    )
