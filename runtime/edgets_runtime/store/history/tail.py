"""The newest rows, in the order of their arrival.

An append costs one system call and no sync. It outlives a killed process, and another process can read it at
once, while the kernel gathers many appends into one write to the flash.

A tail is a series of entries. Each has a marker, its length and its CRC-32, and then MessagePack. After
damage, reading goes on from the next marker. A closing byte follows the last entry, and the next append
writes over it, so a tail that was cut short shows, wherever the cut is.
"""

import errno
import io
import os
import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Array
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.store.history.layout import Layout, decode_layout
from edgets_runtime.store.history.records import row_type

_NAME = re.compile(r"history-(\d+)\.tail")
_MARKER, _HEAD = b"\xedHT2", struct.Struct("<4sII")
_CLOSING = b"."
_ENTRY_BYTES = 32_768  # of numbers. A larger batch is split, so that one wrong byte does not cost all of it

# An entry is true, which opens a file that has a closing byte (nil in version 2); a layout's JSON; or a
# batch. That is the CRC-32 of its layout's JSON, its streams with a line each, and the bytes of its times,
# statuses, readings, expected values, results, and flags for the rows that revise the one before.
_Batch = tuple[int, str, memoryview, memoryview, memoryview, memoryview, memoryview, memoryview]
_OldBatch = tuple[int, str, memoryview, memoryview, memoryview, memoryview, memoryview]
_decode = msgspec.msgpack.Decoder(str | _Batch | bool | None).decode
_decode_old = msgspec.msgpack.Decoder(str | _OldBatch).decode
_encode = msgspec.msgpack.Encoder().encode


class Arrived(NamedTuple):
    """A tail's rows of one layout. `rows` have yet to get their streams' numbers."""

    layout: Layout
    streams: list[str]
    rows: Array


class TailRows(NamedTuple):
    """All that is whole in a tail. It is `torn` if its end is missing, as it is during an append."""

    arrived: list[Arrived]
    damaged: bool
    torn: bool


class _Written(msgspec.Struct):
    """A layout in a tail. Its rows cannot be read without it, so it is repeated as the file doubles."""

    layout: Layout
    key: int
    entry: bytes
    again_at: int = 0


class Tail:
    """The file that is being appended to, or with no directory a buffer. Each has the next `number`."""

    def __init__(self, directory: Path | None, number: int) -> None:
        self.number = number
        self.size = self.batches = 0
        self.path = directory / f"history-{number}.tail" if directory else None
        self._layouts: dict[int, _Written] = {}  # by identity, as a layout is slow to hash
        # It gets its name once it has its first entry, so a tail with no bytes has lost them.
        draft = directory / "history.new" if directory else None
        self._file: BinaryIO = draft.open("w+b", buffering=0) if draft else io.BytesIO()
        try:
            self._write(_entry(True))
            if draft and self.path:
                draft.replace(self.path)
        except OSError:
            self.close()
            raise

    def append(self, layout: Layout, batch: ResultBatch[Any]) -> None:
        entries = []
        if not (written := self._layouts.get(id(layout))):
            text = msgspec.json.encode(layout)
            written = _Written(layout, zlib.crc32(text), _entry(text.decode()))
            entries.append(written.entry)
        arrays: list[Array] = [
            batch.streams,
            batch.times,
            batch.status,
            *layout.numbers(batch),
            batch.steps == 0,
        ]
        streams, *numbers = arrays if batch.echo is None else [each[~batch.echo] for each in arrays]
        most = max(1, _ENTRY_BYTES // (layout.width * numbers[2].itemsize))
        for first in range(0, len(streams), most):
            part = slice(first, first + most)
            names = "\n".join(streams[part].tolist())
            entries.append(_entry((written.key, names, *[each[part].tobytes() for each in numbers])))
        if due := self.size >= written.again_at:
            entries.append(written.entry)
        self._write(b"".join(entries))
        if due:
            self._layouts[id(layout)], written.again_at = written, 2 * self.size
        self.batches += 1

    def content(self) -> bytes:
        self._file.seek(0)
        return self._file.read()

    def close(self) -> None:
        self._file.close()

    def _write(self, content: bytes) -> None:
        try:
            self._file.seek(self.size)
            if self._file.write(content + _CLOSING) <= len(content):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        except OSError:
            self._file.seek(self.size)
            self._file.truncate(self.size + len(_CLOSING))
            self._file.write(_CLOSING)
            raise
        self.size += len(content)


def tail_files(directory: Path | None) -> dict[int, Path]:
    """By number, oldest first."""
    named = ((_NAME.fullmatch(path.name), path) for path in (directory.iterdir() if directory else ()))
    return dict(sorted((int(match[1]), path) for match, path in named if match))


def read_tail(path: Path) -> bytes:
    """Up to the size that it has now. Past that, the closing byte may have been written over since."""
    with path.open("rb") as file:
        return file.read(os.fstat(file.fileno()).st_size)


def parse_tail(content: bytes) -> TailRows:
    layouts: dict[int, Layout] = {}
    batches: defaultdict[int, list[_Batch]] = defaultdict(list)
    damaged, reached, closing = False, 0, b""
    of_version_1 = content[:4] != _MARKER and next(_entries(content), None) is None
    for start, end, entry in _old_entries(content) if of_version_1 else _entries(content):
        damaged, reached = damaged or start > reached, end
        if isinstance(entry, str):
            key = len(layouts) if of_version_1 else zlib.crc32(entry.encode())
            layouts[key] = decode_layout(entry.encode())
        elif entry is True:
            closing = _CLOSING
        elif entry:
            batches[entry[0]].append(entry)
    found = []
    for key, own in batches.items():
        try:
            found.append(_arrived(layouts[key], own))
        except (KeyError, ValueError):  # every copy of its layout is lost, or its sizes disagree
            damaged = True
    rest = content[reached:]
    torn = len(rest) < _HEAD.size or (
        rest[:4] == _MARKER and _HEAD.size + _HEAD.unpack_from(rest)[1] > len(rest)
    )
    return TailRows(found, damaged or not torn, torn and rest not in (closing, _CLOSING))


def _entry(value: object) -> bytes:
    body = _encode(value)
    return _HEAD.pack(_MARKER, len(body), zlib.crc32(body)) + body


def _entries(content: bytes) -> Iterator[tuple[int, int, str | _Batch | bool | None]]:
    """Each that passes its checksum, after where it starts and ends."""
    view, start = memoryview(content), content.find(_MARKER)
    while 0 <= start <= len(content) - _HEAD.size:
        _, length, checksum = _HEAD.unpack_from(content, start)
        end = start + _HEAD.size + length
        if whole := length and zlib.crc32(body := view[start + _HEAD.size : end]) == checksum:
            yield start, end, _decode(body)
        start = content.find(_MARKER, end if whole else start + 1)


def _old_entries(content: bytes) -> Iterator[tuple[int, int, str | _Batch]]:
    """Version 1 had a length on each side of an entry, and no way past a bad one. Layouts went by number."""
    start = 0
    while length := int.from_bytes(framing := content[start : start + 4], "little"):
        end = start + length + 8
        if content[end - 4 : end] != framing:
            return
        try:
            entry = _decode_old(content[start + 4 : end - 4])
            if isinstance(entry, str):
                decode_layout(entry.encode())
        except (ValueError, msgspec.DecodeError):
            return
        yield start, end, entry if isinstance(entry, str) else (*entry, memoryview(b"\1" * len(entry[3])))
        start = end


def _arrived(layout: Layout, batches: list[_Batch]) -> Arrived:
    _, names, times, statuses, *numbers, revises = zip(*batches, strict=True)
    streams = "\n".join(names).split("\n")
    rows = np.empty(len(streams), row_type(layout.width, layout.dtype))
    rows["stream"], rows["time"] = 0, np.frombuffer(b"".join(times), "<i8")
    rows["revises"] = np.frombuffer(b"".join(revises), bool)
    values, first = rows["values"], 0
    for parts in numbers:
        block = np.frombuffer(b"".join(parts), layout.dtype).reshape(len(rows), -1)
        values[:, first : first + block.shape[1]] = block
        first += block.shape[1]
    values[:, -1] = status = np.frombuffer(b"".join(statuses), np.int8)
    values[:, -2] = (np.array(layout.statuses) == "stopped").take(status, mode="clip")
    return Arrived(layout, streams, rows)
