"""The experiment of Albrecht and Šmídl: does the sequencer's prior tell music from corrupted music?"""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mtlm.cli.tasks.base import Task, Trial
from mtlm.datasets import Piece
from mtlm.errors import InputError
from mtlm.features.sequencer import BandSpectrogram
from mtlm.language.sequencer import PooledPrior, add_entries, diagonals, move_entries
from mtlm.metrics.summary import summarise
from mtlm.music import Notes
from mtlm.observation.sequencer import fm_library
from mtlm.observation.sequencer.library import volume_of

__all__ = ["Corruption"]

_PITCHES = range(48, 83)
_FRAME, _RATE = 4096, 44100
_DRAWS = 4
_CORRUPTIONS = {"added": add_entries, "moved": move_entries}


class Corruption(Task):
    """Fits the model's prior to a piece's `training` notes, and scores the piece's own notes as they are corrupted.

    The figures are log-likelihoods for each time frame, in the paper's setting: 35 FM sounds in frames of 4096 samples.

    Args:
        counts: the values of `n`: entries added in each 20 time frames, or moved out of each 20 active ones.
    """

    def __init__(self, counts: Sequence[int] = (0, 2, 5, 10, 15, 20)) -> None:
        if not counts or not all(type(count) is int and 0 <= count <= 20 for count in counts):
            raise InputError(f"task.counts must be whole numbers from 0 to 20, not {counts}")
        self.counts = sorted(counts)

    @cached_property
    def _library(self) -> tuple[Tensor, Tensor]:
        sounds = [sound.samples.double() for sound in fm_library(_PITCHES, _RATE).sounds]
        analyse = BandSpectrogram(_FRAME, _FRAME, sounds[0])
        spectra = [analyse(sound[_FRAME // 2 :]) for sound in sounds]
        return torch.cat(spectra), torch.tensor([len(frames) for frames in spectra])

    def system_of(self, model: Any) -> None:
        if not isinstance(getattr(model, "language", None), PooledPrior):
            raise InputError("this task measures the sequencer's prior; choose model=sequencer or sequencer_paper")

    def evaluate(self, model: Any, inference: Any, piece: Piece, seed: int, stem: Path) -> dict[str, float]:
        if "training" not in piece.options:
            raise InputError("this task needs notes to fit the prior to; choose data=sequencer_excerpts")
        spectra, lengths = (part.to(model.device) for part in self._library)
        training, music = (_activations(notes, lengths) for notes in (piece.options["training"], piece.source))
        prior = model.language.fit(training, spectra, lengths).over(spectra, lengths, len(music))

        def mean_log_likelihood(corrupt: Callable[[Tensor, int], Tensor], count: int) -> float:
            draws = torch.stack([corrupt(music, count) for _ in range(_DRAWS)])
            return float(prior.log_prob(draws).mean()) / len(music)

        return {
            f"{kind}_{count}": mean_log_likelihood(corrupt, count)
            for kind, corrupt in _CORRUPTIONS.items()
            for count in self.counts
        }

    def report(self, trials: Sequence[Trial], folder: Path) -> None:
        from mtlm.plot.sequencer import plot_corruption

        groups: dict[str, list[Trial]] = {}
        for trial in trials:
            groups.setdefault(" ".join(filter(None, (trial.data, trial.condition))), []).append(trial)
        curves = {
            f"{name} {kind}".strip(): [summarise([t.scores[f"{kind}_{n}"] for t in group]).mean for n in self.counts]
            for name, group in groups.items()
            for kind in _CORRUPTIONS
        }
        plot_corruption(self.counts, curves).savefig(folder / "corruption.png", dpi=150)


def _activations(notes: Notes, lengths: Tensor) -> Tensor:
    """The notes as diagonals. Those outside the library's range are moved into it by octaves."""
    if len(notes) == 0:
        raise InputError("the excerpt holds no notes")
    volume = torch.tensor([volume_of(note.velocity) for note in notes], dtype=torch.float64, device=lengths.device)
    notes = notes.to(lengths.device)
    sound = notes.pitch - _PITCHES[0]
    sound = torch.where(sound < 0, sound % 12, sound - 12 * ((sound - len(_PITCHES)) // 12 + 1).clamp(min=0))
    start, stop = ((time * _RATE / _FRAME).round().long() for time in (notes.onset_s, notes.offset_s))
    return diagonals(sound, start, (stop - start).clamp(min=1), volume, lengths, int(stop.max()) + 1)
