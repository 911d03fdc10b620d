"""What the multipitch scripts share: labelled clips, a network's output for each, and the figures of their notes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file, save_file

from mtlm.datasets.piano import PianoClips
from mtlm.metrics.notes import all_note_scores, match_notes
from mtlm.music import Notes
from mtlm.systems.multipitch import MultipitchEvidence, MultipitchTranscriber
from mtlm.systems.multipitch.evidence import RING_S

SETS = "maestro,piano,omaps,ensemble,solo"

BASIC_PITCH_HOP_S = 36164 / 142 / 22050
"""Each of its windows moves on by 36,164 samples and gives 142 frames. The nominal 256 samples would drift by 0.5%."""

_TENSORS = ("lengths", "sounding", "onset", "release", "force", "level", "held", "pedal", "duration_s")


class Clip(NamedTuple):
    folder: str
    name: str
    source: Path
    notes: Notes
    """The labels, with the lag removed."""

    @property
    def work(self) -> str:
        """Clips of one work are left out together. A part in `solo` is named after its chorale in `ensemble`."""
        return self.name.rsplit("-", 1)[0] if self.folder == "solo" else self.name


def read_clips(root: str, sets: str) -> list[Clip]:
    """The clips of the folders of `root` that `sets` lists with commas."""
    clips = []
    for folder in sets.split(","):
        corpus = PianoClips(Path(root, folder))
        for name in corpus.names():
            piece = corpus.load(name)
            notes, lag_s = piece.reference.notes, piece.reference.diagnostics.get("lag_s", 0.0)
            notes = replace(notes, onset_s=(notes.onset_s + lag_s).clamp(min=0), offset_s=notes.offset_s + lag_s)
            clips.append(Clip(folder, name, piece.source, notes))
    return clips


def own_evidence(model: MultipitchTranscriber, clip: Clip, cache: str) -> MultipitchEvidence:
    """The evidence of `model` for the clip, kept in the folder `cache` if one is named."""
    path = Path(cache, clip.folder, f"{clip.name}.safetensors")
    if cache and path.exists():
        return MultipitchEvidence(**load_file(path), ring_s=RING_S).to(model.device)
    evidence = model.observe([clip.source])
    if cache:
        path.parent.mkdir(parents=True, exist_ok=True)
        known = {name: tensor for name in _TENSORS if (tensor := getattr(evidence, name)) is not None}
        save_file({name: tensor.cpu().contiguous() for name, tensor in known.items()}, path)
    return evidence


def basic_pitch_output(folder: str, clip: Clip) -> tuple[np.ndarray, np.ndarray, Notes]:
    """The frames, the onsets and basic-pitch's own notes, as `run_basic_pitch.py` saved them."""
    with np.load(Path(folder, clip.folder, f"{clip.name}.npz")) as saved:
        onset, offset, pitch = torch.from_numpy(saved["notes"]).T
        return saved["frames"], saved["onsets"], Notes(onset, offset, pitch.long()).sorted()


def pairs(notes: Notes, clip: Clip) -> np.ndarray:
    """[2, P]: the labels and the `notes` that note F's matching pairs."""
    return match_notes(notes, clip.notes)[[1, 0]]


def matched(notes: Notes, clip: Clip) -> torch.Tensor:
    """[N]: whether each of `notes` is paired with a label."""
    return torch.from_numpy(np.isin(np.arange(len(notes)), pairs(notes, clip)[1]))


def figures(notes: Notes, clip: Clip) -> tuple[float, ...]:
    """Note F, note F with offsets within 20% of the length, frame F, and the velocities' correlation or NaN."""
    scores = all_note_scores(notes, clip.notes)
    return tuple(scores.get(name, np.nan) for name in ("note_f", "note_f_offsets", "frame_f", "velocity_r"))


def print_row(label: str, scores: np.ndarray, clips: Sequence[Clip]) -> None:
    """The means of `scores` [clips, figures] in each set."""
    folders = np.array([clip.folder for clip in clips])
    means = {name: scores[folders == name].mean(0) for name in dict.fromkeys(folders)}
    cells = (f"{name} " + " ".join(f"{x:.3f}" for x in row[np.isfinite(row)]) for name, row in means.items())
    print(f"{label:42}", " | ".join(cells), flush=True)


def held_out(
    scores: np.ndarray, clips: Sequence[Clip], merit: Callable[[np.ndarray], np.ndarray]
) -> tuple[int, np.ndarray]:
    """The best setting in `scores` [settings, clips, ...], and each clip's scores under the best without it.

    Every set counts the same, whatever its number of clips.
    """
    folders, works = np.array([clip.folder for clip in clips]), np.array([clip.work for clip in clips])
    weighted = merit(scores) / (folders == folders[:, None]).sum(0)
    chosen = (weighted @ (works != works[:, None])).argmax(0)
    return int(weighted.sum(1).argmax()), scores[chosen, np.arange(len(clips))]
