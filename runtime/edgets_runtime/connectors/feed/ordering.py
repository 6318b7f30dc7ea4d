"""Put each stream's readings in the order of their times. The monitor never scores a step twice."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from edgets_runtime.connectors.readings import Readings
from edgets_runtime.core.clock import wall_time

MOST_WAITING = 5000
_MOST_COMPARED = 50  # rows of one time. The monitor finds the duplicates among any more
_SKEW_MEMORY = 120.0  # seconds for which a stream that came out of order is expected to do so again

Group = list[Readings]  # readings of different channels within half a step: the parts of one row


class _Entry(NamedTuple):
    row: Readings
    arrived: float


def _time(entry: _Entry) -> int:
    return entry.row.time


@dataclass(slots=True)
class _Queue:
    """One stream's rows that wait their turn.

    Times are in microseconds on the stream's clock. `heard_at` and the skew are seconds on the box's.
    """

    step: int
    newest: int
    heard_at: float
    released: int | None = None
    entries: list[_Entry] = field(default_factory=list)
    channels: set[str] = field(default_factory=set)
    skew: float = 0.0  # how far behind the newest reading others have lately come
    skew_until: float = 0.0

    def groups(self) -> Iterator[Group]:
        group: Group = []
        channels: set[str] = set()
        for row, _ in self.entries:
            if group and (row.time - group[0].time >= self.step // 2 or not channels.isdisjoint(row.values)):
                yield group
                group, channels = [], set()
            group.append(row)
            channels.update(row.values)
        yield group

    def follows(self, group: Group) -> bool:
        """Whether the group is whole, and leaves no step open behind it."""
        return (
            self.released is not None
            and group[0].time - self.released < 1.5 * self.step
            and sum(len(row.values) for row in group) == len(self.channels)
        )


class ReorderBuffer:
    """A whole row on the next step passes at once. Any other waits for what may still be on its way.

    Args:
        timeout: Seconds that a row waits. A stream that comes out of order waits longer by as much.
        max_delay: The most seconds that are added in this way.
    """

    def __init__(self, timeout: float, max_delay: float) -> None:
        self.timeout = timeout
        self.max_delay = max_delay
        self._queues: dict[str, _Queue] = {}
        self._waiting: dict[str, _Queue] = {}

    def __contains__(self, stream: object) -> bool:
        return stream in self._waiting

    def __iter__(self) -> Iterator[Readings]:
        return (entry.row for queue in self._waiting.values() for entry in queue.entries)

    def corrected_time(self, row: Readings, now: float) -> int | None:
        """The stream's own time, if `row` comes from a clock that is ahead of its other channels' and ours.

        Left as it is, such a row would make every other channel late.
        """
        queue = self._queues.get(row.stream)
        if queue is None or now - queue.heard_at > max(self.max_delay, 2 * queue.step / 1e6):
            return None
        expected, margin = queue.newest + round((now - queue.heard_at) * 1e6), self.max_delay * 1e6
        ahead = row.time - expected > margin + queue.step and row.time - wall_time() > margin
        return expected if ahead and queue.channels - row.values.keys() else None

    def add(self, row: Readings, step: int, now: float, *, sets_clock: bool = True) -> bool:
        """Return False, and leave it out, if the very same row is waiting already."""
        queue = self._queues.get(row.stream)
        if queue is None:
            queue = self._queues[row.stream] = _Queue(step, row.time, now)
        queue.step, entries = step, queue.entries
        end = bisect_right(entries, row.time, key=_time)
        same_time = entries[
            bisect_left(entries, row.time, max(0, end - _MOST_COMPARED), end, key=_time) : end
        ]
        if any(entry.row.values == row.values for entry in same_time):
            return False
        entries.insert(end, _Entry(row, now))
        self._waiting[row.stream] = queue

        behind = (queue.newest - row.time) / 1e6
        if sets_clock and (behind <= 0 or now - queue.heard_at > self.max_delay):
            queue.newest, queue.heard_at = row.time, now
        elif 0 < behind <= self.max_delay and not queue.channels.isdisjoint(row.values):
            skew = queue.skew if now < queue.skew_until else 0.0
            if behind >= skew / 2:
                queue.skew, queue.skew_until = max(skew, behind), now + _SKEW_MEMORY
        queue.channels.update(row.values)
        return True

    def release(self, now: float) -> Iterator[list[Group]]:
        """For each stream, the rows that need wait no longer, oldest first."""
        crowded = sum(len(queue.entries) for queue in self._waiting.values()) > MOST_WAITING
        for stream, queue in list(self._waiting.items()):
            wait = self.timeout and self.timeout + (queue.skew if now < queue.skew_until else 0)
            overdue = [number for number, entry in enumerate(queue.entries, 1) if now - entry.arrived >= wait]
            least = max(overdue[-1] if overdue else 0, (len(queue.entries) + 1) // 2 if crowded else 0)
            if least and queue.released is None:
                least += 1  # a first row may be long stale, and only the next one tells
            if groups := self._take(stream, least):
                yield groups

    def flush(self, stream: str | None = None) -> Iterator[list[Group]]:
        """All that waits, of one stream or of every one."""
        for name in list(self._waiting) if stream is None else self._waiting.keys() & {stream}:
            yield self._take(name, len(self._waiting[name].entries))

    def _take(self, stream: str, least: int) -> list[Group]:
        queue, groups, count = self._waiting[stream], [], 0
        for group in queue.groups():
            if count >= least and not queue.follows(group):
                break
            groups.append(group)
            count += len(group)
            queue.released = group[-1].time
        del queue.entries[:count]
        if not queue.entries:
            del self._waiting[stream]
        return groups
