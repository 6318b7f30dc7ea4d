"""All that a step graph remembers of a stream, as one vector that its caller hands back."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from onnx import helper

from edgets_export.step.nodes import Nodes
from edgets_export.step.traced import Traced
from edgets_runtime.core.arrays import Array, Flags, Floats
from edgets_runtime.core.by_stream import ByStream, Cells
from edgets_runtime.engines.engine import LARGEST

_NO_NUMBER = -3e38  # in the place of NaN, which a caller's JSON or database might not keep


class OneRow(ByStream):
    """One row of one stream, as the traced stages see it."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(np.arange(count))

    def average(self, values: Array, weights: Floats, state: Floats) -> Floats:
        # In float32, 1 - weights would round a long average's weight, and a huge value would never fade.
        before, values = state.take(self.slots, axis=0), values.clip(-LARGEST, LARGEST)
        after = np.where(weights < 1, before + weights * (values - before), values)
        self.store(after, state)
        return after

    def cells(self, wanted: Flags, busy: Flags) -> Cells:
        """All of them, as a graph has fixed shapes. A quiet cell stays quiet."""
        count = wanted.shape[1]
        return Cells(np.zeros(count, np.intp), np.arange(count), OneRow(count))


class _Field(NamedTuple):
    """One array of the state: the tensor that brings it in, the array that stages change, and its start."""

    source: str
    array: Traced
    initial: Array


class State:
    """Lays the stages' arrays out in the input `state` and the output `next_state`.

    Args:
        mark: The vector's first number. One that lacks it, as zeros do, is the state of a new stream.

    Attributes:
        new: [1], whether this is the stream's first row.
    """

    def __init__(self, nodes: Nodes, mark: int) -> None:
        self._nodes, self._mark, self._fields = nodes, mark, dict[str, _Field]()
        first = nodes.add("Slice", "state", *map(nodes.constant, ([0], [1], [1])))
        self.new: Any = Traced(nodes, first, [1]) != mark

    def __getitem__(self, key: str) -> Any:
        return self._fields[key].array

    def add(self, key: str, initial: Array) -> Any:
        """An array that keeps, from one step to the next, what is written into it."""
        if not initial.size:
            return initial
        source = self._nodes.new_name()
        array = Traced(self._nodes, source, [initial.size]).astype(initial.dtype).reshape(initial.shape)
        self._fields[key] = _Field(source, array, initial)
        return array

    @contextmanager
    def changed_only_if(self, flag: Any) -> Iterator[None]:
        """For stages that the runtime skips for some rows."""
        before = [(field.array, field.array.copy()) for field in self._fields.values()]
        yield
        for array, old in before:
            if array.name() != old.name():
                array[...] = np.where(flag, array, old)

    def close(self, outputs: Iterable[str]) -> int:
        """Write `next_state`, with only the arrays that bear on `outputs`, and return its size."""
        nodes = self._nodes
        last = {
            each.source: each.array.name([each.array.size], flags=False) for each in self._fields.values()
        }
        needed = nodes.needed(outputs, last)
        fields = [each for each in self._fields.values() if each.source in needed]
        initial = np.concatenate([[self._mark], *(each.initial.ravel() for each in fields)])

        marks = self.new.beside(initial[:1]).name()
        after: Any = Traced(
            nodes, nodes.add("Concat", marks, *(last[each.source] for each in fields), axis=1), initial.shape
        )
        kept: Any = np.where(np.isnan(after), _NO_NUMBER, after.clip(_NO_NUMBER / 2, -_NO_NUMBER / 2))
        nodes.rename(kept.name(), "next_state")

        given: Any = Traced(nodes, "state", initial.shape)
        before: Any = np.where(self.new, initial, np.where(given == _NO_NUMBER, np.nan, given))
        sizes = nodes.constant([1, *(each.initial.size for each in fields)])
        parts = [nodes.new_name(), *(each.source for each in fields)]
        nodes.nodes.append(helper.make_node("Split", [before.name(), sizes], parts, axis=1))
        return len(initial)
