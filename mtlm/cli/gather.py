"""`mtlm gather`, and the tables of means that runs and sweeps end with."""

import math
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mtlm.cli.records import INDEX, RunFolder
from mtlm.cli.tasks import Trial
from mtlm.errors import InputError
from mtlm.io import write_table
from mtlm.metrics import Pooled, paired_p_value, summarise
from mtlm.paths import refuse_overwrite

_BOOKKEEPING = ("out", "shard", "shards", "limit", "only", "device")


class _Row(NamedTuple):
    data: str
    condition: str
    metric: str
    mean: float
    standard_error: float
    pieces: int
    p_against_previous: float


def run(args: Namespace) -> int:
    """Print one table for all the runs under the folders. Shards of one setting are joined."""
    runs = []
    for folder in args.folders:
        indexes = sorted(folder.rglob(INDEX), key=lambda index: (len(str(index)), index))  # job 2 before job 10
        if not indexes:
            raise InputError(f"{folder}: holds no run")
        runs += [RunFolder(index.parent) for index in indexes]
    settings = [_settings(run) for run in runs]
    trials = {}
    for one, own in zip(runs, settings, strict=True):
        varied = [setting for setting in own if not all(setting in other for other in settings)]
        for trial in one.trials():
            condition = " ".join(filter(None, (trial.condition, *varied)))
            trials[trial.data, condition, trial.piece] = replace(trial, condition=condition)
    print(format_table(list(trials.values()), [line for one in runs for line in one.failures()]))
    if args.output is not None:
        refuse_overwrite([args.output], [one.path / name for one in runs for name in (INDEX, "metrics.csv")])
        write_summary(list(trials.values()), args.output)
        print(args.output)
    return 0


def write_summary(trials: Sequence[Trial], path: Path) -> None:
    """Write one CSV row for each data set, condition and metric."""
    write_table(_Row._fields, _rows(trials), path)


def format_table(trials: Sequence[Trial], failures: Sequence[str] = ()) -> str:
    """A Markdown table of mean ± standard error for each data set, then the pieces that failed."""
    tables: dict[str, dict[str, dict[str, _Row]]] = defaultdict(lambda: defaultdict(dict))
    for row in _rows(trials):
        if row.pieces:
            tables[row.data][row.condition][row.metric] = row
    blocks = []
    for data, conditions in tables.items():
        metrics = list(dict.fromkeys(metric for rows in conditions.values() for metric in rows))
        lines = [[data or "condition", "pieces", *metrics]]
        for condition, rows in conditions.items():
            pieces = str(max(row.pieces for row in rows.values()))
            lines.append([condition or "all", pieces, *(_cell(rows.get(metric)) for metric in metrics)])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        blocks.append("\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines))
    paired = any(len(conditions) > 1 for conditions in tables.values())
    blocks.append("Mean ± standard error over pieces." + " p: paired t-test against the row above." * paired)
    if failures:
        blocks.append("\n".join([f"Not measured ({len(failures)}):", *failures]))
    return "\n\n".join(blocks)


def _settings(run: RunFolder) -> list[str]:
    overrides = (override.lstrip("+") for override in run.index()["overrides"])
    return [override for override in overrides if override.partition("=")[0] not in _BOOKKEEPING]


def _rows(trials: Sequence[Trial]) -> Iterator[_Row]:
    cells: dict[tuple[str, str], dict[str, dict[str, Pooled]]] = defaultdict(lambda: defaultdict(dict))
    for trial in trials:
        for metric, score in trial.scores.items():
            cells[trial.data, trial.condition][metric][trial.piece] = score
    previous: dict[str, dict[str, dict[str, Pooled]]] = {}
    for (data, condition), metrics in cells.items():
        for metric, scores in metrics.items():
            before = previous.get(data, {}).get(metric, {})
            shared = sorted(scores.keys() & before.keys())
            p_value = paired_p_value([scores[piece] for piece in shared], [before[piece] for piece in shared])
            yield _Row(data, condition, metric, *summarise([scores[piece] for piece in sorted(scores)]), p_value)
        previous[data] = metrics


def _cell(row: _Row | None) -> str:
    if row is None:
        return ""
    digits = 3 if abs(row.mean) < 10 else 1
    text = f"{row.mean:.{digits}f}"
    if not math.isnan(row.standard_error):
        text += f" ± {row.standard_error:.{digits}f}"
    return text if math.isnan(row.p_against_previous) else f"{text} (p {row.p_against_previous:.1g})"
