"""Samples as columns: what every source becomes, and what every task reads."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices, Integers, Objects, every
from edgets_runtime.core.categories import UNSEEN, level_of
from edgets_runtime.core.channels import ChannelIndex
from edgets_runtime.samples.sample import Sample

# A larger batch is scored in parts, so that its arrays stay small.
MOST_ROWS = 4096
MOST_CELLS = 2**18


class Stated(NamedTuple):
    """What a table says of all its rows: each channel's unit, and the valid ranges that it was read with."""

    units: tuple[tuple[str, str], ...]
    valid_range: tuple[str, ...]


@dataclass(slots=True, eq=False)
class SampleBatch:
    """One sample, one from each of many streams, or a long stretch of one stream.

    Attributes:
        times: [samples], in microseconds since 1970.
        channels: The columns' names, as the sender spelt them.
        values: [samples, channels]. NaN where there is no number.
        places: [samples], the position of each in the push that it came with.
        sent: [samples, channels], false where a sample did not mention the channel. None if all did.
        text: By column number, the cells as they were sent, of each column that is not all plain numbers.
        repeated: [samples, channels], true where a source carried a value forward. None if it did nowhere.
        stated: For rows of a table. A live sample states a unit in its cell, as in "512 kPa".
    """

    streams: Sequence[str]
    times: Integers
    channels: tuple[str, ...]
    values: Floats
    places: Indices
    sent: Flags | None = None
    text: dict[int, Objects] = field(default_factory=dict)
    repeated: Flags | None = None
    stated: Stated | None = None

    @classmethod
    def of(
        cls, streams: Sequence[str], times: Integers, channels: Sequence[str], values: Floats
    ) -> "SampleBatch":
        """A whole push, in which each sample has every channel."""
        return cls(streams, times, tuple(channels), values, np.arange(len(times)))

    @classmethod
    def join(cls, batches: Sequence["SampleBatch"]) -> "SampleBatch":
        """Several pushes as one. They have the same channels, no text, and nothing unsent."""
        if len(batches) == 1:
            return batches[0]
        return cls.of(
            list(chain.from_iterable(batch.streams for batch in batches)),
            np.concatenate([batch.times for batch in batches]),
            batches[0].channels,
            np.concatenate([batch.values for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Sample]:
        """Each sample as an object, for a task that keeps an object for each stream."""
        rows = self.values.tolist()
        for column, cells in self.text.items():
            for row, cell in zip(rows, cells.tolist(), strict=True):
                row[column] = cell
        values = [dict(zip(self.channels, row, strict=True)) for row in rows]
        for row, column in np.argwhere(~self.sent).tolist() if self.sent is not None else ():
            del values[row][self.channels[column]]
        return map(Sample, self.streams, self.times.tolist(), values)

    def take(self, rows: Indices | slice) -> "SampleBatch":
        return SampleBatch(
            streams=self.streams[rows]
            if isinstance(rows, slice)
            else [self.streams[i] for i in rows.tolist()],
            times=self.times[rows],
            channels=self.channels,
            values=self.values[rows],
            places=self.places[rows],
            sent=None if self.sent is None else self.sent[rows],
            text={column: cells[rows] for column, cells in self.text.items()},
            repeated=None if self.repeated is None else self.repeated[rows],
            stated=self.stated,
        )

    def parts(self, most: int = MOST_ROWS) -> list["SampleBatch"]:
        size = max(1, min(most, MOST_ROWS, MOST_CELLS // max(1, len(self.channels))))
        if 0 < len(self) <= size:
            return [self]
        return [self.take(slice(start, start + size)) for start in range(0, len(self), size)]

    def without(self, places: Iterable[int]) -> "SampleBatch":
        return self.take(np.flatnonzero(~np.isin(self.places, list(places))))

    def alone(self) -> "SampleBatch":
        """A part of a push, as a push of its own."""
        return replace(self, places=np.arange(len(self)))

    def merged(self, column: int, name: str) -> "SampleBatch":
        """With a column of numbers under another name. A sample that has that name keeps its value."""
        channels, values = list(self.channels), self.values.copy()
        text = {number: cells for number, cells in self.text.items() if number != column}
        if name not in channels:
            channels[column] = name
            return replace(self, channels=tuple(channels), text=text)
        target, sent = (
            channels.index(name),
            np.ones(values.shape, bool) if self.sent is None else self.sent.copy(),
        )
        rows = sent[:, column] & ~sent[:, target]
        values[rows, target], sent[rows, target], sent[:, column] = values[rows, column], True, False
        if target in text:
            text[target] = np.where(rows, values[:, target], text[target])
        return replace(self, values=values, sent=sent, text=text)

    def columns_of(self, index: ChannelIndex) -> list[tuple[int, int]]:
        """Each column that is one of these channels, with that channel's number."""
        return _matched(self.channels, index)

    def repeated_at(self, places: Indices, index: ChannelIndex) -> Flags:
        """[places, these channels]: `repeated`, of the samples at `places`. The place -1 repeats nothing."""
        assert self.repeated is not None
        found, rows = np.zeros((len(places), len(index.names)), bool), np.searchsorted(self.places, places)
        for column, channel in self.columns_of(index):
            found[:, channel] |= self.repeated[rows, column] & (places >= 0)
        return found

    def readings(self, index: ChannelIndex) -> tuple[Floats, Flags | None]:
        """Pick these channels out of `values` and `sent`, in their order."""
        if self.channels == index.names:
            values, sent = self.values, self.sent
        else:
            values = np.full((len(self), len(index.names)), np.nan)
            sent = np.zeros(values.shape, bool)
            for column, channel in self.columns_of(index):
                rows = slice(None) if self.sent is None else self.sent[:, column]
                values[rows, channel], sent[rows, channel] = self.values[rows, column], True
        return values, None if sent is None or every(sent) else sent

    def coded_readings(
        self, index: ChannelIndex, codes: Mapping[int, Mapping[str, int]]
    ) -> tuple[Floats, Flags | None]:
        """Pick channels as `readings` does, with categories as codes. An empty one counts as not sent."""
        values, sent = self.readings(index)
        if not codes:
            return values, sent
        values, sent = values.copy(), np.ones(values.shape, bool) if sent is None else sent.copy()
        values[:, list(codes)] = np.nan
        for column, channel in self.columns_of(index):
            if own := codes.get(channel):
                cells = self.text.get(column, self.values[:, column]).tolist()
                levels = [level_of(self.channels[column], cell) for cell in cells]
                given = np.flatnonzero(levels)
                values[given, channel] = [own.get(levels[row], UNSEEN) for row in given.tolist()]
        sent[:, list(codes)] = ~np.isnan(values[:, list(codes)])
        return values, sent


@lru_cache(1024)
def _matched(columns: tuple[str, ...], index: ChannelIndex) -> list[tuple[int, int]]:
    """Where two columns match one channel, the better match comes later."""
    found = [
        (column, channel) for column, channel in enumerate(map(index.find, columns)) if channel is not None
    ]
    return sorted(found, key=lambda pair: (columns[pair[0]] == index.names[pair[1]], -pair[0]))
