"""The singing table, with its figure of the improvement in each song."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from mtlm.cli.tasks.base import Task, Trial
from mtlm.io import atomic_write


class SingingTable(Task):
    """Transcribes and scores as `Task` does, and draws each condition against the first in `improvement.png`."""

    def report(self, trials: Sequence[Trial], folder: Path) -> None:
        errors: dict[str, dict[str, float]] = defaultdict(dict)
        for trial in trials:
            if "pitch_error" in trial.scores:
                errors[trial.condition][f"{trial.data}/{trial.piece}"] = trial.scores["pitch_error"].value
        if len(errors) > 1:
            from matplotlib.figure import Figure

            from mtlm.plot.singing import plot_improvement

            figure = plot_improvement(errors, Figure(figsize=(9, 4), layout="constrained").add_subplot())
            with atomic_write(folder / "improvement.png") as path:
                figure.savefig(path, format="png", dpi=120)
