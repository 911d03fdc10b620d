"""Fits the `LENGTH_WEIGHTS` of `mtlm/systems/hands/parts.py`, by multinomial logistic regression on written lengths.

python experiments/training/fit_lengths.py root=$MTLM_DATA/whole

Each piece gives up to `notes` of its notes. The last line is the share of those with a wrong length when their work is
held out. It leaves out what `write` does afterwards, such as tying the lengths of returns.
"""

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from experiments.timing import settings
from experiments.training.works import printed_notes, work_of
from mtlm.datasets import Piece
from mtlm.datasets.rhythm import PlayedPieces
from mtlm.music.pulse import Pulse
from mtlm.pipelines import HandsTranscriber
from mtlm.systems.hands.parts import LENGTHS, NotePredictions, StaffNotes, length_features, pool_similar_notes, ticks_at

FOLDS = 4


def examples(model: HandsTranscriber, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The features [N, K, F] of the K `LENGTHS` for a piece's notes, and the index [N] of each one's true length."""
    evidence = model.observe([piece.source])
    take = evidence.takes[0]
    onset = evidence.onset[0].numpy()
    onset_ticks = model(evidence).mode.ticks[0]
    ticks = onset_ticks.numpy()[onset]
    predictions = NotePredictions(*(part[0, 0].numpy() for part in evidence.notes))
    onset_s, release_s, sounding_s, pitch, *_ = (column.numpy() for column in take.presses)

    printed = printed_notes(piece, evidence, onset_ticks)
    is_true = abs(LENGTHS - printed.quarter_ticks * printed.length_q[:, None]) < 0.5  # [N, K]
    is_known = is_true.any(1)
    is_main = onset >= 0

    sound_ends = ticks_at(sounding_s, ticks[is_main], onset_s[is_main], float(evidence.period_s[0, 0, -1]))
    is_lower = predictions.lower[:, 0] > 0
    features = []
    labels = []
    for own in filter(np.any, (is_main & is_lower, is_main & ~is_lower)):
        notes = StaffNotes(*(column[own] for column in (ticks, pitch, release_s - onset_s, sound_ends, 0 * ticks)))
        plain = length_features(notes, NotePredictions(*(part[own] for part in predictions)))
        pooled = pool_similar_notes(
            plain.reshape(len(plain), -1), notes.ticks, notes.held_s, Pulse.of(evidence.meters[0][0])
        )
        features.append(pooled.reshape(plain.shape)[is_known[own]])
        labels.append(is_true[own & is_known].argmax(1))
    return np.concatenate(features), np.concatenate(labels)


def fit(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The most probable weights [F] under a standard normal prior."""
    of_truth = features[np.arange(len(labels)), labels].sum(0)

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = features @ weights  # [N, K]
        expected = np.tensordot(softmax(scores, 1), features)
        return logsumexp(scores, 1).sum() - of_truth @ weights + weights @ weights / 2, expected - of_truth + weights

    return minimize(cost, np.zeros(features.shape[-1]), jac=True, method="L-BFGS-B").x


options = settings(root=".", notes=500)
corpus = PlayedPieces(options.root)
model = HandsTranscriber()
rng = np.random.default_rng(0)
works: dict[str, int] = {}
rows = []
for name in corpus.names():
    with torch.no_grad():
        features, labels = examples(model, corpus.load(name))
    chosen = rng.permutation(len(labels))[: options.notes]
    work = works.setdefault(work_of(name), len(works))
    rows.append((features[chosen], labels[chosen], np.full(len(chosen), work % FOLDS)))
features, labels, fold = map(np.concatenate, zip(*rows, strict=True))

is_wrong = np.zeros(len(labels), bool)
for held_out in (fold == index for index in np.unique(fold)):
    weights = fit(features[~held_out], labels[~held_out])
    is_wrong[held_out] = (features[held_out] @ weights).argmax(1) != labels[held_out]
weights = fit(features, labels)
print(f"weights {weights.round(2).tolist()}, wrong {((features @ weights).argmax(1) != labels).mean():.3f}")
print(f"wrong with each work held out {is_wrong.mean():.3f}")
