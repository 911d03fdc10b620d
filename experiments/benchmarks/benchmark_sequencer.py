"""Time and memory of the sequencer against the recording's length, with 88 sounds of 2.5 s.

    python experiments/benchmarks/benchmark_sequencer.py [seconds=15] [notes_per_second=10] [sounds=88] [device=cuda]

The recordings are random notes from the FM library at 20 dB SNR. Each time includes reading and preparing the library.
"""

import tempfile
from pathlib import Path

import torch

from experiments.timing import best_time, figure, peak_memory_gb, settings
from mtlm.io import write_audio
from mtlm.metrics.notes import note_scores
from mtlm.music import Audio, Notes
from mtlm.observation.sequencer import fm_library, play
from mtlm.systems.sequencer import SequencerTranscriber


def measure(seconds, library, folder, given, repeats):
    """The time to transcribe a recording of this length."""
    count = round(seconds * given.notes_per_second)
    onset_s = torch.rand(count, dtype=torch.float64) * (seconds - 1)
    pitch, velocity = (
        torch.randint(library.sounds[0].pitch, library.sounds[-1].pitch + 1, (count,)),
        torch.randint(60, 128, (count,)),
    )
    notes = Notes(onset_s, onset_s + 0.1 + 0.9 * torch.rand(count), pitch, velocity=velocity)
    samples = play(notes, library, duration_s=seconds).samples
    audio = Audio(samples + 0.1 * samples.std() * torch.randn_like(samples), library.sample_rate)
    results = []

    def work():
        results.append(SequencerTranscriber().to(given.device).transcribe(audio, library=folder))

    spent = best_time(work, given.device, repeats)
    note_f = note_scores(results[0].notes, notes)["note_f"]
    figure(f"{seconds:g} s", f"{spent:.1f} s, {spent / seconds:.2f} of its length; note F {note_f:.3f}")
    return spent


def main():
    given = settings(seconds=15.0, notes_per_second=10.0, sounds=88)
    torch.manual_seed(0)
    library = fm_library(range(65 - given.sounds // 2, 65 + (given.sounds + 1) // 2))
    with tempfile.TemporaryDirectory() as folder:
        for sound in library.sounds:
            write_audio(Audio(sound.samples, library.sample_rate), Path(folder) / f"{sound.pitch}.flac")
        short = measure(given.seconds, library, folder, given, repeats=3)
        long = measure(10 * given.seconds, library, folder, given, repeats=1)
    figure("ten times the recording", f"{long / short:.1f} times the time; peak memory {peak_memory_gb():.2f} GB")


if __name__ == "__main__":
    main()
