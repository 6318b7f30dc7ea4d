"""What a state directory knows of one detector: its rules, readings, alarms and acceptances."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.actions import last_label
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Array, Flags, Floats, Integers, Objects
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.labels import is_fault
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.manifest import Channel, Manifest
from edgets_runtime.store.checkpoint import OWN
from edgets_runtime.store.copy import opened_copy, read_store, store_in
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import LATEST, HistoryReader, Stretch
from edgets_runtime.store.recovery import kept_engine
from edgets_runtime.tables import names
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.detect.acceptance import Acceptance, stored_acceptances
from edgets_runtime.tasks.detect.anomalies import KIND


@dataclass(frozen=True, kw_only=True)
class Readings:
    """One stream's rows, oldest first.

    Attributes:
        values, expected: [rows, channels], for the channels that are numbers. NaN for none.
        modes: [rows, modes], as text.
        on_box: The row is from the box's history, and not from a file.
        scored, alarm: The box gave it a score, and was in alarm.
        labelled: A file's label column marks a fault.
    """

    name: str
    times: Integers
    values: Floats
    expected: Array
    modes: Objects
    on_box: Flags
    scored: Flags
    alarm: Flags
    labelled: Flags
    events: Sequence[Event] = field(default=())
    acceptances: Sequence[Acceptance] = field(default=())

    def with_rows(self, other: "Readings") -> "Readings":
        """Add another's rows. Its own row is kept where both have one."""
        _, kept = np.unique(np.append(self.times, other.times), return_index=True)
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        joined: dict[str, Any] = {
            name: np.concatenate([each, getattr(other, name)])[kept] for name, each in arrays.items()
        }
        return replace(self, **joined)


class Box(NamedTuple):
    rules: dict[str, object]
    streams: list[Readings]


def numeric_channels(manifest: Manifest) -> tuple[str, ...]:
    return tuple(name for name in manifest.names if name not in manifest.roles.categorical)


def mode_channels(manifest: Manifest) -> tuple[str, ...]:
    return tuple(name for name in manifest.names if name in manifest.roles.categorical)


def read_box(directory: Path, engine: Engine, start: int) -> Box:
    """Read a detector's rules and streams from a state directory.

    The server may be running. `start` is the earliest time, in microseconds.
    """
    store = read_store(directory)
    same = [name for name, each in store.setup.items() if each["hash"] == engine.sha256]
    served = engine.name if engine.name in same or not same else same[0]
    if served not in store.setup:
        raise DataError(
            f"{engine.name} is not served from {directory}. "
            f"Its engines are: {', '.join(store.setup) or 'none yet'}."
        )
    acceptances, streams = stored_acceptances(store.parts.get(served, {}).values()), []
    alarms = [each for each in store.events if each.kind == KIND or last_label(each.actions)]
    with closing(HistoryReader.open(directory)) as history:
        for name, columns in history.streams().items():
            if Column("result", "alarm", served) not in columns:
                continue
            if stretches := list(history.rows(name, start, LATEST)):
                streams.append(
                    replace(
                        _from_history(name, stretches, engine.manifest, served),
                        events=[each for each in alarms if each.stream == name],
                        acceptances=[each for each in acceptances if each.stream == name],
                    )
                )
    if not streams:
        raise DataError(f"{directory} has no rows of {served} to train on. See `edgets history`.")
    return Box(store.setup[served]["rules"], streams)


def labelled_detector(directory: Path) -> Engine:
    """The detector in service whose streams have labelled alarms, from the store's own copy of it."""
    with opened_copy(directory) as database:
        store = store_in(database)
        labelled = {each.stream for each in store.events if last_label(each.actions)}
        detectors = {
            name: each
            for name, each in store.setup.items()
            if store.parts[name][OWN]["layout"][0] == "detect"
        }
        if len(detectors) > 1:
            detectors = {
                name: each
                for name, each in detectors.items()
                if any(fnmatchcase(stream, own) for stream in labelled for own in each["streams"] or ["*"])
            }
        if len(detectors) == 1:
            [(name, setup)] = detectors.items()
            if engine := kept_engine(database, setup["hash"]):
                engine.name = name
                return engine
    raise ConfigError(
        f"{directory} does not settle which detector to learn from. Name its engine file with --from. "
        f"The engines there are: {names.listed(store.setup) or 'none yet'}."
    )


def with_pace_of(old: Manifest, new: Manifest) -> tuple[Channel, ...]:
    """The new channels, read as often as the old. A history repeats slow readings, so it cannot show that."""
    before = dict(zip(old.names, old.channels, strict=True))
    return tuple(
        msgspec.structs.replace(each, hold=before[each.name].hold, sparse=before[each.name].sparse)
        for each in new.channels
    )


def with_table(streams: Sequence[Readings], table: Table, manifest: Manifest) -> list[Readings]:
    """Add a file's rows. Rows that name no stream are those of the box's stream, if it has only one."""
    if table.times is None:
        raise DataError("--data has no times, so it cannot be placed beside the history. See --time-column.")
    found = {names.key(each.name): each for each in streams}
    values = table.values[:, [table.channels.index(name) for name in numeric_channels(manifest)]]
    modes = _side_by_side([table.text[name] for name in mode_channels(manifest)], len(table))
    labelled = np.zeros(len(table), bool) if table.labels is None else is_fault(table.labels)
    for given, rows in stream_rows(table).items():
        name, none = given or (streams[0].name if len(streams) == 1 else "--data"), np.zeros(len(rows), bool)
        more = Readings(
            name=name,
            times=table.times[rows].astype(np.int64),
            values=values[rows],
            expected=np.full(values[rows].shape, np.nan, np.float32),
            modes=modes[rows],
            on_box=none,
            scored=none,
            alarm=none,
            labelled=labelled[rows],
        )
        found[names.key(name)] = found.get(names.key(name), more).with_rows(more)
    return list(found.values())


def as_table(rows: Mapping[str, tuple[Integers, Floats, Objects]], manifest: Manifest) -> Table:
    """From each stream's times, values and modes."""
    times, values, modes = (np.concatenate(each) for each in zip(*rows.values(), strict=True))
    return Table(
        channels=numeric_channels(manifest),
        values=values,
        times=times.astype("datetime64[us]"),
        streams=np.array(list(rows), object).repeat([len(each[0]) for each in rows.values()]),
        text=dict(zip(mode_channels(manifest), modes.T, strict=True)),
        units={channel.name: channel.unit for channel in manifest.channels if channel.unit},
        roles=Roles(categorical=mode_channels(manifest)),
    )


def _from_history(name: str, stretches: Sequence[Stretch], manifest: Manifest, served: str) -> Readings:
    def column(key: Column, absent: object = np.nan) -> Array:
        return np.concatenate([each.columns.get(key, np.full(len(each.times), absent)) for each in stretches])

    times, channels = np.concatenate([each.times for each in stretches]), numeric_channels(manifest)
    modes = [column(Column("reading", mode), None) for mode in mode_channels(manifest)]
    return Readings(
        name=name,
        times=times,
        values=np.column_stack([column(Column("reading", each)) for each in channels]).astype(np.float64),
        expected=np.column_stack([column(Column("expected", each, served)) for each in channels]),
        modes=_side_by_side([np.where(each.astype(bool), each, "") for each in modes], len(times)),
        on_box=np.ones(len(times), bool),
        scored=np.isfinite(column(Column("result", "score", served))),
        alarm=column(Column("result", "alarm", served)) > 0,
        labelled=np.zeros(len(times), bool),
    )


def _side_by_side(columns: Sequence[Objects], rows: int) -> Objects:
    return np.column_stack([np.empty((rows, 0), object), *columns])
