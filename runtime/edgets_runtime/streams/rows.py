"""The sampling grid, and rows on it."""

import math
from dataclasses import dataclass, fields

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, any_in_row
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.signals import Angle
from edgets_runtime.engines.manifest import Manifest


class Grid:
    """What the timelines of all streams of one engine share.

    Args:
        lateness: For how many steps a row waits for its missing tags.
        reorder: A whole row that follows a skipped step waits for that step too.
        gives_up: Rows stop waiting for a channel that has not been sent for longer than it may be held.
        silence: For how many seconds a clock that stepped back must keep going, to be followed.
        averages: Samples that come faster than the step are averaged. Otherwise each replaces the one before.

    Attributes:
        echoes: A sample that may be the first after a gap gets an empty revision of the last row, so that the
            task can repeat a standing alarm in its reply. It goes with `gives_up`.
        measured: [channels], false for those that only keep a place for a derived channel.
        averaged: [channels], false where the last reading stands for a step: states, names and counters.
        turn: [channels], a whole turn of each angle, and 0 for the others. None with no angle.
    """

    def __init__(
        self,
        manifest: Manifest,
        lateness: int,
        reorder: bool = False,
        gives_up: bool = False,
        silence: float = math.inf,
        averages: bool = False,
    ) -> None:
        self.step = manifest.step
        self.timed = manifest.step_seconds is not None
        self.max_gap = manifest.max_gap
        self.lateness = min(lateness, manifest.max_gap)
        self.reorder = reorder
        self.silence = silence
        self.gives_up = self.echoes = gives_up
        self.hold = np.array([channel.hold for channel in manifest.channels])
        self.sparse = np.array([channel.sparse for channel in manifest.channels])
        self.measured = ~np.isin(manifest.names, manifest.made)
        # A row is whole without its sparse channels, unless it has no others.
        self.optional = (self.sparse & ~self.sparse[self.measured].all()) | ~self.measured
        self.averages = averages and self.timed
        self.averaged = np.isin(
            manifest.names, [each.name for each in manifest.inputs if each.combine == "mean"]
        )
        turns = {each.name: each.turn for each in manifest.derived if isinstance(each, Angle)}
        self.turn = np.array([turns.get(name, 0.0) for name in manifest.names]) if turns else None

    def nearest(self, times: Array | int, origin: Array | int) -> Array:
        """The step that each time falls on, counted from `origin`."""
        return np.asarray((times - origin + self.step // 2) // self.step)


@dataclass(slots=True, eq=False)
class Rows:
    """Steps of the grid, sorted by stream and then by time. Each array has an entry for each row.

    Attributes:
        times: Of the newest sample in the row.
        steps: Since the row before. 0 revises that row; above 1, steps were skipped.
        values: [rows, channels]. After `Holding.fill`, the last reading stands in for a missing one.
        places: In the push, of the sample that the row answers, or -1.
        order: It sorts the rows of all streams by when they closed. See `Changes`.
        first: The row starts a run, so nothing before it belongs in its window. None if no row does.
        irregular: The row's stream needed `Aligner`, so it may follow a gap. None if no row's did.
        echo: The row repeats the last one, to answer a sample with none yet (see `Grid`). None if none does.
        missing: [rows, channels], true where a reading is overdue. None if none is.
        lost: [rows, channels], true where there is no reading recent enough to stand in. None if there is.
        repeated: [rows, channels], true where the source carried a value forward. None if it did nowhere.
        age: [rows, channels], the steps since each channel was read. None if all were.
    """

    by: ByStream
    times: Integers
    steps: Integers
    values: Floats
    places: Indices
    order: Array
    first: Flags | None = None
    irregular: Flags | None = None
    echo: Flags | None = None
    missing: Flags | None = None
    lost: Flags | None = None
    repeated: Flags | None = None
    age: Integers | None = None

    def __len__(self) -> int:
        return len(self.times)

    def complete(self) -> Flags | None:
        """The rows that have lost no channel. None for all."""
        return None if self.lost is None else ~any_in_row(self.lost)

    def known(self) -> Floats:
        """The values, with NaN where a channel is lost."""
        return self.values if self.lost is None else np.where(self.lost, np.nan, self.values)

    def take(self, rows: Indices) -> "Rows":
        """Pick some rows, given in order and each once."""
        if len(rows) == len(self):
            return self
        arrays = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        taken = {name: array[rows] for name, array in arrays.items() if array is not None}
        return Rows(self.by.take(rows), **taken)

    def at(self, marked: Flags, *others: Array) -> "zip[tuple[int, ...]]":
        """For each marked row: its number, order and slot, and its entry in each of `others`."""
        rows = np.flatnonzero(marked)
        columns = (rows, *(each[rows] for each in (self.order, self.by.slots, *others)))
        return zip(*(column.tolist() for column in columns), strict=True)
