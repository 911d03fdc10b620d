"""A table of played notes with their places in the score. A row with no score time is a note that the score lacks."""

from dataclasses import replace

from mtlm.errors import InputError
from mtlm.io.scores.layout import meters_through
from mtlm.io.tables.index import IndexRow
from mtlm.io.tables.notes import notes_of_table
from mtlm.io.tables.read import Table
from mtlm.music import Meter, Transcription


def score_of_table(table: Table, signatures: IndexRow) -> Transcription | None:
    """The rows that have a `score_onset_q`, or None if there are none.

    The bars follow from the columns `meter` and `downbeat` (1 on a bar line), or else from `signatures`.
    """
    if table.find("score_onset_q") is None:
        return None
    rows = table.numbers("score_onset_q", missing=True).isfinite().nonzero()[:, 0].tolist()
    if not rows:
        return None
    table = replace(table, rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows])
    score = Transcription(notes_of_table(table), signatures.meter, key_fifths=signatures.key_fifths)
    if table.find("meter") is None or table.find("downbeat") is None:
        return score

    onset_q = table.numbers("score_onset_q").tolist()
    written = table.texts("meter")
    bar_lines = {}
    for row in (table.numbers("downbeat") == 1).nonzero()[:, 0].tolist():
        try:
            bar_lines[onset_q[row]] = Meter.parse(written[row])
        except InputError as error:
            raise table.error(row, str(error)) from error
    if not bar_lines:
        return score
    meter, changes = meters_through(bar_lines)
    return replace(score, meter=meter, meter_changes=changes)
