"""What goes into a `Monitor`, and what comes back."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, get_args

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.clock import parse_time, wall_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.units import with_unit

MAX_NAME_LENGTH = 200
MAX_VALUES = 10_000

_MAPPING = (dict, Mapping)  # a check for the abstract class alone is slow

# In the order of how far a sample got, furthest first. Arrays hold their numbers.
Status = Literal["ok", "warming_up", "stopped", "pending", "duplicate", "late", "rejected"]
STATUSES: tuple[Status, ...] = get_args(Status)
OK, WARMING_UP, STOPPED, PENDING, DUPLICATE, LATE, REJECTED = range(len(STATUSES))
Codes = NDArray[np.int8]


class Sample(msgspec.Struct, gc=False):
    """The readings of one stream at one time.

    `repeated` names the values that a source carried forward, since their sender reports only changes.
    """

    stream: str
    time: int
    values: Mapping[str, Any]
    repeated: tuple[str, ...] = ()


class Reply(msgspec.Struct, omit_defaults=True, gc=False):
    """The answer to one sample.

    Attributes:
        status: With several engines, that of the one that got furthest.
        results: By engine name, for each engine that scored the sample.
        missing: Channels that the sample's row lacks: awaited, bridged by their last value, or lost.
        error: Why the sample was rejected.
    """

    stream: str | None
    time: datetime | None
    status: Status
    results: dict[str, dict[str, Any]]
    missing: tuple[str, ...] = ()
    error: str | None = None


def are_streams(names: Sequence[Any]) -> bool:
    """Whether each is the proper name of a stream."""
    try:
        return "".join(names).isprintable() and all(names) and max(map(len, names)) <= MAX_NAME_LENGTH
    except (TypeError, ValueError):
        return False


def stream_of(raw: object) -> str | None:
    """The sample's stream, if it names one properly."""
    stream = raw.get("stream") if isinstance(raw, _MAPPING) else None
    return stream if are_streams((stream,)) else None


def parse_sample(raw: object) -> Sample:
    """Check a sample's form. One with no `time` is stamped with the time of its arrival."""
    if not isinstance(raw, _MAPPING):
        raise DataError('a sample is an object like {"stream": ..., "time": ..., "values": {...}}')
    stream, time, values = stream_of(raw), raw.get("time"), raw.get("values")
    if stream is None:
        raise DataError(f"`stream` must be printable text of 1 to {MAX_NAME_LENGTH} characters")
    if not isinstance(values, _MAPPING) or not 0 < len(values) <= MAX_VALUES:
        raise DataError(f"`values` must map 1 to {MAX_VALUES} channel names to numbers")
    if time is None and len(raw) > 2 + ("time" in raw) + ("units" in raw):
        # Most likely a misspelt time. Stamping old data as new would be a silent wrong answer.
        raise DataError("a sample with no `time` may hold only `stream`, `values` and `units`")
    if isinstance(units := raw.get("units"), _MAPPING):
        values = {name: with_unit(value, units.get(name)) for name, value in values.items()}
    return Sample(stream, wall_time() if time is None else parse_time(time), values)
