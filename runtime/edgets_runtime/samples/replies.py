"""What became of each sample of a push. It stays in columns until objects or JSON are asked for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from edgets_runtime.core.arrays import Array, Flags, Indices, Objects, named, objects
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.samples.sample import REJECTED, STATUSES, Codes, Reply

_STATUS_NAMES = objects(STATUSES)


class Replies:
    """The status and results of each sample, by its place in the push.

    Attributes:
        samples: The batches that were offered to the engines.
        refused: Whole replies, to the samples that are in no batch.
        status: As numbers in `STATUSES`. With several engines, that of the one that got furthest.
        results: One for each engine and batch that gave any rows.
        dropped: By channel, the samples in which cleaning took a number for no reading.
    """

    def __init__(self, count: int) -> None:
        self.samples: list[SampleBatch] = []
        self.refused: dict[int, Reply] = {}
        self.status: Codes = np.full(count, REJECTED, np.int8)
        self.errors: dict[int, str] = {}
        self.dropped: dict[str, set[int]] = {}
        self.results: list[ResultBatch[Any]] = []
        self._missing: list[tuple[Indices, Sequence[tuple[str, ...]]]] = []

    def __len__(self) -> int:
        return len(self.status)

    def report(self, places: Indices, status: Codes) -> None:
        self.status[places] = np.minimum(self.status.take(places), status)

    def report_missing(self, places: Indices, channels: Sequence[tuple[str, ...]]) -> None:
        self._missing.append((places, channels))

    def report_marked(self, places: Indices, names: Sequence[str], missing: Flags) -> None:
        """Report the channels that samples lack, from the flags `missing`, [places, names]."""
        self.report_missing(places, named(names, missing))

    def reject_failures(self) -> None:
        """A sample that met an error is rejected, unless some engine has a result for it."""
        if self.errors:
            answered = [results.places[results.scored] for results in self.results]
            self.status[np.setdiff1d(list(self.errors), np.concatenate([[], *answered]))] = REJECTED

    def explain(self) -> None:
        """Have the replies show each channel's expected value."""
        for results in self.results:
            results.explained = True

    def count(self, statuses: Counter[str]) -> None:
        codes = self.status.tobytes()
        for code in set(codes):
            statuses[STATUSES[code]] += codes.count(code)

    def as_objects(self, explain: bool = False) -> list[Reply]:
        if explain:
            self.explain()
        replies: list[Any] = []
        for batch in self.samples:
            times, status = (
                map(to_datetime, batch.times.tolist()),
                _STATUS_NAMES.take(self.status.take(batch.places)),
            )
            replies += map(Reply, batch.streams, times, status.tolist(), iter(dict, None))
        for place, reply in sorted(self.refused.items()):
            replies.insert(place, reply)
        for results in self.results:
            engine = results.engine
            for place, result in zip(
                results.places.take(results.scored).tolist(), results.as_dicts(), strict=True
            ):
                if place >= 0:
                    replies[place].results[engine] = result
        for place, channels in self.missing():
            replies[place].missing = channels
        for place, error in self.errors.items():
            replies[place].error = error
        return replies

    def status_names(self) -> Objects:
        return _STATUS_NAMES.take(self.status)

    def missing(self) -> Iterator[tuple[int, tuple[str, ...]]]:
        """Each sample whose row lacks channels, with those channels."""
        found: dict[int, tuple[str, ...]] = {}
        for places, names in self._missing:
            for place, channels in zip(places.tolist(), names, strict=True):
                if channels and place >= 0:
                    found[place] = (
                        tuple(dict.fromkeys(found[place] + channels)) if place in found else channels
                    )
        return iter(found.items())

    def by_engine(self) -> dict[str, dict[str, Array]]:
        """Each engine's `ResultBatch.as_columns`, for every sample: NaN or None for no result."""
        engines: dict[str, dict[str, Array]] = {}
        for results in self.results:
            places = results.places.take(results.scored)
            answers = slice(None) if not len(places) or places.min() >= 0 else places >= 0
            for key, column in results.as_columns().items():
                columns = engines.setdefault(results.engine, {})
                if key not in columns:
                    numeric = column.dtype.kind == "f" and column.ndim == 1
                    columns[key] = np.full(len(self), np.nan) if numeric else np.empty(len(self), object)
                columns[key][places[answers]] = (column if column.ndim == 1 else objects(column.tolist()))[
                    answers
                ]
        return engines
