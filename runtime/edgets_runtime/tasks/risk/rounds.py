"""Match each reading with its round of references, whichever of them comes first in a scan."""

import math
from collections import defaultdict
from collections.abc import Callable

from edgets_runtime.samples.sample import Reply
from edgets_runtime.tasks.risk.clock import Verdict
from edgets_runtime.tasks.risk.point import Point
from edgets_runtime.tasks.risk.references import References
from edgets_runtime.tasks.risk.screen import Vector
from edgets_runtime.tasks.risk.state import PointState

Take = Callable[[PointState, int, Vector, Verdict, Reply | None], None]


class Rounds:
    """The readings that wait for their references. Each is handed to `take` once it need wait no longer."""

    def __init__(self, take: Take) -> None:
        self._take = take
        self._waiting: defaultdict[References | None, dict[PointState, Reply | None]] = defaultdict(dict)

    def submit(self, state: PointState, time: int, value: Vector, verdict: Verdict, reply: Reply) -> None:
        """Take the reading now, or once its references have come. Its `reply` is filled in either way."""
        for references in state.placement.reference_in:
            if references.is_new_round(state.name, time):
                self._close(references)
            if references.add(state.name, time, value, _gates(state.point, value)):
                self._close(references)
        own, times = state.placement.corrected_by, state.point.times
        if own and times and own.is_awaited(time, times[-1]):
            state.waiting, self._waiting[own][state] = (time, list(value), list(verdict)), reply
        else:
            self._take(state, time, value, verdict, reply)

    def resume(self, state: PointState) -> None:
        """Called for a point whose state was loaded."""
        if state.waiting:
            self._waiting[state.placement.corrected_by][state] = None

    def forget(self, state: PointState) -> None:
        self._waiting[state.placement.corrected_by].pop(state, None)
        for references in state.placement.reference_in:
            references.forget(state.name)

    def stop_waiting(self, state: PointState) -> None:
        """Release a reading whose round will not be completed. The references that did come must do."""
        references = state.placement.corrected_by
        if references and state.waiting and references.is_open_at(state.waiting[0]):
            self._close(references)
        self._release(state)

    def _close(self, references: References) -> None:
        references.close()
        for state in list(self._waiting[references]):
            if not (state.waiting and references.is_awaited(state.waiting[0], state.point.times[-1])):
                self._release(state)

    def _release(self, state: PointState) -> None:
        reply = self._waiting[state.placement.corrected_by].pop(state, None)
        if state.waiting:
            (time, value, verdict), state.waiting = state.waiting, None
            self._take(state, time, tuple(value), Verdict(*verdict), reply)


def correct(state: PointState, time: int, value: Vector) -> tuple[Vector, bool, float | None]:
    """The reading less the common movement, whether that is out of date, and how far a reference moved."""
    stale, moved = False, None
    if references := state.placement.corrected_by:
        # Movement counts from the first reading, so that one needs no round of its own.
        stale = bool(state.point.times) and not references.covers(time, value)
        if not stale and len(value) == len(references.common):
            if state.placement.reference_in:
                moved = references.review(state.name, value, _gates(state.point, value))
            state.correction = list(references.correction(state.name, value) or state.correction)
    return tuple(map(float.__sub__, value, state.correction)) or value, stale, moved


def _gates(point: Point, value: Vector) -> list[float]:
    return point.screen.axes.gate[point.screen.slots].tolist() or [math.inf] * len(value)
