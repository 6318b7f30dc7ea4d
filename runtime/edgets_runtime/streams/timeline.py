"""From samples to rows on the sampling grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices, Integers, every, some
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.codec import required
from edgets_runtime.samples.sample import OK, PENDING
from edgets_runtime.streams.aligner import (
    NEVER,
    REMEMBERED,
    Aligner,
    Break,
    Positions,
    Row,
    Step,
    Stray,
    Waiting,
    pattern,
)
from edgets_runtime.streams.rows import Grid, Rows

_LEAST_STRETCH = 16  # samples that the aligner takes in a row, as another pass over the rest costs as much
_TICK = 2.0**-20  # of `Rows.order`, between the rows and breaks that one sample causes


class Readings(NamedTuple):
    """One engine's channels of a `SampleBatch`, with a slot in place of each stream's name."""

    slots: Indices
    times: Integers
    values: Floats
    sent: Flags | None
    places: Indices

    def take(self, rows: Indices) -> "Readings":
        sent = None if self.sent is None else self.sent.take(rows, axis=0)
        return Readings(
            self.slots[rows], self.times[rows], self.values.take(rows, axis=0), sent, self.places[rows]
        )


@dataclass(slots=True)
class Aligned:
    """What became of a batch of samples on the grid.

    Attributes:
        rows: None if no step closed.
        breaks: Each with its order and its slot.
        unplaced: The place and the status of each sample that has no row of its own yet.
        awaited: The place of each `pending` sample, and the channels that its row waits for.
        heard: The slots of the streams that sent something usable, if it made no row.
    """

    rows: Rows | None = None
    breaks: list[tuple[float, int, Break]] = field(default_factory=list)
    unplaced: list[tuple[int, int]] = field(default_factory=list)
    awaited: list[tuple[int, Flags]] = field(default_factory=list)
    heard: list[int] = field(default_factory=list)


_Closed = tuple[int, int, float, Row]  # a row from the aligner, after its slot, its place and its order


class Timeline(Positions):
    """Puts each stream's samples on the engine's grid.

    A regular sample has all its channels, and falls on a later step than its stream's last, with no gap
    between. It is a row as it stands, so any number are taken at once. The others go through `Aligner`.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__(len(grid.hold))
        self._grid = grid
        self._whole = np.ones(len(grid.hold), bool)
        self._whole_pattern = pattern(self._whole)

    def add(self, samples: Readings, now: float = 0.0) -> Aligned:
        slots = samples.slots
        if len(slots) > 1 and some(slots[1:] < slots[:-1]):
            samples = samples.take(slots.argsort(kind="stable"))
        aligned, parts = Aligned(), []
        while len(samples.slots):
            by = ByStream(samples.slots)
            steps, regular = self._regular(by, samples)
            if every(regular):
                parts.append(self._take(by, samples, steps))
                break
            regular = by.leading(regular)
            if len(rows := np.flatnonzero(regular)):
                parts.append(self._take(by.take(rows), samples.take(rows), steps[rows]))
            samples, closed = self._align(samples.take(np.flatnonzero(~regular)), aligned, now)
            parts += [_as_rows(closed)] if closed else []
        aligned.rows = _joined(parts) if parts else None
        return aligned

    def fall_silent(self, slots: Sequence[int]) -> Aligned:
        """Close these streams' rows that still wait for tags, since none is coming."""
        closed: list[_Closed] = []
        for slot in sorted(slots):
            aligner = Aligner(self._grid, self, slot)
            closed += [(slot, -1, slot, row) for row in aligner.flush() if isinstance(row, Row)]
            aligner.save()
        self.silent[slots] = self.irregular[slots] = True
        return Aligned(_as_rows(closed) if closed else None)

    def clear(self, slot: int) -> None:
        super().clear(slot)
        self.waiting.pop(slot, None)

    def state(self, slots: Indices) -> dict[str, Any]:
        return super().state(slots) | {
            "waiting": [_stored(self.waiting.get(slot)) for slot in slots.tolist()]
        }

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        super().restore(slots, state)
        self.unsent[slots] *= self._grid.gives_up
        for slot, stored in zip(slots.tolist(), required(state, "waiting", self), strict=True):
            if stored:
                self.waiting[slot] = Waiting(
                    {
                        each["number"]: Step(each["values"], each["stamps"], each["counts"])
                        for each in stored["steps"]
                    },
                    [Stray(each["time"], each["values"], each["sent"]) for each in stored["strays"]],
                    (stored["began"], stored["arrived"]),
                )

    def _regular(self, by: ByStream, samples: Readings) -> tuple[Integers, Flags]:
        """For each sample, the steps since the one before, and whether it is regular if that one was."""
        grid, times, sent = self._grid, samples.times, samples.sent
        if grid.timed:
            numbers = grid.nearest(times, self.origin.take(by.slots))
            steps = numbers - by.before(numbers, self.closed)
            regular = (steps > 0) & (steps <= (1 if grid.reorder else grid.max_gap + 1))
        else:
            steps, regular = np.ones(len(times), np.int64), times > by.before(times, self.time)
        regular &= ~self.irregular.take(by.slots)
        if grid.gives_up and some(by.read(self.unsent)):
            as_expected = (self._whole if sent is None else sent) != (self.unsent.take(by.slots, axis=0) > 0)
            regular &= as_expected.all(axis=1, where=~grid.optional)
        elif sent is not None:
            regular &= sent.all(axis=1, where=~grid.optional)
        return steps, regular

    def _take(self, by: ByStream, samples: Readings, steps: Integers) -> Rows:
        times, sent = samples.times, samples.sent
        by.count(steps, self.closed)
        by.store(times, self.time)
        by.store(times[:, None] if sent is None else np.where(sent, times[:, None], NEVER), self.stamps)
        keys = times ^ (self._whole_pattern if sent is None else np.array([*map(pattern, sent)]))
        self.recent[by.slots, by.number(self.seen) % REMEMBERED] = keys
        return Rows(by, times, steps, samples.values, samples.places, samples.places)

    def _align(self, samples: Readings, aligned: Aligned, now: float) -> tuple[Readings, list[_Closed]]:
        """Take each stream's samples until it has settled again. Return those that are left, and the rows."""
        slots, times, places = samples.slots.tolist(), samples.times.tolist(), samples.places.tolist()
        starts = [0, *(np.flatnonzero(np.diff(samples.slots)) + 1).tolist()]
        left, closed = np.ones(len(slots), bool), []
        for start, end in zip(starts, [*starts[1:], len(slots)], strict=True):
            aligner = Aligner(self._grid, self, slots[start], now)
            for row in range(start, end):
                sent = self._whole if samples.sent is None else samples.sent[row]
                status, caused = aligner.add(times[row], samples.values[row].copy(), sent.copy())
                closed += _note(aligned, slots[row], places[row], times[row], status, caused)
                if status == PENDING:
                    aligned.awaited.append((places[row], aligner.awaited))
                if row - start >= _LEAST_STRETCH and aligner.settled:
                    break
            aligner.save()
            left[start : row + 1] = False
        return samples.take(np.flatnonzero(left)), closed


def _note(
    aligned: Aligned, slot: int, place: int, time: int, status: int, caused: Sequence[Row | Break]
) -> list[_Closed]:
    """Record what became of one sample, and return the rows that it closed."""
    own = None
    if status == OK:
        rows = [each for each in caused if isinstance(each, Row)]
        # The mean of a step answers the first sample after it.
        own = min((row for row in rows if row.time >= time), key=lambda row: row.time, default=rows[-1])
    else:
        own = next((each for each in caused[-1:] if isinstance(each, Row) and each.echo), None)
        aligned.unplaced.append((place, status))
        aligned.heard += [slot] * (status == PENDING)
    closed = []
    for number, each in enumerate(caused):
        if isinstance(each, Row):
            closed.append((slot, place if each is own else -1, place + number * _TICK, each))
        else:
            aligned.breaks.append((place + number * _TICK, slot, each))
    return closed


def _as_rows(closed: Sequence[_Closed]) -> Rows:
    slots, places, order, rows = zip(*closed, strict=True)
    times, steps, first, values, echo = map(np.array, zip(*rows, strict=True))
    by = ByStream(np.array(slots))
    return Rows(
        by, times, steps, values, np.array(places), np.array(order), first, np.ones(len(by), bool), echo
    )


def _joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    slots = np.concatenate([part.by.slots for part in parts])
    order = slots.argsort(kind="stable")

    def column(name: str) -> Any:
        arrays = ((getattr(part, name), len(part)) for part in parts)
        return np.concatenate([np.zeros(rows, bool) if each is None else each for each, rows in arrays])[
            order
        ]

    return Rows(
        ByStream(slots[order]),
        *map(column, ("times", "steps", "values", "places", "order", "first", "irregular", "echo")),
    )


def _stored(waiting: Waiting | None) -> dict[str, Any] | None:
    if waiting is None:
        return None
    steps = waiting.steps.items()
    return {
        "steps": [
            {"number": number, "values": step.values, "stamps": step.stamps, "counts": step.counts}
            for number, step in steps
        ],
        "strays": [{"time": each.time, "values": each.values, "sent": each.sent} for each in waiting.strays],
        "began": waiting.began[0],
        "arrived": waiting.began[1],
    }
