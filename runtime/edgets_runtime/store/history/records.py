"""Rows and summaries as numpy records. Their bytes are what the archive stores."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from edgets_runtime.core.arrays import Array, Indices, Integers, any_in_row, some
from edgets_runtime.store.history.layout import Layout

_KEY = [("stream", "<i4"), ("time", "<i8")]  # the stream's number, and microseconds since 1970


@lru_cache(256)
def row_type(columns: int, dtype: str) -> np.dtype[Any]:
    """The record of one row.

    `revises` is 1 for a row that takes the place of the one before it, which has the same time.
    """
    return np.dtype([*_KEY, ("revises", "<u4"), ("values", dtype, (columns,))])


@lru_cache(256)
def summary_type(columns: int, dtype: str) -> np.dtype[Any]:
    """Of the rows from `time` to `last`. `count` says how many of them had a number in each column."""
    statistics = [(name, dtype, (columns,)) for name in ("min", "mean", "max")]
    return np.dtype([*_KEY, ("last", "<i8"), ("count", "<u4", (columns,)), *statistics])


def are_rows(records: Array) -> bool:
    return "values" in (records.dtype.names or ())


def last_times(records: Array) -> Integers:
    return records["time" if are_rows(records) else "last"]


def joined(parts: Sequence[Array]) -> Array:
    """Join arrays of records. `np.concatenate` copies them a field at a time, and takes far longer."""
    return np.frombuffer(b"".join(part.data for part in parts), parts[0].dtype)


def in_order(records: Array) -> Array:
    """By stream and time, and then as they arrived."""
    return records.take(np.lexsort((records["time"], records["stream"])))


def standing(records: Array, layout: Layout) -> Array:
    """In order, less each row that a later one revised, or repeated with no other readings.

    Other rows with one time all stand. They come from a sender whose clock stepped back.
    """
    records = in_order(records)
    if not are_rows(records):
        return records
    later = np.flatnonzero((np.diff(records["time"]) == 0) & (np.diff(records["stream"]) == 0)) + 1
    if not len(later):
        return records
    readings = records["values"][:, : len(layout.channels)]
    differs = (readings[later] < readings[later - 1]) | (readings[later] > readings[later - 1])
    return np.delete(records, later[(records["revises"][later] > 0) | ~differs.any(axis=1)] - 1)


def run_starts(*keys: Array) -> Indices:
    """Where each run of equal keys begins."""
    new = np.zeros(len(keys[0]), bool)
    new[:1] = True
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return new.nonzero()[0]


@np.errstate(invalid="ignore", over="ignore")
def summarise(records: Array, layout: Layout | None, width: int, origin: int = 0) -> Array:
    """One summary for each stream and each period of `width` from `origin`, of records that are in order.

    Only rows need their `layout`, from which they get their residuals.
    """
    starts = run_starts(records["stream"], (records["time"] - origin) // width)
    if layout and are_rows(records):
        values, count = records["values"], len(layout.channels) * layout.expects
        statistics = _of_rows(np.hstack([values, values[:, :count] - values[:, count : 2 * count]]), starts)
    else:
        statistics = _of_summaries(records, starts)
    low, high, totals, counts = statistics
    found = np.empty(len(starts), summary_type(low.shape[1], low.dtype.str))
    found["stream"], found["time"] = records["stream"][starts], records["time"][starts]
    found["last"] = np.maximum.reduceat(last_times(records), starts)
    found["min"], found["max"], found["count"] = low, high, counts
    found["mean"] = np.clip(totals / counts, low, high)  # against rounding
    return found


def _of_rows(values: Array, starts: Indices) -> tuple[Array, Array, Array, Array]:
    """The least, the greatest, the sum and the count of each run. Few columns need the slow care for NaN."""
    low, high, totals = (each.reduceat(values, starts) for each in (np.minimum, np.maximum, np.add))
    counts = np.diff(starts, append=len(values))[:, None].repeat(values.shape[1], axis=1)
    if some(holed := any_in_row(np.isnan(low).T)):
        values = values[:, holed]
        known = ~np.isnan(values)
        low[:, holed], high[:, holed] = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        totals[:, holed] = np.add.reduceat(np.where(known, values, 0), starts)
        counts[:, holed] = np.add.reduceat(known, starts, dtype=np.intp)
    return low, high, totals, counts


def _of_summaries(records: Array, starts: Indices) -> tuple[Array, Array, Array, Array]:
    counts = records["count"]
    totals = np.add.reduceat(np.where(counts > 0, records["mean"], 0) * counts, starts)
    low, high = np.fmin.reduceat(records["min"], starts), np.fmax.reduceat(records["max"], starts)
    return low, high, totals, np.add.reduceat(counts, starts)
