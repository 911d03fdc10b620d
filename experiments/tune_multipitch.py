"""Chooses the decoder's weights on piano clips, and reports what the choice scores on clips left out of it.

python experiments/tune_multipitch.py root=$MTLM_DATA/piano
"""

import itertools

import numpy as np
import torch
from timing import settings

from mtlm.datasets.piano import PianoClips
from mtlm.features.tuning import estimate_tuning
from mtlm.io import load_model, read_audio
from mtlm.language.note_chain import NoteChain
from mtlm.metrics.multipitch import score
from mtlm.music import Audio, Transcription
from mtlm.observation.piano import PianoModel
from mtlm.systems.multipitch.decoding import Weights, decode
from mtlm.systems.multipitch.listening import listen

options = settings(root="piano", table="piano")
torch.set_grad_enabled(False)
corpus, model = PianoClips(options.root), load_model(options.table, PianoModel).to(options.device)
grid = [Weights(onset_credit=a, sounding=b) for a, b in itertools.product((2.0, 4.0, 6.0, 8.0), (0.1, 0.3))]

scores = np.zeros((len(corpus.names()), len(grid), 2))
for row, name in zip(scores, corpus.names(), strict=True):
    piece = corpus.load(name)
    audio = read_audio(piece.source)
    audio = Audio(audio.samples.to(options.device), audio.sample_rate)
    evidence = listen(model, audio, float(estimate_tuning(audio)), network=True)
    for cell, weights in zip(row, grid, strict=True):
        notes = decode(evidence, NoteChain(), audio.duration_s, weights=weights).to("cpu")
        figures = score(Transcription(notes), piece.reference)
        cell[:] = figures["frame_f"], figures["note_f_aligned"]

print("frame F, note F")
for weights, mean in zip(grid, scores.mean(0), strict=True):
    print(mean.round(3), weights)
merit = scores.sum(-1)
print("best:", grid[merit.sum(0).argmax()])
print("leaving one clip out:", scores[np.arange(len(scores)), (merit.sum(0) - merit).argmax(1)].mean(0).round(3))
