"""`mtlm.decode` beside basic-pitch's own decoding of the same output, which `run_basic_pitch.py` has saved.

python experiments/analysis/compare_basic_pitch.py root=$MTLM_DATA outputs=OUT [sets=maestro,piano] [choose=true]
    [own=true]

Each cell is note F, note F with offsets and frame F, with the lag removed. `choose` searches the decoder's weights,
and scores the choice on works left out of it. `own` decodes our own network's output too, as it is and with its log
odds scaled and shifted; `cache` names a folder in which to keep it.
"""

import itertools
from typing import Any

import numpy as np
import torch

import mtlm
from experiments.recordings import (
    BASIC_PITCH_HOP_S,
    SETS,
    basic_pitch_output,
    figures,
    held_out,
    own_evidence,
    print_row,
    read_clips,
)
from experiments.timing import settings
from mtlm.music import Notes
from mtlm.systems.multipitch import MultipitchTranscriber, NoteDecoder

options = settings(root=".", outputs="basic_pitch", sets=SETS, choose=False, own=False, cache="")
clips = read_clips(options.root, options.sets)
outputs = [basic_pitch_output(options.outputs, clip) for clip in clips]


def score(pieces: list[Notes], label: str = "") -> np.ndarray:
    scores = np.array([figures(notes, clip) for notes, clip in zip(pieces, clips, strict=True)])
    if label:
        print_row(label, scores, clips)
    return scores


def decoded(**weights: Any) -> list[Notes]:
    decoder = NoteDecoder(BASIC_PITCH_HOP_S, context="note_context")
    decoder.weights = decoder.weights._replace(**weights)
    return [decoder.write(decoder(frames, onsets))[0].notes for frames, onsets, _ in outputs]


score([notes for _, _, notes in outputs], "basic-pitch's own decoding")
score([mtlm.decode(frames, onsets, hop_s=BASIC_PITCH_HOP_S).notes for frames, onsets, _ in outputs], "mtlm.decode")
score(decoded(context=0.0), "without the note context")
score(decoded(rise=0.0, shadow=0.0), "without rise and shadow")
score([mtlm.decode(frames, None, hop_s=BASIC_PITCH_HOP_S).notes for frames, _, _ in outputs], "without onsets")

if options.choose:
    axes = {
        "onset": (3.0, 5.0, 7.0),
        "onset_credit": (1.5, 3.0),
        "sounding": (0.3, 0.6),
        "rise": (0.0, 6.0),
        "shadow": (0.0, 4.0),
    }
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    best, left_out = held_out(np.stack([score(decoded(**each)) for each in grid]), clips, lambda scores: scores[..., 0])
    print("best:", grid[best])
    print_row("each work left out of the choice", left_out, clips)

if options.own:
    model = MultipitchTranscriber().to(options.device)
    with torch.no_grad():
        predicted = [own_evidence(model, clip, options.cache) for clip in clips]
        score([model.write(model(evidence))[0].notes for evidence in predicted], "our network, the default system")
    for scale, shift in ((1, 0), (0.5, 0), (2, 0), (1, -1), (1, 1)):
        odds = ([scale * part[0] + shift for part in (each.sounding, each.onset)] for each in predicted)
        pieces = [mtlm.decode(*pair, hop_s=0.02, logits=True).notes for pair in odds]
        score(pieces, f"mtlm.decode of {scale} x its log odds {shift:+}")
