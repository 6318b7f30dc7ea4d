"""Results as columns: what replies, files, history, the console, sinks and the classifier all read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Floats, Indices, Integers, Objects, named, objects
from edgets_runtime.samples.sample import Codes

Result = dict[str, Any]  # one result, as a reply holds it

# A task's own columns, such as `Detections`: a named tuple of arrays with an entry for each result.
F = TypeVar("F", bound=tuple[Any, ...])

# What may cast doubt on a result, in the order that its `quality` lists them.
DOUBTS = (
    "commissioning",
    "drift",
    "lab_overdue",
    "missing",
    "slow",
    "stuck",
    "unfamiliar",
    "unseen_category",
)


class Whole(NamedTuple):
    """The columns of a task that makes each result as a reply holds it."""

    results: Objects


class Presenter(Protocol):
    """How a task shows its columns."""

    def as_dicts(self, fields: Any) -> list[Result]:
        """Each result, as a reply holds it."""

    def as_columns(self, fields: Any) -> dict[str, Array]:
        """The same, with an array for each key. NaN in an array of numbers stands for null."""


@dataclass(slots=True, eq=False)
class ResultBatch(Generic[F]):
    """The rows that one engine took from a batch of samples, and the results of those that it scored.

    Each stream's rows are in order of time. A row that waited for a late tag comes in a later batch than
    its sample did, and then answers no sample.

    Attributes:
        engine: Its name. Empty for lab values, which are readings for the history and no engine's rows.
        streams, times: [rows].
        steps: [rows], the grid's steps since the stream's row before. 0 revises that row.
        status: [rows], as numbers in `STATUSES`.
        places: [rows], the place in the push of the sample that each row answers, or -1.
        readings: [rows, channels], with the last reading in place of a missing one.
        missing: [rows, channels], true where a reading is overdue. None if none is.
        scored: [results], the rows that have a result.
        fields: The results. None if there is none.
        doubts: [results, DOUBTS]. None if there is none.
        shelved: [results]. None if no stream is shelved.
        echo: [rows], those that only repeat the row before, to answer a sample. None if there is none.
        unwatched: [rows], those of a running machine with too few channels to score. None if there is none.
        expected: [results, channels], what each should have read, from a detector that can say.
        out: [results, channels], the channels that it did without. None if there is none.
        explained: Whether replies show `expected`.
    """

    engine: str
    channels: tuple[str, ...]
    presenter: Presenter
    streams: Objects
    times: Integers
    steps: Integers
    status: Codes
    places: Indices
    readings: Floats
    missing: Flags | None
    scored: Indices
    fields: F | None = None
    doubts: Flags | None = None
    shelved: Flags | None = None
    echo: Flags | None = None
    unwatched: Flags | None = None
    expected: Floats | None = None
    out: Flags | None = None
    explained: bool = False

    @property
    def found(self) -> F:
        """The `fields` of a batch that is known to have results."""
        assert self.fields is not None
        return self.fields

    def as_dicts(self) -> list[Result]:
        """Each result, as a reply holds it."""
        if self.fields is None:
            return []
        results = self.presenter.as_dicts(self.fields)
        for key, cells in self._by_channel().items():
            for result, cell in zip(results, cells, strict=True):
                if cell:
                    result[key] = cell
        return with_marks(results, self.doubts, self.shelved)

    def as_columns(self) -> dict[str, Array]:
        """By the keys of `as_dicts`, an array with an entry for each result."""
        if self.fields is None:
            return {}
        columns = self.presenter.as_columns(self.fields)
        columns |= {
            key: objects([cell or None for cell in cells]) for key, cells in self._by_channel().items()
        }
        if self.doubts is not None:
            columns["quality"] = objects([kinds or None for kinds in self.quality()])
        if self.shelved is not None:
            columns["shelved"] = self.shelved
        return columns

    def _by_channel(self) -> dict[str, list[Any]]:
        found: dict[str, list[Any]] = {}
        if self.out is not None:
            found["channels_out"] = [*map(list, named(self.channels, self.out))]
        if self.explained and self.expected is not None:
            found["expected"] = [dict(zip(self.channels, row, strict=True)) for row in self.expected.tolist()]
        return found

    def quality(self) -> Sequence[Sequence[str]]:
        """The doubts about each result. Empty if none has any."""
        if isinstance(self.fields, Whole):
            return [result.get("quality", ()) for result in self.fields.results]
        return () if self.doubts is None else named(DOUBTS, self.doubts)

    def doubted(self, kind: str) -> Flags:
        """[results]: those that have this one of `DOUBTS`."""
        return np.zeros(len(self.scored), bool) if self.doubts is None else self.doubts[:, DOUBTS.index(kind)]

    def numbers(self, keys: Sequence[str]) -> list[Array]:
        """For each key, that number of each result, with NaN or None where it has none."""
        try:
            return [getattr(self.fields, key) for key in keys]
        except AttributeError:
            columns, absent = self.as_columns(), np.full(len(self.scored), np.nan)
            return [getattr(self.fields, key, columns.get(key, absent)) for key in keys]


def with_doubt(doubts: Flags | None, kind: str, marked: Flags | None) -> Flags | None:
    """Add one more kind to `doubts`, [rows, DOUBTS], for the `marked` rows."""
    if marked is not None:
        doubts = np.zeros((len(marked), len(DOUBTS)), bool) if doubts is None else doubts
        doubts[:, DOUBTS.index(kind)] = marked
    return doubts


def with_marks(results: list[Result], doubts: Flags | None, shelved: Flags | None) -> list[Result]:
    """Add `quality` and `shelved` to the results that have them."""
    if doubts is not None:
        for result, kinds in zip(results, named(DOUBTS, doubts), strict=True):
            if kinds:
                result["quality"] = list(kinds)
    for number in np.flatnonzero(shelved).tolist() if shelved is not None else ():
        results[number]["shelved"] = True
    return results


def columns_of(results: Sequence[Result]) -> dict[str, Array]:
    """Turn objects into columns, for the `as_columns` of a task whose results are few or nested."""
    keys = dict.fromkeys(key for result in results for key in result)
    return {key: objects([each.get(key) for each in results]) for key in keys}
