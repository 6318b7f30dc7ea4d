"""Put a table onto the sampling grid, with the same code that the runtime uses."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgets.training.channels import describe_channel
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.progress import tracked
from edgets_runtime.engines.manifest import Channel, Manifest
from edgets_runtime.streams.rows import Rows
from edgets_runtime.streams.table_rows import grid_series
from edgets_runtime.tables import names
from edgets_runtime.tables.step import row_times, sampling_step, stream_rows
from edgets_runtime.tables.table import Table

log = logging.getLogger(__name__)

_LARGEST = 1e30


@dataclass(frozen=True)
class Series:
    """Evenly spaced rows, one stream after another.

    Attributes:
        values: [rows, channels], in raw units less each channel's offset.
        age: [rows], how many rows before each one belong to its unbroken run.
        held_out: [rows], true in the last part of each stream, which is kept for validation.
    """

    values: NDArray[np.float32]
    age: NDArray[np.int64]
    held_out: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.values)


def describe_table(table: Table, task: str, max_gap: int) -> Manifest:
    """The part of a manifest that the data alone fixes. The window is still to be set."""
    step = sampling_step(table)
    return Manifest(
        task=task,
        channels=_describe_channels(table, step, max_gap),
        window=1,
        step_seconds=step / 1e6 if step else None,
        max_gap=max_gap,
        roles=table.roles,
    )


def find_targets(manifest: Manifest) -> tuple[str, ...]:
    """The channel that `--target` names, or else all of them."""
    target = manifest.roles.target
    targets = tuple(name for name in manifest.names if not target or names.key(name) == names.key(target))
    if not targets:
        raise DataError(f"--target {target!r} holds no numbers. Name one of: {names.listed(manifest.names)}.")
    return targets


def _describe_channels(table: Table, step: int | None, max_gap: int) -> tuple[Channel, ...]:
    steps = row_times(table, step) / (step or 1e6)
    streams = list(stream_rows(table).values())
    channels = []
    for name, column in zip(tracked(table.channels, "Describing the channels"), table.values.T, strict=True):
        read = [rows[np.isfinite(column[rows])] for rows in streams]
        values = column[np.concatenate(read)]
        if not len(values):
            log.warning("%s has no readings, and is left out.", name)
            continue
        if np.abs(values).max() > _LARGEST:
            raise DataError(
                f"{name} holds {values[np.abs(values).argmax()]:g}, which is no reading. "
                "If it marks a bad value, name it with --missing."
            )
        intervals = np.concatenate([np.diff(steps[rows]) for rows in read])
        channels.append(describe_channel(name, table.units.get(name), values, intervals, max_gap))
    if not channels:
        raise DataError("No column holds numbers. Training needs at least one channel with readings.")
    return tuple(channels)


def to_series(
    table: Table,
    manifest: Manifest,
    excluded: NDArray[np.bool_],
    validation: float,
    usable: Callable[[Rows], NDArray[np.bool_] | None] = Rows.complete,
) -> Series:
    """Rows that are `excluded` break a run, as a long gap does, and one that is not `usable`.

    A usable row has NaN for a channel that is lost.
    """
    times = row_times(table, manifest.step if manifest.step_seconds else None)
    columns = np.array([table.channels.index(name) for name in manifest.names], np.intp)
    offsets = np.array([channel.offset for channel in manifest.channels])

    def entries(rows: Rows) -> NDArray[np.float32]:
        return np.asarray(rows.known() - offsets, np.float32)

    series, held_out = [], []
    for rows in stream_rows(table).values():
        pieces = np.split(rows, np.flatnonzero(np.diff(excluded[rows])) + 1)
        kept = [piece for piece in pieces if len(piece) and not excluded[piece[0]]]
        found = [
            grid_series(manifest, times[piece], table.values[np.ix_(piece, columns)], usable, entries)
            for piece in kept
        ]
        count = sum(len(each.age) for each in found)
        series += found
        held_out.append(np.arange(count) >= count - round(count * validation))
    return Series(
        values=np.concatenate(
            [np.empty((0, len(offsets))), *(each.values for each in series)], dtype=np.float32
        ),
        age=np.concatenate([np.arange(0), *(each.age for each in series)]),
        held_out=np.concatenate(held_out),
    )


def grid_seconds(table: Table, manifest: Manifest) -> NDArray[np.float64]:
    """The time of each row of `to_series` when nothing is excluded, in seconds since 1970."""
    times = row_times(table, manifest.step if manifest.step_seconds else None)
    values = table.values[:, [table.channels.index(name) for name in manifest.names]]
    found = [
        grid_series(
            manifest,
            times[rows],
            values[rows],
            entries=lambda rows: rows.times[:, None] / 1e6,
            fill=lambda before, after, share: before + share[:, None] * (after - before),
        )
        for rows in stream_rows(table).values()
    ]
    return np.concatenate([each.values[:, 0] for each in found])
