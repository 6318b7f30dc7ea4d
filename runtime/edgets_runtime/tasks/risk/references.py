"""Common movement: what the air or the instrument adds to all points alike, measured on stable ones."""

import math
from collections.abc import Sequence
from statistics import fmean, median

from edgets_runtime.core.codec import Stored
from edgets_runtime.tasks.risk.point import usual_interval
from edgets_runtime.tasks.risk.rules import matches
from edgets_runtime.tasks.risk.screen import Vector

_QUORUM = 0.9  # of the references in the last round; in a stable zone of many pixels, some are always absent
_LAPSED = 2.5  # intervals
_REPORTED = 2  # rounds of disagreement; one may be a spike
_REMEMBERED = 10  # rounds


class References(Stored):
    """Some stable points, read in rounds. Times are microseconds.

    Attributes:
        common: Their mean movement since the first round, leaving out those that disagree with the rest.
    """

    stored = {
        "common": "common",
        "times": "_times",
        "agreed_at": "_agreed_at",
        "origins": "_origins",
        "disagreed": "_disagreed",
        "round": "_round",
        "round_time": "_round_time",
        "heard": "_heard",
        "used": "_used",
    }

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = patterns
        self.common: list[float] = []
        self._times: list[int] = []  # of the closed rounds
        self._agreed_at = 0  # the last round that gave a common movement
        self._origins: dict[str, list[float]] = {}  # each one's reading when `common` is zero
        self._disagreed: dict[str, int] = {}  # for how many rounds
        self._round: dict[str, tuple[Sequence[float], Sequence[float]]] = {}  # the open one: values and gates
        self._round_time = 0
        self._heard: dict[str, None] = {}  # in the last closed round, or just after it
        self._used: dict[str, None] = {}  # for `common`

    def includes(self, point: str) -> bool:
        return matches(point, self._patterns)

    def is_new_round(self, name: str, time: int) -> bool:
        """Whether a reference's reading comes after the open round, which must then be closed first."""
        late = time - self._round_time > (usual_interval(self._times) or math.inf) / 2
        return bool(self._round) and (late or name in self._round)

    def is_open_at(self, time: int) -> bool:
        """Whether the open round, if any, is the one for a reading at `time`, and not a later one."""
        return bool(self._round) and self._round_time - time <= (usual_interval(self._times) or math.inf) / 2

    def add(self, name: str, time: int, value: Vector, gates: Sequence[float]) -> bool:
        """Take a reference's reading.

        `gates` are the largest changes that its noise explains. Return whether the round is complete.
        """
        if not self._times:
            self.common, self._times, self._agreed_at = [0.0] * len(value), [time], time
        if len(value) != len(self.common):
            return False
        reach = (usual_interval(self._times) or math.inf) / 2
        if not self._round and name not in self._heard and abs(time - self._times[-1]) <= reach:
            self._heard[name] = None
            self._origins.setdefault(name, self._less_common(value))
        elif time > self._times[-1]:
            self._round_time = self._round_time if self._round else time
            self._round[name] = (value, gates)
        return bool(self._round) and len(self._round) >= _QUORUM * len(self._heard)

    def close(self) -> None:
        """Take the common movement from the references that the open round has."""
        readings, self._round = self._round, {}
        if not readings:
            return
        moved = {
            name: [each - origin for each, origin in zip(value, self._origins[name], strict=True)]
            for name, (value, _) in readings.items()
            if name in self._origins
        }
        trusted = [name for name in moved if name not in self._disagreed]
        if not trusted and len(moved) > 1:
            trusted = list(moved)
        if len(trusted) > 1:
            centre = list(map(median, zip(*(moved[name] for name in trusted), strict=True)))
            share = 1 - 1 / len(trusted)  # each has pulled the centre towards itself
            trusted = [name for name in trusted if _within(moved[name], centre, readings[name][1], share)]
        if trusted:
            self.common = list(map(fmean, zip(*(moved[name] for name in trusted), strict=True)))
            self._agreed_at = self._round_time
        self._times = [*self._times[1 - _REMEMBERED :], self._round_time]
        self._heard, self._used = dict.fromkeys(readings), dict.fromkeys(trusted)
        for name, (value, _) in readings.items():
            self._origins.setdefault(name, self._less_common(value))

    def is_awaited(self, time: int, before: int) -> bool:
        """Whether a round is yet to come for a point's reading at `time`. `before` is its reading before."""
        if not self._times:
            return False
        interval = usual_interval(self._times) or time - before
        lapsed = before - self._times[-1] > _LAPSED * interval and not self._round
        return time - self._times[-1] > interval / 2 and not lapsed

    def covers(self, time: int, value: Vector) -> bool:
        """Whether `common` holds for this reading."""
        reach = _LAPSED * (usual_interval(self._times) or math.inf)
        return len(value) == len(self.common) and abs(time - self._agreed_at) <= reach

    def correction(self, name: str, value: Vector) -> Sequence[float] | None:
        """The common movement to take off a point.

        A reference's comes from the others, so that its own movement shows. None if it is alone.
        """
        count = len(self._used)
        if name not in self._used:
            return self.common
        if count == 1:
            return None
        own = (each - origin for each, origin in zip(value, self._origins[name], strict=True))
        return [(count * mean - each) / (count - 1) for mean, each in zip(self.common, own, strict=True)]

    def review(self, name: str, value: Vector, gates: Sequence[float]) -> float | None:
        """Leave a reference out while it disagrees with the rest. Once that lasts, return by how much."""
        if name not in self._origins or len(value) != len(self.common):
            return None
        now, origin = self._less_common(value), self._origins[name]
        if _within(now, origin, gates, 0.5 if name in self._disagreed else 1):
            self._disagreed.pop(name, None)
            return None
        self._disagreed[name] = self._disagreed.get(name, 0) + 1
        return math.dist(now, origin) if self._disagreed[name] >= _REPORTED else None

    def forget(self, name: str) -> None:
        """The reference joins again, from wherever it is at its next reading."""
        for each in (self._origins, self._disagreed, self._used, self._heard, self._round):
            each.pop(name, None)

    def _less_common(self, value: Sequence[float]) -> list[float]:
        return [each - common for each, common in zip(value, self.common, strict=True)]


def _within(one: Sequence[float], other: Sequence[float], gates: Sequence[float], share: float) -> bool:
    return all(abs(a - b) <= share * gate for a, b, gate in zip(one, other, gates, strict=True))
