"""Time as the store counts it. Edge boxes often start with a wrong clock, so that is never trusted."""

import time
from typing import Any

from edgets_runtime.core.clock import to_datetime, to_text

_BACK = 300  # seconds, beyond which the wall clock is said to have gone back
_AHEAD = 30 * 86_400  # seconds; a shorter jump at a start cannot be told from an ordinary outage


class BoxClock:
    """Keeps the box's own time through restarts and wrong wall clocks.

    `now` is for silence and shelving. It never goes back, and between runs it moves on as the wall clock did.
    So a wrong wall clock may end a shelf early, and cannot prolong it beyond its own length of running.

    `in_service` is for retention. It counts only while edgets runs, so no wall clock can age anything.
    """

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._now = self._in_service = self._wall = time.time()  # all three at `_started`

    def now(self) -> float:
        return self._now + self._elapsed()

    def in_service(self) -> float:
        return self._in_service + self._elapsed()

    def state(self) -> dict[str, float]:
        return {"now": self.now(), "in_service": self.in_service(), "wall": time.time()}

    def resume(self, state: dict[str, Any], last_call: float) -> str | None:
        """Go on from an earlier run, whose journal ends at `last_call`. Return any doubt about the clock."""
        self._started, self._wall = time.monotonic(), time.time()
        self._now = max(state["now"] + max(0, self._wall - state["wall"]), last_call)
        self._in_service = state["in_service"]
        return _doubt(state["wall"], self._wall, "when edgets last ran")

    def check(self) -> str | None:
        """Any doubt that has arisen since the last call."""
        expected, wall = self._wall + self._elapsed(), time.time()
        self._wall += wall - expected
        return _doubt(expected, wall, "a moment ago")

    def _elapsed(self) -> float:
        return time.monotonic() - self._started


def _doubt(before: float, wall: float, when: str) -> str | None:
    if -_BACK <= wall - before <= _AHEAD:
        return None
    then, now = (to_text(to_datetime(round(each) * 10**6)) for each in (before, wall))
    return f"This box's clock reads {now}, but read {then} {when}. Check it."
