"""One prism or radar pixel: its slots in the arrays, its jumps, and the times of its last readings."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from edgets_runtime.core.codec import Stored, pack, unpack
from edgets_runtime.tasks.risk.axes import Axes
from edgets_runtime.tasks.risk.displacement import Course, course_of, position_of, snapshot_of
from edgets_runtime.tasks.risk.jumps import Jumps, total
from edgets_runtime.tasks.risk.screen import Jump, Screen, Vector
from edgets_runtime.tasks.risk.trace import NetworkInput

DAY = 86_400_000_000  # microseconds
LEAST_READINGS = 4

_REMEMBERED = 32  # times, to tell a duplicate from a late reading
_INTERVALS = 9
_LONGEST_RISE = 12  # readings that may count as one jump
_LEAST_STUCK = 30  # readings


def usual_interval(times: Sequence[int]) -> int | None:
    times = times[-_INTERVALS - 1 :]
    intervals = sorted(map(int.__sub__, times[1:], times))
    return intervals[(len(intervals) - 1) // 2] if intervals else None


class Point(Stored):
    """What is kept of a point's readings beside their numbers.

    Attributes:
        times: Of the last readings, in microseconds.
        interval: The usual time between them.
        unchanged: For how many readings the value has been the same.
        baseline: The time, in days, that a person set for displacement to count from.
    """

    stored = {
        "screen": "screen",
        "jumps": "jumps",
        "network": "network",
        "times": "times",
        "value": "_value",
        "unchanged": "unchanged",
        "longest_rest": "_longest_rest",
        "baseline": "baseline",
    }

    def __init__(self, axes: Axes, new_input: Callable[[], NetworkInput] | None = None) -> None:
        self._new_input = new_input
        self.screen = Screen(axes)
        self.forget()

    def forget(self) -> None:
        """Start again, and give the slots back."""
        axes = self.screen.axes
        axes.release(self.screen.slots)
        self.screen, self.jumps = Screen(axes), Jumps()
        self.network = self._new_input() if self._new_input else None
        self.times: list[int] = []
        self.interval: int | None = None
        self._value: Vector = ()
        self.unchanged = self._longest_rest = 0
        self.baseline: float | None = None

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state | {"value": tuple(state["value"])})
        self.interval = usual_interval(self.times)

    def blank(self) -> "Point":
        """A new point in the same arrays."""
        return Point(self.screen.axes, self._new_input)

    def copy(self) -> "Point":
        twin, axes = self.blank(), self.screen.axes
        twin.restore(unpack(pack(self)))
        axes.restore(twin.screen.indices, axes.state(self.screen.indices))
        return twin

    def become(self, other: "Point") -> None:
        """Take over all that `other` has, its slots included."""
        self.forget()
        vars(self).update(vars(other))

    @property
    def rests_too_long(self) -> bool:
        """Whether it is stuck, by its own past: it used to change, and now rests far longer than ever."""
        rest = self.unchanged
        return (
            rest >= _LEAST_STUCK
            and rest >= 3 * self._longest_rest
            and self.screen.count - rest >= _LEAST_STUCK
        )

    def note(self, time: int, sent: Vector) -> None:
        """Note that a reading has come. `sent` is its value before any common movement is taken off."""
        self.times.append(time)
        del self.times[:-_REMEMBERED]
        self.interval = usual_interval(self.times)
        if sent == self._value:
            self.unchanged += 1
        else:
            self._value, self._longest_rest, self.unchanged = sent, max(self._longest_rest, self.unchanged), 0

    def courses(self) -> list[Course]:
        """Its axes as they are now."""
        return [course_of(snapshot_of(self.screen.axes, slot)) for slot in self.screen.indices[:, None]]

    def open_jumps(self) -> tuple[list[Jump], list[Jump]]:
        return self.jumps.open(self.screen.waiting())

    def steps(self) -> list[Jump]:
        return self.jumps.steps(self.screen.waiting())

    def follow_rise(self) -> None:
        """Call this when a reading was simply accepted. It is a part of the jump if it carries a rise on."""
        last = self.jumps.undecided[-1]
        if (
            last.kind == "movement"
            and last.time == self.times[-2] / DAY
            and 0 < len(self.jumps.rise()) < _LONGEST_RISE
        ):
            self.jumps.add(filter(None, [self.screen.carrying_on(last)]))

    def decide(self, real: bool) -> None:
        """Settle all jumps so far. Those that are not `real` come off the displacement."""
        moves = [jump for jump in self.jumps.undecided if jump.kind == "movement"]
        axes, slots = self.screen.axes, self.screen.indices
        if moves and not real:
            if self.jumps.rise() and not (self.screen.held or self.screen.carrying_on(moves[-1])):
                for jump in moves:
                    axes.history.take_off(slots, jump.time, np.array(jump.size))
                axes.offset[slots] += total(moves)
                if self.network:
                    self.network.lower(total(moves))
            else:  # it still moves, or does so again and again, and its velocity must go on showing that
                axes.origin[slots] += total(moves)
                self.baseline = self.baseline or axes.history.start.item(slots[0])
        self.jumps.decide(real, self.times[-1] / DAY)

    @np.errstate(all="ignore")
    def set_baseline(self) -> None:
        """Count displacement from the newest reading. Undecided jumps stay in measures over a period."""
        self.decide(real=True)
        self.baseline, axes, slots = self.times[-1] / DAY, self.screen.axes, self.screen.indices[:, None]
        axes.origin[slots], axes.origin_error[slots] = position_of(self.courses(), [self.steps()])
