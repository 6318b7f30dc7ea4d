"""Rows of JSON straight to a `SampleBatch`, and their replies."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Annotated, Any

import msgspec
from msgspec.structs import astuple

from edgets_runtime.core.arrays import floats
from edgets_runtime.core.clock import parse_times
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.sample import are_streams

_MOST_CHANNELS = 1000
# A whole number beyond this may name a category, and would be rounded.
_Number: Any = Annotated[float, msgspec.Meta(gt=-(2**53), lt=2**53)]


def read_rows(content: bytes, channels: tuple[str, ...]) -> SampleBatch | None:
    """Read JSON samples that each hold a number for just these channels, with no dict made.

    None if the content is anything else.
    """
    decoder = _decoder(channels)
    if decoder is None:
        return None
    try:
        found = decoder.decode(content)
        samples = found if isinstance(found, list) else [found]
        streams, times = [each.stream for each in samples], parse_times([each.time for each in samples])
        values = floats([astuple(each.values) for each in samples], len(channels))
        batch = SampleBatch.of(streams, times, channels, values)
    except (msgspec.DecodeError, UnicodeError, DataError):
        return None
    return batch if are_streams(streams) else None


def write_rows(replies: Replies, sizes: Sequence[int]) -> list[bytes]:
    """The reply to each of several requests that were scored as one push."""
    objects = replies.as_objects()
    return [
        msgspec.json.encode(objects[end - size : end])
        for end, size in zip(accumulate(sizes), sizes, strict=True)
    ]


@lru_cache(8)
def _decoder(channels: tuple[str, ...]) -> msgspec.json.Decoder[Any] | None:
    if len(channels) > _MOST_CHANNELS:
        return None
    names = {f"channel{number}": name for number, name in enumerate(channels)}
    options: dict[str, Any] = {"forbid_unknown_fields": True, "gc": False}
    try:
        row = msgspec.defstruct("Row", [(field, _Number) for field in names], rename=names, **options)
    except ValueError:  # a name that JSON would escape
        return None
    fields: list[Any] = [("stream", str), ("time", str | int | float), ("values", row)]
    sample: Any = msgspec.defstruct("Sample", fields, **options)
    return msgspec.json.Decoder(sample | list[sample])
