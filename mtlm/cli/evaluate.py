"""`mtlm evaluate`: any system's files against their references. Nothing heavy is imported until it runs."""

import math
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.cli.messages import BAD_INPUT, complain
from mtlm.paths import refuse_overwrite

if TYPE_CHECKING:
    from mtlm.metrics import Evaluation

_SINGING_NAMES = {"onset_f": "COn", "note_f": "COnP", "note_f_offsets": "COnPOff"}
"""What papers on singing call these measures (Molina et al., 2014)."""
_MAX_REMARKS = 10
"""The table that is written has them all."""


def add_arguments(parser: ArgumentParser) -> None:
    formats = "MIDI, MusicXML, JAMS, or tables of notes, f0, beats or chords"
    parser.add_argument("estimates", type=Path, metavar="ESTIMATES", help=f"a file or a folder: {formats}")
    parser.add_argument("references", type=Path, metavar="REFERENCES", help="the same; pieces are paired by name")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="also write a row for each piece, as CSV")
    parser.add_argument(
        "--skip-missing", action="store_true", help="leave out a piece with no estimate (default: it scores as empty)"
    )


def run(args: Namespace) -> int:
    """Print the means, and write the table. The status is 2 if a file could not be read; the others are measured."""
    from mtlm.metrics import evaluate_all
    from mtlm.metrics.folders import paired_files
    from mtlm.metrics.muster import muster_folder

    muster_folder()  # A wrong $MTLM_MUSTER is refused before any work.
    if args.output is not None:
        pieces, _ = paired_files(args.estimates, args.references)
        inputs = [file for files in pieces.values() for file in (*files.estimate, *files.reference)]
        folder = args.references if args.references.is_dir() else args.references.parent
        refuse_overwrite([args.output], [*inputs, folder / "index.csv", folder / "lag.csv"])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        evaluation = evaluate_all(args.estimates, args.references, skip_missing=args.skip_missing, progress=True)
    for line in [*(str(warning.message) for warning in caught), *_remarks(evaluation)]:
        complain(line)

    print(_means_table(evaluation))
    if args.output is not None:
        _write_rows(evaluation, args.output)
        print(args.output)
    return BAD_INPUT if evaluation.unreadable else 0


def _remarks(evaluation: "Evaluation") -> list[str]:
    """Every file that could not be read, and the first of the other remarks."""
    remarks = evaluation.remarks
    others = [f"{name}: {remark}" for name, remark in remarks.items() if name not in evaluation.unreadable]
    lines = [*(remarks[name] for name in evaluation.unreadable), *others[:_MAX_REMARKS]]
    if len(others) > _MAX_REMARKS:
        lines.append(f"{len(others) - _MAX_REMARKS} more pieces have such remarks")
    if any(evaluation.figures[name] for name in remarks):
        lines.append("what an estimate lacks scores as if empty; --skip-missing leaves out the pieces with no estimate")
    if evaluation.unpaired:
        lines.append(f"estimates with no reference: {len(evaluation.unpaired)}, such as {evaluation.unpaired[0]}")
    return lines


def _means_table(evaluation: "Evaluation") -> str:
    from mtlm.cli.gather import markdown

    lines = [["measure", "mean", "standard error", "pieces"]]
    for name, (mean, error, pieces) in evaluation.means().items():
        label = f"{name} ({_SINGING_NAMES[name]})" if name in _SINGING_NAMES else name
        if pieces:
            lines.append([label, f"{mean:.3f}", "" if math.isnan(error) else f"± {error:.3f}", str(pieces)])
    return markdown(lines)


def _write_rows(evaluation: "Evaluation", path: Path) -> None:
    from mtlm.io import write_table

    measures = list(evaluation.means())
    rows = []
    for name, figures in evaluation.figures.items():
        values = [figures.get(measure, math.nan) for measure in measures]
        rows.append([name, *(None if math.isnan(value) else value for value in values), evaluation.remarks.get(name)])
    write_table(["piece", *measures, "remark"], rows, path)
