"""A body of columns, and its reply in kind."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, chain
from typing import Any

import msgspec

from edgets_runtime.core.arrays import floats, objects
from edgets_runtime.core.clock import parse_times, to_datetime
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.gathering import ColumnKinds
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.sample import MAX_VALUES, are_streams

_KEYS = ("streams", "times", "values", "units")


def has_columns(body: object) -> bool:
    return isinstance(body, dict) and "streams" in body and "stream" not in body


def count_samples(body: Mapping[str, Any]) -> int:
    """How many a body of columns holds. It raises `DataError` if the columns do not fit together."""
    values = body.get("values")
    if unknown := [key for key in body if key not in _KEYS]:
        raise DataError(
            f"A body of columns holds `streams`, `times`, `values` and `units`, not {unknown[0]!r:.40}."
        )
    if not (isinstance(values, dict) and 0 < len(values) <= MAX_VALUES):
        raise DataError(f"`values` must map 1 to {MAX_VALUES} channel names to arrays.")
    if not isinstance(body.get("units", {}), dict):
        raise DataError("`units` must map channel names to units.")
    count = None
    shared = [(key, body[key]) for key in _KEYS[:2] if isinstance(body.get(key), list)]
    for name, column in chain(shared, values.items()):
        if not isinstance(column, list):
            raise DataError(f"{name!r:.40} must be an array, with a value for each sample.")
        if count not in (None, len(column)):
            raise DataError(
                f"{name!r:.40} has {len(column)} entries, but the columns before it have {count}."
            )
        count = len(column)
    return count or 0


def read_columns(
    body: Mapping[str, Any], count: int, kinds: ColumnKinds
) -> SampleBatch | list[dict[str, Any]]:
    """Turn a body of columns into samples.

    If any cell needs a closer look, the samples come as objects, so that each is judged on its own.
    """
    streams, times, values = _each(body["streams"], count), _each(body.get("times"), count), body["values"]
    names = [name for name in values if kinds[name]]
    units = body.get("units")
    if names and not units and are_streams(streams) and all(kinds[name] == "number" for name in names):
        with suppress(TypeError, ValueError, OverflowError, DataError):
            cells = floats([values[name] for name in names], count)
            if cells.ndim == 2:
                return SampleBatch.of(streams, parse_times(times), names, cells.T.copy())
    rows = (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))
    return [
        {"stream": each[0], "time": each[1], "values": each[2], "units": units}
        for each in zip(streams, times, rows, strict=True)
    ]


def write_columns(replies: Replies, sizes: Sequence[int]) -> list[bytes]:
    """The reply to each of several requests that were scored as one push."""
    streams: list[Any] = [*chain.from_iterable(batch.streams for batch in replies.samples)]
    times: list[Any] = [
        *chain.from_iterable(map(to_datetime, batch.times.tolist()) for batch in replies.samples)
    ]
    errors = dict(replies.errors)
    for place, reply in sorted(replies.refused.items()):
        streams.insert(place, reply.stream)
        times.insert(place, reply.time)
        errors[place] = reply.error or ""
    status, engines = replies.status_names(), replies.by_engine()
    sparse: dict[str, dict[int, Any]] = {"missing": dict(replies.missing()), "error": errors}
    notes = {key: objects([*map(found.get, range(len(replies)))]) for key, found in sparse.items() if found}

    bodies = []
    for end, size in zip(accumulate(sizes), sizes, strict=True):
        own = slice(end - size, end)
        results = {
            name: {key: each[own].tolist() for key, each in columns.items()}
            for name, columns in engines.items()
        }
        body = {
            "streams": streams[own],
            "times": times[own],
            "status": status[own].tolist(),
            "results": results,
        }
        bodies.append(
            msgspec.json.encode(
                body | {key: cells for key, each in notes.items() if any(cells := each[own].tolist())}
            )
        )
    return bodies


def _each(column: Any, count: int) -> list[Any]:
    """A single stream or time stands for all samples."""
    return column if isinstance(column, list) else [column] * count
