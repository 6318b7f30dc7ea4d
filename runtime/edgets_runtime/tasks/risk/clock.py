"""Which of a point's readings are in time."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from edgets_runtime.core.clock import in_real_time, is_future
from edgets_runtime.core.codec import Stored
from edgets_runtime.tasks.risk.point import LEAST_READINGS, Point

_CLOSEST = 1000  # microseconds; nearer readings are the same one
_ON_TRIAL = 3  # readings after a leap ahead, during which it can be undone


class Verdict(NamedTuple):
    """Whether to take a reading, and the event, if any, that lasted from `since` until it."""

    status: Literal["ok", "duplicate", "late"]
    event: Literal["gap", "clock"] | None = None
    since: int = 0


_IN_TIME = Verdict("ok")


class Clock(Stored):
    """Judges a point's times by its own rhythm, whatever the engine's step.

    A leap ahead is believed at once, because the first reading after a gap may be the one that matters. If
    the next ones go on from before the leap, it was a wild time, and the point is put back as it was.
    """

    stored = {
        "before": "before",
        "leapt_from": "_leapt_from",
        "trial": "_trial",
        "strays": "_strays",
        "last_stray": "_last_stray",
        "began": "_began",
    }

    def __init__(self, point: Point, max_gap: int) -> None:
        self._point, self._max_gap = point, max_gap
        self.before: Point | None = None  # the point as it was before a leap that is on trial
        self._leapt_from = self._trial = self._strays = self._last_stray = 0
        self._began = (0, 0.0)  # the time and the arrival of the first reading behind the newest

    def restore(self, state: dict[str, Any]) -> None:
        self.before = state["before"] and self._point.blank()
        super().restore(state)

    def end_trial(self) -> None:
        if self.before:
            self.before.forget()
        self.before, self._trial = None, 0

    def judge(self, time: int, now: float, silence: Callable[[], float]) -> Verdict:
        """Decide whether a reading is in time.

        `now` is the arrival time. `silence` gives the seconds after which the point counts as silent.
        """
        point = self._point
        if not point.times:
            return _IN_TIME
        last, interval = point.times[-1], point.interval
        if time >= last + _CLOSEST:
            self._strays = 0
            if interval is not None and time - last > (self._max_gap + 1.5) * interval:
                if not self._trial:
                    self.before, self._leapt_from = point.copy(), last
                self._trial = _ON_TRIAL
                return Verdict("ok", "gap", last)
            if self._trial > 1:
                self._trial -= 1
            elif self._trial and (is_future(self._leapt_from) or not is_future(time)):
                self.end_trial()  # a leap into the future stays on trial, however many readings follow it
            return _IN_TIME
        if time > last or time in point.times:
            return Verdict("duplicate")
        if self.before and time >= self._leapt_from + _CLOSEST and time - self._leapt_from < last - time:
            point.become(self.before)
            self.before, self._trial = None, 0
            return Verdict("ok", "clock", self._leapt_from)

        if not self._has_stepped_back(time, now, silence()):
            return Verdict("late")
        undecided = point.jumps.as_steps()
        point.forget()
        point.jumps.undecided = undecided  # a wrong clock settles no jump
        self.end_trial()
        self._strays = 0
        return Verdict("ok", "clock", time)

    def _has_stepped_back(self, time: int, now: float, silence: float) -> bool:
        """Whether readings behind the newest are right. A resend or a backfill must not wipe the history.

        So they are if the history is new, or lies in the future. Otherwise they must keep coming at the pace
        of a clock, for as long as makes the point silent.
        """
        self._strays = self._strays + 1 if time > self._last_stray else 1
        self._last_stray, times = time, self._point.times
        if self._strays == 1:
            self._began = (time, now)
            return False
        if len(times) < LEAST_READINGS or (is_future(times[-1]) and not is_future(time)):
            return True
        first, arrived = self._began
        if now - arrived < silence:
            return False
        self._began = (time, now)
        return in_real_time(time - first, now - arrived)
