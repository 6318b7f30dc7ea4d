"""Whole rows of many streams as one array: how a scan is decoded, scored and stored."""

import struct
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, starmap
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from edgets_runtime.clock import parse_times
from edgets_runtime.errors import DataError
from edgets_runtime.samples import MAX_NAME_LENGTH, Sample
from edgets_runtime.streams.channels import ChannelIndex

_MOST_CHANNELS = 1000
_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
# A whole number beyond this may name a category, and would be rounded.
_Number: Any = Annotated[float, msgspec.Meta(gt=-(2**53), lt=2**53)]

Indices = NDArray[np.intp]


class Block(msgspec.Struct, gc=False):
    """It reads as a list of checked samples. Its fields are part of the state directory's format.

    Attributes:
        values: [samples, channels].
    """

    channels: Sequence[str]
    streams: Sequence[str]
    times: NDArray[np.int64]
    values: NDArray[np.float64]

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """They must have the same channels."""
        if len(blocks) == 1:
            return blocks[0]
        streams = list(chain.from_iterable(block.streams for block in blocks))
        times, values = zip(*((block.times, block.values) for block in blocks), strict=True)
        return cls(blocks[0].channels, streams, np.concatenate(times), np.concatenate(values))

    def __len__(self) -> int:
        return len(self.streams)

    def __getitem__(self, index: int) -> Sample:
        values = dict(zip(self.channels, self.values[index].tolist(), strict=True))
        return Sample(self.streams[index], self.times.item(index), values)

    def __iter__(self) -> Iterator[Sample]:
        return map(self.__getitem__, range(len(self)))

    def part(self, indices: Indices) -> "Block":
        """`indices` are in order, and differ."""
        if len(indices) == len(self):
            return self
        streams = [self.streams[index] for index in indices.tolist()]
        return Block(self.channels, streams, self.times[indices], self.values.take(indices, axis=0))

    def block(self, channels: ChannelIndex) -> "Block":
        """With these channels, as `Scan.block` gives it."""
        if tuple(self.channels) == channels.names:
            return self
        rows = channels.read_whole([sample.values for sample in self])
        return Block(channels.names, self.streams, self.times, rows)


def decode_block(content: bytes, channels: tuple[str, ...]) -> Block | None:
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
    except (msgspec.DecodeError, UnicodeError, DataError):
        return None
    if not (samples and "".join(streams).isprintable()):
        return None
    rows = starmap(struct.Struct(f"{len(channels)}d").pack, map(astuple, [each.values for each in samples]))
    return Block(channels, streams, times, np.frombuffer(b"".join(rows)).reshape(len(samples), -1))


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
    fields: list[Any] = [("stream", _Name), ("time", str | int | float), ("values", row)]
    sample: Any = msgspec.defstruct("Sample", fields, **options)
    return msgspec.json.Decoder(sample | list[sample])
