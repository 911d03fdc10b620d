"""Check written scores with two other programs, and measure key signatures and spelling against printed songs.

python experiments/check_notation.py scores FOLDER    # .musicxml files that mtlm wrote; needs musescore3 and music21
python experiments/check_notation.py spelling FOLDER  # the OpenScore Lieder corpus
"""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path
from statistics import mean

from music21 import converter, stream

from mtlm.io import read_score
from mtlm.io.xml_tree import read_xml
from mtlm.music.key import estimate_key
from mtlm.music.spelling import Spelling, spell


def has_full_bars(score: stream.Score) -> bool:
    """Whether every bar but a pick-up is as long as its time signature says."""
    bars = score.recurse().getElementsByClass(stream.Measure)
    return all(bar.number == 0 or bar.duration.quarterLength == bar.barDuration.quarterLength for bar in bars)


def has_closed_tuplets(score: stream.Score) -> bool:
    """Whether every tuplet opens, holds the length that it stands for, and closes."""
    left = 0
    for symbol in score.recurse().notesAndRests:
        tuplet = next(iter(symbol.duration.tuplets), None)
        if (left == 0) != (tuplet is None or tuplet.type == "start"):
            return False
        if tuplet is not None:
            left = (left or tuplet.totalTupletLength()) - symbol.quarterLength
            left = 0 if abs(left) < 1e-6 else left
            if (left == 0) != (tuplet.type == "stop"):
                return False
    return left == 0


def notes_in(path: Path) -> list[tuple[float, float, int]]:
    notes = [note for staff in read_score(path) for note in staff.notes]
    return sorted((round(note.score_onset_q, 3), round(note.score_duration_q, 3), note.pitch) for note in notes)


def check_scores(folder: Path) -> None:
    files = sorted(folder.resolve().glob("*.musicxml"))
    with tempfile.TemporaryDirectory() as work:
        copies = {file: Path(work, file.name) for file in files}
        job = Path(work, "job.json")
        job.write_text(json.dumps([{"in": str(file), "out": str(copy)} for file, copy in copies.items()]))
        environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
        log = subprocess.run(["musescore3", "-j", job], env=environment, capture_output=True, text=True).stderr
        messages = dict(part.split(">...", 1) for part in log.split("convert <")[1:])
        passed = {
            "open in MuseScore without an error": [
                "success" in (m := messages.get(str(f), "")) and "rror" not in m for f in files
            ],
            "have the same notes when it saves them": [
                copy.exists() and notes_in(copy) == notes_in(f) for f, copy in copies.items()
            ],
        }
    scores = [converter.parse(file, forceSource=True, storePickle=False) for file in files]
    passed["have full bars in music21"] = [has_full_bars(score) for score in scores]
    passed["have closed tuplets in music21"] = [has_closed_tuplets(score) for score in scores]
    for name, results in passed.items():
        print(
            f"{sum(results)} of {len(files)} {name}", *(f.name for f, ok in zip(files, results, strict=True) if not ok)
        )


def check_spelling(folder: Path) -> None:
    """On the voice part of every fifth song that keeps one signature. The constants were chosen on another fifth."""
    keys, names = [], []
    for file in sorted(folder.rglob("*.mxl"))[2::5]:
        part = read_xml(file).find("part")
        pitches = part.findall("measure/note/pitch")
        if len({fifths.text for fifths in part.iter("fifths")}) != 1 or not pitches:
            continue
        voice = read_score(file)[0]
        printed = [
            Spelling(p.findtext("step"), int(p.findtext("alter", "0")), int(p.findtext("octave"))) for p in pitches
        ]
        spelled = spell([name.pitch for name in printed], voice.key_fifths)
        names.append(mean(ours == theirs for ours, theirs in zip(spelled, printed, strict=True)))
        keys.append(estimate_key(voice.notes).fifths == voice.key_fifths)
    print(f"{len(keys)} songs: signature as printed {mean(keys):.1%}; given it, notes as printed {mean(names):.1%}")


if __name__ == "__main__":
    checks = {"scores": check_scores, "spelling": check_spelling}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=checks)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    checks[args.check](args.folder)
