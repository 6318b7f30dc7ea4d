"""Each stream's newest result."""

from typing import Any

import numpy as np

from edgets_runtime.core.arrays import Array, Indices
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.codec import StreamArrays, required
from edgets_runtime.samples.results import DOUBTS, Presenter, Result, ResultBatch, with_marks

_NONE, _IN_COLUMNS, _WHOLE = range(3)


class NewestResults(StreamArrays):
    """Keeps each stream's newest result.

    A result stays in the task's columns until somebody asks for it. It is stored as a reply has it.
    """

    unstored = ("_form", "_whole", "_doubts", "_shelved")

    def __init__(self, presenter: Presenter) -> None:
        self._presenter = presenter
        self._form = np.full(1, _NONE, np.int8)
        self._whole = np.empty(1, object)
        self._doubts = np.zeros((1, len(DOUBTS)), bool)
        self._shelved = np.zeros(1, bool)
        self._kind: Any = None  # of the task's columns
        self._columns: list[Array] = []

    def __getitem__(self, slots: Indices) -> list[Result | None]:
        form = self._form[slots]
        results = np.where(form == _WHOLE, self._whole[slots], np.empty(1, object))
        if len(chosen := slots[form == _IN_COLUMNS]):
            plain = self._presenter.as_dicts(self._kind(*(column[chosen] for column in self._columns)))
            results[form == _IN_COLUMNS] = with_marks(plain, self._doubts[chosen], self._shelved[chosen])
        found: list[Result | None] = results.tolist()
        return found

    def __setitem__(self, slot: int, result: Result | None) -> None:
        self._form[slot], self._whole[slot] = _WHOLE, result

    def keep(self, by: ByStream, scored: ByStream, results: ResultBatch[Any]) -> None:
        """Keep the newest of these results. `by` has all rows, and `scored` those that have a result."""
        if results.fields is not None:
            if self._kind is None:
                self._kind = type(results.fields)
                self._columns = [
                    np.zeros((len(self._form), *each.shape[1:]), each.dtype) for each in results.fields
                ]
            for values, column in zip(results.fields, self._columns, strict=True):
                scored.store(values, column)
            self._doubts[scored.entries] = False if results.doubts is None else results.doubts[scored.lasts]
            self._shelved[scored.entries] = (
                False if results.shelved is None else results.shelved[scored.lasts]
            )
        if len(scored) == len(by):
            self._form[by.entries] = _IN_COLUMNS
        else:
            forms = np.full(len(by), _NONE)
            forms[results.scored] = _IN_COLUMNS
            by.store(forms, self._form)

    def reserve(self, slots: int) -> None:
        super().reserve(slots)
        self._columns = [np.resize(each, (slots + 1, *each.shape[1:])) for each in self._columns]

    def state(self, slots: Indices) -> dict[str, Any]:
        return {"results": self[slots]}

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        for slot, result in zip(slots.tolist(), required(state, "results", self), strict=True):
            self[slot] = result
