"""Fit one system's `BAR_CALIBRATION`, and measure the confidence of bars on works that the fit leaves out.

python experiments/training/calibrate_bars.py system=hands root=$MTLM_DATA/whole
python experiments/training/calibrate_bars.py system=line root=$MTLM_DATA/rhythm
python experiments/training/calibrate_bars.py system=singing root=$MTLM_DATA/rwc_singing limit=50
python experiments/training/calibrate_bars.py system=voice root=$MTLM_DATA/melodies/dev.csv.gz limit=30

A played bar is right if its notes are on the bar line just when they should be, and every interval from one of them is
the true one, under the piece's best factor. Sung notes are far less sure, so a sung bar is right if an F measure of
`LEAST_F` of its onsets are at their true places in the bar. Each piece is read with more and with less told about it.
"""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import torch

from experiments.analysis.measure_corrections import median_tempo
from experiments.timing import figure, settings
from mtlm.datasets.rhythm import PlayedMelodies, PlayedPieces, SimulatedMelodies
from mtlm.datasets.singing import GridSongs
from mtlm.datasets.voice import random_singer
from mtlm.inference.ragged import map_tensors
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.io import read_contour
from mtlm.io.bars import bars_of
from mtlm.metrics.calibration import calibration_error, held_out_confidence
from mtlm.metrics.hands import best_factor, is_right_interval, paired
from mtlm.music import Beats, Transcription
from mtlm.pipelines import RhythmTranscriber, SingingTranscriber, VoiceTranscriber
from mtlm.seeding import seeded
from mtlm.systems import doubt

LEAST_F = 0.7
SAME_ONSET_S = 0.1
SONG_S = 50.0
"""Of each song, so much is read, from its first note."""
TUNE_NOTES = 30


def bar_of(onset_q, score):
    """The index of the bar of `score` that holds each score time."""
    return np.searchsorted([bar.start_q for bar in bars_of(score)], onset_q + 1e-3) - 1


def played_bars(result, reference):
    """For each bar: whether it has notes that can be judged, whether it is right, and whether its bar line is."""
    true, found = paired(result, reference)
    is_found = np.isfinite(found.onset_q)
    true, found = true.select(is_found), found.select(is_found)
    bar = bar_of(found.onset_q, result)
    count = len(bars_of(result))

    wrong_intervals = np.bincount(bar[:-1], ~is_right_interval(true, found, best_factor(true, found)), count)
    wrong_downbeats = np.bincount(bar, true.downbeat != found.downbeat, count)
    downbeats = np.bincount(bar, np.maximum(true.downbeat, found.downbeat), count)
    return (
        np.bincount(bar, minlength=count) > 0,
        wrong_intervals + wrong_downbeats == 0,
        2 * wrong_downbeats <= downbeats,
    )


def sung_bars(result, true_s, true_share):
    """`played_bars` against notes at `true_s` that lie `true_share` of the way through their bars."""
    bars = bars_of(result)
    start_q, length_q = np.array([(bar.start_q, bar.meter.bar_q) for bar in bars]).T
    onset_q = result.notes.score_onset_q.numpy()
    bar = bar_of(onset_q, result)
    share = (onset_q - start_q[bar]) / length_q[bar]

    distance_s = abs(result.notes.onset_s.numpy()[:, None] - true_s)
    share_error = abs((share - true_share[distance_s.argmin(1)] + 0.5) % 1 - 0.5)
    is_right = (distance_s.min(1) <= SAME_ONSET_S) & (share_error < 0.01)

    # A true note counts in the bar of the written note that is nearest to it.
    written = np.bincount(bar, minlength=len(bars))
    true = np.bincount(bar[distance_s.argmin(0)], minlength=len(bars))
    f_measure = 2 * np.bincount(bar, is_right, len(bars)) / (written + true).clip(min=1)
    return written > 0, f_measure >= LEAST_F, np.bincount(bar, share_error < 0.1, len(bars)) >= written / 2


def played(corpus, names):
    """For each piece and condition: the work, the condition, the source, its options, and the judge of its bars."""
    for name in names:
        piece = corpus.load(name)
        work = re.match(r"\D*\d*", name)[0]  # Movements and excerpts follow the first number.
        told = {**piece.options, "tempo": median_tempo(piece.reference.notes)}
        for condition, options in {"nothing told": {}, "metre and tempo told": told}.items():
            yield work, condition, piece.source, options, partial(played_bars, reference=piece.reference)


def songs(corpus, names):
    for name in names:
        piece = corpus.load(name)
        beats = piece.reference.beats
        true_s = piece.reference.notes.onset_s.numpy()
        contour = read_contour(piece.source)
        kept = (contour.time_s > true_s.min() - 1) & (contour.time_s < true_s.min() + SONG_S)
        contour = map_tensors(lambda column, kept=kept: column[kept], contour)
        true_s = true_s[true_s < true_s.min() + SONG_S]

        beat = np.arange(len(beats.time_s))
        downbeats = beat[beats.beat_in_bar.numpy() == 1]
        share = np.interp(np.interp(true_s, beats.time_s.numpy(), beat), downbeats, np.arange(len(downbeats))) % 1
        conditions = {"bars told": beats, "beats told": Beats(beats.time_s), "nothing told": None}
        for condition, given in conditions.items():
            yield name, condition, contour, {"beats": given}, partial(sung_bars, true_s=true_s, true_share=share)


def tunes(corpus, names):
    for seed, name in enumerate(names):
        reference = corpus.load(name).reference
        onset_q = reference.notes.score_onset_q
        with seeded(seed):
            line = replace(reference.notes, score_onset_q=onset_q - onset_q[0])
            audio, sung = random_singer().sing(line)
        share = (onset_q / reference.meter.bar_q % 1).numpy()
        options = {"meter": reference.meter} if seed % 2 else {}
        yield name, "simulated", audio, options, partial(sung_bars, true_s=sung.onset_s.numpy(), true_share=share)


def report(condition, confidence, right, right_line):
    wrong = ~right
    most_doubtful = confidence.argsort()[: len(confidence) // 5]
    figure(f"{condition}: bars", len(right))
    figure(f"{condition}: wrong bars", float(wrong.double().mean()))
    for name, chosen in {"wrong bars": wrong, "wrong bar lines": ~right_line}.items():
        figure(f"{condition}: {name} in the most doubtful fifth", float(chosen[most_doubtful].sum() / chosen.sum()))
    figure(f"{condition}: wrong among that fifth", float(wrong[most_doubtful].double().mean()))
    figure(f"{condition}: calibration error", calibration_error(confidence, right))


def main():
    args = settings(system="hands", root=".", limit=1000)
    model, corpus, cases = {
        "hands": lambda: (RhythmTranscriber(), PlayedPieces(args.root, give_meter=True), played),
        "line": lambda: (RhythmTranscriber(), PlayedMelodies(args.root, give_meter=True), played),
        "singing": lambda: (SingingTranscriber(), GridSongs(args.root), songs),
        "voice": lambda: (VoiceTranscriber(), SimulatedMelodies(args.root, args.limit, TUNE_NOTES), tunes),
    }[args.system]()
    model.to(args.device)

    by_work = defaultdict(list)
    for work, condition, source, options, judge in cases(corpus, corpus.names()[: args.limit]):
        with patch.object(doubt, "bar_features", wraps=doubt.bar_features) as spy:
            result: Transcription = model.transcribe(source, **options)
        if spy.called:
            counts, right, right_line = judge(result)
            features = doubt.bar_features(*spy.call_args.args)
            shipped = np.array(result.bar_confidence)[:, 1]
            columns = (features, right, right_line, shipped, np.full(len(right), condition))
            by_work[work].append([column[counts] for column in columns])

    groups = [[np.concatenate(column) for column in zip(*rows, strict=True)] for rows in by_work.values()]
    features, right, right_line, shipped, conditions = zip(*groups, strict=True)
    features, right, right_line, shipped = (
        [*map(torch.from_numpy, each)] for each in (features, right, right_line, shipped)
    )
    conditions = np.concatenate(conditions)
    held_out = torch.cat(held_out_confidence(features, right))
    right, right_line = torch.cat(right), torch.cat(right_line)

    for condition in dict.fromkeys(conditions):
        own = torch.from_numpy(conditions == condition)
        report(condition, held_out[own], right[own], right_line[own])
    figure("calibration error of the shipped constants", calibration_error(torch.cat(shipped), right))
    print("constants:", [round(each, 2) for each in logistic_regression(torch.cat(features), right.double()).tolist()])


if __name__ == "__main__":
    main()
