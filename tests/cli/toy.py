"""A small system and corpus for testing the runner, and its configs."""

import os
import signal
from dataclasses import dataclass
from pathlib import Path

import torch

from mtlm import InputError
from mtlm.cli.tasks import Task
from mtlm.datasets import Corpus, Piece
from mtlm.metrics import Pooled
from mtlm.music import Notes, Transcription
from mtlm.systems import Gibbs, Transcriber, Viterbi

CONFIGS = str(Path(__file__).parent / "conf")


@dataclass(frozen=True)
class Noise:
    scale: float = 1.0


class Toy(Transcriber):
    system = "rhythm"

    def __init__(self, shift: float = 0.0, noise: Noise | None = None):
        super().__init__()
        self.shift, self.noise = shift, noise or Noise()
        self.register_buffer("anchor", torch.zeros(()))

    def methods(self):
        return Gibbs(sweeps=7), Viterbi()

    def _transcribe(self, source, inference, progress):
        onset = source + self.shift + self.noise.scale * torch.rand(len(source))
        return Transcription(Notes(onset, onset + 1, torch.full((len(source),), 60)))


class Counting(Corpus):
    """Piece n has n onsets. TOY_KILL names the piece at which the process is killed."""

    systems = ("rhythm",)

    def __init__(self, count: int = 4, bad: int = 0):
        self.count, self.bad = count, bad

    def names(self):
        return [str(n + 1) for n in range(self.count)]

    def load(self, name):
        if name == os.environ.get("TOY_KILL"):
            os.kill(os.getpid(), signal.SIGKILL)
        if int(name) == self.bad:
            raise InputError(f"{name}.mid: is truncated")
        return Piece(torch.arange(float(name)))


class Onsets(Task):
    """TOY_LOG records each piece that is measured."""

    def evaluate(self, model, inference, piece, seed, stem):
        if log := os.environ.get("TOY_LOG"):
            with open(log, "a") as file:
                file.write(stem.name)
        onsets = self.transcribe(model, inference, piece, seed, stem).notes.onset_s
        return {"last": float(onsets[-1]), "pooled": Pooled(float(onsets.mean()), len(onsets))}
