"""Turn a table's rows into samples, so that a file takes the same path as live data."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.roles import Roles
from edgets_runtime.core.signals import Sensor
from edgets_runtime.core.units import SAME
from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.batch import SampleBatch, Stated
from edgets_runtime.streams.cleaning import Cleaning
from edgets_runtime.streams.table_rows import with_derived
from edgets_runtime.tables.reader import read_table
from edgets_runtime.tables.step import sampling_step, stream_rows
from edgets_runtime.tables.table import Data, Table
from edgets_runtime.tasks.regress.production_batch import END_MARKER

log = logging.getLogger(__name__)

T = TypeVar("T")


def batches(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while batch := list(islice(iterator, size)):
        yield batch


def tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def check_fit(table: Table, engine: str, channels: Sequence[str], step_seconds: float | None) -> None:
    """Refuse a table that lacks one of the engine's channels, and warn of another sampling step."""
    present = {*table.channels, *(name for name in table.roles.categorical if name in table.text)}
    if absent := [name for name in channels if name not in present]:
        raise DataError(
            f"{engine} needs channels that the data lacks: {', '.join(absent)}. "
            f"The data has: {', '.join(table.channels)}."
        )
    if absent := [name for name in (*table.roles.static, *table.roles.categorical) if name not in present]:
        log.warning("%s was trained with columns that the data lacks: %s.", engine, ", ".join(absent))
    step = sampling_step(table)
    if step and step_seconds and not 2 / 3 < step / 1e6 / step_seconds < 1.5:
        log.warning(
            "The data has a row every %g s, but %s was trained on one every %g s.",
            step / 1e6,
            engine,
            step_seconds,
        )


def check_units(table: Table, sensors: Iterable[Sensor]) -> None:
    """Refuse a table in a unit that cannot be converted to the engine's, and note each that will be."""
    for sensor in sensors:
        try:
            change = sensor.conversion_from(unit := table.units.get(sensor.name))
        except DataError as error:
            raise DataError(
                f'{error} If those are the same unit, add --unit "{sensor.name}={sensor.unit}".'
            ) from None
        if change != SAME:
            log.warning("%s is in %s, and is converted to %s as in training.", sensor.name, unit, sensor.unit)


def read_for(engine: Engine, data: Data, roles: Roles) -> Table:
    """Read data whole, as the engine sees it: cleaned, in its units, and with its derived channels added."""
    manifest = engine.manifest
    table = read_table(data, roles, remembered=manifest.roles, sensors=manifest.inputs)
    if not engine.builtin:
        check_fit(table, engine.name, manifest.needed, manifest.step_seconds)
    check_units(table, manifest.inputs)
    cleaning = Cleaning(manifest, lambda name: "number")
    batch = SampleBatch.of([], np.zeros(len(table), np.int64), table.channels, table.values)
    dropped: dict[str, set[int]] = {}
    values = cleaning.clean(replace(batch, stated=_stated(table)), {}, dropped).values
    units = {**table.units, **{each.name: each.unit for each in manifest.inputs if each.unit}}
    notes = (*table.notes, *dropped_notes({name: len(rows) for name, rows in dropped.items()}))
    return with_derived(replace(table, values=values, units=units, notes=notes), manifest)


def dropped_notes(dropped: Mapping[str, int]) -> list[str]:
    return [
        f"Readings of {name!r} that are codes or outside the valid range, read as missing: {count:,}."
        for name, count in dropped.items()
    ]


def _stated(table: Table) -> Stated:
    return Stated(tuple(table.units.items()), table.roles.valid_range)


class Feeder:
    """Makes samples of a table's rows.

    Rows with no time are `step_seconds` apart within their stream, counted from 1970.

    The last row of each stream carries the marker that ends a batch, which other tasks pass over.
    """

    def __init__(self, stream: str, step_seconds: float | None) -> None:
        self._stream = stream
        self.step = round((step_seconds or 1) * 1e6)
        self._rows: Counter[str] = Counter()

    def batch(self, table: Table) -> SampleBatch:
        streams = [self._stream] * len(table) if table.streams is None else table.streams.tolist()
        times = self._even_times(streams) if table.times is None else table.times.astype(np.int64)
        last = [
            rows[-1]
            for name, rows in stream_rows(table).items()
            if name not in table.continuing and len(rows)
        ]
        text = [*table.text.values(), np.full(len(table), True, object)] if last else [*table.text.values()]
        names = (*table.channels, *table.text, END_MARKER)[: len(table.channels) + len(text)]
        values = (
            np.column_stack([table.values, np.full((len(table), len(text)), np.nan)])
            if text
            else table.values
        )
        batch = SampleBatch.of(streams, times, names, values)
        batch.stated = _stated(table)
        batch.text = dict(enumerate(text, start=len(table.channels)))
        if last:
            batch.sent = np.ones(values.shape, bool)
            batch.sent[:, -1] = np.isin(batch.places, last)
        return batch

    def samples(self, table: Table) -> Iterator[dict[str, Any]]:
        """The same, as a client would send them."""
        units = {"units": dict(table.units)} if table.units else {}
        for part in self.batch(table).parts():
            for each in part:
                yield {"stream": each.stream, "time": to_datetime(each.time), "values": each.values, **units}

    def _even_times(self, streams: list[str]) -> NDArray[np.int64]:
        numbers = []
        for stream in streams:
            numbers.append(self._rows[stream])
            self._rows[stream] += 1
        return np.array(numbers, np.int64) * self.step
