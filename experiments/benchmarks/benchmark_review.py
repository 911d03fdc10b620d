"""How long the review page of a long piece takes to write, and to open in headless Chromium.

python experiments/benchmarks/benchmark_review.py take=FILE.mid [minutes=10]

The take is repeated to that length, and the page holds a synthetic recording of it. Needs the dev extra.
"""

import math
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch

import mtlm
from experiments.timing import figure, settings
from mtlm.io import read_midi, write_audio
from mtlm.music import Notes
from mtlm.observation.sequencer import synthesise
from tests.io.browser import chromium

options = settings(take=Path(mtlm.__file__).parent / "example" / "waltz.mid", minutes=10.0)
once = read_midi(options.take)
length_s = float(once.offset_s.max())
repeats = [once.shifted(count * length_s) for count in range(math.ceil(60 * options.minutes / length_s))]
columns = ("onset_s", "offset_s", "pitch")
notes = Notes(*(torch.cat([getattr(repeat, column) for repeat in repeats]) for column in columns))
notes = notes[notes.onset_s < 60 * options.minutes]

with tempfile.TemporaryDirectory() as folder, chromium() as browser:
    recording = Path(folder) / "take.wav"
    write_audio(synthesise(notes), recording)
    result = replace(mtlm.transcribe(notes, "rhythm", device=options.device), inputs=(recording,))

    start = time.perf_counter()
    page = result.save(Path(folder) / "take.html")
    figure(f"{len(notes):,} notes, seconds to write", time.perf_counter() - start)
    figure("size in MB", page.stat().st_size / 1e6)

    # Until the first frame has been painted.
    start = time.perf_counter()
    browser.get(page.as_uri())
    browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")
    figure("seconds to open", time.perf_counter() - start)
