"""`edgets replay`: send a file to a running server."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import msgspec

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.files import StrPath
from edgets_runtime.core.roles import Roles, merged_roles
from edgets_runtime.core.signals import Sensor
from edgets_runtime.engines.builtin import NoNetwork
from edgets_runtime.offline.client import Client
from edgets_runtime.offline.feeding import Feeder, batches, check_fit
from edgets_runtime.offline.slopes import for_builtin
from edgets_runtime.tables.reader import iter_table
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.risk.columns import Wanted

log = logging.getLogger(__name__)

_VALUES_A_REQUEST = 5000


def replay(
    client: Client,
    data: Sequence[StrPath],
    roles: Roles,
    *,
    stream: str,
    speed: float | None,
    on_event: Callable[[Event], object],
) -> Counter[str]:
    """Return how many rows got each status.

    Args:
        stream: The name for rows that have none.
        speed: Times real time. None sends as fast as the server takes them.
        on_event: Gets each event of these streams, and of their zones, as it starts and ends.
    """
    engines = client.engines()
    sensors = [sensor for engine in engines for sensor in _sensors(engine)]
    channels = list(dict.fromkeys(sensor.name for sensor in sensors))
    remembered = merged_roles([msgspec.convert(engine["roles"], Roles) for engine in engines], channels)
    cursor = client.events(0)[1]
    statuses: Counter[str] = Counter()
    streams: set[str] = set()
    slopes = {engine["name"] for engine in engines if engine["task"] == "risk"}

    samples = _samples(iter_table(data, roles, remembered=remembered, sensors=sensors), engines, stream)
    size = max(1, _VALUES_A_REQUEST // len(channels))
    for batch in batches(samples, size) if speed is None else _paced(samples, speed):
        streams.update(sample["stream"] for sample in batch)
        for reply in client.push(batch):
            statuses[reply["status"]] += 1
            if reply["status"] == "rejected" and statuses["rejected"] == 1:
                log.warning("The server rejected a row: %s", reply["error"])
        events, cursor = client.events(cursor)
        if any(event.stream not in streams and event.engine in slopes for event in events):
            streams.update(_zones_of(client, streams))
        for event in events:
            if event.stream in streams:
                on_event(event)
    return statuses


class _Points(msgspec.Struct):
    stream: list[str]


class _Zone(msgspec.Struct):
    stream: str
    members: list[int]


class _Wall(msgspec.Struct):
    points: _Points
    zones: list[_Zone]


def _zones_of(client: Client, streams: set[str]) -> list[str]:
    wall = client.get("/v1/slopes", _Wall)
    names = wall.points.stream
    return [zone.stream for zone in wall.zones if any(names[member] in streams for member in zone.members)]


def _sensors(engine: dict[str, Any]) -> list[Sensor]:
    """What a file must have for this engine. A server of an earlier release names only its channels."""
    return msgspec.convert(
        engine.get("inputs") or [{"name": name} for name in engine["channels"]], list[Sensor]
    )


def _needed(engine: dict[str, Any], table: Table) -> list[str]:
    """The channels that the table must have. A soft sensor takes readings and lab values apart too."""
    names = [sensor.name for sensor in _sensors(engine)]
    if engine["task"] != "estimate":
        return names
    return [] if set(names) & set(table.channels) == {names[-1]} else names[:-1]


def _samples(tables: Iterable[Table], engines: list[dict[str, Any]], stream: str) -> Iterator[dict[str, Any]]:
    feeder = None
    for table in tables:
        for note in table.notes:
            log.warning("%s", note)
        engine = min(engines, key=lambda each: _lacking(each, table))
        builtin = engine["backend"] == NoNetwork.name and engine["task"] == "risk"
        if feeder is None:
            if not builtin and (needed := _needed(engine, table)):
                check_fit(table, engine["name"], needed, engine["step_seconds"])
            feeder = Feeder(stream, engine["step_seconds"])
        if builtin and (table.roles.target or table.roles.position):  # else the server finds them
            table = for_builtin(table, Wanted())
        yield from feeder.samples(table)
    if feeder is None:
        raise DataError("The data has no rows.")


def _lacking(engine: dict[str, Any], table: Table) -> float:
    """How many of the engine's channels the table lacks. A built-in one comes after one that lacks none."""
    if engine["backend"] == NoNetwork.name:
        return 0.5
    return len(set(_needed(engine, table)) - set(table.channels))


def _paced(samples: Iterable[dict[str, Any]], speed: float) -> Iterator[list[dict[str, Any]]]:
    first, started = None, time.monotonic()
    for sample in samples:
        first = first or sample["time"]
        time.sleep(max(0, started + (sample["time"] - first).total_seconds() / speed - time.monotonic()))
        yield [sample]
