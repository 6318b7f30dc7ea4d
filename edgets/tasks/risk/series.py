"""Put each point's readings onto the network's grid, screened by the same code that the runtime uses."""

import logging
from itertools import zip_longest

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edgets.training.series import Series
from edgets_runtime.core.labels import is_fault
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.risk.axes import Axes
from edgets_runtime.tasks.risk.columns import find_columns, measured_channels, wanted_in
from edgets_runtime.tasks.risk.point import DAY
from edgets_runtime.tasks.risk.screen import Reading, Screen, screen_all
from edgets_runtime.tasks.risk.trace import Trace

log = logging.getLogger(__name__)


def choose_channels(table: Table, manifest: Manifest) -> tuple[Manifest, tuple[str, ...]]:
    """The manifest without coordinates that only place the points, and the displacement or the position."""
    wanted = wanted_in(table.roles)
    measured = measured_channels(manifest.names, wanted)
    east, north, height = find_columns(manifest.names, wanted).position
    unused = {east, north, height} - set(measured) if east and north else set()
    manifest = replace(
        manifest, channels=tuple(each for each in manifest.channels if each.name not in unused)
    )
    weather = ", ".join(name for name in manifest.names if name not in measured)
    log.info("Watching %s%s.", ", ".join(measured), f", with {weather} as weather" if weather else "")
    return manifest, measured


def to_screened_series(
    table: Table, manifest: Manifest, measured: list[int], validation: float
) -> tuple[Series, NDArray[np.bool_]]:
    """The series, with each point's displacement starting at zero, and the rows labelled as failing."""
    values = table.values[:, [table.channels.index(name) for name in manifest.names]]
    failing = np.zeros(len(table), bool) if table.labels is None else is_fault(table.labels)
    offsets = np.array([channel.offset for channel in manifest.channels])
    offsets[measured] = 0

    streams, sources = list(stream_rows(table).values()), []
    for rows in streams:
        times = (
            np.arange(len(rows)) * manifest.step
            if table.times is None
            else table.times[rows].astype(np.int64)
        )
        read = np.isfinite(values[rows][:, measured]).all(axis=1)
        days, firsts = np.unique(times[read] / DAY, return_index=True)
        sources.append(dict(zip(days.tolist(), np.flatnonzero(read)[firsts].tolist(), strict=True)))
    series = [
        [Reading(day, tuple(values[rows[index], measured].tolist())) for day, index in source.items()]
        for rows, source in zip(streams, sources, strict=True)
    ]

    grids, held_out, marks = [np.empty((0, len(offsets)))], [], []
    ages: list[int] = []
    for rows, source, accepted in zip(streams, sources, _screened(series), strict=True):
        readings, trace, before = _filled(values[rows], manifest), Trace(manifest), len(ages)
        for time, position in accepted:
            row = readings[source[time]]
            row[measured] = position
            new = trace.add(time, row)
            grids.append(new)
            ages += range(trace.age - len(new), trace.age)
            marks += [failing[rows[source[time]]]] * len(new)
        count = len(ages) - before
        held_out.append(np.arange(count) >= count - round(count * validation))

    grid = (np.concatenate(grids) - offsets).astype(np.float32)
    return Series(grid, np.array(ages, np.int64), np.concatenate(held_out)), np.array(marks, bool)


def _screened(series: list[list[Reading]]) -> list[list[Reading]]:
    """Each point's readings that pass the screen, with their steps taken off."""
    axes = Axes()
    screens = [Screen(axes) for _ in series]
    accepted: list[list[Reading]] = [[] for _ in series]
    for wave in zip_longest(*series):
        points = [point for point, reading in enumerate(wave) if reading]
        jumped = screen_all([screens[point] for point in points], *zip(*filter(None, wave), strict=True))
        for place, point in enumerate(points):
            accepted[point] += jumped[place].accepted if place in jumped else [screens[point].newest]
    return accepted


def _filled(values: NDArray[np.float64], manifest: Manifest) -> NDArray[np.float64]:
    """Fill the holes in a point's rows.

    Weather keeps its last reading, and has its first before that. A point with none gets a constant.
    """
    read = np.isfinite(values)
    latest = np.maximum.accumulate(
        np.where(read, np.arange(len(values))[:, None], read.argmax(axis=0)), axis=0
    )
    filled = np.take_along_axis(values, latest, axis=0)
    return np.where(np.isfinite(filled), filled, [(each.low + each.high) / 2 for each in manifest.channels])
