"""Whole rows from a source that reports by exception, for which no news means no change."""

import math
from collections.abc import Callable, Collection, Container, Iterator
from dataclasses import dataclass, field
from typing import Any

from edgets_runtime.connectors.readings import Readings, listed
from edgets_runtime.samples.sample import Sample

_MOST_REPEATS = 100  # steps; a longer pause between two readings is left as a gap
_MOST_AT_ONCE = 10_000  # the same, however long `max_age` is
_STALE_STEPS = 10
_LONGEST_DELAY, _DELAY_MEMORY = 300.0, 900.0  # seconds


@dataclass(slots=True)
class _Stream:
    """One stream's last values.

    Times are in microseconds on the stream's clock. `heard_at` and `delay` are seconds on the box's.

    Attributes:
        values, changed: Each channel's last value, and its time.
        time: Of the last row given out, real or repeated.
        newest, heard_at: The time of the last real row, and when it was given out.
        delay, delay_until: How late its readings have been seen to come, and until when that is expected.
        before_jump: `newest` as it was before the last row, if that one leapt far ahead.
        behind_since: Since when every reading has been older than `newest`.
    """

    name: str
    step: int
    values: dict[str, Any]
    changed: dict[str, int] = field(default_factory=dict)
    time: int | None = None
    newest: int = 0
    heard_at: float = 0.0
    delay: float = 0.0
    delay_until: float = 0.0
    before_jump: int | None = None
    behind_since: float | None = None

    def delay_at(self, now: float) -> float:
        return self.delay if now < self.delay_until else 0.0

    def sample(self, real: dict[str, Any]) -> Sample:
        assert self.time is not None
        return Sample(self.name, self.time, self.values | real, tuple(self.values.keys() - real.keys()))


class Repeater:
    """Completes each row with the other channels' last values, and fills the steps in which none changed.

    A step is filled once a later reading has come, or once nothing has come for `max_delay` seconds. So a
    repeat does not take the place of a reading that is merely slow.

    Attributes:
        max_age: Seconds past a stream's last reading for which it is repeated with no further sign of life.
        only: If not None, only these channels are repeated, in lower case, and no step is filled.
    """

    def __init__(self, refuse: Callable[[str], object], recall: Callable[[str], dict[str, Any]]) -> None:
        """`recall` gives the values that a stream had before this process started."""
        self.max_delay = 0.0
        self.max_age = math.inf
        self.only: Collection[str] | None = None
        self._refuse = refuse
        self._recall = recall
        self._streams: dict[str, _Stream] = {}

    def values(self, name: str) -> dict[str, Any]:
        return self._streams[name].values if name in self._streams else {}

    def seed(self, row: Readings, step: int) -> None:
        """Take the present values of some channels, to be repeated from the next row on."""
        self._keep(self._stream(row.stream, step), row.values)

    def update(self, rows: list[Readings], step: int, now: float) -> Iterator[Sample]:
        """Turn one stream's `rows`, oldest first, into whole samples."""
        stream = self._stream(rows[0].stream, step)
        for row, following in zip(rows, [*rows[1:], None], strict=True):
            if stream.time is None and following and _is_stale(row, following, step):
                self._apply(stream, row)
            elif stream.time is None or row.time > stream.time - step // 2 or self._rewinds(stream, row, now):
                yield from self._advance(stream, row, now)
            else:
                if row.age != "history" and row.time > stream.newest:
                    self._learn_delay(stream, row, now)
                yield from self._late(stream, row)

    def idle(self, now: float, waiting: Container[str]) -> Iterator[Sample]:
        """Repeat the streams that have been quiet for long. The link must be known to be up at `now`."""
        for name, stream in self._streams.items():
            quiet = now - stream.heard_at - max(self.max_delay, stream.delay_at(now))
            if quiet > 0 and name not in waiting:
                yield from self._fill(stream, stream.newest + round(min(quiet, self.max_age) * 1e6))

    def lose(self, name: str, channels: Collection[str]) -> Iterator[Sample]:
        """Report these channels as missing, and stop repeating them, as they can no longer be trusted."""
        stream = self._streams.get(name)
        if stream and (lost := stream.values.keys() & channels):
            stream.values = {key: value for key, value in stream.values.items() if key not in lost}
            if stream.time is not None:
                stream.time += stream.step
                yield stream.sample(dict.fromkeys(lost))

    def forget(self, name: str, channels: Collection[str], now: float) -> Iterator[Sample]:
        """These channels held until now, and are about to be reported afresh."""
        if stream := self._streams.get(name):
            yield from self._fill(stream, stream.newest + round((now - stream.heard_at) * 1e6) - stream.step)
            stream.values = {key: value for key, value in stream.values.items() if key not in channels}

    def keep_only(self, wanted: Callable[[str], bool]) -> None:
        """Stop repeating the channels that are not `wanted`, or no longer among `only`, on every stream."""
        for stream in self._streams.values():
            values, stream.values = stream.values, {}
            self._keep(stream, {name: value for name, value in values.items() if wanted(name)})

    def drop(self, names: Collection[str]) -> None:
        self._streams = {name: stream for name, stream in self._streams.items() if name not in names}

    def _stream(self, name: str, step: int) -> _Stream:
        if name not in self._streams:
            self._streams[name] = _Stream(name, step, {})
            self._keep(self._streams[name], self._recall(name))
        self._streams[name].step = step
        return self._streams[name]

    def _keep(self, stream: _Stream, values: dict[str, Any]) -> None:
        if self.only is not None:
            values = {name: value for name, value in values.items() if name.casefold() in self.only}
        stream.values = stream.values | values

    def _apply(self, stream: _Stream, row: Readings) -> None:
        self._keep(stream, row.values)
        stream.changed.update(dict.fromkeys(row.values, row.time))

    def _advance(self, stream: _Stream, row: Readings, now: float) -> Iterator[Sample]:
        if stream.time is None:
            stream.time = row.time
        elif all(stream.changed.get(name) == row.time for name in row.values) and _held(stream, row):
            return  # sent again
        else:
            leaps = row.time - stream.time > self._most_repeats(stream) * stream.step
            stream.before_jump = stream.newest if leaps else None
            if not leaps:
                yield from self._fill(stream, row.time - stream.step // 2)
            stream.time = max(row.time, stream.time + 1)  # a later time revises the step
            self._learn_delay(stream, row, now)
        stream.newest, stream.heard_at, stream.behind_since = row.time, now, None
        self._apply(stream, row)
        yield stream.sample(row.values)

    def _rewinds(self, stream: _Stream, row: Readings, now: float) -> bool:
        """Follow a clock that went back: at once after a single wild time, or else if it stays back."""
        if row.age == "history" or row.time >= stream.newest or _held(stream, row):
            return False
        if stream.behind_since is None:
            stream.behind_since = now
        before = stream.before_jump
        returns = before is not None and 0 < row.time - before < _MOST_REPEATS * stream.step
        if returns or now - stream.behind_since > self.max_delay:
            stream.time = stream.before_jump = None
            stream.changed.clear()
        return stream.time is None

    def _learn_delay(self, stream: _Stream, row: Readings, now: float) -> None:
        """A sender that was slow once, as with batches, must not be overtaken by repeats the next time."""
        lateness = now - stream.heard_at - (row.time - stream.newest) / 1e6
        if (delay := min(1.25 * lateness, _LONGEST_DELAY)) > max(self.max_delay, stream.delay_at(now) / 2):
            stream.delay, stream.delay_until = max(delay, stream.delay_at(now)), now + _DELAY_MEMORY
        stream.newest, stream.heard_at = row.time, now

    def _late(self, stream: _Stream, row: Readings) -> Iterator[Sample]:
        """Take a row whose step has been given out. Its changes still count from the next row on."""
        news = {
            name: value
            for name, value in row.values.items()
            if row.age == "current" or (row.age is None and row.time > stream.changed.get(name, -math.inf))
        }
        if not news:
            if any(stream.changed.get(name) != row.time for name in row.values):
                yield Sample(row.stream, row.time, row.values)  # the monitor tells a duplicate from a loss
            return
        if not _held(stream, row) and not stream.changed.keys().isdisjoint(news):
            self._refuse(
                f"readings of {listed(news)} on {row.stream!r} came after their step had been scored, and "
                "count only from the next. Check the sender's clock, or raise `max_delay`"
            )
        self._apply(stream, Readings(row.stream, row.time, news))

    def _most_repeats(self, stream: _Stream) -> int:
        allowed = 0 if math.isinf(self.max_age) else round(self.max_age * 1e6 / stream.step)
        return min(max(_MOST_REPEATS, allowed), _MOST_AT_ONCE)

    def _fill(self, stream: _Stream, until: int) -> Iterator[Sample]:
        if stream.time is not None and stream.values and self.only is None:
            for _ in range(min((until - stream.time) // stream.step, self._most_repeats(stream))):
                stream.time += stream.step
                yield stream.sample({})


def _is_stale(first: Readings, second: Readings, step: int) -> bool:
    """Whether the first row is too old to start the stream from.

    A tag's first report has the time of its last change, which may be long before any other tag's.
    """
    apart = first.age == "history" or first.values.keys().isdisjoint(second.values)
    return apart and second.time - first.time > _STALE_STEPS * step


def _held(stream: _Stream, row: Readings) -> bool:
    """Whether the row says nothing new."""
    return row.values.items() <= stream.values.items()
