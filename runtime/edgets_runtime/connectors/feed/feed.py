"""The way from a source's readings to the monitor's samples.

readings -> tags -> one origin for each channel -> time order -> repeats -> samples
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

from edgets_runtime.connectors.feed.ordering import Group, ReorderBuffer
from edgets_runtime.connectors.feed.origins import Origins
from edgets_runtime.connectors.feed.repeating import Repeater
from edgets_runtime.connectors.feed.tags import Route, TagMap
from edgets_runtime.connectors.health import Health
from edgets_runtime.connectors.ports import Intake
from edgets_runtime.connectors.readings import LONGEST_NAME, Bad, Readings, listed
from edgets_runtime.core.units import SAME, conversion, with_unit
from edgets_runtime.samples.sample import MAX_NAME_LENGTH, Sample
from edgets_runtime.site.schema import Tags

_MAX_DELAY = 15.0  # seconds; with the monitor's 30 s of silence, a dead sender still shows within a minute
_MAX_AGE_STEPS = 8
_MOST_STREAMS = 40_000  # twice what an engine takes
_WAITING, _VALUES = "waiting", "values "  # the names of the marks


@dataclass(frozen=True, kw_only=True)
class FeedSettings:
    """How a source's readings become samples. Times are in seconds, and docs/site.md describes most.

    Attributes:
        repeat: Whether the source reports by exception, or for which channels.
        vouched: The protocol tells when a sender dies, so its values hold for as long as it has not.
        durable: The sender counts a message as delivered, so readings that wait here are stored meanwhile.
    """

    tags: Tags
    reorder_timeout: float = 0.0
    repeat: bool | Sequence[str] = False
    period: float | None = None
    max_delay: float | None = None
    max_age: float | None = None
    vouched: bool = False
    durable: bool = False


class Feed:
    """One source's readings on their way. Call `add` for each message, and then `due` for the samples."""

    def __init__(self, settings: FeedSettings, port: Intake, health: Health) -> None:
        self._port = port
        self._health = health
        self._tags = TagMap(settings.tags)
        self._origins = Origins()
        self._buffer = ReorderBuffer(0, 0)
        self._repeater = Repeater(health.refuse, self._recall)
        self._streams: set[str] = set()
        self._samples: list[Sample] = []
        self._changed: set[str] = set()  # streams whose stored values are out of date
        self._unreliable: set[str] = set()  # streams of which changes may be lost while the box is off
        self._waiting_changed = False
        self._resumed = True
        self.configure(settings)

    def configure(self, settings: FeedSettings) -> None:
        before, self._settings, self._tags = self._tags, settings, TagMap(settings.tags)
        buffer, repeater, port = self._buffer, self._repeater, self._port
        self._units: dict[str, set[str | None]] = {}  # by channel, those in which the engines read it
        for sensor in port.sensors:
            self._units.setdefault(sensor.name, set()).add(sensor.unit)
        buffer.timeout = settings.reorder_timeout
        buffer.max_delay = repeater.max_delay = settings.max_delay or min(_MAX_DELAY, port.silence / 2)
        repeater.max_age = settings.max_age or (
            math.inf if settings.vouched else _MAX_AGE_STEPS * (settings.period or port.step)
        )
        only = settings.repeat
        repeater.only = None if isinstance(only, bool) else {name.casefold() for name in only}
        repeater.keep_only(
            lambda name: bool(settings.repeat) and before.signature(name) == self._tags.signature(name)
        )

    def restore(self, now: float) -> None:
        """Take back the readings that were waiting when the last process ended."""
        for stream, time, values in self._port.mark(_WAITING) or ():
            self._buffer.add(Readings(stream, time, values), self._step(stream), now)

    def reconnected(self, *, resumed: bool = False) -> None:
        """Stop repeating values that may have changed unseen. A `resumed` session lost only QoS 0."""
        stale = self._unreliable if resumed else self._streams
        for stream in stale:
            self._take(self._buffer.flush(stream), monotonic())
        self._repeater.drop(stale)
        self._changed |= stale
        self._resumed &= resumed

    def routes(self, readings: Readings) -> Iterable[Route]:
        return self._tags.routes(readings.stream, readings.values)

    def is_lab(self, stream: str, tag: str) -> bool:
        """Whether this tag brings a soft sensor's lab values."""
        routes = self._tags.routes(stream, {tag: None})
        return any(self._port.is_lab(each.stream, each.channel) for each in routes)

    def add(self, message: Sequence[Readings], now: float, *, reliable: bool = True) -> bool:
        """Return whether an engine reads any of it. `reliable` messages are kept while the box is off."""
        rows = sorted((row for readings in message for row in self._rows(readings)), key=lambda row: row.time)
        for row in rows:
            step = self._step(row.stream)
            if not reliable:
                self._unreliable.add(row.stream)
            if row.origin and (rival := self._origins.rival(row, step, now)):
                self._health.clash(
                    f"{listed(sorted([rival, row.origin]))} both feed the stream {row.stream!r}, so one is "
                    'refused. Give each asset a stream of its own, as with stream = "{topic[1]}"'
                )
                continue
            if all(self._port.is_lab(row.stream, channel) for channel in row.values):
                if row.time:  # it is late by nature, so it neither waits for its turn nor is repeated
                    self._samples.append(Sample(row.stream, row.time, row.values))
                continue
            corrected = self._buffer.corrected_time(row, now) if self._settings.reorder_timeout else None
            if corrected is not None:
                self._health.note(
                    f"the clock of {listed(row.values)} is ahead of the rest of {row.stream!r}, so the "
                    "stream's time is used instead"
                )
                row.time = corrected
            if self._buffer.add(row, step, now, sets_clock=corrected is None):
                self._waiting_changed = True
            else:
                self._health.counts["duplicates"] += 1
        return bool(rows)

    def seed(self, message: Sequence[Readings]) -> None:
        """Take values that were set some time ago. They are repeated, and make no row of their own."""
        for row in (row for readings in message for row in self._rows(readings)):
            self._repeater.seed(row, self._step(row.stream))

    def lose(self, stream: str, tags: Iterable[str], now: float, *, reborn: bool = False) -> None:
        """Stop repeating these tags. They count as missing, unless they are about to be `reborn`."""
        for row in self._rows(Readings(stream, 0, dict.fromkeys(tags))):
            self._take(self._buffer.flush(row.stream), now)
            if reborn:
                self._samples += self._repeater.forget(row.stream, row.values, now)
            else:
                self._samples += self._repeater.lose(row.stream, row.values)

    def flush(self, now: float) -> None:
        """Let nothing wait any longer."""
        self._take(self._buffer.flush(), now)

    def due(self, now: float, alive_at: float | None) -> tuple[list[Sample], dict[str, object]]:
        """The samples to submit, and marks to store with them. The link was last known up at `alive_at`."""
        self._take(self._buffer.release(now), now)
        if alive_at is not None and self._settings.repeat:
            self._samples += self._repeater.idle(alive_at, self._buffer)
        samples, self._samples = self._samples, []
        return samples, self._marks()

    def _rows(self, readings: Readings) -> Iterable[Readings]:
        """The readings by stream and channel, less those that no engine reads."""
        rows: dict[tuple[str, int], Readings] = {}
        for tag, stream, name, value, unit in self.routes(readings):
            if len(name) > LONGEST_NAME or (channel := self._port.channel(stream, name)) is None:
                continue
            time = readings.time
            if readings.set_at and self._port.is_lab(stream, channel):
                time = readings.set_at.get(tag, time)
            if (row := rows.get((stream, time))) is None:
                if not self._admits(stream):
                    continue
                row = rows[stream, time] = Readings(stream, time, {}, readings.origin, readings.age)
            if tag != name and (rival := self._origins.rival_tag(stream, channel, tag)):
                self._health.clash(
                    f"the tags {listed(sorted([rival, tag]))} both feed {channel} of {stream!r}. "
                    "Give each a `stream` of its own in `tags`"
                )
            if isinstance(value, Bad) and channel not in row.values:
                self._health.counts["bad_readings"] += 1
                if value.doubtful:
                    self._health.refuse(f"{tag} counts as missing: it has {value.reason}")
                value = None
            elif unit and any(conversion(unit, own) != SAME for own in self._units.get(channel, ())):
                value = with_unit(value, unit)  # for each engine to convert, or to refuse
            row.values.setdefault(channel, value)
        return rows.values()

    def _admits(self, stream: str) -> bool:
        if stream not in self._streams:
            if not (0 < len(stream) <= MAX_NAME_LENGTH and stream.isprintable()):
                self._health.refuse(
                    f"the stream {stream!r:.60} is not printable text of 1 to {MAX_NAME_LENGTH} characters. "
                    "Set `stream`"
                )
                return False
            if len(self._streams) >= _MOST_STREAMS:  # most have been retired or refused, so free their memory
                self.reconnected()
                self._streams, self._origins, self._buffer = set(), Origins(), ReorderBuffer(0, 0)
                self.configure(self._settings)
            self._streams.add(stream)
        return True

    def _step(self, stream: str) -> int:
        return round((self._settings.period or self._port.step_of(stream)) * 1e6)

    def _take(self, released: Iterable[list[Group]], now: float) -> None:
        for groups in released:
            self._waiting_changed, stream = True, groups[0][0].stream
            if self._settings.repeat:
                self._samples += self._repeater.update(list(map(_merged, groups)), self._step(stream), now)
                self._changed.add(stream)
            else:
                self._samples += (Sample(stream, row.time, row.values) for group in groups for row in group)

    def _recall(self, stream: str) -> dict[str, Any]:
        stored = (self._port.mark(_VALUES + stream) or ()) if self._resumed else ()
        return {name: value for name, value, signature in stored if signature == self._tags.signature(name)}

    def _marks(self) -> dict[str, object]:
        marks: dict[str, object] = {}
        if self._settings.durable:
            for stream in self._changed:
                values = {} if stream in self._unreliable else self._repeater.values(stream)
                if values or self._port.mark(_VALUES + stream):
                    marks[_VALUES + stream] = [
                        (*each, self._tags.signature(each[0])) for each in values.items()
                    ]
            if self._waiting_changed:
                waiting = [(row.stream, row.time, row.values) for row in self._buffer]
                if waiting or self._port.mark(_WAITING):
                    marks[_WAITING] = waiting
        self._changed, self._waiting_changed = set(), False
        return marks


def _merged(group: Group) -> Readings:
    values = {name: value for row in group for name, value in row.values.items()}
    return replace(group[-1], values=values)
