"""A call to the monitor, as the journal keeps it. The keys here are part of the state directory's format."""

from collections.abc import Iterator, Sequence
from itertools import groupby, zip_longest
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.alarms.actions import Action
from edgets_runtime.core.arrays import objects
from edgets_runtime.monitor import Monitor
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.sample import Sample
from edgets_runtime.store.database import seal

# For each kind of call that is repeated after a restart, the keys of its arguments.
_ARGUMENTS = {
    "push": ("batches",),
    "tick": (),
    "acknowledge": ("event",),
    "shelve": ("stream", "seconds", "action"),
}


class Call(NamedTuple):
    """One entry of the journal. `now` is the monitor's clock at the time."""

    kind: str
    now: float
    arguments: dict[str, Any]

    def repeat(self, monitor: Monitor) -> None:
        arguments = self.arguments
        if self.kind == "push":
            for batch in arguments["batches"]:
                Monitor.score(monitor, batch)
        elif self.kind == "tick":
            Monitor.tick(monitor)
        elif self.kind == "acknowledge":
            monitor.acknowledge(arguments["event"])
        else:
            action = msgspec.convert(arguments["action"], Action | None)
            monitor.apply_shelving(arguments["stream"], arguments["seconds"], action)


def call_of(kind: str, now: float, arguments: Sequence[Any]) -> Call | None:
    """From what `Monitor._done` is told. None if the journal cannot repeat it."""
    if kind == "push":
        return Call(kind, now, {"batches": arguments[0].samples})
    return (
        Call(kind, now, dict(zip(_ARGUMENTS[kind], arguments, strict=False))) if kind in _ARGUMENTS else None
    )


def encode(call: Call) -> bytearray:
    arguments = call.arguments
    if call.kind == "push":
        arguments = {"batches": [*map(_stored_batch, arguments["batches"])]}
    return seal({"call": call.kind, "now": call.now, **arguments})


def decode(record: Any) -> Call:
    if isinstance(record, list):
        return _from_version_2(*record)
    arguments = {key: record[key] for key in _ARGUMENTS[record["call"]]}
    if record["call"] == "push":
        arguments["batches"] = [*map(_batch, arguments["batches"])]
    return Call(record["call"], record["now"], arguments)


def _stored_batch(batch: SampleBatch) -> dict[str, Any]:
    return {
        "streams": batch.streams,
        "times": batch.times,
        "channels": batch.channels,
        "values": batch.values,
        "sent": batch.sent,
        "repeated": batch.repeated,
        "text": {column: [*map(_storable, cells)] for column, cells in batch.text.items()},
    }


def _batch(stored: dict[str, Any]) -> SampleBatch:
    batch = SampleBatch.of(stored["streams"], stored["times"], stored["channels"], stored["values"])
    batch.sent, batch.text = (
        stored["sent"],
        {column: objects(cells) for column, cells in stored["text"].items()},
    )
    batch.repeated = stored["repeated"]
    return batch


def _storable(cell: object) -> object:
    """JSON allows endless integers and broken text, and Python allows anything."""
    if cell is None or isinstance(cell, float | np.number) or (isinstance(cell, int) and abs(cell) < 2**63):
        return cell
    if isinstance(cell, list | dict):
        return []  # no runner has a use for what is in it
    return str(cell).encode(errors="replace").decode()


def _from_version_2(kind: str, now: float, arguments: list[Any]) -> Call:
    if kind != "push":
        return Call(kind, now, dict(zip_longest(_ARGUMENTS[kind], arguments)))
    return Call(kind, now, {"batches": [*_batches_of_version_2(arguments[0])]})


def _batches_of_version_2(stored: Sequence[Any]) -> Iterator[SampleBatch | list[Sample]]:
    """Read samples as version 2 stored them.

    It kept a sample as a list, and whole rows of many streams as a mapping.
    """
    for kind, entries in groupby(stored, type):
        if kind is dict:
            yield from (
                SampleBatch.of(each["streams"], each["times"], each["channels"], each["values"])
                for each in entries
            )
        else:
            yield [Sample(stream, time, values) for stream, time, values in entries]
