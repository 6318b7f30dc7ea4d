"""One engine for like machines: each one's own offsets and tolerances, and the commissioning of a new one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from edgets_runtime.alarms.actions import Action
from edgets_runtime.alarms.changes import Changes
from edgets_runtime.core.arrays import Flags, Floats, Integers, every, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.streams.rows import Rows
from edgets_runtime.streams.state import Streams
from edgets_runtime.tasks.detect.anomalies import Anomalies
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.isolation import Isolation
from edgets_runtime.tasks.detect.rules import DetectRules

KIND, UNLIKE = "commissioning", "unlike_sisters"
DAY = 86_400  # seconds
_IN_SUMMARY = 3  # differences


class Sisters(StreamArrays):
    """What is each machine's own under an engine that several share.

    The engine has that for the machines that it was trained on. Any other is *commissioned*: for a stated
    time of running, only a gross fault raises an alarm. Its mean residuals then become its offsets.

    Args:
        given: [channels], the rule `tolerance`, or NaN.
        stretch: What the engine's own limits are multiplied by.

    Attributes:
        offsets: [channels] for each stream: by how much its normal readings lie above the engine's.
        tolerances: [2, channels] for each stream: the least sudden and lasting change that may alarm.
        left: The steps of running that each stream's commissioning still needs. -1 before its first row.
    """

    stored = {
        "offsets": "offsets",
        "left": "left",
        "learning": "_learning",
        "sums": "_sums",
        "counts": "_counts",
        "commissioned": "_commissioned",
    }
    unstored = ("tolerances",)

    def __init__(
        self,
        manifest: Manifest,
        details: Details,
        rules: DetectRules,
        arrays: Streams,
        isolation: Isolation,
        given: Floats,
        stretch: float,
    ) -> None:
        family = details.sisters
        assert family is not None
        self._manifest, self._arrays, self._isolation = manifest, arrays, isolation
        self._step, self._scale = manifest.step / 1e6, details.scale
        days = rules.commissioning_days or family.commissioning_days
        self._steps = max(round(days * DAY / self._step), 1)
        # A tolerance that the site has given holds for every machine.
        factor, machines = stretch * np.isnan(given), family.machines
        self._known = {
            each.name: (np.array(each.offsets), factor * [each.tolerances, each.tolerances])
            for each in machines
        }
        self._newcomer = factor * [family.sudden, family.tolerances]
        self._margin = np.array(family.tolerances)  # by which an offset must differ to be worth telling
        offsets = np.array([each.offsets for each in machines])
        self._lowest, self._highest = offsets.min(axis=0), offsets.max(axis=0)
        self._gross = stretch * (np.maximum(family.sudden, details.scale) + np.abs(offsets).max(axis=0))
        self._watched = ~np.isin(range(len(given)), details.conditions)
        self.offsets, self._sums, self._counts = np.zeros((3, 1, len(given)))
        self.tolerances = np.zeros((1, 2, len(given)))
        self._learning, self.left = np.zeros((1, len(given)), bool), np.full(1, -1)
        self._commissioned = np.zeros(1, bool)  # in service, so that it has a new machine's tolerances

    def own(self, name: str) -> tuple[Floats, Floats] | None:
        """The offsets and the tolerances of a machine that the engine was trained on."""
        return self._known.get(name)

    def parts(self, rows: Rows, changes: Changes) -> Iterator[Rows]:
        """Cut the rows where a commissioning may end, since those after it are judged with the new offsets.

        Each part must have been judged before the next is asked for.
        """
        if some(unmet := self.left[rows.by.slots] < 0):
            for _, order, slot, time in rows.at(unmet & (rows.by.ranks() == 0), rows.times):
                if self.meet(slot):
                    changes.add(order, self._announce, slot, time, None)
        while True:
            left = self.left[rows.by.slots]
            new = np.minimum(rows.steps, 1)
            early = (left == 0) | (rows.by.count(new, np.zeros_like(self.left)) - new < left)
            yield rows.take(early.nonzero()[0])
            if every(early):
                return
            rows = rows.take((~early).nonzero()[0])

    def meet(self, slot: int, in_alarm: Flags | None = None) -> bool:
        """Set a stream up for this engine, and say whether it has to be commissioned."""
        if (known := self.own(self._arrays.names[slot])) is None:
            self._start(slot, np.zeros(len(self._gross), bool) if in_alarm is None else in_alarm)
            return True
        self.offsets[slot], self.left[slot] = known[0], 0
        self._derive(slot)
        return False

    def start_again(self, slot: int, time: int, in_alarm: Flags, action: Action) -> None:
        """A channel that is `in_alarm` is judged as before, so that its fault does not become normal."""
        self._start(slot, in_alarm)
        if KIND in (events := self._arrays.events[slot]).open:
            events.end(KIND, time, "a new start")
        self._announce(slot, time, action)

    def learn(
        self, rows: Rows, steps: Integers, residuals: Floats, anomalies: Anomalies, changes: Changes
    ) -> None:
        """Count the rows that were judged, and add up their `residuals`, but for NaN.

        A channel that ends a commissioning in alarm keeps its old offset, so that its alarm stands.
        """
        by, counted = rows.by, (steps > 0) & (self.left[rows.by.slots] > 0)
        if not some(counted):
            return
        slots, weights = by.slots[counted], (~np.isnan(residuals) & self._learning[by.slots])[counted]
        np.add.at(self._sums, slots, np.where(weights, residuals[counted], 0))
        np.add.at(self._counts, slots, weights)
        np.subtract.at(self.left, slots, 1)
        lasts = np.zeros(len(rows), bool)
        lasts[by.lasts] = True
        done = lasts & np.isin(by.slots, slots) & (self.left[by.slots] == 0)
        for _, order, slot, time in rows.at(done, rows.times):
            in_alarm = anomalies.delays.on[slot].copy()
            learned = self._finish(slot, in_alarm)
            anomalies.course.restart(slot, learned)
            differences = self.offsets[slot] + in_alarm * anomalies.course.residuals(slot)
            changes.add(order, self._report, slot, time, differences, learned, in_alarm)

    def progress(self, slot: int) -> dict[str, float] | None:
        """The seconds of running that a commissioning has had, and those that it takes."""
        if (left := self.left.item(slot)) <= 0:
            return None
        return {"done": max(self._steps - left, 0) * self._step, "of": max(self._steps, left) * self._step}

    def follow(self, slot: int, time: int) -> None:
        """Agree with the events, after a restart, a change of engine or an acknowledgement."""
        self._derive(slot)
        events = self._arrays.events[slot]
        if self.left[slot] > 0:
            self._announce(slot, time, None)
        if UNLIKE in events.open and events.open[UNLIKE].acknowledged:
            events.end(UNLIKE, time, "acknowledged")

    def _start(self, slot: int, in_alarm: Flags) -> None:
        self.left[slot], self._learning[slot] = self._steps, self._watched & ~in_alarm
        self._sums[slot] = self._counts[slot] = 0
        self._derive(slot)

    def _finish(self, slot: int, in_alarm: Flags) -> Flags:
        """Take the mean residuals as normal. Return the channels that this was done for."""
        counts = self._counts[slot]
        learned = (counts > 0) & (10 * counts >= counts.max()) & ~in_alarm
        means = learned * self._sums[slot] / np.maximum(counts, 1)
        self.offsets[slot] += means
        self._learning[slot], self._commissioned[slot] = False, True
        self._isolation.rebase(slot, means, learned)
        self._derive(slot)
        return np.asarray(learned)

    def _derive(self, slot: int) -> None:
        """Set what is not stored, since it depends on the rules."""
        known = None if self._commissioned[slot] else self.own(self._arrays.names[slot])
        self.tolerances[slot] = np.where(
            self._learning[slot], self._gross, known[1] if known else self._newcomer
        )
        self._arrays.quality.drift.offsets[slot] = self.offsets[slot]

    def _announce(self, slot: int, time: int, action: Action | None) -> None:
        if KIND not in (events := self._arrays.events[slot]).open:
            summary = (
                f"Learning this machine's own levels, over {self._steps * self._step / DAY:.3g} days of "
                "running. Until then only limits and gross faults raise an alarm."
            )
            events.raise_(KIND, time, details={"summary": summary}, actions=(action,) if action else ())

    def _report(self, slot: int, time: int, offsets: Floats, learned: Flags, in_alarm: Flags) -> None:
        """End the event with the machine's differences, and raise an alarm on any that are unusual."""
        events, channels = self._arrays.events[slot], self._manifest.channels
        unusual = np.maximum(offsets - self._highest, self._lowest - offsets) > self._margin
        differences: list[dict[str, Any]] = [
            {
                "name": channels[each].name,
                "difference": float(f"{offsets[each]:.3g}"),
                "unit": channels[each].unit,
                "unusual": bool(unusual[each]),
                "learned": bool(learned[each]),
            }
            for each in np.lexsort([-np.abs(offsets) / self._scale, ~unusual])
            if learned[each] or in_alarm[each]
        ]
        plain = {channels[each].name for each in (2 * np.abs(offsets) > self._margin).nonzero()[0]}
        if largest := [each for each in differences if each["name"] in plain][:_IN_SUMMARY]:
            summary = f"Commissioned. It differs most from its sisters' mean in {_listed(largest)}."
        else:
            summary = "Commissioned. It shows no clear difference from its sisters."
        if lacking := [channels[each].name for each in (self._watched & ~learned).nonzero()[0]]:
            summary += f" No level was learned for what was dead or in alarm: {', '.join(lacking)}."
        events.clear(KIND, time, details={"summary": summary, "differences": differences})
        if odd := [each for each in differences if each["unusual"] and each["learned"]]:
            summary = (
                f"No sister differs like this: {_listed(odd)}. It now counts as normal for this machine, "
                "so check that it did not come with a fault."
            )
            if UNLIKE in events.open:
                events.end(UNLIKE, time, "a new commissioning")
            names, details = tuple(each["name"] for each in odd), {"summary": summary, "differences": odd}
            events.raise_(UNLIKE, time, channels=names, priority="medium", details=details)


def _listed(differences: list[dict[str, Any]]) -> str:
    """The differences in words.

    >>> _listed([{"name": "oil", "difference": 2.5, "unit": "°C"}])
    'oil +2.5 °C'
    """
    return ", ".join(
        f"{each['name']} {each['difference']:+g} {each['unit'] or ''}".strip() for each in differences
    )
