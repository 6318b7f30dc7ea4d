"""The bytes of a chunk: a header that says what it holds, its records, and a CRC-32 for each block of them.

A block is about 4 kB, so damage costs little more than the bytes that it hit. Version 2 had no header.
Version 1 also had no checksums, no `revises` in a row, and no residuals in a summary.
"""

import struct
import zlib
from typing import NamedTuple

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Array
from edgets_runtime.store.history.layout import Layout
from edgets_runtime.store.history.records import row_type, summary_type

MARKER = b"\xedchunk3\xed"
_HEAD = struct.Struct("<8sIII")  # the marker, the body's length, and the header's length and CRC-32
_BLOCK = 4096  # bytes


class Header(NamedTuple):
    """All that the archive's tables say of a chunk. It checks them, and a repair makes them anew from it.

    Attributes:
        layout: As JSON.
        listing: The chunk's row in the list of chunks, as it was written.
        streams: A line for each stream of its group, with the number, a space and the name.
    """

    layout: bytes
    listing: tuple[int, int, int, int, int, int, int, int, float]
    streams: str


def sealed(header: Header, records: Array, seed: int) -> bytes:
    """A chunk's body. `seed` is a checksum of its place in the archive, which ties the records to that."""
    text, checksums = msgspec.msgpack.encode(header), _checksums(records, seed)
    size = _HEAD.size + len(text) + records.nbytes + checksums.nbytes
    return b"".join(
        [_HEAD.pack(MARKER, size, len(text), zlib.crc32(text)), text, records.data, checksums.data]
    )


def stated_size(body: bytes) -> int:
    """The length that a body claims for itself."""
    return int(_HEAD.unpack_from(body)[1]) if len(body) >= _HEAD.size else 0


def unsealed(body: bytes) -> tuple[Header | None, memoryview]:
    """The header and what follows it. With no header that passes its checksum, that is the entire body."""
    view = memoryview(body)
    if len(body) >= _HEAD.size:
        _, _, length, checksum = _HEAD.unpack_from(body)
        if length and zlib.crc32(text := view[_HEAD.size : _HEAD.size + length]) == checksum:
            return msgspec.msgpack.decode(text, type=Header), view[_HEAD.size + length :]
    return None, view


def whole_records(
    body: memoryview, size: int, seed: int, layout: Layout, *, rows: bool
) -> tuple[Array, bool]:
    """The records in blocks that pass their checksum, and whether all do. `size` is theirs, in bytes."""
    dtype = row_type(layout.width, layout.dtype) if rows else summary_type(layout.summary_width, layout.dtype)
    if len(body) == size:
        return _of_version_1(body, layout, dtype, rows)
    count, block = size // dtype.itemsize, _records_in_block(dtype)
    if size % dtype.itemsize or len(body) != size + 4 * -(-count // block):
        return np.empty(0, dtype), False
    records = np.frombuffer(body, dtype, count)
    passed = _checksums(records, seed) == np.frombuffer(body, "<u4", offset=size)
    return (records, True) if passed.all() else (records.compress(passed.repeat(block)[:count]), False)


def _records_in_block(dtype: np.dtype[np.void]) -> int:
    return max(1, _BLOCK // dtype.itemsize)


def _checksums(records: Array, seed: int) -> Array:
    content, step = records.view(np.uint8).data, _records_in_block(records.dtype) * records.itemsize
    return np.array([zlib.crc32(content[at : at + step], seed) for at in range(0, len(content), step)], "<u4")


def _of_version_1(
    body: memoryview, layout: Layout, dtype: np.dtype[np.void], rows: bool
) -> tuple[Array, bool]:
    if rows:
        old = np.dtype([(name, dtype[name]) for name in ("stream", "time", "values")])
    else:
        old = summary_type(layout.width, layout.dtype)
    if len(body) % old.itemsize:
        return np.empty(0, dtype), False
    stored = np.frombuffer(body, old)
    records = np.zeros(len(stored), dtype)
    if rows:
        records["revises"] = 1  # of the rows with one time, version 1 kept the last
    else:
        records["min"] = records["mean"] = records["max"] = np.nan
    for name in old.names or ():
        (records[name][:, : layout.width] if old[name].shape else records[name])[...] = stored[name]
    return records, True
