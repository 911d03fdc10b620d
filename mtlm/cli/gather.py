"""`mtlm gather`, and the tables of means that runs and sweeps end with."""

import math
import statistics
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mtlm.cli.records import RunFolder
from mtlm.cli.sweeps import INDEX, settings_among
from mtlm.cli.tasks import Trial
from mtlm.errors import InputError
from mtlm.io import write_table
from mtlm.metrics import Pooled, paired_p_value, summarise
from mtlm.paths import refuse_overwrite

Trials = Mapping[int, Sequence[Trial]]
"""By seed."""


class _Row(NamedTuple):
    data: str
    condition: str
    metric: str
    mean: float
    standard_error: float
    pieces: int
    p_against_previous: float
    seeds: int
    seed_spread: float


class Entry(NamedTuple):
    """One piece's figures, and where they came from."""

    run: RunFolder
    own_condition: str
    """The condition's name within its run. The trial's has the settings of a sweep too."""
    seed: int
    trial: Trial

    def stem(self) -> Path:
        """The start of the names of the piece's files."""
        return self.run.stem(self.trial.data, self.own_condition, self.trial.piece)


def run(args: Namespace) -> int:
    """Print one table for all the runs under the folders. The shards and the seeds of one setting are joined."""
    runs = find_runs(args.folders)
    trials: dict[int, list[Trial]] = defaultdict(list)
    for entry in find_entries(runs, args.by_seed):
        trials[entry.seed].append(entry.trial)
    print(format_table(trials, [line for one in runs for line in one.failures()]))
    if args.output is not None:
        refuse_overwrite([args.output], [one.path / name for one in runs for name in (INDEX, "metrics.csv")])
        write_summary(trials, args.output)
        print(args.output)
    return 0


def write_summary(trials: Trials, path: Path) -> None:
    """Write one CSV row for each data set, condition and metric."""
    write_table(_Row._fields, _rows(trials), path)


def format_table(trials: Trials, failures: Sequence[str] = ()) -> str:
    """A Markdown table of mean ± standard error for each data set, then the pieces that failed."""
    measured = [row for row in _rows(trials) if row.pieces]
    several_seeds = any(row.seeds > 1 for row in measured)

    # By data set, condition and metric.
    tables: dict[str, dict[str, dict[str, _Row]]] = defaultdict(lambda: defaultdict(dict))
    for row in measured:
        tables[row.data][row.condition][row.metric] = row
    blocks = [_markdown(data, conditions, several_seeds) for data, conditions in tables.items()]

    legend = "Mean ± standard error over pieces."
    if several_seeds:
        legend += " Each piece is averaged over its seeds; sd: the standard deviation of the seeds' means."
    if any(len(conditions) > 1 for conditions in tables.values()):
        legend += " p: paired t-test against the row above."
    blocks.append(legend)

    if failures:
        blocks.append("\n".join([f"Not measured ({len(failures)}):", *failures]))
    return "\n\n".join(blocks)


def _markdown(data: str, conditions: Mapping[str, Mapping[str, _Row]], several_seeds: bool) -> str:
    """One data set's table: a line for each condition, and a column for each metric."""
    metrics = list(dict.fromkeys(metric for rows in conditions.values() for metric in rows))
    counts = ["pieces", "seeds"] if several_seeds else ["pieces"]
    lines = [[data or "condition", *counts, *metrics]]
    for condition, rows in conditions.items():
        sizes = [max(getattr(row, count) for row in rows.values()) for count in counts]
        figures = [_figure(rows.get(metric)) for metric in metrics]
        lines.append([condition or "all", *map(str, sizes), *figures])
    return markdown(lines)


def markdown(lines: Sequence[Sequence[str]]) -> str:
    """A table whose first line is its header."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def find_runs(folders: Sequence[Path]) -> list[RunFolder]:
    """The runs under the folders, at any depth."""
    runs = []
    for folder in folders:
        indexes = sorted(folder.rglob(INDEX), key=lambda index: (len(str(index)), index))  # job 2 before job 10
        if not indexes:
            raise InputError(f"{folder}: holds no run")
        runs += [RunFolder(index.parent) for index in indexes]
    return runs


def find_entries(runs: Sequence[RunFolder], by_seed: bool) -> list[Entry]:
    """The runs' trials, each condition named after the settings in which the runs differ."""
    indexes = [one.index() for one in runs]
    joined = ("shard", "shards") if by_seed else ("shard", "shards", "seed")
    settings = [settings_among(index["overrides"], without=joined) for index in indexes]

    # By seed, data set, condition and piece, so that a piece which two runs hold counts once.
    found: dict[tuple[int, str, str, str], Entry] = {}
    for one, index, own in zip(runs, indexes, settings, strict=True):
        varied = [setting for setting in own if not all(setting in other for other in settings)]
        for trial in one.trials():
            condition = " ".join(filter(None, (trial.condition, *varied)))
            entry = Entry(one, trial.condition, index["seed"], replace(trial, condition=condition))
            found[entry.seed, trial.data, condition, trial.piece] = entry
    return list(found.values())


def _rows(trials: Trials) -> Iterator[_Row]:
    """The summary of each metric of each condition, tested against the condition before it on the same data set."""
    # By (data set, condition), metric, piece and seed.
    grouped: dict[tuple[str, str], dict[str, dict[str, dict[int, Pooled]]]] = defaultdict(dict)
    for seed, own in trials.items():
        for trial in own:
            for metric, score in trial.scores.items():
                pieces = grouped[trial.data, trial.condition].setdefault(metric, defaultdict(dict))
                pieces[trial.piece][seed] = score

    # The scores of each data set's latest condition, by metric and piece.
    previous: dict[str, dict[str, dict[str, Pooled]]] = defaultdict(dict)
    for (data, condition), metrics in grouped.items():
        current = {}
        for metric, pieces in metrics.items():
            scores = {piece: over_seeds(pieces[piece]) for piece in sorted(pieces)}
            before = previous[data].get(metric, {})
            shared = sorted(scores.keys() & before.keys())
            p_value = paired_p_value([scores[piece] for piece in shared], [before[piece] for piece in shared])
            yield _Row(data, condition, metric, *summarise(list(scores.values())), p_value, *_seed_spread(pieces))
            current[metric] = scores
        previous[data] = current


def over_seeds(scores: Mapping[int, Pooled]) -> Pooled:
    """One piece's mean. Its seeds are no independent pieces, so it counts once in a standard error."""
    each = [scores[seed] for seed in sorted(scores)]
    if len(each) == 1:
        return each[0]
    weight = statistics.fmean(score.weight for score in each)
    return Pooled(summarise(each).mean, weight, each[0].geometric)


def _seed_spread(pieces: Mapping[str, Mapping[int, Pooled]]) -> tuple[int, float]:
    """The number of seeds, and the standard deviation of their means over the pieces that all of them have."""
    seeds = sorted({seed for scores in pieces.values() for seed in scores})
    complete = [pieces[piece] for piece in sorted(pieces) if len(pieces[piece]) == len(seeds)]
    means = [summarise([scores[seed] for scores in complete]).mean for seed in seeds]
    if len(seeds) < 2 or not all(map(math.isfinite, means)):
        return len(seeds), math.nan
    return len(seeds), statistics.stdev(means)


def _figure(row: _Row | None) -> str:
    """The text of one entry of a table, such as `0.812 ± 0.014 (p 0.03)`."""
    if row is None:
        return ""
    digits = 3 if abs(row.mean) < 10 else 1
    text = f"{row.mean:.{digits}f}"
    if not math.isnan(row.standard_error):
        text += f" ± {row.standard_error:.{digits}f}"

    notes = []
    if not math.isnan(row.seed_spread):
        notes.append(f"sd {row.seed_spread:.{digits}f}")
    if not math.isnan(row.p_against_previous):
        notes.append(f"p {row.p_against_previous:.1g}")
    return f"{text} ({', '.join(notes)})" if notes else text
