"""One engine's latest results, of all streams, until they are sorted into each stream's history."""

import math
from array import array
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from edgets_runtime.pages.charts import Floats
from edgets_runtime.samples import Sample
from edgets_runtime.scans import grouped
from edgets_runtime.tasks.base import Lane, Together

# What is kept of each result. A slope point's displacement is kept with it, as it is what people look at.
MEASURES = {
    "detect": ("score", "threshold"),
    "changepoint": ("probability", "threshold", "prediction"),
    "risk": ("inverse_velocity", "probability", "level", "displacement"),
}


class Ledger:
    """Each row is a stream's number, a time, and the measures in `names`, in the order that they came."""

    def __init__(self, lane: Lane[Any]) -> None:
        self.names = MEASURES[lane.manifest.task]
        self._lane = lane
        self._target = (
            lane.channels.find(lane.manifest.details["target"]) if "displacement" in self.names else None
        )
        self._numbers: dict[str, int] = {}
        self._by_seat = np.zeros(0, np.intp)  # a stream's number, or -1 until it first rides
        self._cells = array("d")

    def add(self, sample: Sample, result: Mapping[str, Any]) -> None:
        cells = [self._number(sample.stream), sample.time / 1e6, *map(result.get, self.names)]
        if self._target is not None:
            cells[-1] = self._lane.read(sample.values)[0][self._target]
        self._cells.fromlist([math.nan if cell is None else cell for cell in cells])

    def extend(self, together: Together) -> None:
        block, seats = together.block, together.seats
        if (lacking := len(self._lane.watches) - len(self._by_seat)) > 0:
            self._by_seat = np.pad(self._by_seat, (0, lacking), constant_values=-1)
        for place in np.flatnonzero(self._by_seat[seats] < 0).tolist():
            self._by_seat[seats[place]] = self._number(block.streams[place])

        rows = np.empty((len(block), len(self.names) + 2))
        columns = [self._by_seat[seats], block.times / 1e6, *map(together.numbers.get, self.names)]
        for column, numbers in zip(rows.T, columns, strict=True):
            column[:] = numbers
        self._cells.frombytes(rows.compress(np.isfinite(together.numbers["score"]), axis=0).tobytes())

    def take(self) -> Iterator[tuple[str, Floats]]:
        """Each stream's rows since the last call, less its number."""
        rows, self._cells = np.frombuffer(self._cells).reshape(-1, len(self.names) + 2), array("d")
        streams = list(self._numbers)
        numbers = rows[:, 0].astype(np.min_scalar_type(len(streams)))  # short integers sort far quicker
        for places in grouped(numbers) if len(rows) else ():
            yield streams[numbers[places[0]]], rows.take(places, axis=0)[:, 1:]

    def _number(self, stream: str) -> int:
        return self._numbers.setdefault(stream, len(self._numbers))
