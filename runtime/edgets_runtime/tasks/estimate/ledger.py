"""One stream's lab values, and the model's outputs that they are compared with. Times are in microseconds."""

import math
from array import array
from bisect import bisect_left, bisect_right, insort
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.core.clock import is_future
from edgets_runtime.core.codec import Stored
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.sample import DUPLICATE, LATE, OK, PENDING
from edgets_runtime.tasks.estimate.bias import Bias
from edgets_runtime.tasks.estimate.details import Details

HELD_STEPS = 1.5  # a lab value that a row repeats within so many steps is the same one, held
_MEMORY = 12  # times the wait that makes a lab value overdue
_MOST_KEPT = 4096  # outputs, and as many lab values
_MOST_WAITING = 100_000

_drawn = attrgetter("drawn")


class Timing(NamedTuple):
    """The times by which a ledger goes.

    Attributes:
        delay: From the drawing of a sample to its lab value.
        interval: Between two samples.
        usual, overdue: The age of the newest lab value at which the interval widens, and an event starts.
        memory: How late a lab value may come.
        spacing: The least time between two outputs that are kept.
        reach: A lab value is compared with the nearest output, if that is nearer than this.
    """

    step: int
    delay: int
    interval: int
    usual: int
    overdue: int
    memory: int
    spacing: int
    reach: int

    @classmethod
    def of(
        cls, details: Details, step: int, delay: float | None = None, overdue: float | None = None
    ) -> "Timing":
        """Work out a soft sensor's time limits. `delay` and `overdue` are a site's own, in seconds."""
        late = round((details.delay if delay is None else delay) * 1e6)
        interval = max(round(details.interval * 1e6), step)
        limit = round(overdue * 1e6) if overdue else late + 2 * interval
        memory = _MEMORY * (late + 2 * interval)
        spacing = memory // _MOST_KEPT
        reach = max(step, spacing + step * (spacing > step), late // 16)
        # With a shorter delay, a lab value would correct the very row that it is compared with.
        late = max(late, reach)
        return cls(step, late, interval, min(late + interval, limit), limit, memory, spacing, reach)


class Lab(msgspec.Struct, array_like=True):
    """One lab value.

    Attributes:
        held_until: The time of the last sample that repeated it.
        output: The model's, when the sample was drawn. None if it gave none.
        bias: Once this value and all that were drawn before it are used. None while it waits.
    """

    drawn: int
    value: float
    held_until: int
    output: float | None = None
    bias: Bias | None = None


class Ledger(Stored):
    """Matches one stream's lab values with the model's outputs.

    Lab values count in the order in which they were drawn, whatever the order of their coming.

    One that comes after its row counts at once. One that comes with its row or before it, as in a file,
    waits until it would have come.

    Attributes:
        now: The time of the newest row. None before the first.
        age: The running time since the newest lab value that was used was drawn.
    """

    stored = {
        "now": "now",
        "age": "age",
        "counted": "_counted",
        "waiting": "_waiting",
        "settled": "_settled",
        "forgotten": "_forgotten",
    }

    def __init__(self, details: Details, timing: Timing) -> None:
        self._details, self._timing = details, timing
        self.now: int | None = None
        self.age = 0
        self._times, self._outputs = array("q"), array("d")
        self._counted: list[Lab] = []
        self._waiting: list[Lab] = []
        self._settled = Bias.unknown(details.raw_error)  # by the lab values that are no longer kept
        self._forgotten = -(2**62)  # a lab value that was drawn by then is too late

    @property
    def bias(self) -> Bias:
        return self._bias_after(len(self._counted))

    def receive(self, drawn: int, value: float, in_row: bool = False) -> tuple[int, Lab | None]:
        """Take a lab value. Return its sample's status, and the value if it was compared with an output.

        A historian or a gateway may repeat the last value under a new time. That is known by its coming far
        too soon, or `in_row`, among the readings of the very next row.
        """
        timing = self._timing
        for labs in (self._waiting, self._counted):
            if at := bisect_right(labs, drawn, key=_drawn):
                lab = labs[at - 1]
                held = drawn - lab.held_until <= max(HELD_STEPS * timing.step * in_row, timing.interval / 4)
                if value == lab.value and (held or drawn == lab.drawn):
                    lab.held_until = max(lab.held_until, drawn)
                    return DUPLICATE, None
                if drawn == lab.drawn:
                    lab.value = value
                    return (PENDING, None) if labs is self._waiting else (OK, self._count_from(at - 1))
        if drawn <= self._forgotten or (self.now is not None and drawn < self.now - timing.memory):
            return LATE, None
        lab = Lab(drawn, value, drawn)
        if self.now is not None and drawn < self.now:
            return OK, self._count(lab)
        if is_future(drawn) and drawn > (self.now or 0) + timing.memory:
            raise DataError("this lab value was drawn in the future, by its time")
        if len(self._waiting) >= _MOST_WAITING:
            raise DataError(f"{_MOST_WAITING:,} lab values already wait for this stream's readings")
        insort(self._waiting, lab, key=_drawn)
        return PENDING, None

    def advance(self, time: int, steps: int, output: float) -> list[Lab]:
        """Take a row's output. Return the lab values that have come due, and were compared with one."""
        if self.now is not None and time < self.now:
            self._restart()
        timing, times, compared = self._timing, self._times, list[Lab]()
        self.now, self.age = time, self.age + steps * timing.step
        while self._waiting and self._waiting[0].drawn + timing.delay <= time:
            compared += filter(None, [self._count(self._waiting.pop(0))])
        if not times or time - times[-1] >= timing.spacing:
            times.append(time)
            self._outputs.append(output)
            if times[0] < time - timing.memory - timing.memory // 16:  # many at once, which is cheaper
                self._forget(time - timing.memory)
        return compared

    def state(self) -> dict[str, Any]:
        return super().state() | {"times": np.array(self._times), "outputs": np.array(self._outputs)}

    def restore(self, state: dict[str, Any]) -> None:
        labs = {key: msgspec.convert(state[key], list[Lab]) for key in ("counted", "waiting")}
        super().restore(state | labs | {"settled": msgspec.convert(state["settled"], Bias)})
        self._times, self._outputs = (
            array("q", state["times"].tolist()),
            array("d", state["outputs"].tolist()),
        )

    def change_model(self) -> None:
        """Forget the outputs and the bias, which say nothing of another model."""
        self._times, self._outputs = array("q"), array("d")
        self._settled = Bias.unknown(self._details.raw_error)
        for lab in self._counted:
            lab.output, lab.bias = None, self._settled

    def _count(self, lab: Lab) -> Lab | None:
        at = bisect_left(self._times, lab.drawn)
        near = range(max(at - 1, 0), min(at + 1, len(self._times)))
        distance, nearest = min(((abs(self._times[i] - lab.drawn), i) for i in near), default=(math.inf, 0))
        lab.output = self._outputs[nearest] if distance < self._timing.reach else None
        at = bisect_left(self._counted, lab.drawn, key=_drawn)
        self._counted.insert(at, lab)
        compared = self._count_from(at)
        if len(self._counted) > _MOST_KEPT:
            self._settle(1)
        return compared

    def _count_from(self, first: int) -> Lab | None:
        """Work out the bias again from this lab value on. Return it, if it has an output to compare with."""
        labs = self._counted
        for at in range(first, len(labs)):
            lab, bias = labs[at], self._bias_after(at)
            if lab.output is not None:
                served = self._bias_after(bisect_right(labs, lab.drawn - self._timing.delay, key=_drawn))
                bias = bias.updated(lab.value, lab.output, served, self._details.error)
                if bias.wild is None:
                    self.age = min(self.age, (self.now or 0) - lab.drawn)
            lab.bias = bias
        return None if labs[first].output is None else labs[first]

    def _bias_after(self, count: int) -> Bias:
        return (self._counted[count - 1].bias if count else None) or self._settled

    def _forget(self, before: int) -> None:
        old = bisect_left(self._times, before)
        del self._times[:old], self._outputs[:old]
        # The newest stays, since a source may repeat it for ever.
        self._settle(bisect_left(self._counted, before, hi=max(len(self._counted) - 1, 0), key=_drawn))
        self._forgotten = max(self._forgotten, before)

    def _settle(self, count: int) -> None:
        if count:
            self._settled = self._bias_after(count)
            self._forgotten = max(self._forgotten, self._counted[count - 1].drawn)
            del self._counted[:count]

    def _restart(self) -> None:
        """The stream's clock has stepped back, so no time that is kept can be trusted. The bias holds."""
        self._settled, self._forgotten = self.bias, -(2**62)
        self._counted, self._waiting = [], []
        self._times, self._outputs = array("q"), array("d")
