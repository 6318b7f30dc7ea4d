"""The ledgers of all of an engine's streams, and the events that they cause."""

import hashlib
import math
from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

import msgspec
import numpy as np

from edgets_runtime.alarms.changes import Changes
from edgets_runtime.alarms.open_events import OpenEvents
from edgets_runtime.core.arrays import Floats, Indices
from edgets_runtime.core.clock import to_datetime
from edgets_runtime.core.codec import StreamArrays, required
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.replies import Replies
from edgets_runtime.samples.sample import OK
from edgets_runtime.streams.rows import Rows
from edgets_runtime.tasks.estimate.arrivals import Arrival
from edgets_runtime.tasks.estimate.details import Details
from edgets_runtime.tasks.estimate.ledger import Lab, Ledger, Timing

OVERDUE, WILD = "lab_overdue", "lab_wild"


class Laboratory(StreamArrays):
    """Gives each ledger its stream's lab values and rows in the order of their samples.

    The engine runs on a whole batch at once. So a batch's lab values are announced with `expect`, taken
    between its rows by `correct`, and those after its last row by `finish`.
    """

    unstored = ("_ledgers", "_overdue")

    def __init__(self, target: str, details: Details, timing: Timing, events: Sequence[OpenEvents]) -> None:
        self._target, self._details, self._timing, self._events = target, details, timing, events
        # Unlike an engine's hash, it is the same for each format and precision of one run.
        self._model = hashlib.sha256(msgspec.json.encode([target, details])).hexdigest()
        self._ledgers = np.empty(1, object)
        self._overdue = np.zeros(1, bool)  # its event is open
        self._expected: dict[int, deque[Arrival]] = {}
        self._replies = Replies(0)

    def expect(self, slots: Sequence[int], arrivals: Sequence[Arrival], replies: Replies) -> None:
        self._expected, self._replies = {}, replies
        for slot, arrival in zip(slots, arrivals, strict=True):
            self._expected.setdefault(slot, deque()).append(arrival)

    def correct(self, rows: Rows, outputs: Floats, changes: Changes) -> Floats:
        """[4, rows]: the bias, the recent error, the newest lab value, and the age of that one."""
        found = []
        for _, order, slot, time, steps, output in rows.at(
            np.ones(len(rows), bool), rows.times, rows.steps, outputs
        ):
            if self._expected:
                self._take(slot, order, changes)
            ledger = self._ledger(slot)
            for lab in ledger.advance(time, steps, output):
                changes.add(order, self._judge, slot, time, lab.drawn, self._finding(lab))
            self._watch(slot, order, time, changes)
            bias = ledger.bias
            found.append((bias.value, bias.error, bias.last_lab, ledger.age))
        return np.array(found).T

    def finish(self, changes: Changes) -> None:
        for slot in self._expected:
            self._take(slot, math.inf, changes)
        self._expected = {}

    def adopt(self, slot: int, kinds: Collection[str]) -> None:
        self._overdue[slot] = OVERDUE in kinds

    def state(self, slots: Indices) -> dict[str, Any]:
        return {"model": self._model, "ledgers": [*map(self._ledger, slots.tolist())]}

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        for slot, stored in zip(slots.tolist(), required(state, "ledgers", self), strict=True):
            self._ledger(slot).restore(stored)
            if required(state, "model", self) != self._model:
                self._ledger(slot).change_model()
            self.adopt(slot, self._events[slot].kinds)

    def _ledger(self, slot: int) -> Ledger:
        ledger: Ledger | None = self._ledgers[slot]
        if ledger is None:
            ledger = self._ledgers[slot] = Ledger(self._details, self._timing)
        return ledger

    def _take(self, slot: int, before: float, changes: Changes) -> None:
        """A lab value comes before the rows that its own sample closes."""
        queue, ledger = self._expected.get(slot), self._ledger(slot)
        while queue and queue[0].place <= before:
            arrival = queue.popleft()
            order, now = arrival.place, ledger.now or arrival.drawn
            if not math.isfinite(arrival.value):
                summary = f"{self._target} was a code or outside its valid range, and was set aside"
                arrival.status = OK
                changes.add(order, self._judge, slot, now, arrival.drawn, {"summary": summary})
                continue
            try:
                arrival.status, lab = ledger.receive(arrival.drawn, arrival.value, arrival.in_row)
            except DataError as error:
                self._replies.errors[arrival.place] = str(error)
                continue
            if lab:
                changes.add(order, self._judge, slot, now, lab.drawn, self._finding(lab))
                self._watch(slot, order, now, changes)

    def _finding(self, lab: Lab) -> dict[str, Any] | None:
        """The details of the event for a lab value that was set aside. None if it was used."""
        if lab.bias is None or lab.bias.wild is None:
            return None
        estimate = lab.value - lab.bias.wild + lab.bias.value
        summary = (
            f"{self._target} {lab.value:.6g} is far from the estimate of {estimate:.4g}, and was set aside"
        )
        return {"summary": summary, "value": lab.value, "estimate": estimate}

    def _judge(self, slot: int, now: int, drawn: int, finding: dict[str, Any] | None) -> None:
        """A wild value's event lasts until the next value is used, or is set aside too."""
        events = self._events[slot]
        if finding is None:
            events.clear(WILD, now)
            return
        if before := events.open.get(WILD):
            if before.details["summary"] == finding["summary"] and (
                before.start == to_datetime(drawn) or "value" not in finding
            ):
                return  # the same again, or a code that the sender holds
            events.end(WILD, now, "another wild lab value")
        events.raise_(WILD, drawn, channels=(self._target,), details=finding)

    def _watch(self, slot: int, order: float, now: int, changes: Changes) -> None:
        overdue = self._ledger(slot).age > self._timing.overdue
        if overdue != self._overdue[slot]:
            self._overdue[slot], events = overdue, self._events[slot]
            if overdue:
                changes.add(order, events.raise_, OVERDUE, now, channels=(self._target,))
            else:
                changes.add(order, events.clear, OVERDUE, now)
