"""Write a slow 3/8 as 3/4, and a slow 2/4 as 4/4, where an editor would. The bar lines stay and every value doubles.

The networks learnt mostly from quick music, and write slow, sparse playing in values that are too short. No
performance tells 3/8 from 3/4; only the custom of printed scores does. A logistic regression gives the log odds that
scores whose bars have this length and density are printed in the longer values:

    log odds = w[0] + w[1] * log2(tempo / 90) + w[2] * mean log2(time between onsets / an 8th),

with the tempo and the times as they are in the shorter values.

A *take* is one performance. Shapes: K onsets.
"""

from dataclasses import replace

import numpy as np

from mtlm.music import Meter, Transcription
from mtlm.music.alignment import played_onsets
from mtlm.music.swing import evened
from mtlm.systems.keyboard.takes import PianoTake

WEIGHTS = {Meter(3, 8): (-0.58, -2.63, -1.17), Meter(2, 4): (-1.47, -3.54, -0.68)}
"""The w of each short metre. Fitted on the OpenScore Lieder by experiments/training/fit_unit.py."""
_NETWORKS_LOG_ODDS = 0.5
"""What the networks' own choice of the short metre counts for. Chosen on whole performances and novices' takes."""

# The origins of the features, which keep the intercept small.
_USUAL_TEMPO = 90.0
_EIGHTH_Q = 0.5


def in_usual_unit(score: Transcription, take: PianoTake) -> Transcription:
    """The decoded `score` of `take`, in doubled values if those are the usual ones and nothing is said against them."""
    if score.meter not in WEIGHTS or score.tempo is None or not is_free(take) or counts_in_unit(take):
        return score
    onset_q, _ = played_onsets(score)
    if len(onset_q) < 2:
        return score
    log_odds = unit_features(onset_q, score.tempo) @ WEIGHTS[score.meter]

    # Swing is written in 8ths.
    if log_odds <= _NETWORKS_LOG_ODDS or evened(score).swing:
        return score
    return _doubled(score)


def is_free(take: PianoTake) -> bool:
    """Whether it is for two hands, and neither its file nor an option gives a metre, a tempo or beats."""
    stated = (take.meter, take.given.meter, take.hints.tempo, take.given.tempo, take.taps, take.some_taps)
    return all(each is None for each in stated) and not take.quantised and not take.is_melody


def counts_in_unit(take: PianoTake) -> bool:
    """Whether inference must meet a correction that is counted in written values, which doubling would then break."""
    corrections = take.hints.corrections
    places_pickup = take.hints.pickup and corrections.bars_at
    return bool(corrections.shortest or corrections.meter_from or corrections.tempo_from or places_pickup)


def unit_features(onset_q: np.ndarray, tempo: float) -> np.ndarray:
    """[3]: the terms of the log odds, for the rising score onsets `onset_q` [K] at `tempo` quarter notes a minute."""
    log_step = np.log2(np.diff(onset_q) / _EIGHTH_Q).mean()
    return np.array([1, np.log2(tempo / _USUAL_TEMPO), log_step])


def doubled_meter(meter: Meter) -> Meter:
    """The metre of a bar that is twice as long: 3/4 for 3/8, and 4/4 for 2/4."""
    if meter.denominator > 4:
        return Meter(meter.numerator, meter.denominator // 2)
    return Meter(2 * meter.numerator, meter.denominator)


def _doubled(score: Transcription) -> Transcription:
    """`score` in values twice as long. It is not yet edited, so only its notes and its odd bars have score times."""
    notes = score.notes
    assert notes.score_onset_q is not None and notes.score_duration_q is not None
    assert score.meter is not None and score.tempo is not None
    return replace(
        score,
        notes=replace(notes, score_onset_q=2 * notes.score_onset_q, score_duration_q=2 * notes.score_duration_q),
        meter=doubled_meter(score.meter),
        meter_changes=tuple((2 * start_q, doubled_meter(meter)) for start_q, meter in score.meter_changes),
        tempo=2 * score.tempo,
    )
