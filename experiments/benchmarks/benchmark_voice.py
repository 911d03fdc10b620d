"""Time the voice system against the clip's length, and a sweep against the number of notes.

    python experiments/benchmarks/benchmark_voice.py [device=cuda] [notes=40] [paper=false] [copies=1,4,16]

The clips are synthetic humming of tunes drawn from the language model.
"""

from dataclasses import replace

import torch

from experiments.timing import best_time, figure, peak_memory_gb, settings
from mtlm.music import Audio
from mtlm.simulation.singer import Singer
from mtlm.systems import Viterbi
from mtlm.systems.voice import ReversibleJump, VoiceTranscriber
from mtlm.systems.voice.sampler import sample

options = settings(notes=40, paper=True, copies="1,4,16")
torch.manual_seed(0)
model = VoiceTranscriber()
tune = model.language.sample(options.notes)
tune = replace(tune, pitch=(tune.pitch - tune.pitch.median() + 60).clamp(45, 79))
audio, _ = Singer().sing(tune)
model.to(options.device)
print(f"{options.notes} notes in {audio.duration_s:.1f} s")

methods = {"default": None, "viterbi": Viterbi()}
if options.paper:
    methods["20 chains of 250 sweeps"] = ReversibleJump(sweeps=250, chains=20)
for name, method in methods.items():
    repeats = 2 if method is None else 1  # The very first call loads the compiled loops.
    seconds = best_time(lambda method=method: model.transcribe(audio, method), options.device, repeats)
    figure(name, f"{seconds:.2f} s, {seconds / audio.duration_s:.3f} of the clip's length")

for copies in map(int, options.copies.split(",")):
    first = model(model.observe([Audio(audio.samples.repeat(copies), audio.sample_rate)]), Viterbi())
    seconds = best_time(lambda first=first: sample(first.density, first.mode, 1, 20), options.device, repeats=2)
    notes = copies * options.notes
    figure(f"one sweep of 20 chains over {notes} notes", f"{1000 * seconds / notes:.2f} ms a note")
figure("peak memory", f"{peak_memory_gb():.2f} GB")
