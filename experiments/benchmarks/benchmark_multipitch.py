"""The default multipitch system: its time and memory on a long recording, and its scores on altered ones.

python experiments/benchmarks/benchmark_multipitch.py root=$MTLM_DATA/piano minutes=0.5,3,30 [clips=10] [device=cuda]

A long recording is the folder's clips end to end, read from a 44.1 kHz stereo file. `clips` is how many to alter.
"""

import itertools
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import torch

from experiments.timing import figure, peak_memory_gb, settings
from mtlm.datasets.piano import PianoClips
from mtlm.features.audio import resample
from mtlm.io import read_audio
from mtlm.metrics.multipitch import score
from mtlm.music import Audio, Transcription
from mtlm.systems.multipitch import MultipitchTranscriber

RATE = 44100
FLAT = 2 ** (-40 / 1200)

options = settings(root="piano", minutes="0.5,3,30", clips=10)
corpus = PianoClips(options.root)
pieces = [corpus.load(name) for name in corpus.names()]
recordings = [read_audio(piece.source) for piece in pieces]
model = MultipitchTranscriber().to(options.device)


def time_recording(seconds: float, path: Path) -> None:
    sounds = itertools.cycle(resample(audio, RATE).samples for audio in recordings)
    with soundfile.SoundFile(path, "w", RATE, 2) as file:
        while (missing := round(seconds * RATE) - file.frames) > 0:
            file.write(next(sounds)[:missing, None].repeat(1, 2).numpy())
    start, cpu_start = time.perf_counter(), time.process_time()
    notes = model.transcribe(path).notes
    wall, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    figure(
        f"{seconds:.0f} s",
        f"{len(notes)} notes in {wall:.1f} s, {wall / seconds:.3f} of the length "
        f"(CPU time {cpu / seconds:.3f}); peak memory {peak_memory_gb():.2f} GB",
    )


def score_altered(name: str, alter: Callable[[Audio], Audio], system: MultipitchTranscriber, path: Path) -> None:
    rows = []
    for piece, audio in list(zip(pieces, recordings, strict=True))[: options.clips]:
        altered = alter(audio)
        soundfile.write(path, altered.samples.numpy(), altered.sample_rate, "PCM_16")
        notes, pace = system.transcribe(path).notes.to("cpu"), audio.duration_s / read_audio(path).duration_s
        notes = replace(notes, onset_s=notes.onset_s * pace, offset_s=notes.offset_s * pace)
        figures = score(Transcription(notes), piece.reference)
        rows.append((figures["frame_f"], figures["note_f_aligned"]))
    change = np.abs(np.array(rows) - unaltered.setdefault("rows", np.array(rows))).max(0)
    print(f"{name:24} frame F, note F {np.mean(rows, 0).round(3)}; largest change in a clip {change.round(3)}")


def flat(audio: Audio) -> Audio:
    return Audio(audio.samples, round(audio.sample_rate * FLAT))


ALTERATIONS: dict[str, Callable[[Audio], Audio]] = {
    "as it is": lambda audio: audio,
    "30 dB quieter, 16 bits": lambda audio: Audio(audio.samples * 10 ** (-30 / 20), audio.sample_rate),
    "16 kHz": lambda audio: resample(audio, 16000),
    "48 kHz stereo": lambda audio: Audio(resample(audio, 48000).samples[:, None] * torch.tensor([1, 0.5]), 48000),
    "40 cents flat": flat,
}
unaltered: dict[str, np.ndarray] = {}

with tempfile.TemporaryDirectory() as folder:
    wave = Path(folder, "recording.wav")
    for minutes in filter(None, options.minutes.split(",")):
        time_recording(60 * float(minutes), wave)
    if options.clips:
        for name, alter in ALTERATIONS.items():
            score_altered(name, alter, model, wave)
        score_altered("40 cents flat, no tuning", flat, MultipitchTranscriber(tuning=False).to(options.device), wave)
