"""Speech for `mtlm train songs`: `python experiments/training/prepare_speech.py out=FOLDER [sentences=24]`.

Needs `pip install piper-tts huggingface_hub`, and the program flite. Seven voices read random words: three of
rhasspy/piper-voices, each trained on recordings in the public domain, and four of CMU Flite, under its BSD-like
licence. A folder of real speech does as well.
"""

import random
import subprocess
import sys
import wave
from collections.abc import Iterator
from pathlib import Path

from huggingface_hub import hf_hub_download
from piper import PiperVoice, SynthesisConfig

from experiments.timing import settings

VOICES = {"ljspeech": ("en_US", "medium"), "john": ("en_US", "medium"), "cori": ("en_GB", "high")}
FLITE_VOICES = ("awb", "kal16", "rms", "slt")
WORDS = """I you we oh yeah ah ooh hey la no go know love baby night day time way heart fire down away alone home
never always now how all fall call more gone long strong sun run one rain again feel real see free me be
dream sweet light right high sky cry why mine line world girl turn blue true move soon moon road cold
hold slow man hand stand back black bad mad take break make say stay there where air here near joy boy
little river over under shadow morning money honey running walking tell well when then give live this
kiss just touch look good could watch stop rock far star dark the and a to in on my your with for of is""".split()  # noqa: SIM905

options = settings(out="", sentences=24)
if not options.out:
    sys.exit(__doc__)


def sentences(name: str) -> Iterator[tuple[str, str]]:
    """The text and the file of each of a voice's sentences."""
    folder = Path(options.out, name)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(options.sentences):
        text = " ".join(random.Random(f"{name} {number}").choices(WORDS, k=12)) + "."
        yield text, str(folder / f"{number:03}.wav")


for name, (language, quality) in VOICES.items():
    model = f"en/{language}/{name}/{quality}/{language}-{name}-{quality}.onnx"
    voice = PiperVoice.load(*(hf_hub_download("rhasspy/piper-voices", model + suffix) for suffix in ("", ".json")))
    for text, path in sentences(name):
        with wave.open(path, "wb") as file:
            voice.synthesize_wav(text, file, SynthesisConfig(length_scale=1.2))
for name in FLITE_VOICES:
    for text, path in sentences(name):
        subprocess.run(["flite", "-voice", name, "--setf", "duration_stretch=1.2", "-t", text, "-o", path], check=True)
