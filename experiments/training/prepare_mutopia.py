"""Mutopia's solo keyboard music as MusicXML.

python experiments/training/prepare_mutopia.py source=CHECKOUT out=FOLDER

CHECKOUT is a copy of the repository MutopiaProject/MutopiaProject, and is not changed. Needs LilyPond 2.24, which runs
the Scheme code in its files. Takes the pieces that are in the public domain or under CC BY, but no work of the test
set. FOLDER gets a file for each movement, `credits.csv`, and `left_out.csv` with the reasons. LilyPond's events are
kept in FOLDER/events, so a second run is quick; delete that folder when the checkout changes.
"""

import csv
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import tostring

from experiments.timing import settings
from experiments.training.mutopia_score import UnfitError, read_events, to_musicxml

# Mozart's piano sonatas and the works of ASAP, Vienna 4x22 and Expert-Novice, each with its whole opus, collection or
# genre. By the composer's folder, a pattern for the work's folder and one for the title; an empty one takes everything.
TEST_WORKS = {
    "Bach": (r"BWV(84[6-9]|8[5-8]\d|89[0-3]|899|90[0-2]|971)(?!\d)", r"tempe?ri?er|wtk|wtc|itali"),
    "Balakirev": ("", ""),
    "Beethoven": (r"O(2|7|10|13|14|22|26|27|28|31|49|53|54|57|78|79|81|90|101|106|109|110|111)(?!\d)", r"sonat[ae]"),
    "Brahms": (r"O118", r"op\w*\W*118"),
    "Chopin": (
        r"O(4|10|20|22|23|25|26|31|35|38|39|40|44|47|52|53|54|57|58|60|61|71)(?!\d)",
        r"ballad|barcarol|berceuse|[eé]tude|polonaise|scherzo|sonat|fun[eè]",
    ),
    "Debussy": (r"L(95|110|111)(?!\d)", r"images|reflets|pour le piano"),
    "Glinka": ("", ""),
    "Gounod": (r"ave", r"ave maria|m[eé]ditation"),  # On the first prelude of the Well-Tempered Clavier.
    "Haydn": (r"HOB.?XVI(?!I)", r"sonat"),
    "Joplin": (r"entertainer", r"entertainer"),
    "Liszt": (r"(?!S\.172)", r"^(?!.*consolation)"),
    "Mozart": (r"KV?(279|28[0-4]|309|31[01]|33[0-3]|457|475|494|533|545|547|570|576)(?!\d)", r"sonat|turca"),
    "Prokofiev": ("", ""),
    "Rachmanino": (r"O(23|32)(?!\d)", r"op\w*\W*(23|32)"),
    "Ravel": ("", ""),
    "Schubert": (r"D(664|760|780|783|894|899|935)", r"sonat|impromptu|moment|wanderer|deutsche|german"),
    "Schumann": (r"O(7|16|18)(?!\d)", r"arabes|kreisler|toccata"),
    "Scriabin": (r"O(8|53)(?!\d)", r"sonat"),
}
KEYBOARDS = {"piano", "pianoforte", "harpsichord", "clavichord", "clavier", "cembalo", "keyboard", "organ", "orgue"}
SUFFIXES = (".ly", ".ily", ".lyi")
LISTENER = Path(__file__).resolve().with_name("mutopia_events.ly")
BATCH = 100
SECONDS_A_BATCH = 900
ROOMY_HEAP = {"GC_INITIAL_HEAP_SIZE": "500M"}  # With less, LilyPond is mostly collecting garbage.


def text_of(path: Path) -> str:
    """A source file; the oldest are in Latin-1."""
    data = path.read_bytes()
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig")
    return data.decode("latin-1")


def code_of(files: Iterable[Path]) -> str:
    """Source files joined, without their comments."""
    tokens = re.compile(r'("(?:[^"\\]|\\.)*")|%\{.*?%\}|%[^\n]*', re.DOTALL)
    return "\n".join(tokens.sub(lambda match: match[1] or "", text_of(path)) for path in files)


def find_pieces(root: Path) -> dict[str, list[Path]]:
    """Each piece's source files, by its folder. A piece of several files has them in a folder NAME-lys."""
    pieces = defaultdict(list)
    for path in sorted(root.rglob("*")):
        if path.suffix in SUFFIXES and path.is_file():
            pieces[re.sub(r"/[^/]*-lys(/.*)?$", "", path.parent.relative_to(root).as_posix())].append(path)
    return pieces


def header(code: str, *names: str) -> list[str]:
    """The values of the first of these header fields that has any."""
    for name in names:
        values = re.findall(rf'(?<![\w-]){name}\s*=\s*#?"((?:[^"\\]|\\.)*)"', code)
        if values := [" ".join(value.replace('\\"', '"').split()) for value in values if value.strip()]:
            return values
    return []


def is_solo_keyboard(code: str) -> bool:
    """Whether the header names keyboard instruments alone."""
    words = set(re.findall(r"\w+", " ".join(header(code, "mutopiainstrument", "instrument")).lower()))
    return bool(words & KEYBOARDS) and words <= KEYBOARDS | {"or", "solo"}


def credits_of(name: str, code: str) -> dict[str, str]:
    """The credit of a piece that may be trained on, or `UnfitError`."""
    licence = header(code, "mutopialicense", "license", "mutopiacopyright", "copyright")
    free = (re.fullmatch(r"Public Domain|Creative Commons Attribution \d\.\d", text, re.IGNORECASE) for text in licence)
    if not licence or not all(free) or re.search(r"share.?alike|by-sa", code, re.IGNORECASE):
        raise UnfitError("is not in the public domain or under CC BY")
    composer, _, work = name.partition("/")
    titles = " ".join(header(code, "mutopiatitle") + header(code, "title"))
    for prefix, (folder, title) in TEST_WORKS.items():
        if composer.startswith(prefix) and (re.match(folder, work, re.IGNORECASE) or re.search(title, titles.lower())):
            raise UnfitError("may be a work of the test set")
    organ = " ".join(header(code, "mutopiainstrument", "instrument")).lower() in ("organ", "orgue")
    if organ and re.search(r"\bp[eé]d(\b|al)", code, re.IGNORECASE):
        raise UnfitError("needs the organ's pedals")
    return {
        "composer": (header(code, "composer", "mutopiacomposer") or [composer])[0],
        "title": (header(code, "mutopiatitle", "title") or [work])[0],
        "maintainer": (header(code, "maintainer", "mutopiamaintainer") or [""])[0],
        "licence": licence[0],
    }


def main_files(files: list[Path]) -> list[Path]:
    """The files that no other includes."""
    included = {Path(name).name for name in re.findall(r'\\include\s*"([^"]+)"', code_of(files))}
    return [path for path in files if path.suffix == ".ly" and path.name not in included]


def events_path(folder: Path, root: Path, source: Path) -> Path:
    """Where a source file's events are kept."""
    return folder / ("+".join(source.relative_to(root).with_suffix("").parts) + ".events")


def copy_piece(files: list[Path], root: Path, work: Path) -> list[Path]:
    """Copy a piece's files to `work`, in the state that convert-ly needs."""
    version = re.compile(r'\\version\s*"\d+\.\d+\.\d+[^"]*"')
    usual = version.findall(code_of(files)) or ['\\version "2.10.0"']
    copies = [work / path.relative_to(root) for path in files]
    for path, copy in zip(files, copies, strict=True):
        text = re.sub(r"#\(ly:set-option 'old-relative[^)]*\)", "", text_of(path))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(text if version.search(text) else f"{usual[0]}\n{text}", encoding="utf-8")
    return copies


def list_events(pieces: list[list[Path]], root: Path, folder: Path) -> None:
    """Bring copies of some pieces up to today's syntax, and have LilyPond list their events in `folder`."""
    with tempfile.TemporaryDirectory() as temporary, (folder / "lilypond.log").open("a") as log:
        work, queue = Path(temporary), []
        run = partial(subprocess.run, cwd=work, stdout=log, stderr=log, check=False)
        copies = [copy for files in pieces for copy in copy_piece(files, root, work)]
        run(["convert-ly", "--edit", *copies])
        for path in (path for files in pieces for path in main_files(files)):
            copy = work / path.relative_to(root)  # LilyPond names its output by the file, and many have one name.
            queue.append(copy.rename(copy.with_name(events_path(folder, root, path).stem + ".ly")))
        while queue:
            with suppress(subprocess.TimeoutExpired):
                command = ["lilypond", "--loglevel=BASIC", f"-dinclude-settings={LISTENER}", *queue]
                run(command, env=os.environ | ROOMY_HEAP, timeout=SECONDS_A_BATCH)
            started = [index for index, path in enumerate(queue) if (work / f"{path.stem}.events").exists()]
            if not started:
                sys.exit(f"LilyPond read no file; see {log.name}")
            queue = queue[started[-1] + 1 :]  # A fatal error costs only the file that it is in.
        for path in work.glob("*.events"):
            shutil.move(path, folder / path.name)


def write_movements(name: str, events: list[Path], credits: dict[str, str], out: Path) -> list[tuple[str, str]]:
    """Write a piece's movements. Gives the name of each, with the reason if it is left out."""
    scores = [score for path in events if path.exists() for score in read_events(text_of(path)) if score.heads]
    results, seen = [], set()
    for score in scores:
        # A piece may be there for two paper sizes, or both whole and by movement.
        notes = frozenset((head.time / score.whole, head.pitch) for head in score.heads)
        if any(len(notes & other) > 0.9 * len(notes) for other in seen):
            continue
        movement = f"{name}-{len(results) + 1}"
        try:
            data = tostring(to_musicxml(score, credits), encoding="utf-8", xml_declaration=True)
        except UnfitError as error:
            results.append((movement, str(error)))
            continue
        seen.add(notes)
        (out / movement).parent.mkdir(parents=True, exist_ok=True)
        (out / f"{movement}.musicxml").write_bytes(data)
        results.append((movement, ""))
    return results or [(name, "LilyPond cannot read it")]


def prepare(source: Path, out: Path) -> None:
    """Convert what may be trained on, and list it and the rest of the keyboard music."""
    root, folder = source.resolve() / "ftp", out.resolve() / "events"
    if not root.is_dir():
        sys.exit(f"{source}: is not a checkout of Mutopia, which has a folder ftp")
    if not (shutil.which("lilypond") and shutil.which("convert-ly")):
        sys.exit("LilyPond is not installed")
    folder.mkdir(parents=True, exist_ok=True)
    pieces, chosen, left_out, kept = find_pieces(root), {}, [], []
    for name, files in pieces.items():
        # Most pieces are for other instruments, and stripping comments is slow.
        named = any(word in text for text in (text_of(path).lower() for path in files) for word in KEYBOARDS)
        if named and is_solo_keyboard(code := code_of(files)):
            try:
                chosen[name] = credits_of(name, code)
            except UnfitError as error:
                left_out.append((name, str(error)))
    events = {name: [events_path(folder, root, path) for path in main_files(pieces[name])] for name in chosen}
    new = [pieces[name] for name in chosen if not all(path.exists() for path in events[name])]
    for start in range(0, len(new), BATCH):
        print(f"LilyPond: {start} of {len(new)} pieces", file=sys.stderr)
        list_events(new[start : start + BATCH], root, folder)
    for name, credits in chosen.items():
        for movement, reason in write_movements(name, events[name], credits, out):
            if reason:
                left_out.append((movement, reason))
            else:
                kept.append((f"{movement}.musicxml", *credits.values()))
    for table, rows in (
        ("credits.csv", [("file", "composer", "title", "maintainer", "licence"), *kept]),
        ("left_out.csv", [("piece", "reason"), *sorted(left_out)]),
    ):
        with (out / table).open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)
    print(f"{out}: {len(kept)} movements; {len(left_out)} pieces or movements left out")


if __name__ == "__main__":
    options = settings(source="", out="")
    if not (options.source and options.out):
        sys.exit(__doc__)
    prepare(Path(options.source), Path(options.out))
