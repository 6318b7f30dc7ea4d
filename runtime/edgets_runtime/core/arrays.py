"""Names for the kinds of array that the data path passes on, and small helpers for them."""

import struct
from collections.abc import Sequence
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Integers = NDArray[np.int64]
Objects = NDArray[np.object_]


_FLAG = np.dtype(bool)
_ONE_THREAD = 2**18  # multiplications, up to which OpenBLAS stays on the calling thread


def some(array: Array) -> bool:
    """Whether any entry is set. `array.any()` takes ten times as long on a single sample."""
    return 1 in array.tobytes() if array.dtype is _FLAG else bool(np.count_nonzero(array))


def every(flags: Flags) -> bool:
    """Whether all flags are set. It is quicker than `flags.all()` on a single sample."""
    return 0 not in flags.tobytes()


def if_any(marked: Flags) -> Flags | None:
    """The flags, or None if they mark nothing, so that later stages can skip their work."""
    return marked if some(marked) else None


def either(first: Flags | None, second: Flags | None) -> Flags | None:
    return second if first is None else first if second is None else first | second


def any_in_row(marked: Flags) -> Flags:
    return np.asarray(marked.any(axis=1))


def product(rows: Floats, matrix: Floats) -> Floats:
    """Multiply `rows` by `matrix`, on one core.

    numpy would share a large product among all cores, whose threads then spin while they wait for the next.
    That doubles the CPU time of a box with many streams in alarm.

    >>> rows, matrix = np.arange(6e5).reshape(-1, 2), np.array([[1.0, 2], [3, 4]])
    >>> np.array_equal(product(rows, matrix), rows @ matrix)
    True
    """
    most = max(_ONE_THREAD // max(matrix.size, 1), 1)
    if len(rows) <= most:
        return np.asarray(rows @ matrix)
    found = np.empty((len(rows), matrix.shape[1]), np.result_type(rows, matrix))
    for first in range(0, len(rows), most):
        np.matmul(rows[first : first + most], matrix, out=found[first : first + most])
    return found


def floats(rows: Sequence[Sequence[Any]], width: int) -> Floats:
    """`np.array(rows, float)`, which takes three times as long over plain numbers. It may be read-only.

    >>> floats([[1, 2.5]], 2).tolist(), floats([[1, None]], 2).tolist()
    ([[1.0, 2.5]], [[1.0, nan]])
    """
    try:
        content = b"".join(starmap(struct.Struct(f"{width}d").pack, rows))
    except struct.error:
        return np.array(rows, np.float64)
    return np.frombuffer(content).reshape(len(rows), width)


def objects(items: Sequence[Any]) -> Objects:
    """One cell for each item, even if the items are lists."""
    return np.fromiter(items, object, len(items))


def named(names: Sequence[str], marked: Flags) -> list[tuple[str, ...]]:
    """For each row of `marked`, [rows, names], the names that it marks.

    >>> named(["flow", "level"], np.array([[False, True], [False, False]]))
    [('level',), ()]
    """
    patterns = np.ascontiguousarray(marked).view(f"V{len(names)}").ravel().tolist()
    known = {
        pattern: tuple(name for name, mark in zip(names, pattern, strict=True) if mark)
        for pattern in set(patterns)
    }
    return list(map(known.__getitem__, patterns))
