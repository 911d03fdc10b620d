"""A training's losses over its steps: `training.csv`, and on request the same for TensorBoard."""

import csv
from pathlib import Path

from mtlm.errors import InputError
from mtlm.io import write_table


class Curves:
    """Takes the loop's reports, and writes them into `folder`. A `resumed` training keeps its earlier rows."""

    def __init__(self, folder: Path, resumed: bool, tensorboard: bool = False) -> None:
        self.file = folder / "training.csv"
        self.rows = self._read() if resumed and self.file.exists() else {}
        self.writer = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            self.writer = SummaryWriter(folder / "tensorboard")

    def add(self, step: int, losses: dict[str, float]) -> None:
        """Record the `losses` at `step`, in place of any that a killed training left there."""
        self.rows[step] = losses
        names = list(dict.fromkeys(name for row in self.rows.values() for name in row))
        write_table(["step", *names], ([at, *map(row.get, names)] for at, row in self.rows.items()), self.file)
        if self.writer is not None:
            for name, loss in losses.items():
                self.writer.add_scalar(f"loss/{name}", loss, step)
            self.writer.flush()

    def close(self) -> None:
        if self.writer is not None:
            self.writer.close()

    def _read(self) -> dict[int, dict[str, float]]:
        try:
            rows = csv.DictReader(self.file.read_text(encoding="utf-8").splitlines())
            return {int(row.pop("step")): {name: float(cell) for name, cell in row.items() if cell} for row in rows}
        except (ValueError, KeyError, TypeError, csv.Error) as error:
            raise InputError(f"{self.file}: is damaged; remove it to go on") from error
