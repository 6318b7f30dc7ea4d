"""The rules `high` and `low`: alarms on the readings themselves, which need no model and no history."""

from collections.abc import Sequence

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.delays import Activity
from edgets_runtime.alarms.events import Event
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.alarms.rules import alarm_delays
from edgets_runtime.core.arrays import Flags, some
from edgets_runtime.core.by_stream import Cells
from edgets_runtime.core.channels import ChannelIndex, without_unit
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.column_events import ColumnEvents
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.rules import DetectRules, by_number
from edgets_runtime.tasks.detect.subjects import Subjects

KIND = "limit"


class Limits(ColumnEvents):
    """An alarm for each channel that is beyond a limit.

    It ends once the reading is back by the deadband's share of the limit, or halfway to the furthest that it
    has been on the safe side, if that is less. So a limit of 50.5 Hz does not wait for 45.

    Attributes:
        limits: [2, channels], the low ones and the high ones, or NaN.
    """

    stored = {"delays": "delays", "room": "_room"}

    def __init__(
        self, manifest: Manifest, rules: DetectRules, events: Sequence[OpenEvents], subjects: Subjects
    ) -> None:
        super().__init__(KIND, manifest.names, events, *alarm_delays(rules, manifest.step), rules.latching)
        self._channels, self._subjects, self._deadband = manifest.channels, subjects, rules.deadband
        self.limits, index = np.full((2, len(self.names)), np.nan), ChannelIndex(manifest.names)
        for side, limits, given in zip(("low", "high"), self.limits, (rules.low, rules.high), strict=True):
            for channel, limit in by_number(f"{side} limit", given, index, what="channel").items():
                limits[channel] = limit
        if len(crossed := np.flatnonzero(self.limits[0] >= self.limits[1])):
            raise ConfigError(
                f"Bad rule: the low limit of {self.names[crossed[0]]} is not under its high one."
            )
        self._any = bool(rules.low or rules.high)
        # The furthest that each channel has been on the safe side of each limit.
        self._room = np.zeros((1, *self.limits.shape))

    def update(self, rows: Rows, resting: Flags | None, changes: Changes) -> Flags:
        """Return whether any is open at each row.

        `resting`, [rows, channels], marks a standstill or the time after one, in which a low reading is no
        fault.
        """
        if (decision := self.decide(rows, resting)) is None:
            return self.latched(rows)
        cells, activity = decision
        for row, order, slot, _, own in self.by_row(rows, cells, activity.started):
            for channel, since in zip(cells.columns[own].tolist(), activity.since[own].tolist(), strict=True):
                changes.add(order, self._start, slot, since, channel, rows.values.item(row, channel))
        return self.conclude(rows, cells, activity, changes)

    def decide(self, rows: Rows, resting: Flags | None) -> tuple[Cells, Activity] | None:
        """Move each channel's delays on. None if no channel is beyond a limit or in alarm."""
        if not self._any:
            return None
        signs, known = np.array([[1.0], [-1.0]]), np.isfinite(rows.values)
        known = known if rows.missing is None else known & ~rows.missing
        margins = (
            rows.values[:, None] - self.limits
        ) * signs  # [rows, sides, channels], under 0 beyond a limit
        safe = np.where(known[:, None] & (margins > 0), margins, 0)
        room = rows.by.accumulate(np.maximum, safe, self._room, np.zeros(len(rows), bool))
        band = np.fmin(self._deadband * np.abs(self.limits), np.where(room > 0, room / 2, np.nan))
        beyond, unsafe = (margins < 0) & known[:, None], margins < band
        if resting is not None:
            beyond[:, 0] &= ~resting
        raises, busy = beyond.any(axis=1), self.delays.busy(rows.by.streams)
        if not (some(raises) or some(busy)):
            return None
        cells = rows.by.cells(raises, busy)
        at = cells.rows, cells.columns
        clears = known & ~unsafe.any(axis=1)
        return cells, self.switch(rows, cells, raises[at], clears[at], paused=~known[at])

    def follow(self, slot: int, time: int) -> None:
        self.delays.on[slot] &= np.isfinite(self.limits).any(axis=0)
        super().follow(slot, time)

    def reason(self, slot: int, event: Event, time: int) -> str | None:
        same = event.details.get("limit") in self.limits[:, self.columns_of(event)]
        return None if same else "new settings"

    def _start(self, slot: int, since: int, number: int, actual: float) -> None:
        channel, high = self._channels[number], bool(actual > self.limits[1, number])
        limit, unit = self.limits.item(int(high), number), f" {channel.unit}" if channel.unit else ""
        side = "above its high" if high else "below its low"
        name = without_unit(channel.name) if channel.unit else channel.name
        details = {
            "summary": f"{name} {actual:.6g}{unit} is {side} limit of {limit:g}",
            "actual": actual,
            "limit": limit,
            "direction": "high" if high else "low",
        }
        events, fields = self.events[slot], {"details": details | self._subjects.advice(None, channel.name)}
        for key, event in self.open(slot):  # which only its latch has kept open
            if event.subject == channel.name:
                events.revise(key, **fields)
                return
        priority = self._subjects.priority(None, channel.name) or "urgent"
        events.raise_(KIND, since, channel.name, channels=(channel.name,), priority=priority, **fields)
