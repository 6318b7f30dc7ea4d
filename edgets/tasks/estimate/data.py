"""From a table to the process's rows on the grid, and the lab values that belong to them."""

import logging
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from edgets.training.request import Request
from edgets.training.series import describe_table
from edgets_runtime.core.arrays import Flags, Floats, Indices, Integers, any_in_row
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.running import RunningRules
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.table_rows import grid_series
from edgets_runtime.tables import names
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.estimate.ledger import HELD_STEPS

log = logging.getLogger(__name__)

_LEAST_EVIDENCE = 20  # rows with no new lab value, to tell another lab result from a reading


@dataclass(frozen=True)
class Labs:
    """Lab values, by stream and then in the order of drawing.

    Attributes:
        drawn: In microseconds since 1970.
        streams: The number of each one's stream.
        rows: The row of `History.values` that is nearest to each.
    """

    values: Floats
    drawn: Integers
    streams: Indices
    rows: Indices

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: Flags | Indices) -> "Labs":
        return Labs(self.values[which], self.drawn[which], self.streams[which], self.rows[which])


@dataclass(frozen=True)
class History:
    """What a soft sensor learns from.

    Attributes:
        values: [rows, channels], one stream after another, less each channel's offset.
        age: [rows], how many rows before each belong to its unbroken run.
        running: [rows].
        labs: Those that were drawn while the process ran.
    """

    manifest: Manifest
    values: NDArray[np.float32]
    age: Integers
    running: Flags
    labs: Labs

    def look_back(self, labs: Labs, length: int) -> Indices:
        """[labs, length], the rows up to each, oldest first. A run's first row stands for those before it."""
        back = np.minimum(np.arange(length)[::-1], self.age[labs.rows, None])
        return np.asarray(labs.rows[:, None] - back)

    def windows(self, labs: Labs, length: int) -> Tensor:
        return torch.from_numpy(self.values[self.look_back(labs, length)])

    def interval(self) -> float:
        """The seconds of running time within which nine in ten samples followed the one before."""
        steps = np.diff(self.running.cumsum()[self.labs.rows])[np.diff(self.labs.streams) == 0]
        return float(np.quantile(steps, 0.9) if len(steps) else 1) * self.manifest.step / 1e6


def read_history(table: Table, request: Request, max_gap: int, keep_labs: bool) -> History:
    target = _target(table, request)
    assert table.times is not None
    column, times = table.values[:, table.channels.index(target)], table.times.astype(np.int64)
    others = [] if keep_labs else _other_labs(table, target)
    if made := {target, *others} & {each for own in request.signals.sources.values() for each in own}:
        raise ConfigError(f"No channel can be made from {min(made)}: its values come too late.")
    process = _without(table, [target, *others])
    has_readings = any_in_row(np.isfinite(process.values))
    process = _rows(process, has_readings)

    manifest = describe_table(process, "estimate", max_gap)
    if manifest.step_seconds is None:
        raise DataError("The readings have no regular times, so no lab value can be matched with them.")
    sensor = next(each for each in request.signals.sensors if each.name == target)
    manifest = msgspec.structs.replace(manifest, lab=sensor)
    rules = RunningRules(request.running, manifest.names)
    readings = table.values[:, [table.channels.index(name) for name in manifest.names]]

    parts, labs, first = [], [], 0
    for number, rows in enumerate(stream_rows(table).values()):
        read = rows[has_readings[rows]]
        grid = grid_series(
            manifest, times[read], readings[read], entries=lambda rows: np.c_[rows.values, rows.times]
        )
        if not len(grid.age):
            continue
        new = rows[_are_new(times[rows], column[rows], has_readings[rows], manifest.step)]
        nearest = _nearest(grid.values[:, -1], times[new])
        near = np.abs(grid.values[nearest, -1] - times[new]) < manifest.step
        labs.append((column[new[near]], times[new[near]], np.full(near.sum(), number), first + nearest[near]))
        parts.append(grid)
        first += len(grid.age)
    if not parts:
        raise DataError("No row has all channels. Leave out those that are often missing with --ignore.")
    values, age = (np.concatenate(each) for each in zip(*parts, strict=True))
    found, running = Labs(*map(np.concatenate, zip(*labs, strict=True))), rules.hold(values[:, :-1])
    _warn_of_interpolation(found, target)
    values = (values[:, :-1] - [channel.offset for channel in manifest.channels]).astype(np.float32)
    return History(manifest, values, age, running, found[running[found.rows]])


def _target(table: Table, request: Request) -> str:
    if not (wanted := table.roles.target):
        raise ConfigError("--task estimate needs --target: the column of lab values.")
    if table.times is None:
        raise DataError(
            "--task estimate needs the data's times, to know when each lab value came. See --time-column."
        )
    if table.roles.categorical or table.roles.static:
        raise ConfigError("--categorical and --static go with batches, not with --task estimate.")
    target = next((name for name in table.channels if names.key(name) == names.key(wanted)), None)
    if target is None or not np.isfinite(table.values[:, table.channels.index(target)]).any():
        raise DataError(f"--target {wanted!r} holds no numbers. Name one of: {names.listed(table.channels)}.")
    return target


def _other_labs(table: Table, target: str) -> list[str]:
    """The channels that change when the target does, and hardly ever else. They come from the same sample."""
    changed = np.zeros(table.values.shape, bool)
    for rows in stream_rows(table).values():
        for number, column in enumerate(table.values[rows].T):
            read = np.flatnonzero(np.isfinite(column))
            changed[rows[read], number] = np.diff(column[read], prepend=np.nan) != 0
    at = table.channels.index(target)
    new = changed[:, at]
    if (~new).sum() < _LEAST_EVIDENCE:
        return []
    follows = (changed[new].mean(axis=0) > 0.5) & (changed[new].sum(axis=0) > 0.95 * changed.sum(axis=0))
    follows &= changed[~new].mean(axis=0) < 0.1
    found = [name for name, lab in zip(table.channels, follows, strict=True) if lab and name != target]
    if found:
        log.warning(
            "Left out, as lab values that come as late as %s does: %s. They change only when it does. "
            "If they are known at once, add --set keep_labs=true.",
            *(target, names.listed(found)),
        )
    return found


def _without(table: Table, channels: list[str]) -> Table:
    kept = [number for number, name in enumerate(table.channels) if name not in channels]
    if not kept:
        raise DataError("The data has lab values, but no readings of the process to estimate them from.")
    return replace(table, channels=tuple(table.channels[each] for each in kept), values=table.values[:, kept])


def _rows(table: Table, kept: Flags) -> Table:
    assert table.times is not None
    streams = None if table.streams is None else table.streams[kept]
    return replace(
        table, values=table.values[kept], times=table.times[kept], streams=streams, labels=None, text={}
    )


def _are_new(times: Integers, values: Floats, in_row: Flags, step: int) -> Flags:
    """As a ledger has it: not a value that a row only holds, nor one that is corrected at the same time."""
    read = np.flatnonzero(np.isfinite(values))
    pauses = np.diff(times[read])
    held = (np.diff(values[read]) == 0) & ((pauses == 0) | (in_row[read[1:]] & (pauses <= HELD_STEPS * step)))
    read = np.delete(read, np.flatnonzero(held) + 1)
    new = np.zeros(len(values), bool)
    new[np.delete(read, np.flatnonzero(np.diff(times[read]) == 0))] = True
    return new


def _nearest(rows: Floats, times: Integers) -> Indices:
    """Of rows with one time, the first: the others fill in skipped steps."""
    after = rows.searchsorted(times).clip(max=len(rows) - 1)
    before = rows.searchsorted(rows[(after - 1).clip(0)])
    return np.where(np.abs(rows[before] - times) <= np.abs(rows[after] - times), before, after)


def _warn_of_interpolation(labs: Labs, target: str) -> None:
    slopes = np.diff(labs.values)
    straight = np.abs(np.diff(slopes)) < 0.02 * np.abs(slopes[1:])
    if len(straight) and straight.mean() > 0.5:
        log.warning(
            "%s looks interpolated, so its rows hold a part of lab values that had not been drawn yet, and "
            "every figure will flatter the model. Export the recorded values instead.",
            target,
        )
