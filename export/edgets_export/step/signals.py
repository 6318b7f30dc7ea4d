"""A step graph's inputs: it drops the numbers that are no readings, and reads the calendar off the time."""

from bisect import bisect_left
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace

from edgets_export.step.nodes import Nodes
from edgets_export.step.traced import Traced
from edgets_runtime.core.arrays import Array
from edgets_runtime.core.signals import Schedule
from edgets_runtime.core.zones import find_zone
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.calendar import Timetable
from edgets_runtime.streams.codes import codes_of

_WEEK = 7 * 86_400  # seconds
_QUARTER = 900  # seconds. Clocks change only on a quarter of an hour, and float32 can count those exactly.
_YEARS = range(946_684_800 // _QUARTER, 4_102_444_800 // _QUARTER + 1, 96)  # the days of 2000 to 2099


def cleaned(sample: Any, manifest: Manifest) -> Any:
    """`sample`, [1, inputs], with NaN for each code, overload and invalid number."""
    roles, real = manifest.roles, sample.nodes.real
    codes = [codes_of(sensor, roles.missing, roles.valid_range) for sensor in manifest.inputs]
    starts, ends = np.full((2, len(codes), max(len(each.starts) for each in codes)), np.inf)
    for number, (sensor, own) in enumerate(zip(manifest.inputs, codes, strict=True)):
        if sensor.name not in roles.categorical:
            starts[number, : len(own.starts)], ends[number, : len(own.ends)] = own.starts, own.ends
    inside = (sample[..., None] > _next_under(starts, real)) & (sample[..., None] < -_next_under(-ends, real))
    return np.where(inside.any(axis=2) | ~np.isfinite(sample), np.nan, sample)


def _next_under(bounds: Array, real: np.dtype[Any]) -> Array:
    """The largest number of this type that is under each bound. Rounding could bring a valid 0 inside."""
    with np.errstate(over="ignore"):
        rounded = bounds.astype(real)
    return np.where(rounded < bounds, rounded, np.nextafter(rounded, real.type(-np.inf)))


class Clock:
    """Stands in for a `Timetable`, and reads the input `time`: whole seconds since 1970, in UTC.

    A time outside the years 2000 to 2099, such as one in milliseconds, is a missing reading.
    """

    def __init__(self, nodes: Nodes, schedule: Schedule) -> None:
        self._nodes, self._schedule = nodes, schedule

    def __call__(self, _: object) -> Any:
        quarter, second = self._time("Div", _QUARTER), self._time("Mod", _WEEK)
        second = second + _looked_up(quarter, *_clock_changes(self._schedule.zone))
        second = second + _WEEK * (second < 0) - _WEEK * (second >= _WEEK)
        levels = Timetable(replace(self._schedule, zone="UTC"))(np.arange(_WEEK) * 1_000_000)
        changes = np.flatnonzero(np.diff(levels, prepend=np.nan))
        level = _looked_up(second, changes, levels[changes])
        return np.where((quarter >= _YEARS[0]) & (quarter < _YEARS[-1]), level, np.nan)

    def _time(self, kind: str, by: int) -> Any:
        nodes = self._nodes
        return Traced(nodes, nodes.cast(nodes.add(kind, "time", nodes.constant([by])), nodes.real), ())


def _clock_changes(name: str) -> tuple[Array, Array]:
    """The quarters of an hour from which the zone has a new offset from UTC, and those offsets in seconds."""
    zone = find_zone(name)

    def offset(quarter: int) -> float:
        return (datetime.fromtimestamp(quarter * _QUARTER, zone).utcoffset() or timedelta()).total_seconds()

    changes = [_YEARS[0]]
    for first, last in pairwise(_YEARS):
        if (new := offset(last)) != offset(first):
            changes.append(first + bisect_left(range(first, last), True, key=lambda at: offset(at) == new))
    return np.array(changes), np.array([*map(offset, changes)])


def _looked_up(position: Any, starts: Array, values: Array) -> Any:
    """The value of the last of `starts` that `position` has reached."""
    return np.where((position >= starts) & (position < np.append(starts[1:], np.inf)), values, 0).sum()
