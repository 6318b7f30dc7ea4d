"""Which rows a detector can watch, and with which channels: stops, dead sensors and unfamiliar conditions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.delays import Lingering
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Flags, any_in_row, either, every, if_any, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.samples.results import with_doubt
from edgets_runtime.streams.quality import Checked, Condition, Quality
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.detect.conditions import Conditions
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.standstill import Rest, Standstill

_STALE = 3  # steps for which a reading is held, from which on it spoils each window that it is in
_NEVER = 2**40  # steps


def enough(out: Flags, conditions: list[int]) -> Flags:
    """Whether each row can be watched: half of its channels remain, and one of them is not a condition."""
    return np.asarray((2 * out.sum(axis=1) <= out.shape[1]) & ~np.delete(out, conditions, axis=1).all(axis=1))


class Available(NamedTuple):
    """What can be made of some rows. An array is None if it would mark nothing, or for `usable`, all.

    Attributes:
        usable: [rows]. The machine runs and has settled, and is not `unwatched`.
        unwatched: [rows]. Too few channels are left, or one that tells whether the machine runs is lost.
        out: [rows, channels], those to do without.
        frozen: [rows, channels], those that are out since they have stood still for too long.
        unfamiliar: [rows]. The window holds conditions that are unlike any in training.
        stale: [rows, channels], those that have been out for some steps of the window.
        spoiled: [rows]. So many are stale that the quick score means nothing.
    """

    checked: Checked
    usable: Flags | None
    rest: Rest = Rest()
    unwatched: Flags | None = None
    out: Flags | None = None
    frozen: Flags | None = None
    unfamiliar: Flags | None = None
    stale: Flags | None = None
    spoiled: Flags | None = None


class Availability(StreamArrays):
    """Works out what can be watched in each row.

    It runs the quality checks too, since they must not take a standstill for stuck sensors.

    Args:
        spares: Whether the engine can do without some of its channels.
    """

    stored = {
        "standstill": "standstill",
        "after_stale": "_after_stale",
        "after_unfamiliar": "_after_unfamiliar",
        "unwatched": "_unwatched",
        "unfamiliar": "_unfamiliar",
    }

    def __init__(
        self,
        manifest: Manifest,
        details: Details,
        settle: int,
        quality: Quality,
        events: Sequence[OpenEvents],
        spares: bool,
    ) -> None:
        names, window = manifest.names, manifest.window
        self.standstill, self._quality = Standstill(manifest, details, settle), quality
        self._conditions = Conditions(details, manifest.channels)
        self._longest_rests = np.array([rest or _NEVER for rest in details.longest_rests])
        self._spares = spares
        if spares:
            quality.watch_each_sensor(self._longest_rests)
        self._low, self._high = np.array([(each.low, each.high) for each in manifest.channels]).T
        self._after_stale, self._after_unfamiliar = Lingering(window - 1, len(names)), Lingering(window - 1)
        self._unwatched = Condition("unwatched", names, events)
        self._unfamiliar = Condition("unfamiliar", names, events, off_delay=window - 1)

    def update(self, rows: Rows, changes: Changes) -> Available:
        if not self._spares:
            return Available(self._quality.check(rows, changes), rows.complete())
        rest = self.standstill.update(rows)
        running = self._paused(rows, rest)
        checked = self._quality.check(running, changes)

        frozen = self._frozen(running, checked)
        dead = either(
            running.lost, None if frozen is None or checked.stuck is None else frozen & checked.stuck
        )
        stale, blind = either(either(dead, frozen), _long_held(running)), None
        if stale is not None:
            blind = self._blind(running, dead, stale)
            blind = if_any(blind if rest.stopped is None else blind & ~rest.stopped)
        self._unwatched.update(
            running, None if blind is None or stale is None else stale & blind[:, None], changes
        )
        unusable = either(rest.settling, blind)
        out = either(self._out(running, frozen), rest.idle)
        gone = either(None if stale is None or out is None else stale & out, rest.idle)
        stale, spoiled = self._in_window(rows, gone), None
        if stale is not None:
            spoiled = if_any(~enough(stale, self._conditions.channels))

        unfamiliar = None
        if self._conditions.channels:
            marked = self._conditions.unfamiliar(rows.values, out)
            if marked is not None and unusable is not None:
                marked = if_any(marked & ~unusable[:, None])
            unfamiliar = self._after_unfamiliar.update(
                rows.by, rows.steps, None if marked is None else any_in_row(marked)
            )
            is_open = self._unfamiliar.update(running, marked, changes)
            checked = checked._replace(doubts=with_doubt(checked.doubts, "unfamiliar", is_open))
        frozen = None if frozen is None or out is None else frozen & out
        usable = None if unusable is None else ~unusable
        return Available(checked, usable, rest, blind, out, frozen, unfamiliar, stale, spoiled)

    def _in_window(self, rows: Rows, gone: Flags | None) -> Flags | None:
        busy = self._after_stale.marked(rows.by.streams)
        if gone is None and not some(busy):
            return None
        found = np.zeros(rows.values.shape, bool) if gone is None else gone.copy()
        cells = rows.by.cells(found, busy)
        at = cells.rows, cells.columns
        if (lingers := self._after_stale.update(cells.by, rows.steps[cells.rows], found[at])) is not None:
            found[at] = lingers
        return if_any(found)

    def _paused(self, rows: Rows, rest: Rest) -> Rows:
        """The rows as the quality checks see them. A machine or a part at rest misses and repeats nothing."""
        at_rest = either(rest.idle, None if rest.stopped is None else rest.stopped[:, None])
        if at_rest is None:
            return rows
        missing, lost = (
            None if each is None else if_any(each & ~at_rest) for each in (rows.missing, rows.lost)
        )
        rows = replace(rows, missing=missing, lost=lost)
        if rest.idle is not None:
            values = np.where(rest.idle, (self._low + self._high) / 2, rows.values)
            rows = replace(rows, values=values, repeated=either(rows.repeated, rest.idle))
        return rows if rest.stopped is None else replace(rows, steps=rows.steps * ~rest.stopped)

    def _frozen(self, rows: Rows, checked: Checked) -> Flags | None:
        """The channels that have rested for longer than ever in training.

        A channel goes out well before it is `stuck`, or a change of load would look like its fault.

        A watched one that stands still outside its range still counts, as a fault may have pegged it.
        """
        if checked.unchanged is None:
            return None
        inside = (rows.values >= self._low) & (rows.values <= self._high)
        if checked.stuck is not None:
            inside[:, self._conditions.channels] |= checked.stuck[:, self._conditions.channels]
        return if_any((checked.unchanged > self._longest_rests) & inside)

    def _blind(self, rows: Rows, dead: Flags | None, stale: Flags) -> Flags:
        # When all channels stop together their last readings still agree, and serve until they are dead.
        counted = np.where(stale.all(axis=1, keepdims=True), False if dead is None else dead, stale)
        blind = ~enough(counted, self._conditions.channels)
        return blind if rows.lost is None else blind | rows.lost[:, self.standstill.channels].any(axis=1)

    def _out(self, rows: Rows, frozen: Flags | None) -> Flags | None:
        doubted = either(either(frozen, rows.missing), rows.lost)
        if doubted is None or every(spared := enough(doubted, self._conditions.channels)):
            return doubted
        # Too many are in doubt, if only briefly, so held readings serve for all but those that are lost.
        return if_any(np.where(spared[:, None], doubted, False if rows.lost is None else rows.lost))


def _long_held(rows: Rows) -> Flags | None:
    return None if rows.missing is None or rows.age is None else rows.missing & (rows.age >= _STALE)
