"""From a reading to written notes: bar lines, rests and a mean tempo."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import repeat_last
from mtlm.language.rhythm import TICKS
from mtlm.language.rhythm.rhythm import LONGEST, bar_ticks
from mtlm.music import Meter, Notes, Transcription
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.keyboard.editing import metre_remarks
from mtlm.systems.keyboard.takes import tapped
from mtlm.systems.rhythm.bars import Barring, PianoNetworks, place_bars, predict_beats
from mtlm.systems.rhythm.decoding import Mixtures, chosen
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.rhythm.onsets import Onsets
from mtlm.systems.rhythm.posterior import RhythmPosterior, RhythmReading, SampledRhythmPosterior
from mtlm.systems.stages import for_piece

_REST_S = 0.22
"""A shorter silence is articulation."""


def write(
    posterior: RhythmPosterior | SampledRhythmPosterior,
    reading: RhythmReading,
    network: CueNetwork | None,
    piano: PianoNetworks | None,
    confidence: Tensor,
) -> list[Transcription]:
    """Each piece's score. With a `network`, the values stay, and the metre and the bar lines are chosen again.

    `confidence` [B, T] is that of each value.
    """
    evidence = posterior.evidence
    automata = chosen(posterior.automata, reading.automaton.tolist())
    meters = [Meter.parse(one.meter or given or "4/4") for one, given in zip(automata, evidence.meters, strict=True)]
    placed: list[list[Barring]] = [[]] * len(meters)
    if network is not None and any(automaton.barred for automaton in automata):
        mixtures = [each if one.barred else [] for each, one in zip(posterior.automata, automata, strict=True)]
        reading, placed = _barred(reading, evidence, mixtures, network, piano)
    diagnostics = posterior.diagnostics if isinstance(posterior, SampledRhythmPosterior) else {}
    numbers = {name: each.tolist() for name, each in diagnostics.items()}
    lengths, log_probs = evidence.lengths.tolist(), reading.score.tolist()
    ticks = torch.cat([reading.start.unsqueeze(-1), reading.values], -1).cpu()
    quarter_s, confidence = reading.quarter_s.cpu().double(), confidence.cpu().double()
    scores = []
    for b, (onsets, length) in enumerate(zip(evidence.onsets or _bare_onsets(evidence, lengths), lengths, strict=True)):
        barrings = placed[b] or [Barring(meters[b], int(ticks[b, 0]), 1.0)]
        facts = {name: numbers[name][b] for name in numbers}
        own: list[Transcription] = []
        for meter, start, _ in barrings[: 1 + (evidence.origins[b].alternatives > 1 if evidence.origins else 0)]:
            ticks[b, 0] = start
            score = _score(onsets, ticks[b, : length + 1], meter, quarter_s[b, : length + 1], confidence[b, :length])
            remarks = () if own else metre_remarks([each.meter for each in barrings], [each.share for each in barrings])
            score = replace(score, log_prob=log_probs[b], diagnostics=facts, remarks=remarks)
            with for_piece(b):
                own.append(evidence.lines[b].finished(score) if evidence.lines else score)
        scores.append(replace(own[0], alternatives=tuple(own[1:])))
    return scores


def _barred(
    reading: RhythmReading,
    evidence: RhythmEvidence,
    mixtures: Mixtures,
    network: CueNetwork,
    piano: PianoNetworks | None,
) -> tuple[RhythmReading, list[list[Barring]]]:
    """The bar lines that the network hears in the reading, and the reading with the values that they are for."""
    assert evidence.tempo is not None
    values, lengths = reading.values, evidence.lengths
    equal = (repeat_last(values, lengths) == values[:, :1]).all(-1)
    # Equal notes are no triplets of anything: the tables only find them so, from songs' accompaniments.
    triplets = (equal & (values[:, 0] % 3 > 0) & (evidence.tempo == 0)).unsqueeze(-1)
    values, quarter_s = (
        (values * 3 // 2).where(triplets, values),
        (reading.quarter_s / 1.5).where(triplets, reading.quarter_s),
    )
    pitch = torch.zeros_like(quarter_s) if evidence.pitch is None else evidence.pitch
    log_beat = {}
    if piano is not None and piano.bars is not None and any(line.is_tune for line in evidence.lines):
        log_beat = predict_beats(piano, evidence, values, {one.meter for each in mixtures for one in each if one.meter})
    bars = place_bars(mixtures, network, values, lengths, pitch, quarter_s.sum(-1) / (lengths + 1), log_beat)
    placed = torch.tensor([bool(each) for each in bars], device=values.device).unsqueeze(-1)
    reading = reading._replace(
        values=values.where(placed, reading.values), quarter_s=quarter_s.where(placed, reading.quarter_s)
    )
    # Equal notes hold no sign of a pick-up.
    rows = zip(bars, equal.tolist(), strict=True)
    return reading, [[each._replace(start=0 if plain else each.start) for each in own] for own, plain in rows]


def _bare_onsets(evidence: RhythmEvidence, lengths: list[int]) -> list[Onsets]:
    """For evidence that came with no notes."""
    onset_s = pad(evidence.intervals.cpu().double().cumsum(-1), (1, 0))
    pitch = None if evidence.pitch is None else evidence.pitch.cpu().long()
    return [
        Onsets(tapped(onset_s[b, : n + 1], None if pitch is None else pitch[b, : n + 1]), torch.arange(n + 1))
        for b, n in enumerate(lengths)
    ]


def _score(onsets: Onsets, ticks: Tensor, meter: Meter, quarter_s: Tensor, confidence: Tensor) -> Transcription:
    """One piece. `ticks` [N] holds the first onset's position and then the values."""
    values, intervals = ticks[1:], onsets.onset_s.diff()
    played = intervals / quarter_s[:-1] * TICKS
    in_time = (played / values).log().abs() < 0.5
    in_time |= ~in_time.any()
    tempo = 60 * values[in_time].sum().double() / TICKS / intervals[in_time].sum()
    # A silence longer than any note value gets the whole bars that it lacks.
    bars = ((played - values) / bar_ticks(meter)).round().long().clamp_min(0) * (played > LONGEST)
    written = (ticks + pad(bars, (1, 0)) * bar_ticks(meter)).cumsum(0)
    return Transcription(_notes(onsets, written, meter, quarter_s, confidence), meter, tempo=float(tempo))


def _notes(onsets: Onsets, written: Tensor, meter: Meter, quarter_s: Tensor, confidence: Tensor) -> Notes:
    """The notes at the score times `written` [N] in ticks. The last shares the `confidence` [N - 1] before it."""
    held = (onsets.release_s - onsets.onset_s) / quarter_s * TICKS
    silence_s = onsets.onset_s[1:] - onsets.release_s[:-1]
    ticks, beat = written.tolist(), round(meter.beat_q * TICKS)
    rows = zip(ticks, written.diff().tolist(), held.tolist(), silence_s.tolist(), strict=False)
    lengths = [_length(*row, beat) for row in rows]
    lengths.append(_last_length(ticks[-1], ticks[-1] - ticks[-2], float(held[-1]), beat, bar_ticks(meter)))
    return replace(
        onsets.notes,
        score_onset_q=written[onsets.event].double() / TICKS,
        score_duration_q=torch.tensor(lengths, dtype=torch.float64)[onsets.event] / TICKS,
        confidence=torch.cat([confidence, confidence[-1:]])[onsets.event],
    )


def _length(onset: int, value: int, held: float, silence_s: float, beat: int) -> int:
    """A note's written length in ticks: its whole `value`, unless the key came up early enough to mean a rest."""
    if silence_s < _REST_S or value < TICKS or (value - held < TICKS and held > 0.55 * value):
        return value
    # A quarter or less that is cut very short is staccato.
    if value <= TICKS and held < 0.35 * value:
        return value
    return min(value, _rounded(onset, held, beat if value - held > 2 * beat and held > 0.6 * beat else TICKS // 2))


def _last_length(onset: int, previous: int, held: float, beat: int, bar: int) -> int:
    """The last note has no next onset: like the note before if held like it, else to a beat, within two bars."""
    if 0.3 * previous <= held <= 1.25 * previous and previous <= beat:
        return min(previous, bar - onset % bar) if onset % previous == 0 else _rounded(onset, held, TICKS // 2)
    return min(_rounded(onset, held, beat if beat % TICKS else TICKS), 2 * bar - onset % bar)


def _rounded(onset: int, held: float, unit: int) -> int:
    """The length that ends on the multiple of `unit` nearest the release. Players let go a little early."""
    if onset % 3:
        unit = TICKS  # A triplet ends with its beat.
    return max(round((onset + held) / unit + 0.2), onset // unit + 1) * unit - onset
