"""The lines of a `Scoring` as CSV, or as a DataFrame."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import repeat
from typing import Any, TextIO

import numpy as np
import pandas as pd

from edgets_runtime.core.arrays import Array, objects
from edgets_runtime.core.clock import to_text
from edgets_runtime.offline.scoring import Column, Scoring
from edgets_runtime.tables.table import Table
from edgets_runtime.tables.writer import csv_fields


def write_csv(scoring: Scoring, tables: Iterable[Table], out: TextIO) -> None:
    for number, columns in enumerate(scoring.lines(tables)):
        if number == 0:  # and so not before the data has been checked
            write_lines([[name] for name in csv_fields(scoring.header)], out)
        write_lines(map(as_fields, columns, scoring.formats), out)


def write_lines(columns: Iterable[Sequence[str]], out: TextIO) -> None:
    """Write columns of finished CSV fields as lines."""
    out.write("\n".join([*map(",".join, zip(*columns, strict=True)), ""]))


def as_frame(scoring: Scoring, tables: Iterable[Table]) -> pd.DataFrame:
    """Score the tables into a DataFrame.

    Times are in UTC. Where a line has no result, its cells are missing values of their column's type.
    """
    pieces = [*zip(*scoring.lines(tables), strict=True)] or [()] * len(scoring.header)
    frame = pd.DataFrame(dict(enumerate(map(_series, pieces))))
    return frame.set_axis(scoring.header, axis=1)


def as_fields(column: Column, form: str) -> list[str]:
    """The cells as CSV has them. `form` is for those that are floats."""
    cells, filled = column
    if cells.dtype.kind == "M":
        whole = cells.astype(np.int64) % 10**6 == 0
        texts = np.datetime_as_string(cells, "s", "UTC").astype(object)
        texts[~whole] = np.datetime_as_string(cells[~whole], "us", "UTC")
        texts[np.isnat(cells)] = ""
    elif cells.dtype.kind == "f":
        texts = objects([*map(format, cells.tolist(), repeat(form))])
        texts[np.isnan(cells)] = ""
    elif cells.dtype.kind == "O":
        values = cells.tolist()
        plain = set(map(type, values)) == {str}
        texts = objects(csv_fields(values if plain else [_text(value, form) for value in values]))
    else:
        texts = objects([*map(str, cells.astype(np.int64).tolist())])
    if filled is not None:
        texts, given = np.full(len(filled), "", object), texts
        texts[filled] = given
    fields: list[str] = texts.tolist()
    return fields


def _text(value: object, form: str) -> str:
    if isinstance(value, datetime):
        return to_text(value)
    if isinstance(value, float):
        return format(value, form)
    return "" if value is None else str(value)


def _series(pieces: Sequence[Column]) -> "pd.Series[Any]":
    given: list[Array] = [piece.cells for piece in pieces if len(piece.cells)]
    series = pd.Series(np.concatenate(given) if given else np.empty(0)).infer_objects()
    if series.dtype.kind == "M" and series.dt.tz is None:
        series = series.dt.tz_localize("UTC")
    elif series.dtype.kind == "f":
        series = series.astype(np.float64)
    if all(piece.filled is None for piece in pieces):
        return series
    filled = np.concatenate([piece.filled for piece in pieces if piece.filled is not None])
    nullable = series.convert_dtypes() if series.dtype.kind in "bi" else series
    return nullable.set_axis(np.flatnonzero(filled)).reindex(range(len(filled)))
