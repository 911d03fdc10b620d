"""Fit the voice system's settings to labelled singing, and print them.

    python experiments/training/tune_voice.py root=DATA/ssvd

`root` holds NAME.flac and NAME.notes.csv. The onset cues' weights and the Platt scaling are fitted by logistic
regression, with five-fold cross-validation over recordings. Synthetic humming is mixed in, because sight-singers give
nearly every note a consonant. The variances are fitted by Monte Carlo EM on the labelled onsets: sample values and
pitches, then maximise the Kalman likelihood.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from mir_eval.util import match_events
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression

from experiments.timing import settings
from mtlm.features.f0 import ContourBatch
from mtlm.features.onsets import OnsetDetector, analyse_voice
from mtlm.features.onsets.cues import CUE_WEIGHTS, FRAME_S
from mtlm.inference.gaussian.kalman import kalman_log_likelihood
from mtlm.inference.ragged import pad_ragged
from mtlm.io import read_audio, read_notes
from mtlm.pipelines import VoiceTranscriber
from mtlm.simulation.singer import Singer
from mtlm.systems.voice import ReversibleJump, VoiceEvidence

TIMING = ("tempo_drift_s", "stealing_s", "payback", "timing_s", "timing_share", "silence_share")
TUNING = ("tuning_drift", "intonation")


def fit_cues(clips):
    rows, labels, weights = [], [], []
    for frames, onsets in clips:
        distance = abs(frames.contour.time_s.numpy()[:, None] - onsets).min(1)
        # Frames 20 to 40 ms from an onset are neither right nor wrong. One in seven of the others is enough.
        kept = (distance < 0.0151) | ((distance > 0.045) & (np.arange(len(distance)) % 7 == 0))
        rows.append(frames.cues.numpy()[kept])
        labels.append(distance[kept] < 0.0151)
        weights.append(np.full(kept.sum(), 60 / max(60, len(onsets))))
    model = LogisticRegression(max_iter=500).fit(np.concatenate(rows), np.concatenate(labels), np.concatenate(weights))
    return dict(zip(CUE_WEIGHTS, model.coef_[0].astype(float).round(1).tolist(), strict=True))


def label_candidates(clips):
    """For each clip: its candidates' dissimilarities, which of them are true, and its number of onsets."""
    detector, labelled = OnsetDetector(), []
    for frames, onsets in clips:
        dissimilarity = detector.dissimilarity(frames)
        starts = detector.candidates(frames, dissimilarity)
        hits = [candidate for _, candidate in match_events(onsets, starts.numpy() * FRAME_S, 0.0501)]
        labelled.append((dissimilarity[starts].numpy(), np.isin(np.arange(len(starts)), hits), len(onsets)))
    return labelled


def fit_platt(labelled):
    scores, true = (np.concatenate(column) for column in list(zip(*labelled, strict=True))[:2])
    model = LogisticRegression().fit(scores[:, None], true)
    return model.coef_[0, 0], -model.intercept_[0] / model.coef_[0, 0]


def onset_f(labelled, midpoint):
    return [2 * (true & (d > midpoint)).sum() / ((d > midpoint).sum() + count) for d, true, count in labelled]


def tune_onsets(real, synthetic):
    held_out = []
    for fold in range(5):
        training = [clip for index, clip in enumerate(real) if index % 5 != fold] + synthetic
        CUE_WEIGHTS.update(fit_cues(training))
        held_out += onset_f(label_candidates(real[fold::5]), fit_platt(label_candidates(training))[1])
    CUE_WEIGHTS.update(fit_cues(real + synthetic))
    slope, midpoint = fit_platt(label_candidates(real + synthetic))
    labelled = label_candidates(real)
    print(CUE_WEIGHTS, f"slope {slope:.2f}, midpoint {midpoint:.2f}", sep="\n")
    print(f"onset F: {np.mean(held_out):.3f} held out, {np.mean(onset_f(labelled, midpoint)):.3f} fitted")
    true = np.concatenate([true for _, true, _ in labelled])
    print(f"false candidates {1 - true.mean():.3f}, missed onsets {1 - true.sum() / sum(c[2] for c in labelled):.3f}")


def labelled_evidence(clips):
    """The clips' first labelled onsets, as certain ones."""
    onset_frames = []
    for frames, onsets in clips:
        starts = torch.from_numpy(onsets / FRAME_S).round().long().unique()
        voiced = frames.contour.voiced.cumsum(0)[torch.cat([starts, torch.tensor([-1])])].diff() > 3
        onset_frames.append(starts[voiced][:48])
    starts, lengths = pad_ragged(onset_frames)
    (hz, sizes), (sure, _), (loud, _) = (
        pad_ragged([getattr(frames.contour, name) for frames, _ in clips]) for name in ("hz", "confidence", "amplitude")
    )
    return VoiceEvidence(lengths, starts, torch.ones(starts.shape), ContourBatch(hz, sure, loud, sizes))


def tune_variances(clips, rounds):
    model, evidence = VoiceTranscriber(bars=None, fixed_segmentation=True, adapt=False), labelled_evidence(clips)
    for _ in range(rounds):
        posterior = model(evidence, ReversibleJump(sweeps=2, chains=1))
        model.performance = maximise(posterior.density, posterior.sample())
        print({name: round(getattr(model.performance, name), 4) for name in TIMING + TUNING}, flush=True)


def maximise(density, reading):
    performance, (notes, real) = density.performance, density.notes(reading.starts)

    def changed(logs):
        return replace(performance, **dict(zip(TIMING + TUNING, np.exp(logs).tolist(), strict=True)))

    def cost(logs):
        model = density.performance = changed(logs)
        timing, tuning = density.potentials(notes, real, reading)
        total = kalman_log_likelihood(model.timing_dynamics(timing.form), timing)
        return -float((total + kalman_log_likelihood(model.tuning_dynamics(tuning.form), tuning)).mean())

    logs = np.log([getattr(performance, name) for name in TIMING + TUNING])
    options = {"eps": 1e-4, "maxiter": 15}
    return changed(minimize(cost, logs, method="L-BFGS-B", bounds=[(-6, -0.1)] * len(logs), options=options).x)


def hummed(count, notes):
    language, uniform = VoiceTranscriber(bars=None).language, np.random.default_rng(0).uniform
    for index in range(count):
        tune = language.sample(notes)
        singer = Singer(tempo=uniform(60, 90), legato=uniform(0.2, 1), words=index % 3 == 0, vibrato=uniform(0, 0.6))
        singer = replace(singer, glide_s=uniform(0.06, 0.16), noise_db=uniform(-45, -20))
        audio, sung = singer.sing(replace(tune, pitch=(tune.pitch - tune.pitch.median() + 60).clamp(42, 80)))
        yield analyse_voice(audio), sung.onset_s.numpy()


if __name__ == "__main__":
    options = settings(root="", hums=24, hum_notes=50, rounds=3)
    torch.manual_seed(0)
    real = [
        (analyse_voice(read_audio(file)), read_notes(file.with_suffix(".notes.csv")).onset_s.numpy())
        for file in sorted(Path(options.root).glob("*.flac"))
    ]
    tune_onsets(real, list(hummed(options.hums, options.hum_notes)))
    tune_variances(real[::2], options.rounds)
