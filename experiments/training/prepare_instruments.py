"""Sample libraries as folders for `mtlm train`.

python experiments/training/prepare_instruments.py source=FOLDER out=FOLDER

The source holds a folder for each library of `LIBRARIES` that you have, under the name given there. Each note is
written as PITCH_VELOCITY.flac, at the rate at which the training plays it.
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

from experiments.timing import settings
from mtlm.features.audio import resample
from mtlm.features.f0 import track_f0
from mtlm.io import read_audio, write_audio
from mtlm.music import Audio
from mtlm.simulation.piano.instruments import NOTE_S, RATE

NOTE = r"(?P<note>[A-Ga-g][#sb]?-?\d)"


class Library(NamedTuple):
    """Where a library's notes are, and how their names give the pitch and the touch."""

    folder: str
    pattern: str
    velocities: dict[str, int]
    middle_c: int = 4
    """The octave in which the names have MIDI pitch 60."""


HEADROOM = {"1": 35, "2": 58, "3": 76, "4": 96}
LIBRARIES = {
    "pianos/splendid": Library(
        "SplendidGrandPiano", rf"Samples/(?P<touch>..) {NOTE}\.flac", {"pp": 38, "mp": 60, "mf": 80, "ff": 105}, 3
    ),
    "pianos/headroom_close": Library(
        "BengtNilsson.HeadroomPiano", r"Samples/.*LEVEL(?P<touch>\d) CLOSE (?P<note>\d+)\.flac", HEADROOM
    ),
    "pianos/headroom_far": Library(
        "BengtNilsson.HeadroomPiano", r"Samples/.*LEVEL(?P<touch>\d) DECCA (?P<note>\d+)\.flac", HEADROOM
    ),
    "pianos/upright": Library("upright-piano-KW", rf"samples/{NOTE}v(?P<touch>.)\.flac", {"l": 50, "h": 90}),
    "pianos/salamander": Library(
        "Piano", rf"audio/{NOTE}v(?P<touch>\d+)\.ogg", {"2": 30, "6": 50, "10": 75, "14": 100}
    ),
    "others/karoryfer_cello": Library(
        "karoryfer-bigcat.cello", rf"Samples/sus/{NOTE}_(?P<touch>\w+)_d\.wav", {"p": 45, "f": 80}, 3
    ),
    "others/karoryfer_saxophone": Library(
        "karoryfer.weresax", rf"Samples/alto/{NOTE}_(?P<touch>.)_rr1_cnd\.wav", {"p": 45, "f": 80}, 3
    ),
    "others/karoryfer_guitar": Library(
        "karoryfer.emilyguitar", rf"notes/{NOTE}_(?P<touch>\w+)_rr1\.wav", {"p": 45, "f": 80}
    ),
} | {
    f"others/{name}": Library(f"tonejs-instrument-{name}-mp3", rf"(?P<touch>){NOTE}\.mp3", {"": 64})
    for name in (
        *("violin", "cello", "contrabass", "flute", "clarinet", "bassoon", "trumpet", "french-horn"),
        *("trombone", "guitar-acoustic", "guitar-nylon", "harp"),
    )
}


def pitch_of(name: str, middle_c: int) -> int:
    """The MIDI number of a name such as 61, C#4, Cs4 or db4."""
    if name.isdecimal():
        return int(name)
    sign = {"#": 1, "s": 1, "b": -1}.get(name[1], 0)
    return 60 + 12 * (int(name[1 + abs(sign) :]) - middle_c) + "c d ef g a b".index(name[0].lower()) + sign


def convert(library: Library, source: Path, out: Path) -> int:
    """Write the library's notes, and count them."""
    count = 0
    for file in sorted(source.rglob("*")):
        match = re.fullmatch(library.pattern, file.relative_to(source).as_posix())
        if match and (velocity := library.velocities.get(match["touch"].lower())):
            audio = read_audio(file)
            samples = resample(Audio(audio.samples[: NOTE_S * audio.sample_rate], audio.sample_rate), RATE).samples
            pitch = pitch_of(match["note"], library.middle_c)
            # A few files are misnamed. The tracker cannot judge the ends of the keyboard.
            if 36 <= pitch <= 90 and abs(track_f0(Audio(samples[:RATE], RATE)).pitch.nanmedian() - pitch) > 0.4:
                continue
            out.mkdir(parents=True, exist_ok=True)
            write_audio(Audio(0.9 * samples / samples.abs().max(), RATE), out / f"{pitch}_{velocity}.flac")
            count += 1
    return count


if __name__ == "__main__":
    options = settings(source="", out="")
    if not (options.source and options.out):
        sys.exit(__doc__)
    for name, library in LIBRARIES.items():
        print(f"{name}: {convert(library, Path(options.source, library.folder), Path(options.out, name))} notes")
