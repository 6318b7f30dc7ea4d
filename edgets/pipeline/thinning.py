"""Keep a detector's training within bounds of time and memory, however long its history is."""

import logging
import math
from dataclasses import replace

import numpy as np

from edgets.pipeline.requests import task_of
from edgets.tasks.detect.task import DetectSettings
from edgets.training.request import Request
from edgets.training.settings import override
from edgets_runtime.core.arrays import Indices
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)

# At a row a second this is over 60 days, from which the limits and the alarm budget are fully trusted.
MOST_ROWS = 5_400_000
_STRETCHES = 24  # so that one lasts 60 hours, well over the long average that the limits are set on


def thinned(request: Request, table: Table) -> Table:
    """The table, or if it has more than `most_rows`, unbroken stretches from all over each stream."""
    if task_of(request) != "detect":
        return table
    given = {key: value for key, value in request.settings.items() if key == "most_rows"}
    most = override([DetectSettings()], given)[0].most_rows or MOST_ROWS
    if len(table) <= most:
        return table
    random, found = np.random.default_rng(request.seed), []
    for rows in stream_rows(table).values():
        share = len(rows) / len(table)
        found += _stretches(rows, int(most * share), math.ceil(_STRETCHES * share), random)
    kept = np.sort(np.concatenate(found))
    log.info(
        "Learning from %s of the %s rows, in %d stretches from all over the history (--set most_rows).",
        *(f"{len(kept):,}", f"{len(table):,}", len(found)),
    )
    return replace(
        table,
        values=table.values[kept],
        times=None if table.times is None else table.times[kept],
        streams=None if table.streams is None else table.streams[kept],
        labels=None if table.labels is None else table.labels[kept],
        text={name: column[kept] for name, column in table.text.items()},
    )


def _stretches(rows: Indices, wanted: int, count: int, random: np.random.Generator) -> list[Indices]:
    """Pick a stretch from each of `count` equal parts, at random, so that no weekday is always missed."""
    length = wanted // count
    return [part[random.integers(len(part) - length + 1) :][:length] for part in np.array_split(rows, count)]
