"""Check written scores with other programs, and measure key signatures and spelling against printed music.

# the true scores of the two-hand set, as .musicxml files
python experiments/analysis/check_notation.py write HANDS FOLDER
# needs musescore3, and xmllint for a schema
python experiments/analysis/check_notation.py scores FOLDER [--schema musicxml.xsd]
python experiments/analysis/check_notation.py spelling FOLDER     # the OpenScore Lieder corpus
python experiments/analysis/check_notation.py piano HANDS         # first signatures and spelling on the two-hand set
"""

import argparse
import csv
import json
import math
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

import torch
from music21 import converter, stream

from mtlm.io import read_score, write_transcription
from mtlm.io.scores.xml_tree import read_xml
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.key import estimate_key
from mtlm.music.spelling import Spelling, spell


def has_full_bars(score: stream.Score) -> bool:
    """Whether every bar but a pick-up is as long as its time signature says."""
    bars = score.recurse().getElementsByClass(stream.Measure)
    return all(
        bar.number == 0 or abs(voice.duration.quarterLength - bar.barDuration.quarterLength) < 1e-6
        for bar in bars
        for voice in bar.voices or [bar]
    )


def has_closed_tuplets(score: stream.Score) -> bool:
    """Whether every tuplet opens, holds the length that it stands for, and closes."""
    left = 0
    for symbol in (symbol for symbol in score.recurse().notesAndRests if not symbol.duration.isGrace):
        tuplet = next(iter(symbol.duration.tuplets), None)
        if (left == 0) != (tuplet is None or tuplet.type == "start"):
            return False
        if tuplet is not None:
            left = (left or tuplet.totalTupletLength()) - symbol.quarterLength
            left = 0 if abs(left) < 1e-6 else left
            if (left == 0) != (tuplet.type == "stop"):
                return False
    return left == 0


def have_same_notes(one: Path, other: Path) -> bool:
    """MuseScore saves 480 ticks a quarter note, so its sevenths and ninths are a little off."""
    ours, theirs = (
        sorted((n.pitch, n.score_onset_q, n.score_duration_q) for staff in read_score(path) for n in staff.notes)
        for path in (one, other)
    )
    if len(ours) != len(theirs):
        return False
    return all(any(math.dist(a, b) < 0.02 for b in theirs[max(0, n - 3) : n + 4]) for n, a in enumerate(ours))


def fit_schema(files: list[Path], schema: Path) -> list[bool]:
    """Whether each file is valid. The schemas that `schema` imports, xml.xsd and xlink.xsd, must lie beside it."""
    with tempfile.TemporaryDirectory() as work:
        local = Path(work, schema.name)
        local.write_text(schema.read_text().replace("http://www.musicxml.org/xsd", schema.resolve().parent.as_uri()))
        log = subprocess.run(
            ["xmllint", "--nonet", "--noout", "--schema", local, *files], capture_output=True, text=True
        )
    return [f"{file} validates" in log.stderr for file in files]


def check_scores(folder: Path, schema: Path | None) -> None:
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
                "success" in (m := messages.get(str(f), "")) and not re.search("rror|not found|orrupt", m)
                for f in files
            ],
            "have the same notes when it saves them": [
                copy.exists() and have_same_notes(f, copy) for f, copy in copies.items()
            ],
        }
    if schema is not None:
        passed["are valid against the schema"] = fit_schema(files, schema)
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


def true_scores(folder: Path) -> Iterator[tuple[Transcription, list[str]]]:
    """Each piece of the two-hand set without the notes that its score lacks, and the printed name of each note."""
    for piece in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        table = csv.DictReader((folder / f"{piece['name']}.csv").read_text().splitlines())
        rows = [row for row in table if row["kind"] != "extra"]
        rows.sort(key=lambda row: (float(row["score_onset_q"]), row["kind"] != "grace", int(row["pitch"])))
        names = ("onset_s", "offset_s", "score_onset_q", "score_duration_q")
        times = {name: torch.tensor([float(row[name]) for row in rows], dtype=torch.float64) for name in names}
        notes = Notes(**times, **{name: torch.tensor([int(row[name]) for row in rows]) for name in ("pitch", "staff")})
        score = Transcription(notes, Meter.parse(piece["meter"]), key_fifths=int(piece["fifths"]), title=piece["name"])
        yield score, [row["name"] for row in rows]


def write_scores(hands: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for score, _ in true_scores(hands):
        write_transcription(score, folder / f"{score.title}.musicxml")


def check_piano(folder: Path) -> None:
    keys, names = [], []
    for score, printed in true_scores(folder):
        spelled = spell(score.notes.pitch.tolist(), score.key_fifths)
        names.append(mean(str(ours) == theirs for ours, theirs in zip(spelled, printed, strict=True)))
        keys.append(estimate_key(score.notes).fifths == score.key_fifths)
    print(f"{len(keys)} pieces: signature as printed {mean(keys):.1%}; given it, notes as printed {mean(names):.1%}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    checks = {"write": write_scores, "scores": check_scores, "spelling": check_spelling, "piano": check_piano}
    for name, check in checks.items():
        command = commands.add_parser(name)
        command.set_defaults(check=check)
        for positional in ("hands", "folder") if name == "write" else ("folder",):
            command.add_argument(positional, type=Path)
        if name == "scores":
            command.add_argument("--schema", type=Path, help="MusicXML 3.1's musicxml.xsd")
    options = vars(parser.parse_args(arguments))
    options.pop("check")(**options)


if __name__ == "__main__":
    main()
