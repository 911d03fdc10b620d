"""Where the multipitch system errs: by register, loudness, density and octave.

python experiments/analysis/analyse_multipitch.py root=$MTLM_DATA [sets=maestro,piano,omaps] [table=piano]
    [cache=FOLDER]

Each cell is the share of such labels that is missed, or of such written notes that is false, and their number.
"""

from collections import defaultdict

import numpy as np
import torch

from experiments.recordings import figures, own_evidence, pairs, print_row, read_clips
from experiments.timing import settings
from mtlm.music import Notes
from mtlm.systems.multipitch import MultipitchTranscriber

options = settings(root=".", sets="maestro,piano,omaps", table="piano", cache="")
model, clips = MultipitchTranscriber(options.table).to(options.device), read_clips(options.root, options.sets)


def kinds(notes: Notes, labels: Notes) -> dict[str, np.ndarray]:
    """The kind of each of `notes` in four respects, judged by the `labels` around it."""
    onset, pitch = notes.onset_s.numpy()[:, None], notes.pitch.numpy()[:, None]
    apart, above = onset - labels.onset_s.numpy(), pitch - labels.pitch.numpy()
    together, ringing = np.abs(apart) < 0.05, (apart >= 0.05) & (onset < labels.offset_s.numpy() + 0.1)
    relations = {
        "its key rings": (ringing & (above == 0)).any(1),
        "an octave above": (together & (above == 12)).any(1),
        "a higher partial": (together & np.isin(above, (19, 24, 28))).any(1),
        "an octave below": (together & (above == -12)).any(1),
    }
    found = {
        "register": np.array(["1 under C3", "2 to B4", "3 to B5", "4 from C6"])[np.digitize(pitch[:, 0], (48, 72, 84))],
        "notes a second": np.array(["1 to 5", "2 to 12", "3 more"])[np.digitize((np.abs(apart) < 1).sum(1), (10, 24))],
        "relation": np.select(list(relations.values()), list(relations), "none"),
    }
    if notes.velocity is not None:
        thirds = np.digitize(notes.velocity, np.quantile(notes.velocity, (1 / 3, 2 / 3)))
        found["loudness"] = np.array(["1 soft", "2 medium", "3 loud"])[thirds]
    return found


errors, scores, late = defaultdict(list), [], defaultdict(list)
with torch.no_grad():
    for clip in clips:
        notes = model.write(model(own_evidence(model, clip, options.cache)))[0].notes.to("cpu")
        scores.append(figures(notes, clip))
        labelled, written = pairs(notes, clip)
        for side, own, found in (("missed", clip.notes, labelled), ("false", notes, written)):
            for respect, kind in kinds(own, clip.notes).items():
                for name, wrong in zip(kind, ~np.isin(np.arange(len(own)), found), strict=True):
                    errors[side, respect, name].append(wrong)
        for name in ("onset_s", "offset_s"):
            late[name, clip.folder] += (getattr(notes, name)[written] - getattr(clip.notes, name)[labelled]).tolist()

print_row("note F, with offsets, frame F, velocity r", np.array(scores), clips)
for side, respect in sorted({key[:2] for key in errors}):
    rows = ((key[2].lstrip("1234 "), errors[key]) for key in sorted(errors) if key[:2] == (side, respect))
    print(f"{side:7}{respect:15}", " | ".join(f"{name} {np.mean(wrong):.1%} of {len(wrong)}" for name, wrong in rows))
for (name, folder), seconds in sorted(late.items()):
    print(
        f"{name} of {folder}, ms late (10%, 50%, 90%):", *np.quantile(1000 * np.array(seconds), (0.1, 0.5, 0.9)).round()
    )
