"""Turn a line's decoded note values into a score: bar lines, written lengths with their rests, and a mean tempo.

A *value* is the score time from one onset to the next. A note's written *length* is its value, or less if a rest
follows it. Both are in ticks, `TICKS` to a quarter note. `quarter_s` is the local tempo in seconds per quarter note.

Shapes: B takes of up to T intervals; one take has E onsets.
"""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mtlm.inference.ragged import repeat_last
from mtlm.language.rhythm import TICKS
from mtlm.language.rhythm.rhythm import LONGEST, bar_ticks
from mtlm.music import Meter, Notes, Transcription
from mtlm.networks.rhythm_cues import CueNetwork
from mtlm.systems.corrections import with_bar_lines
from mtlm.systems.doubt import as_certain, surprise, with_doubt
from mtlm.systems.keyboard.editing import metre_remarks
from mtlm.systems.keyboard.takes import tapped
from mtlm.systems.rhythm.bars import Barring, PianoNetworks, place_bars, place_given_bars
from mtlm.systems.rhythm.beat_predictor import BeatPredictor
from mtlm.systems.rhythm.correcting import GivenBars
from mtlm.systems.rhythm.cues import predict
from mtlm.systems.rhythm.decoding import Mixtures, automata_at
from mtlm.systems.rhythm.evidence import RhythmEvidence
from mtlm.systems.rhythm.onsets import Onsets
from mtlm.systems.rhythm.posterior import RhythmPosterior, RhythmReading, SampledRhythmPosterior
from mtlm.systems.stages import for_piece

AnyPosterior = RhythmPosterior | SampledRhythmPosterior

BAR_CALIBRATION = (-1.83, -0.29, -0.19, 0.32, -0.13, -0.37, -0.55, -0.13)
"""The weights of `doubt.bar_features`. Fitted on played melodies by experiments/training/calibrate_bars.py."""

# Set by hand.
_IN_TIME = 0.5
"""An interval counts towards the mean tempo if |log(played / written)| is under this."""
_REST_S = 0.22
"""A shorter silence is articulation."""
_SUSTAINED_SHARE = 0.55
"""A note held for more of its value keeps it, unless it falls short by a quarter note or more."""
_STACCATO_SHARE = 0.35
"""A quarter note or less that is held for less of its value is staccato, and keeps it."""
_BEAT_SHARE = 0.6
"""Before a long rest, a note held for more of a beat ends on a beat."""
_LIKE_PREVIOUS = (0.3, 1.25)
"""The range of the last note's held time, over the value before it, in which it repeats that value."""
_HELD_OVER = 1.2
"""A last note that is held up to so many times the rest of its bar is slowing down, and ends with the bar."""
_EARLY_RELEASE = 0.2
"""How early players let go of a key, as a share of the unit to which its end is rounded."""

_BEAT_PREDICTORS: WeakKeyDictionary[AnyPosterior, BeatPredictor] = WeakKeyDictionary()
"""`write` is called for each alternative of a posterior. They share one predictor, which is freed with it."""


def write(
    posterior: AnyPosterior,
    reading: RhythmReading,
    network: CueNetwork | None,
    piano: PianoNetworks | None,
    confidence: Tensor,
    calibration: Sequence[float] = BAR_CALIBRATION,
) -> list[Transcription]:
    """The B scores of one reading.

    Args:
        posterior: gives the played notes and each take's candidate metres.
        reading: [B, ...] the values, tempi and metres.
        network: if given, the values stay, and the metre and the bar lines are chosen again with its help.
        piano: if given, its bar network helps in that choice too.
        confidence: [B, T] the probability of each value.
        calibration: the weights of `doubt.bar_features` in the confidence of each bar.
    """
    evidence = posterior.evidence
    automata = automata_at(posterior.automata, reading.automaton.tolist())
    placed: list[list[Barring]] = [[]] * len(automata)
    if network is not None and any(automaton.barred for automaton in automata):
        pairs = zip(posterior.automata, automata, strict=True)
        mixtures = [mixture if automaton.barred else [] for mixture, automaton in pairs]
        reading, placed = _choose_bars(reading, evidence, mixtures, network, _beat_predictor(posterior, piano))
    for b, automaton in enumerate(automata):
        if isinstance(automaton, GivenBars) and not placed[b]:
            placed[b] = place_given_bars([automaton], reading.values[b, : evidence.lengths[b]], None, None, {})

    # The rest runs on the host, a piece at a time.
    run_diagnostics = posterior.diagnostics if isinstance(posterior, SampledRhythmPosterior) else {}
    columns = {name: column.tolist() for name, column in run_diagnostics.items()}
    lengths = evidence.lengths.tolist()
    log_probs = reading.score.tolist()
    starts = reading.start.tolist()
    values = reading.values.cpu()  # [B, T]
    quarter_s = reading.quarter_s.cpu().double()
    confidence = confidence.cpu().double()
    all_onsets = evidence.onsets or _onsets_from_intervals(evidence, lengths)

    scores = []
    for b, (onsets, length) in enumerate(zip(all_onsets, lengths, strict=True)):
        decoded_meter = Meter.parse(automata[b].meter or evidence.meters[b] or "4/4")
        barrings = placed[b] or [Barring(decoded_meter, starts[b], 1.0)]
        wants_alternatives = bool(evidence.origins) and evidence.origins[b].alternatives > 1
        meters = [each.meter for each in barrings]
        remarks = () if wants_alternatives else metre_remarks(meters, [each.share for each in barrings])
        diagnostics = {name: column[b] for name, column in columns.items()}

        tempi_s = quarter_s[b, : length + 1]
        marks: Sequence[int] = ()
        if evidence.corrected and (conditions := evidence.corrected[b]):
            marks = conditions.marks

            # The model's tempi are those of the intervals as corrections have scaled them.
            scale = onsets.onset_s.diff() / evidence.intervals[b, :length].detach().cpu()
            tempi_s = tempi_s * torch.cat([scale, scale[-1:]])

        # The same values in the second-best metre are the first alternative.
        versions: list[Transcription] = []
        for barring in barrings[: 2 if wants_alternatives else 1]:
            score = _score(onsets, values[b, :length], barring, marks, tempi_s, confidence[b, :length])
            score = replace(score, log_prob=log_probs[b], diagnostics=diagnostics, remarks=() if versions else remarks)
            with for_piece(b):
                score = evidence.lines[b].finished(score) if evidence.lines else score
            if evidence.lines and evidence.lines[b].take.has_own_bars:
                versions.append(as_certain(score))
            else:
                surprises = _surprises(confidence[b, :length].detach().numpy(), barring, marks)
                versions.append(with_doubt(score, onsets.onset_s[1:].numpy(), surprises, calibration))
        scores.append(replace(versions[0], alternatives=tuple(versions[1:])))
    return scores


def _surprises(confidence: np.ndarray, barring: Barring, marks: Sequence[int]) -> np.ndarray:
    """[T, 3] in nats: those of each value, of all the values since the last mark, and of the metre and the start."""
    own = surprise(confidence)

    # One wrong value moves every later bar line, up to the next mark.
    since_start = np.r_[0, own.cumsum()]  # [T + 1]
    last_mark = np.maximum.accumulate(np.arange(len(own) + 1) * np.isin(np.arange(len(own) + 1), marks))
    since_mark = since_start[1:] - since_start[last_mark[:-1]]
    return np.stack([own, since_mark, surprise(np.full(len(own), barring.certainty))], 1)


def _beat_predictor(posterior: AnyPosterior, piano: PianoNetworks | None) -> BeatPredictor | None:
    """The posterior's predictor, or None if there is no bar network or no line that it can help with."""
    if piano is None or piano.bars is None or not any(line.is_tune for line in posterior.evidence.lines):
        return None
    predictor = _BEAT_PREDICTORS.get(posterior)
    if predictor is None or predictor.networks != piano:
        predictor = _BEAT_PREDICTORS[posterior] = BeatPredictor(piano, posterior.evidence)
    return predictor


def _choose_bars(
    reading: RhythmReading,
    evidence: RhythmEvidence,
    mixtures: Mixtures,
    network: CueNetwork,
    predictor: BeatPredictor | None,
) -> tuple[RhythmReading, list[list[Barring]]]:
    """The reading with the values that were barred, and up to two barrings of each piece, the best first."""
    assert evidence.tempo is not None
    lengths = evidence.lengths

    # The tables take equal notes for triplets, as in songs' accompaniments. With no tempo given, make them plain.
    all_equal = (repeat_last(reading.values, lengths) == reading.values[:, :1]).all(-1)  # [B]
    is_triplet = reading.values[:, 0] % 3 > 0
    rescale = (all_equal & is_triplet & (evidence.tempo == 0)).unsqueeze(-1)
    values = (reading.values * 3 // 2).where(rescale, reading.values)
    quarter_s = (reading.quarter_s / 1.5).where(rescale, reading.quarter_s)

    meters = frozenset(automaton.meter for mixture in mixtures for automaton in mixture if automaton.meter)
    log_beat = {} if predictor is None else predictor.log_beat(values, meters)
    pitch = torch.zeros_like(quarter_s) if evidence.pitch is None else evidence.pitch
    mean_quarter_s = quarter_s.sum(-1) / (lengths + 1)
    has_marks = [any(isinstance(automaton, GivenBars) for automaton in mixture) for mixture in mixtures]
    unmarked = [[] if is_marked else mixture for mixture, is_marked in zip(mixtures, has_marks, strict=True)]
    placed: list[list[Barring]] = [[]] * len(mixtures)
    if any(unmarked):
        placed = place_bars(unmarked, network, values, lengths, pitch, mean_quarter_s, log_beat)

    if any(has_marks):
        log_place = predict(network, values.clamp_min(1) * mean_quarter_s[:, None] / TICKS, pitch, lengths).place
        for b, length in enumerate(lengths.tolist()):
            if given := [automaton for automaton in mixtures[b] if isinstance(automaton, GivenBars)]:
                beats = {meter: weights[b] for meter, weights in log_beat.items()}
                placed[b] = place_given_bars(given, values[b, :length], log_place[b, :length], network, beats)

    # A piece whose values fit no metre stays as it was decoded.
    fits = torch.tensor([bool(barrings) for barrings in placed], device=values.device).unsqueeze(-1)
    values = values.where(fits, reading.values)
    quarter_s = quarter_s.where(fits, reading.quarter_s)

    # Equal notes hold no sign of a pick-up.
    for b, is_even in enumerate(all_equal.tolist()):
        if is_even and not has_marks[b]:
            placed[b] = [barring._replace(start=0) for barring in placed[b]]
    return reading._replace(values=values, quarter_s=quarter_s), placed


def _onsets_from_intervals(evidence: RhythmEvidence, lengths: list[int]) -> list[Onsets]:
    """One legato note at each onset, for evidence that came with no notes."""
    onset_s = pad(evidence.intervals.cpu().double().cumsum(-1), (1, 0))  # [B, T + 1]
    pitch = None if evidence.pitch is None else evidence.pitch.cpu().long()

    onsets = []
    for b, length in enumerate(lengths):
        notes = tapped(onset_s[b, : length + 1], None if pitch is None else pitch[b, : length + 1])
        onsets.append(Onsets(notes, torch.arange(length + 1)))
    return onsets


def _score(
    onsets: Onsets, values: Tensor, barring: Barring, marks: Sequence[int], quarter_s: Tensor, confidence: Tensor
) -> Transcription:
    """One piece's score, from its E - 1 `values`. Bars are known to start at the onsets `marks`."""
    intervals_s = onsets.onset_s.diff()
    played = intervals_s / quarter_s[:-1] * TICKS  # [E - 1], in ticks at the local tempo

    # The mean tempo leaves out pauses, unless there is nothing else.
    in_time = (played / values).log().abs() < _IN_TIME
    in_time |= ~in_time.any()
    tempo = 60 * values[in_time].sum().double() / TICKS / intervals_s[in_time].sum()

    # For each onset, the one from which its bars are regular (or -1 in the first such run), and its metre.
    run_first = torch.full((len(values) + 1,), -1)
    meters = [barring.meter] * len(run_first)
    for first, meter in barring.restarts:
        run_first[first:] = first
        meters[first:] = [meter] * (len(meters) - first)

    # A silence longer than any note value gets the whole bars that it lacks.
    bar = torch.tensor([bar_ticks(meter) for meter in meters[:-1]])
    missing_bars = ((played - values) / bar).round().long().clamp_min(0) * (played > LONGEST)
    written = barring.start + pad(values + missing_bars * bar, (1, 0)).cumsum(0)  # [E]
    in_run = written - written[run_first] * (run_first >= 0)

    notes = _notes(onsets, written, in_run, meters, quarter_s, confidence)
    written_q = (written.double() / TICKS).tolist()
    lines_q = {written_q[first]: meter for first, meter in barring.restarts}
    marks_q = [written_q[mark] for mark in marks]
    return with_bar_lines(Transcription(notes, barring.meter, tempo=float(tempo)), lines_q, marks_q)


def _notes(
    onsets: Onsets, written: Tensor, in_run: Tensor, meters: list[Meter], quarter_s: Tensor, confidence: Tensor
) -> Notes:
    """The notes at the score times `written` [E] in ticks, which are `in_run` [E] after a bar line of their `meters`.

    The last note shares the `confidence` [E - 1] before it.
    """
    held = ((onsets.release_s - onsets.onset_s) / quarter_s * TICKS).tolist()  # [E], in ticks
    silences_s = (onsets.onset_s[1:] - onsets.release_s[:-1]).tolist()  # [E - 1]
    ticks = in_run.tolist()
    values = written.diff().tolist()
    beats = [round(meter.beat_q * TICKS) for meter in meters]

    lengths = [_length(ticks[n], values[n], held[n], silences_s[n], beats[n]) for n in range(len(values))]
    lengths.append(_last_length(ticks[-1], values[-1], held[-1], beats[-1], bar_ticks(meters[-1])))
    return replace(
        onsets.notes,
        score_onset_q=written[onsets.event].double() / TICKS,
        score_duration_q=torch.tensor(lengths, dtype=torch.float64)[onsets.event] / TICKS,
        confidence=torch.cat([confidence, confidence[-1:]])[onsets.event],
    )


def _length(onset: int, value: int, held: float, silence_s: float, beat: int) -> int:
    """A note's written length: its whole `value`, unless it was `held` briefly enough to mean a rest. All in ticks."""
    shortfall = value - held
    is_sustained = shortfall < TICKS and held > _SUSTAINED_SHARE * value
    is_staccato = value <= TICKS and held < _STACCATO_SHARE * value
    if silence_s < _REST_S or value < TICKS or is_sustained or is_staccato:
        return value

    ends_on_beat = shortfall > 2 * beat and held > _BEAT_SHARE * beat
    return min(value, _rounded(onset, held, beat if ends_on_beat else TICKS // 2))


def _last_length(onset: int, previous: int, held: float, beat: int, bar: int) -> int:
    """The last note's length: the `previous` value if held like it, else to a beat, within two bars. All in ticks."""
    to_bar_line = bar - onset % bar
    least, most = _LIKE_PREVIOUS
    if least * previous <= held <= most * previous and previous <= beat:
        return min(previous, to_bar_line) if onset % previous == 0 else _rounded(onset, held, TICKS // 2)

    if to_bar_line <= held <= _HELD_OVER * to_bar_line:
        return to_bar_line

    unit = beat if beat % TICKS else TICKS
    return min(_rounded(onset, held, unit), to_bar_line + bar)


def _rounded(onset: int, held: float, unit: int) -> int:
    """The length in ticks, above 0, that ends on the multiple of `unit` nearest the release."""
    if onset % 3:
        unit = TICKS  # A triplet ends with its beat.
    nearest = round((onset + held) / unit + _EARLY_RELEASE)
    earliest = onset // unit + 1
    return max(nearest, earliest) * unit - onset
