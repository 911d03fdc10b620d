"""The log-likelihood of each pitch at each tatum (sixteenth note), from f0 contours and their grids.

The f0 is resampled to a fixed number of frames in each tatum. It is corrected for the singer's tuning and, for a
key-relative melody model, transposed to C major or A minor. `F0Model` then scores the frames. A band's chords have
a say in the key, and favour their own tones.

Shapes: B songs of up to T tatums, F frames in a tatum, P columns (the pitches in a song's range, and the rest).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.features.articulation import HOP_S
from mtlm.inference.ragged import inside, pad_ragged
from mtlm.language.melody import MelodyModel
from mtlm.language.melody.keys import key_shifts
from mtlm.language.melody.tables import HIGHEST, LOWEST, REST
from mtlm.observation.singing import F0Model, TatumFrames
from mtlm.observation.singing.trust import IN_MIX, trust_where
from mtlm.systems.singing.correcting import log_may_start
from mtlm.systems.singing.grid import Grid
from mtlm.systems.singing.harmony import log_chord_prior, tatum_tones
from mtlm.systems.singing.song import Song, Voice, VoiceBatch
from mtlm.systems.stages import EvidenceBatch

# All set by hand.
_FRAMES_PER_TATUM = 12
"""F. At 120 quarters a minute that is about one for each frame of the f0."""
_ONSET_REACH = 25
"""Frames of 10 ms on each side of a tatum's start that are searched for a syllable."""
_SAME_SYLLABLE = 4
"""Onsets that are no more frames apart, such as the end of a gap and a rise in level, are one syllable's."""
_UNHURRIED_TATUM_S = 0.16
"""From this length of a tatum on, `Trust.haste_cost` is not paid."""
_RANGE_QUANTILES = (0.05, 0.95)
"""The quantiles of a line's pitches that are brought inside the tables' range by whole octaves."""


class BarOdds(NamedTuple):
    """How sure the search for a song's bar lines is of each of its S sections."""

    cut_s: Tensor
    """[S - 1]: the times between the sections."""
    probability: Tensor
    """[S]: of the metre and the phase that were chosen."""


class Setting(NamedTuple):
    """One song's grid, f0 and measurements, which pass through inference unchanged and go into its transcription."""

    grid: Grid
    voice: Voice | None
    diagnostics: dict[str, float]
    song: Song | None = None
    """What the user says of it."""
    odds: BarOdds | None = None
    """None if the downbeats were given."""


@dataclass(frozen=True, eq=False)
class SingingEvidence(EvidenceBatch):
    """B songs of up to T tatums, under P symbols. Only the first two attributes are needed.

    Attributes:
        lengths: [B], the tatums of each song: whole bars, from a bar line.
        log_likelihood: [B, T, P], of each tatum inside a note or a rest, in nats. -inf forbids.
        symbols: [B, P], what each column stands for: a MIDI number less 36, 61 for the rest, or -1 for padding.
            By default all 62 in order.
        edges: [B, T, 3, P], the nats that a tatum adds as an event's first of several, last of several, and only one.
        positions: [B, the language model's tatums], which of its positions a song's bars have. By default all.
        shift: [B, T], the semitones from the symbol's pitch up to the sung one: the key, and any octaves.
        frames: [B, T, ...], the f0 as sung. It gives `cents`, and a note with no voiced frame is not written.
        settings: each song's grid. By default a tatum is a sixteenth note at 120 quarters a minute.

    Example:
        Two bars from a network that predicts a C and then an E:

        >>> from mtlm.systems import Viterbi
        >>> from mtlm.systems.singing import SungMelodyTranscriber
        >>> scores = torch.full((1, 32, 62), -5.0)
        >>> scores[0, :4, 60 - 36] = scores[0, 4:8, 64 - 36] = scores[0, 8:, 61] = 0
        >>> edges = torch.full((1, 32, 3, 62), -2.0)  # against splitting a note
        >>> model = SungMelodyTranscriber()
        >>> (result,) = model.write(model(SingingEvidence(torch.tensor([32]), scores, edges=edges), Viterbi()))
        >>> result.notes.pitch.tolist(), result.notes.score_onset_q.tolist()
        ([60, 64], [0.0, 1.0])
    """

    log_likelihood: Tensor
    symbols: Tensor | None = None
    edges: Tensor | None = None
    positions: Tensor | None = None
    shift: Tensor | None = None
    frames: TatumFrames | None = None
    settings: tuple[Setting, ...] = ()


class Placing(NamedTuple):
    """One alignment of a voice with a grid of tatums."""

    song: int
    """The voice's place in its batch."""
    grid: Grid
    lag_s: float
    """How far the voice runs behind the grid."""
    given: Song | None = None
    odds: BarOdds | None = None


def gather_evidence(
    batch: VoiceBatch, placings: Sequence[Placing], language: MelodyModel, observation: F0Model, is_trial: bool = False
) -> SingingEvidence:
    """The evidence of each of `placings`, for every pitch within a semitone of its own range.

    In a trial of grids, a syllable may count at two tatums. That found the beats of a voice alone more often.
    """
    device = batch.pitch.device
    singers = [batch.singers[placing.song] for placing in placings]
    tuning, spread = batch.pitch.new_tensor(singers).T  # each [B]
    frames, lengths = _tatum_frames(batch, placings)
    if is_trial:
        frames = frames._replace(shared=None)

    positions = torch.zeros(len(placings), language.tatums, dtype=torch.bool)
    for row, placing in zip(positions, placings, strict=True):
        row.index_fill_(0, placing.grid.positions, True)
    positions = positions.to(device)

    tones, _ = pad_ragged([tatum_tones(batch.voices[placing.song].chords, placing.grid) for placing in placings])
    tones = tones.to(frames.pitch)  # [B, T, 12]

    # The semitones [B, T] from the tables' pitches up to the sung ones: the key, and then whole octaves.
    tuned = frames.pitch - tuning[:, None, None]  # [B, T, F]
    shift = torch.zeros_like(frames.onset, dtype=torch.long)
    if language.key_relative:
        bars = max((len(each.grid.time_s) - 1) // len(each.grid.positions) for each in placings)
        shift = _key_shifts(tuned, tones, lengths, positions.sum(-1), bars)
    medians = (tuned - shift.unsqueeze(-1)).nanmedian(-1).values  # [B, T]
    shift = shift + 12 * _octaves_outside(medians)
    relative = frames.transposed(-tuning[:, None, None] - shift.unsqueeze(-1))

    pitches, symbols = _columns(relative.pitch)
    log_likelihood, edges = observation.tatum_scores(relative, pitches, spread)
    chord_prior = log_chord_prior(tones, pitches[:, None] + shift.unsqueeze(-1), frames.seconds)
    log_likelihood = log_likelihood + pad(chord_prior, (0, 1))

    edges = edges + _log_plain_rhythm(frames, edges.shape[-1])

    shortest = [placing.given and placing.given.corrections.shortest for placing in placings]
    if any(shortest):
        rows = [log_may_start(placing.grid, own) for placing, own in zip(placings, shortest, strict=True)]
        log_start = pad_ragged(rows)[0].to(edges)  # [B, T]
        edges = edges + at_starts(log_start.unsqueeze(-1))

    settings = []
    for (song, grid, lag_s, given, odds), singer in zip(placings, singers, strict=True):
        diagnostics = {"tuning_cents": 100 * singer.tuning, "scale": observation.scale * singer.spread, "lag_s": lag_s}
        if (band_tuning := batch.voices[song].band_tuning) is not None:
            diagnostics["band_tuning_cents"] = 100 * band_tuning
        settings.append(Setting(grid, batch.voices[song], diagnostics, given, odds))
    return SingingEvidence(lengths, log_likelihood, symbols, edges, positions, shift, frames, tuple(settings))


def at_starts(gain: Tensor) -> Tensor:
    """[B, T, 3, P]: the `edges` under which an event of any length has the `gain` [B, T, P] of its first tatum."""
    return torch.stack([gain, torch.zeros_like(gain), gain], -2)


def _tatum_frames(batch: VoiceBatch, placings: Sequence[Placing]) -> tuple[TatumFrames, Tensor]:
    """The frames [B, T, ...] of each tatum, and the tatums [B] of each grid."""
    device, dtype = batch.pitch.device, batch.pitch.dtype
    last_frame = batch.pitch.shape[1] - 1
    song = torch.tensor([placing.song for placing in placings], device=device)[:, None, None]
    line_s, line_counts = pad_ragged([placing.grid.time_s + placing.lag_s for placing in placings])
    lengths = line_counts.to(device) - 1

    # Each tatum's start and size [B, T, 1], in fractional frames of the f0. Padding has size 0.
    lines = (line_s.to(device).unsqueeze(-1) - batch.start_s[song]) / HOP_S
    starts = lines[:, :-1]
    sizes = lines.diff(dim=1).where(inside(lengths, starts.shape[1]).unsqueeze(-1), 0)

    # The frames nearest to F evenly spaced times. A tatum of size 0 reads frame 0, which is silent.
    times = starts + sizes * (torch.arange(_FRAMES_PER_TATUM, device=device) + 0.5) / _FRAMES_PER_TATUM
    frame = times.round().long().clamp(0, last_frame) * (sizes > 0)  # [B, T, F]

    # A tatum's onset strength is the largest syllable onset under a Gaussian window around its start.
    nearest = starts.round()
    reach = torch.arange(-_ONSET_REACH, _ONSET_REACH + 1, device=device)
    in_mix = torch.tensor([voice.trust == IN_MIX for voice in batch.voices], device=device)[song]  # [B, 1, 1]
    width = sizes * trust_where(in_mix, dtype).onset_width
    distance = ((nearest - starts).to(dtype) + reach) / width.to(dtype)
    window = (-0.5 * distance.square().clamp_max(100)).exp().where(sizes > 0, 0)
    onset, place = (batch.onsets[song, (nearest.long() + reach).clamp(0, last_frame)] * window).max(-1)  # [B, T]
    is_same_syllable = (nearest[..., 0] + place).diff() <= _SAME_SYLLABLE
    shared = pad(onset[:, :-1].minimum(onset[:, 1:]) * is_same_syllable, (0, 1))

    seconds = (sizes[..., 0] * HOP_S).to(dtype)
    candidates = None if batch.candidates is None else batch.candidates[song, frame]
    in_mix = in_mix[..., 0].expand_as(onset)
    return TatumFrames(batch.pitch[song, frame], seconds, onset, candidates, in_mix, shared), lengths


def _log_plain_rhythm(frames: TatumFrames, columns: int) -> Tensor:
    """[B, T, 3, P]: a prior, as `edges`, against a note or a rest of a mix that starts between two 8ths.

    The band blurs the ends of the notes, and the shorter a tatum is, the less a singer means by being one off.
    """
    assert frames.in_mix is not None
    device = frames.seconds.device
    is_between = torch.arange(frames.seconds.shape[1], device=device) % 2 == 1
    haste = (_UNHURRIED_TATUM_S / frames.seconds.clamp_min(HOP_S)).log2().clamp_min(0)  # [B, T], in octaves of tempo
    is_rest = torch.arange(columns, device=device) == columns - 1
    trust = trust_where(frames.in_mix.unsqueeze(-1), haste.dtype)
    cost = trust.haste_cost * haste.unsqueeze(-1) + trust.ragged_rest_cost * is_rest  # [B, T, P]
    return at_starts(-cost * (is_between & (frames.seconds > 0)).unsqueeze(-1))


def _columns(pitch: Tensor) -> tuple[Tensor, Tensor]:
    """The MIDI numbers [B, P - 1] to score, and the `symbols` [B, P], for frames with this `pitch` [B, T, F]."""
    medians = pitch.nanmedian(-1).values  # [B, T], NaN in a silent tatum
    lowest = medians.nan_to_num(HIGHEST).amin(-1) - 1
    highest = medians.nan_to_num(LOWEST).amax(-1) + 1

    # The sort is for a grid with no voiced frame, whose two ends would cross.
    ends = torch.stack([lowest, highest]).round().long().clamp(LOWEST, HIGHEST)
    low, high = ends.sort(0).values.unsqueeze(-1)  # each [B, 1]
    pitches = low + torch.arange(int((high - low).max()) + 1, device=pitch.device)
    pitched_symbols = (pitches - LOWEST).where(pitches <= high, -1)
    return pitches, pad(pitched_symbols, (0, 1), value=REST)


def _octaves_outside(pitch: Tensor) -> Tensor:
    """[B, 1]: the octaves by which a line with this `pitch` [B, T], such as a whistle, lies above the tables' range.

    They are negative for a line below it.
    """
    low, high = pitch.nanquantile(pitch.new_tensor(_RANGE_QUANTILES), -1, keepdim=True).nan_to_num(60)
    over = ((high - HIGHEST + 0.5) / 12).ceil().clamp_min(0)
    under = ((LOWEST - low + 0.5) / 12).ceil().clamp_min(0)
    return (over - under).long()


def _key_shifts(pitch: Tensor, tones: Tensor, lengths: Tensor, periods: Tensor, bars: int) -> Tensor:
    """[B, T]: the semitones from C major or A minor to the key of each tatum of `pitch` [B, T, F].

    `tones` [B, T, 12] are the chords'. `lengths` [B] are the tatums of each song, `periods` [B] those of its bar, and
    `bars` the most bars of any.
    """
    tatum = torch.arange(pitch.shape[1], device=pitch.device)
    bar = (tatum // periods[:, None]).clamp_max(bars - 1)  # [B, T]

    # Each voiced frame counts as a note of 1 / F tatums. All three are [B, T * F].
    frame_pitch = pitch.nan_to_num(0).round().long().flatten(1)
    frame_bar = bar.unsqueeze(-1).expand_as(pitch).flatten(1)
    frame_tatums = pitch.isfinite().flatten(1).to(pitch.dtype) / _FRAMES_PER_TATUM

    shares = tones / tones.sum(-1, keepdim=True).clamp_min(1)
    bar_chords = shares.new_zeros(len(tones), bars, 12).scatter_add_(1, bar.unsqueeze(-1).expand_as(shares), shares)
    bar_shifts = key_shifts(frame_pitch, frame_bar, frame_tatums, bars, lengths // periods, bar_chords)
    return bar_shifts.gather(-1, bar)
