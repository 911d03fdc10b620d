"""The solo piano music of the Fryderyk Chopin Institute's two corpora (CC BY 4.0), as MusicXML.

python experiments/training/prepare_polish.py chopin=CHECKOUT others=CHECKOUT out=FOLDER

The checkouts are of pl-wnifc/humdrum-chopin-first-editions and pl-wnifc/humdrum-polish-scores. Takes one edition of
each piece, and no work of the test set. FOLDER gets a file for each movement, and `left_out.csv` with the reasons.
"""

import csv
import re
import sys
from pathlib import Path
from xml.etree.ElementTree import tostring

from experiments.timing import settings
from experiments.training.kern_events import kern_events
from experiments.training.mutopia_score import Score, UnfitError, to_musicxml
from experiments.training.prepare_mutopia import TEST_WORKS

KEYBOARDS = {"piano", "forte", "cemba", "clave"}
"""Humdrum's codes."""
OPENING = 24
"""Two files are editions of one piece if so many of their first pitches agree."""


def records(text: str, keys: str) -> str:
    """The reference records whose key matches the pattern `keys`, joined."""
    return " ".join(re.findall(rf"^!!!(?:{keys})[^:\n]*: *(.*)", text, re.MULTILINE))


def is_solo_piano(text: str, is_chopin: bool) -> bool:
    """Chopin's files name no instrument."""
    instruments = set(re.findall(r"\*I([a-z]+)\b", text)) - {"empty"}
    on_two_staves = set(re.findall(r"\*staff(\d+)\b", text)) == {"1", "2"}
    return on_two_staves and instruments <= KEYBOARDS and bool(instruments or is_chopin)


def may_be_test_work(path: Path, text: str, is_chopin: bool) -> bool:
    """By Chopin's opus, which starts the file's name, and genre; elsewhere, by any mention of a composer of the set."""
    if not is_chopin:
        return re.search("|".join(TEST_WORKS), records(text, "CO|OTL|OPR|PTL"), re.IGNORECASE) is not None
    opus, genre = TEST_WORKS["Chopin"]
    return bool(re.match(opus, "O" + path.name.lstrip("0")) or re.search(genre, records(text, "OTL|AGN").lower()))


def prepare(chopin: Path, others: Path, out: Path) -> None:
    """Convert what may be trained on, and list the rest of the piano music."""
    out.mkdir(parents=True, exist_ok=True)
    openings = set()
    left_out = []
    for path in (*sorted(chopin.rglob("*.krn")), *sorted(others.rglob("*.krn"))):
        text = path.read_text(encoding="utf-8", errors="replace")
        is_chopin = path.is_relative_to(chopin)
        if not is_solo_piano(text, is_chopin):
            continue
        try:
            if may_be_test_work(path, text, is_chopin):
                raise UnfitError("may be a work of the test set")
            score = Score(kern_events(text))
            opening = tuple(pitch for _, pitch in sorted((head.time, head.pitch) for head in score.heads)[:OPENING])
            if opening in openings or len(opening) < OPENING:
                raise UnfitError("is another edition, or a fragment")
            credits = {"title": records(text, "OTL"), "composer": records(text, "COM")}
            root = to_musicxml(score, credits | {"maintainer": "The Fryderyk Chopin Institute", "licence": "CC BY 4.0"})
        except UnfitError as error:
            left_out.append((path.name, str(error)))
            continue
        openings.add(opening)
        (out / f"{path.stem}.musicxml").write_bytes(tostring(root, encoding="utf-8", xml_declaration=True))

    with (out / "left_out.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("piece", "reason"), *left_out])
    print(f"{out}: {len(openings)} movements; {len(left_out)} left out")


if __name__ == "__main__":
    options = settings(chopin="", others="", out="")
    if not (options.chopin and options.others and options.out):
        sys.exit(__doc__)
    prepare(Path(options.chopin), Path(options.others), Path(options.out))
