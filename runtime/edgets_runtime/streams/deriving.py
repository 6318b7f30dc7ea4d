"""Make the channels that no sensor sends: rates of counters, angles, formulas and the calendar.

Training makes them with this code too, so that an engine meets in service what it learned from.
"""

import copy
from dataclasses import replace

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, every, some
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.core.formula import Formula
from edgets_runtime.core.signals import Angle, Computed, Rate, Schedule
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Channel, Manifest
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.streams.calendar import Timetable
from edgets_runtime.streams.holding import Holding
from edgets_runtime.streams.rates import Rates
from edgets_runtime.streams.rows import Rows


def centred(angles: Floats, centre: Floats | float, turn: float) -> Floats:
    """The same directions, within half a turn of `centre`.

    >>> centred(np.array([350.0, 10]), 340, 360).tolist()
    [350.0, 370.0]
    """
    return np.asarray(angles - turn * np.floor((angles - centre) / turn + 0.5))


class Deriving(StreamArrays):
    """Rows reach this stage with a column for each of `wide`'s channels, and leave with the engine's own.

    Attributes:
        wide: The manifest, with further channels for inputs that only feed derived ones, like counters.
        columns: The names of those channels.
    """

    stored = {"rates": "_rates", "holding": "_holding"}

    def __init__(self, manifest: Manifest) -> None:
        extra = [
            *(
                Channel(name=each.name, low=0, high=0, hold=each.hold, sparse=each.sparse)
                for each in manifest.sensors
            ),
            *(Channel(name=name, low=0, high=0, hold=manifest.max_gap) for name in manifest.made),
        ]
        own = set(manifest.names)
        channels = (*manifest.channels, *(each for each in extra if each.name not in own))
        self.wide = msgspec.structs.replace(manifest, channels=channels)
        self.columns, self._width = ChannelIndex(self.wide.names), len(manifest.channels)
        number = self._number = {name: number for number, name in enumerate(self.wide.names)}
        self._steps, self._made = manifest.derived, [number[name] for name in manifest.made]

        rates = [each for each in manifest.derived if isinstance(each, Rate)]
        self._rates = Rates(rates, manifest.step)
        self._counters, self._of_counters = (
            [number[each.counter] for each in rates],
            [number[each.name] for each in rates],
        )
        self.timetables = {each.name: Timetable(each) for each in self._steps if isinstance(each, Schedule)}
        self._formulas = formulas_of(manifest, self.wide.names)
        self._centres: dict[str | None, float] = {}
        for angle in (each for each in self._steps if isinstance(each, Angle)):
            self._centres[angle.name] = self._centres.get(angle.follows, 0) + angle.centre
        # A rate is unknown at the start and at a reset. No sensor is at fault, so it holds quietly.
        self._holding = Holding(
            np.array([channels[made].hold for made in self._made], np.int64),
            np.array([channels[made].sparse or made in self._of_counters for made in self._made], bool),
        )

    def widened(self, batch: SampleBatch, values: Floats, sent: Flags | None) -> tuple[Floats, Flags | None]:
        """Add the further columns to what a task read of a batch. Derived channels are never taken in."""
        wide, present = batch.readings(self.columns)
        wide, present = wide.copy(), np.ones(wide.shape, bool) if present is None else present.copy()
        wide[:, : self._width], present[:, : self._width] = values, True if sent is None else sent
        wide[:, self._made], present[:, self._made] = 0, True
        if every(present):
            return wide, None
        present[:, self._made] = present.all(axis=1, keepdims=True)
        return wide, present

    def derive(self, rows: Rows) -> None:
        """Fill in the derived channels of rows that `Holding` has filled, and drop the further columns."""
        values = rows.values = rows.values.copy()
        unread = np.zeros(values.shape, bool)
        for marked in (rows.missing, rows.lost):
            unread |= False if marked is None else marked
        unread[:, self._made] = False
        if self._counters:
            counts = values[:, self._counters]
            counts = counts if rows.age is None else np.where(rows.age[:, self._counters], np.nan, counts)
            values[:, self._of_counters] = self._rates.update(rows, counts)
        for step in self._steps:
            column = self._number[step.name]
            if isinstance(step, Angle):
                values[:, column] = centred(values[:, column], self._centre(step, values), step.turn)
            elif isinstance(step, Computed):
                formula = self._formulas[step.name]
                values[:, column] = np.where(unread[:, formula.sources].any(axis=1), np.nan, formula(values))
                if rows.repeated is not None:
                    rows.repeated[:, column] = rows.repeated[:, formula.sources].all(axis=1)
            elif isinstance(step, Schedule):
                values[:, column] = self.timetables[step.name](rows.times)
        self._hold(rows)

    def _centre(self, angle: Angle, values: Floats) -> Floats | float:
        if angle.follows is None:
            return angle.centre
        leader = values[:, self._number[angle.follows]]
        return np.where(np.isnan(leader), self._centres[angle.name], leader + angle.centre)

    def _hold(self, rows: Rows) -> None:
        made = replace(rows, values=rows.values[:, self._made], missing=None, lost=None, age=None)
        self._holding.fill(made)
        rows.values[:, self._made] = made.values
        for name in ("missing", "lost", "age"):
            marks, own = getattr(rows, name), getattr(made, name)
            if marks is None and own is not None:
                marks = np.zeros(rows.values.shape, own.dtype)
            if marks is not None:
                marks[:, self._made] = 0 if own is None else own
                setattr(rows, name, marks[:, : self._width] if some(marks[:, : self._width]) else None)
        rows.values = np.ascontiguousarray(rows.values[:, : self._width])
        rows.repeated = None if rows.repeated is None else rows.repeated[:, : self._width]


def without_deriving(engine: Engine) -> Engine:
    """The engine, for rows that have its derived channels already, as those of a box's history do."""
    plain = copy.copy(engine)
    plain.manifest = msgspec.structs.replace(engine.manifest, sensors=(), derived=())
    return plain


def formulas_of(manifest: Manifest, columns: tuple[str, ...]) -> dict[str, Formula]:
    """By name, each computed channel's formula over these columns. It sees only what is made before it."""
    formulas, later = {}, set(manifest.made)
    for step in manifest.derived:
        if isinstance(step, Computed):
            formulas[step.name] = Formula(step.formula, ["" if name in later else name for name in columns])
        later.discard(step.name)
    return formulas
