"""A state directory's history as CSV, in a form that `edgets train` reads."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np

from edgets_runtime.core.arrays import Array
from edgets_runtime.core.errors import NotFoundError
from edgets_runtime.offline.output import as_fields, write_lines
from edgets_runtime.offline.scoring import Column as Cells
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.tables.writer import csv_fields

_AT_ONCE = 5000  # rows


def write_history(
    history: HistoryReader, out: TextIO, streams: Sequence[str], start: int, end: int, *, results: bool
) -> int:
    """Write the rows of these streams, or of all, and return how many there were."""
    known = history.streams()
    if absent := [stream for stream in streams if stream not in known]:
        raise NotFoundError(f"There is no history of a stream {absent[0]!r}. There is of {[*known][:10]}.")
    streams = list(dict.fromkeys(streams or known))
    found = dict.fromkeys(column for stream in streams for column in known[stream])
    columns = [each for each in found if each.kind == "reading"]
    columns += [each for each in found if results and each.engine and each.name != "stopped"]
    several = len({each.engine for each in columns} - {""}) > 1
    header = csv_fields(["time", "stream", *(_heading(each, several) for each in columns)])
    write_lines([[name] for name in header], out)
    count = 0
    for stream in streams:
        for times, kept in history.rows(stream, start, end):
            for first in range(0, len(times), _AT_ONCE):
                part = slice(first, first + _AT_ONCE)
                stamps = _texts(times[part].astype("datetime64[us]"))
                cells = (_texts(kept[each][part]) if each in kept else [""] * len(stamps) for each in columns)
                write_lines([stamps, csv_fields([stream]) * len(stamps), *cells], out)
            count += len(times)
    return count


def _heading(column: Column, several: bool) -> str:
    name = f"expected_{column.name}" if column.kind == "expected" else column.name
    return f"{column.engine}.{name}" if several and column.engine else name


def _texts(cells: Array) -> list[str]:
    """Numbers as CSV fields.

    A float32 gets the fewest digits that give it back, so that a reading of 20.1 is written as 20.1.
    """
    if cells.dtype == np.float32:
        cells = cells.astype(str).astype(np.float64)
    return as_fields(Cells(cells), "")
