"""On-delay, off-delay and latch, in the terms of OPC UA Part 9, for many streams."""

from typing import NamedTuple

import numpy as np

from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Flags, Indices, Integers, if_any, some
from edgets_runtime.core.by_stream import ByStream
from edgets_runtime.core.codec import StreamArrays


class Activity(NamedTuple):
    """For each row: whether it is on, whether the row before was, and when the last delay began."""

    on: Flags
    was_on: Flags
    since: Integers

    @property
    def started(self) -> Flags:
        return self.on & ~self.was_on

    @property
    def ended(self) -> Flags:
        return self.was_on & ~self.on


class Delays(StreamArrays):
    """On-delays and off-delays for many streams.

    A condition must last for `on` steps before it counts, and be gone for `off` steps before it ends.

    >>> over = np.array([1, 0, 1, 1, 1, 0]) > 0
    >>> Delays(on=2, off=0).of_series(np.ones(6, int), over, ~over).tolist()
    [False, False, False, False, True, False]

    With a `shape`, each stream has that many conditions, and `update` takes the `by` of their `Cells`.
    """

    stored = {"on": "on", "push": "_push", "lasted": "_lasted", "since": "_since"}

    def __init__(self, on: int, off: int, *shape: int) -> None:
        self._on_delay, self._off_delay = on, off
        self.on = np.zeros((1, *shape), bool)
        self._push = np.zeros(self.on.shape, np.int8)  # 1 toward on, -1 toward off, 0 if no delay is running
        self._lasted = np.zeros(self.on.shape, np.int64)
        self._since = np.zeros(self.on.shape, np.int64)

    def force(self, slot: int, on: bool | Flags) -> None:
        self.on[slot], self._push[slot] = on, 0

    def firmly_on(self, slot: int) -> Flags:
        """Whether it is on, with no off-delay running."""
        return np.asarray(self.on[slot] & (self._push[slot] == 0))

    def busy(self, slots: Indices) -> Flags:
        """Whether it is on, or a delay is running."""
        return np.asarray(self.on.take(slots, axis=0) | (self._push.take(slots, axis=0) != 0))

    def idle(self, by: ByStream) -> bool:
        """Whether all these streams are off with no delay running, so that quiet rows change nothing."""
        return not (some(by.read(self.on)) or some(by.read(self._push)))

    def update(
        self,
        by: ByStream,
        times: Integers,
        steps: Integers,
        raises: Flags,
        clears: Flags,
        interrupted: Flags | None = None,
        paused: Flags | None = None,
    ) -> Activity:
        """Move the delays on through these rows.

        Args:
            raises, clears: The rows that push toward on, and toward off. One in a deadband does neither.
            interrupted: Rows before which the stream was not watched, so that a delay starts again.
            paused: Rows that have no reading, through which a delay waits.
        """
        push = raises.view(np.int8) - clears.view(np.int8)
        if paused is not None:
            push, steps = (
                by.carried_down(~paused, np.where(paused, self._push.take(by.slots), push)),
                steps * ~paused,
            )
        begins = push != by.before(push, self._push.ravel())
        if interrupted is not None:
            begins |= interrupted
        lasted = by.count(steps * ~begins, self._lasted.ravel(), begins)
        since = by.latest(begins, times, self._since.ravel())
        due = (raises & (lasted >= self._on_delay)) | (clears & (lasted >= self._off_delay))
        before = self.on.take(by.streams)
        on = by.latest(due, raises, self.on.ravel())
        by.store(push * ((push > 0) != on), self._push.ravel())
        return Activity(on, by.shifted(on, before), since)

    def of_series(
        self, steps: Integers, raises: Flags, clears: Flags, interrupted: Flags | None = None
    ) -> Flags:
        """Whether it is on at each row of one stream, for trying other thresholds on stored scores."""
        return self.update(
            ByStream(np.zeros(len(steps), np.intp)), steps, steps, raises, clears, interrupted
        ).on


class Latch(StreamArrays):
    """Holds alarms for acknowledgement.

    An alarm is on while its cause is. With `latching`, it stays on until somebody acknowledges it.
    """

    unstored = ("on", "_unseen")

    def __init__(self, latching: bool) -> None:
        self.latching = latching
        self.on = np.zeros(1, bool)
        self._unseen = np.zeros(1, bool)

    def follow(self, slot: int, events: OpenEvents, kind: str, caused: bool, time: int) -> bool:
        """Agree with a stream's event, after a restart or an acknowledgement. Return whether it ended."""
        event = events.open.get(kind)
        self._unseen[slot] = event is not None and self.latching and not event.acknowledged
        self.on[slot] = event is not None and (caused or self._unseen[slot])
        if ends := event is not None and not self.on[slot]:
            events.clear(kind, time)
        return ends

    def update(self, by: ByStream, times: Integers, cause: Activity) -> Activity:
        on, since = cause.on, cause.since
        if self.latching:
            on = on | by.latest(cause.started, cause.on, self._unseen)
            since = np.where(on, since, times)
        return Activity(on, by.previous(on, self.on), since)


class Lingering(StreamArrays):
    """A mark that stays for so many steps after the last row that had it.

    >>> Lingering(2).update(ByStream(np.zeros(4, int)), np.ones(4, int), np.array([1, 0, 0, 0]) > 0)
    array([ True,  True,  True, False])

    Attributes:
        since: The steps since the mark. They are counted only as far as the mark stays.
    """

    stored = {"since": "since"}

    def __init__(self, steps: int, *shape: int) -> None:
        self._steps, self.since = steps, np.full((1, *shape), 2**40)

    def marked(self, slots: Indices) -> Flags:
        return np.asarray(self.since.take(slots, axis=0) <= self._steps)

    def update(
        self, by: ByStream, steps: Integers, marked: Flags | None, within: int | None = None
    ) -> Flags | None:
        """The rows that have the mark, or that had it `within` fewer steps. None stands for no row."""
        since = self.since.ravel()
        if marked is None:
            if not some(since.take(by.streams) <= self._steps):
                return None
            marked = np.zeros(len(by), bool)
        return if_any(by.count(steps * ~marked, since, marked) <= (self._steps if within is None else within))
