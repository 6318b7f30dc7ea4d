"""From a table to evenly spaced rows in which readings may be missing, with any labelled changes."""

from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets.training.modes import with_modes
from edgets.training.series import Series, describe_table, find_targets
from edgets_runtime.core.categories import UNSEEN
from edgets_runtime.core.labels import is_fault
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.table_rows import grid_series
from edgets_runtime.tables.step import SECOND, stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.changepoint.observing import Details, Observer, unobserved


@dataclass(frozen=True)
class ObservedSeries(Series):
    """A stretch of training rows, with their times, their known changes and which values were really read.

    Attributes:
        observed: [rows, channels], false where the value is only the last reading.
        seconds: [rows], since 1970.
        labelled: [rows], true where the label column says that a change began.
    """

    observed: NDArray[np.bool_]
    seconds: NDArray[np.float64]
    labelled: NDArray[np.bool_]


def describe(table: Table, max_gap: int) -> tuple[Table, Manifest, Details]:
    """Each categorical column becomes a channel of codes, after the numeric ones."""
    manifest = describe_table(table, "changepoint", max_gap)
    targets = find_targets(manifest)
    medians = [float(np.nanmedian(table.values[:, table.channels.index(name)])) for name in manifest.names]
    coded, factors, modes = with_modes(table)
    # This task has a doubt of its own for an unseen category, which must not count as drift too.
    channels = (*manifest.channels, *(msgspec.structs.replace(each, low=UNSEEN) for each in modes))
    details = Details(targets=targets, factors=factors, fill=(*medians, *[UNSEEN] * len(factors)))
    return coded, msgspec.structs.replace(manifest, channels=channels), details


def to_series(table: Table, manifest: Manifest, details: Details, validation: float) -> ObservedSeries:
    """The rows that the runtime would make of this table. The last part of each stream is held out."""
    count = len(manifest.channels)
    values = table.values[:, [table.channels.index(name) for name in manifest.names]]
    runs, held_out, labelled = [], [], []
    for rows in stream_rows(table).values():
        times = np.arange(len(rows)) * SECOND
        if table.times is not None and manifest.step_seconds:
            times = table.times[rows].astype(np.int64)
        observer = Observer(manifest, details)
        runs.append(grid_series(manifest, times, values[rows], observer.usable, observer.entries, unobserved))
        seconds = runs[-1].values[:, -1]
        held_out.append(np.arange(len(seconds)) >= len(seconds) - round(len(seconds) * validation))
        changes = times[_changes(table.labels[rows])] if table.labels is not None else times[:0]
        labelled.append(np.isin(np.arange(len(seconds)), np.searchsorted(seconds, changes / SECOND)))

    joined = np.concatenate([np.empty((0, 2 * count + 1)), *(run.values for run in runs if len(run.age))])
    return ObservedSeries(
        values=(joined[:, :count] - [channel.offset for channel in manifest.channels]).astype(np.float32),
        age=np.concatenate([np.arange(0), *(run.age for run in runs)]),
        held_out=np.concatenate(held_out),
        observed=joined[:, count:-1] > 0,
        seconds=joined[:, -1],
        labelled=np.concatenate(labelled),
    )


def _changes(labels: NDArray[np.object_]) -> NDArray[np.bool_]:
    """Mark the rows at which labels say that a change began.

    A lone labelled row is one change. A stretch of them has one at its start, and one after its end.
    """
    states = np.where(is_fault(labels), labels, "")
    differs = np.append(False, states[1:] != states[:-1])
    return np.asarray(differs & ~(np.roll(differs, 1) & (states == "")))
