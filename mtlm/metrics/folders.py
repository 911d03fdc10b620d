"""The figures of every piece in a folder of estimates, against a folder of references. One piece is read at a time."""

import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch
from tqdm import tqdm

from mtlm.errors import InputError
from mtlm.io.annotations import SUFFIXES, Annotation, find_pieces, piece_name, read_annotation
from mtlm.io.tables.index import IndexRow, read_index, read_lags
from mtlm.io.tables.read import read_table
from mtlm.metrics.evaluation import compare, no_measure
from mtlm.metrics.summary import Mean, Pooled, summarise
from mtlm.music import Beats, Contour, Meter, Notes, Transcription


@dataclass
class Evaluation:
    """The figures of a set of pieces.

    Attributes:
        figures: by piece, then by measure. `pandas.DataFrame.from_dict(figures, orient="index")` is their table.
        remarks: by piece, what its estimate lacks, or why a file could not be read.
        unreadable: the pieces with such a file.
        unpaired: the names of the estimates that have no reference.
    """

    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    unreadable: list[str] = field(default_factory=list)
    unpaired: list[str] = field(default_factory=list)

    def means(self) -> dict[str, Mean]:
        """Each measure's mean and standard error, over the pieces that have it."""
        rows = self.figures.values()
        names = dict.fromkeys(name for row in rows for name in row)
        return {name: summarise([Pooled(row[name]) for row in rows if name in row]) for name in names}


class PieceFiles(NamedTuple):
    """One piece's files."""

    estimate: list[Path]
    reference: list[Path]


def evaluate_all(
    estimates: str | os.PathLike[str],
    references: str | os.PathLike[str],
    *,
    skip_missing: bool = False,
    progress: bool = False,
) -> Evaluation:
    """What `mtlm evaluate` computes: the figures of two files, or of the pieces of two folders, paired by name.

    A piece whose estimate is missing or unreadable, or lacks what the others have, scores as an empty one would. So a
    system cannot gain by failing on the hard pieces.

    Args:
        estimates, references: each a file or a folder.
        skip_missing: leave out the references that have no estimate.
        progress: show a bar.
    """
    pieces, unpaired = paired_files(Path(estimates), Path(references))
    folder = Path(references) if Path(references).is_dir() else Path(references).parent
    lags = read_lags(folder / "lag.csv") if _has_column(folder / "lag.csv", "lag_ms") else {}
    index = read_index(folder / "index.csv") if _has_column(folder / "index.csv", "meter") else {}
    if skip_missing:
        pieces = {name: files for name, files in pieces.items() if files.estimate}

    evaluation = Evaluation(unpaired=unpaired)
    if_empty = {}
    for name, files in tqdm(pieces.items(), unit="piece", disable=None if progress else True, leave=False):
        if_empty[name] = _add_piece(evaluation, name, files, index.get(name), lags.get(name, 0.0))

    measured = dict.fromkeys(measure for row in evaluation.figures.values() for measure in row)
    if not measured:
        first = next(name for name in (*evaluation.unreadable, *pieces) if pieces[name].estimate)
        raise InputError(evaluation.remarks[first])
    for name, row in evaluation.figures.items():
        lacking = {measure: value for measure, value in if_empty[name].items() if measure in measured.keys() - row}
        if lacking:
            row |= lacking
            evaluation.remarks.setdefault(name, f"the estimate has nothing for {', '.join(lacking)}")
    return evaluation


def _add_piece(
    evaluation: Evaluation, name: str, files: PieceFiles, signatures: IndexRow | None, lag_s: float
) -> dict[str, float]:
    """Enter one piece's figures in `evaluation`, and return those that an empty estimate gets for what it lacks."""
    evaluation.figures[name] = {}
    true = found = Annotation()
    try:
        true = read_annotation(files.reference, signatures)
        found = read_annotation(files.estimate)
        evaluation.figures[name] = compare(found, true, lag_s)
    except InputError as error:
        is_named = any(str(file) in str(error) for file in (*files.estimate, *files.reference))
        evaluation.remarks[name] = str(error) if is_named else f"{files.reference[0]}: {error}"
        evaluation.unreadable.append(name)
    else:
        if not files.estimate:
            evaluation.remarks[name] = "has no estimate"
        elif not evaluation.figures[name]:
            evaluation.remarks[name] = f"{files.estimate[0]}: {no_measure(found, true)}"

    try:
        return compare(_empty(), true)
    except InputError:  # The fault is the reference's, and has been entered above.
        return {}


def paired_files(estimates: Path, references: Path) -> tuple[dict[str, PieceFiles], list[str]]:
    """The files of each reference by its name, and the names of the estimates that are left over."""
    found = _pieces_at(estimates)
    true = _pieces_at(references)
    if estimates.is_file() and references.is_file():
        return {piece_name(references): PieceFiles([estimates], [references])}, []

    # Tools add an ending to every name, as in NAME_basic_pitch.mid.
    if not found.keys() & true.keys():
        found = _without_ending(found, true)
    if not found.keys() & true.keys():
        raise InputError(f"{estimates}: no name is that of a piece in {references}, such as {next(iter(true))}")
    unpaired = [name for name in found if name not in true and references.is_dir()]
    wanted = [name for name in true if name in found or (estimates.is_dir() and not _is_variant(name, true))]
    return {name: PieceFiles(found.get(name, []), true[name]) for name in wanted}, unpaired


def _is_variant(name: str, names: Collection[str]) -> bool:
    """Whether a name is NAME.WORD for one of `names`, as a second annotator's labels of that piece may be."""
    piece, _, word = name.rpartition(".")
    return piece in names and word[:1].isalpha()


def _pieces_at(path: Path) -> dict[str, list[Path]]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    pieces = find_pieces(path) if path.is_dir() else {piece_name(path): [path]}
    if not pieces:
        raise InputError(f"{path}: holds no file that can be evaluated ({' '.join(SUFFIXES)})")
    return pieces


def _without_ending(pieces: dict[str, list[Path]], names: Collection[str]) -> dict[str, list[Path]]:
    """`pieces` renamed, less the ending whose removal turns the most of them into one of `names`."""
    endings = Counter(
        name[mark.start() :]
        for name in pieces
        for mark in re.finditer(r"[-_. ]", name)
        if name[: mark.start()] in names
    )
    ending = max(endings, key=lambda ending: (endings[ending], -len(ending)), default="")
    return {name.removesuffix(ending): files for name, files in pieces.items()}


def _has_column(table: Path, column: str) -> bool:
    return table.is_file() and read_table(table).find(column) is not None


def _empty() -> Annotation:
    """An estimate of every kind that has found nothing."""
    none = torch.zeros(0, dtype=torch.float64)
    notes = Notes(none, none, none.long(), none, none, velocity=none.long())
    return Annotation(
        notes, notes, Transcription(notes, Meter(4, 4)), Contour(none, none), Beats(none, none.long()), ()
    )
