"""Blocks of rows, and a place to keep more of them than fit in memory."""

import json
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from edgets_runtime.core.errors import DataError
from edgets_runtime.core.progress import tracked

Block = dict[str, NDArray[Any]]
"""Arrays with one entry a row. Times are int64 microseconds, and text is `str` in object arrays."""

TIME = "time"
FILE = "file"
STREAM = "stream"
LABEL = "label"
VALUES = "values"  # [rows, channels]
WORDED = "worded"  # the reading of a tag was a word for a state
NUMBER = "number:"  # followed by a column's key
TEXT = "text:"  # followed by a column's key

CELLS_PER_BLOCK = 150_000
_BYTES_IN_MEMORY = 32 << 20


def length(block: Block) -> int:
    return len(next(iter(block.values())))


def select(block: Block, rows: slice | NDArray[Any]) -> Block:
    return {name: array[rows] for name, array in block.items()}


def join(blocks: Sequence[Block]) -> Block:
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def filled(text: str, rows: int) -> NDArray[np.object_]:
    cells = np.empty(rows, dtype=object)
    cells.fill(text)  # `np.full` would make a new string for each row
    return cells


def resized(blocks: Iterable[Block], rows: int) -> Iterator[Block]:
    """The same rows in blocks of `rows`. Only the last block is shorter."""
    waiting: list[Block] = []
    for block in blocks:
        waiting.append(block)
        if (total := sum(map(length, waiting))) >= rows:
            whole, end = join(waiting), total - total % rows
            yield from (select(whole, slice(start, start + rows)) for start in range(0, end, rows))
            waiting = [select(whole, slice(end, None))]
    if sum(map(length, waiting)):
        yield join(waiting)


class Numbering:
    """Numbers the groups of rows that agree in some arrays of text, in the same way from block to block."""

    def __init__(self, arrays: Sequence[str]) -> None:
        self._arrays = arrays
        self._numbers: dict[tuple[str, ...], int] = {}

    def of(self, block: Block) -> NDArray[np.intp]:
        arrays = [block[name] for name in self._arrays if name in block]
        codes: NDArray[np.intp] = np.zeros(length(block), np.intp)
        for array in arrays:
            codes = pd.factorize(codes * len(codes) + pd.factorize(array)[0])[0]
        rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))  # the first of each
        keys = (tuple(array[row] for array in arrays) for row in rows.tolist())
        return np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys], np.intp)[codes]


class Spool:
    """A list of blocks that moves to a temporary file when it grows large."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._offsets: list[int] = []
        self._rows = 0

    def close(self) -> None:
        self._file.close()

    def append(self, block: Block) -> None:
        self._rows += length(block)
        arrays, words = {}, {}
        for name, array in block.items():
            if array.dtype == object:
                array, distinct = pd.factorize(array)
                words[name] = distinct.tolist()
            arrays[name] = array
        contents = [(name, array.dtype.str, array.shape, words.get(name)) for name, array in arrays.items()]
        try:
            self._offsets.append(self._file.seek(0, 2))
            self._file.write(json.dumps(contents).encode() + b"\n")
            for array in arrays.values():
                self._file.write(array.tobytes())
        except OSError as error:
            raise DataError(
                f"Large data needs scratch space, and {tempfile.gettempdir()} has none: {error.strerror}. "
                "Set TMPDIR to a folder with room."
            ) from error

    def __getitem__(self, index: int) -> Block:
        return self._load(index, None)

    def whole(self) -> Block:
        """All rows as one block. Unlike `join`, it never holds them twice."""
        whole: Block = {}
        start = 0
        for block in self:
            if not whole:
                whole = {
                    name: np.empty((self._rows, *each.shape[1:]), each.dtype) for name, each in block.items()
                }
            for name, array in whole.items():
                array[start : start + length(block)] = block[name]
            start += length(block)
        return whole

    def columns(self, *names: str) -> Iterator[Block]:
        """The blocks with only these of their arrays, which is quicker."""
        return (self._load(index, names) for index in self._indices())

    def _indices(self) -> Iterator[int]:
        return tracked(range(len(self._offsets)), "Going through the data")

    def _load(self, index: int, names: Sequence[str] | None) -> Block:
        self._file.seek(self._offsets[index])
        block = {}
        for name, dtype, shape, words in json.loads(self._file.readline()):
            size = math.prod(shape) * np.dtype(dtype).itemsize
            if names is not None and name not in names:
                self._file.seek(size, 1)
                continue
            array = np.frombuffer(bytearray(self._file.read(size)), dtype).reshape(shape)
            block[name] = array if words is None else np.array(words, dtype=object)[array]
        return block

    def __iter__(self) -> Iterator[Block]:
        return (self[index] for index in self._indices())
