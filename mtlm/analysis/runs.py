"""The folders of `mtlm run`, loaded for analysis."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mtlm.analysis.notes import note_table
from mtlm.cli.gather import Entry, find_entries, find_runs, over_seeds
from mtlm.cli.tasks.base import REFERENCE
from mtlm.errors import InputError
from mtlm.io import read_notes
from mtlm.metrics import Pooled, paired_p_value, summarise

if TYPE_CHECKING:
    from pandas import DataFrame

_LABELS = ["data", "condition", "seed", "piece"]


def load_runs(*folders: str | os.PathLike[str]) -> "Runs":
    """All the runs and sweeps under the folders. As in `mtlm gather`, the settings that vary name a condition."""
    return Runs(find_entries(find_runs([Path(folder) for folder in folders]), by_seed=False))


class Runs:
    """What `load_runs` gives.

    Attributes:
        table: a row for each `data` set, `condition`, `seed` and `piece`, with a column for each measure.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        from pandas import DataFrame

        self._entries = entries
        rows = [_labels(entry) | {name: score.value for name, score in entry.trial.scores.items()} for entry in entries]
        self.table = DataFrame(rows) if rows else DataFrame(columns=_LABELS)

    def by_condition(self, measure: str) -> "DataFrame":
        """One measure, with a row for each data set and piece and a column for each condition. Seeds are averaged."""
        from pandas import DataFrame

        columns = {
            condition: {piece: score.value for piece, score in scores.items()}
            for condition, scores in self._scores(measure).items()
        }
        return DataFrame(columns).rename_axis(index=["data", "piece"], columns="condition")

    def compare(self, measure: str, baseline: str) -> "DataFrame":
        """For each data set and other condition: its mean less that of `baseline`, on the pieces that both have.

        The columns are `difference`, its `standard_error`, the `p` of a paired t-test, and `pieces`. Pieces weigh as
        they do in the run's own table.
        """
        from pandas import DataFrame

        conditions = self._scores(measure)
        _check(baseline, list(conditions), "condition")
        base = conditions.pop(baseline)
        rows = []
        for data in dict.fromkeys(data for data, _ in base):
            for condition, scores in conditions.items():
                shared = [piece for piece in scores if piece in base and piece[0] == data]
                differences = [Pooled(scores[piece].value - base[piece].value, base[piece].weight) for piece in shared]
                mean, error, count = summarise(differences)
                p_value = paired_p_value([base[piece] for piece in shared], [scores[piece] for piece in shared])
                rows.append((data, condition, mean, error, p_value, count))
        columns = ["data", "condition", "difference", "standard_error", "p", "pieces"]
        return DataFrame(rows, columns=columns).set_index(["data", "condition"])

    def notes(self, condition: str | None = None, piece: str | None = None, data: str | None = None) -> "DataFrame":
        """The `note_table`s of the chosen rows of `table`, by default all, joined and labelled as those are."""
        from pandas import concat

        entries = self._entries
        for label, wanted in (("data", data), ("condition", condition), ("piece", piece)):
            if wanted is not None:
                _check(wanted, [getattr(entry.trial, label) for entry in entries], label)
                entries = [entry for entry in entries if getattr(entry.trial, label) == wanted]

        tables = []
        for entry in entries:
            stem = entry.stem()
            reference = Path(f"{stem}{REFERENCE}")
            if not reference.is_file():
                raise InputError(f"{reference}: is missing; the piece has no true notes, or an earlier release ran it")
            tables.append(note_table(read_notes(f"{stem}.csv"), read_notes(reference)).assign(**_labels(entry)))
        return concat(tables, ignore_index=True)

    def _scores(self, measure: str) -> dict[str, dict[tuple[str, str], Pooled]]:
        """By condition, and then by data set and piece: the mean over seeds."""
        _check(measure, list(self.table.columns[len(_LABELS) :]), "measure")
        by_seed: dict[str, dict[tuple[str, str], dict[int, Pooled]]] = {}
        for _, _, seed, trial in self._entries:
            if measure in trial.scores:
                pieces = by_seed.setdefault(trial.condition, {})
                pieces.setdefault((trial.data, trial.piece), {})[seed] = trial.scores[measure]
        return {name: {piece: over_seeds(each) for piece, each in pieces.items()} for name, pieces in by_seed.items()}


def _labels(entry: Entry) -> dict[str, str | int]:
    return dict(zip(_LABELS, (entry.trial.data, entry.trial.condition, entry.seed, entry.trial.piece), strict=True))


def _check(name: str, names: Sequence[str], kind: str) -> None:
    if name not in names:
        raise InputError(f"there is no {kind} {name!r}; choose from {', '.join(map(repr, dict.fromkeys(names)))}")
