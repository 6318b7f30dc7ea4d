"""How far an estimate of the time of failure can be trusted: its range, and whether it repeats."""

import numpy as np

from edgets_runtime.core.arrays import Floats
from edgets_runtime.core.codec import Stored
from edgets_runtime.tasks.risk.inverse_velocity import Acceleration

# These two are calibrated on simulated families, by benchmarks/accuracy/slopes_failures.py.
_SOONER = 0.25
_LATER = 2.5

_AGREEMENT = 3.0  # the most that one time left may be of the other
_COMPARED = 3  # earlier estimates


def failure_range(rise: Acceleration, now: Floats, interval: Floats) -> tuple[Floats, Floats]:
    """The earliest and the latest time of failure, for points that are read every `interval` days.

    The lines' own range allows for the span and the scatter. Under another law than theirs, the time left is
    some times shorter or longer. And a line may describe only the last surge of a long acceleration, so the
    late end also grows with the time since the onset.
    """
    soonest, latest = np.maximum(rise.earliest - now, 0), np.maximum(rise.latest - now, 0)
    by_onset = _LATER * np.sqrt((latest + interval) * (now - rise.onset))
    return now + _SOONER * soonest, now + np.maximum(latest, by_onset)


class Estimates(Stored):
    """A point's last estimates of its time of failure, and how the newest compares with those before.

    Attributes:
        agree: One of them leaves about as much time as the newest does.
        slipping: The time of the one before has only just passed. A failure that is put off has no date.
    """

    __slots__ = ("_failures", "agree", "slipping")
    stored = {"failures": "_failures", "agree": "agree", "slipping": "slipping"}

    def __init__(self) -> None:
        self._failures: list[float] = []
        self.agree = self.slipping = False

    def add(self, now: float, failure: float) -> None:
        """Compare a new estimate with the last ones.

        A fit of long means gives the same time until its next block, which confirms nothing.
        """
        if failure in self._failures:
            return
        left, earlier = failure - now, [each - now for each in self._failures]
        self.agree = any(left / _AGREEMENT <= each <= left * _AGREEMENT for each in earlier)
        self.slipping = bool(earlier) and -left <= earlier[-1] <= 0
        self._failures = [*self._failures[1 - _COMPARED :], failure]
