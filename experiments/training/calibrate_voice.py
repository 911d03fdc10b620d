"""Fit the weights of a note's confidence, and print the ten-bin calibration error on singers left out of the fit.

    python experiments/training/calibrate_voice.py root=DATA/ssvd [every=1]

A note is right if note F's matching pairs it with a label. Some recordings are labelled about a semitone away from
their f0 throughout. They are left out of every fit, and the errors are given without and with them. Names that start
alike up to an underscore are one singer, and any other is its own.
"""

import numpy as np
import torch
from mir_eval.transcription import match_notes

from experiments.timing import settings
from mtlm.datasets.voice import LabelledVoices
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.metrics.calibration import calibration_error
from mtlm.pipelines import VoiceTranscriber
from mtlm.systems import Viterbi
from mtlm.systems.voice import ReversibleJump, Rounding
from mtlm.systems.voice.confidence import WEIGHTS, confidence_cues

BATCH = 8


def matched(onset_s, pitch, labels):
    """Whether each note is paired with one of `labels`."""

    def intervals_and_hz(onsets, pitches):
        return np.stack([onsets.numpy(), onsets.numpy() + 1], 1), 440 * 2 ** ((pitches.double().numpy() - 69) / 12)

    pairs = match_notes(*intervals_and_hz(*sung_labels(labels)), *intervals_and_hz(onset_s, pitch), offset_ratio=None)
    return torch.from_numpy(np.isin(np.arange(len(pitch)), [note for _, note in pairs]))


def sung_labels(labels):
    return labels.onset_s, labels.pitch + (0 if labels.cents is None else labels.cents / 100)


def label_offset(contour, labels):
    """How many semitones the labels usually lie above the f0."""
    within = (contour.time_s >= labels.onset_s[:, None]) & (contour.time_s < labels.offset_s[:, None])
    return float((sung_labels(labels)[1] - contour.pitch.where(within, torch.nan).nanmedian(1).values).nanmedian())


def measure(model, corpus, methods):
    """For each method and recording, its notes' cues and whether they are right; and each recording's label offset."""
    names = sorted(corpus.names(), key=lambda name: corpus.load(name).source.stat().st_size)
    found, offsets = {method.name: {} for method in methods}, {}
    for first in range(0, len(names), BATCH):
        pieces = {name: corpus.load(name) for name in names[first : first + BATCH]}
        evidence = model.observe([piece.source for piece in pieces.values()])
        for (name, piece), contour in zip(pieces.items(), evidence.to("cpu").contours.unbind(), strict=True):
            offsets[name] = label_offset(contour, piece.reference.notes)
        for method in methods:
            posterior = model(evidence, method)
            notes = posterior.evidence.only(posterior.mode.starts)
            sung = notes.events()
            columns = [
                each.cpu() for each in (confidence_cues(posterior, posterior.mode, sung), sung.onset_s, sung.pitch)
            ]
            for (name, piece), count, *own in zip(pieces.items(), notes.lengths.tolist(), *columns, strict=True):
                cues, onset_s, pitch = (column[:count] for column in own)
                found[method.name][name] = cues.double(), matched(onset_s, pitch, piece.reference.notes)
    return found, offsets


def uncalibrated(cues, sampled):
    return cues[:, -1] if sampled else cues[:, 1].sigmoid()


def report(method, rows, sound):
    def joined(names):
        return [torch.cat(column) for column in zip(*(rows[name] for name in names), strict=True)]

    def fit(names):
        cues, right = joined(names)
        return logistic_regression(cues, right.double())

    def left_out(name, names):
        return rows[name][0] @ fit([other for other in names if other.split("_")[0] != name.split("_")[0]])

    shipped = torch.tensor(WEIGHTS[method], dtype=torch.float64)
    sampled = method == ReversibleJump.name
    confidences = {
        "the share of draws" if sampled else "the onset's probability": lambda name: uncalibrated(
            rows[name][0], sampled
        ),
        "fitted, each singer left out": lambda name: left_out(name, sound).sigmoid(),
        "the shipped weights": lambda name: (rows[name][0] @ shipped).sigmoid(),
    }
    print(f"{method}: weights", tuple(round(weight, 2) for weight in fit(sound).tolist()))
    for label, confidence in confidences.items():
        errors = (calibration_error(torch.cat([*map(confidence, names)]), joined(names)[1]) for names in (sound, rows))
        print(f"  {label:32}", "sound labels {:.3f} | all {:.3f}".format(*errors))


if __name__ == "__main__":
    options = settings(root="", every=1)
    torch.manual_seed(0)
    with torch.no_grad():
        model, corpus = VoiceTranscriber(bars=None).to(options.device), LabelledVoices(options.root, options.every)
        found, offsets = measure(model, corpus, (ReversibleJump(), Viterbi(), Rounding()))
    astray = {name: round(offset, 2) for name, offset in offsets.items() if abs(offset) > 0.75}
    print(f"{len(offsets)} recordings; labelled away from the f0: {astray}")
    for method, rows in found.items():
        report(method, rows, [name for name in rows if name not in astray])
