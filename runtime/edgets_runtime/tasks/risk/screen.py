"""Keep spikes, single steps and counter resets out of a point's history, and say when there was one."""

from collections.abc import Sequence
from itertools import chain, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from edgets_runtime.core.arrays import Floats, Indices, every
from edgets_runtime.core.codec import Stored
from edgets_runtime.tasks.risk.axes import GATE, Axes, drift_of

Vector = tuple[float, ...]  # one number for a displacement; east, north and up for a position

LEAST_PACE = 0.3  # of a jump's velocity, for the next reading to count as carrying on
SOON = 24  # readings

_PATIENCE = 0.25  # days; after this long, one reading that carries on is proof enough
_STAIRS = 3  # this many steps one way, each soon after the last, are movement


class Reading(NamedTuple):
    time: float
    value: Vector


class Jump(NamedTuple):
    """A change far beyond the point's noise and pace, within `elapsed` days up to `time`.

    Attributes:
        kind: A `step` or a counter's `reset` is kept out of the history, and `movement` is not.
    """

    time: float
    size: Vector
    elapsed: float
    kind: Literal["step", "reset", "movement"]


class Screened(NamedTuple):
    """What became of some readings.

    `accepted` went into the history, less the offset. `jumps` did not come back.
    """

    accepted: list[Reading]
    jumps: list[Jump]


class Screen(Stored):
    """One point's readings on their way into `Axes`. One that jumps, on any axis, is held.

    If the later ones come back, it was a spike, and is dropped. If they stay, it was a step, and is taken
    off all that follow. If they carry on, the slope is moving, and all are accepted.

    Attributes:
        slots: Of its axes. It stores only their number: the runner stores the arrays of many points.
    """

    __slots__ = ("_last_stair", "_stairs", "axes", "held", "slots")
    stored = {"held": "held", "stairs": "_stairs", "last_stair": "_last_stair"}

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.slots: list[int] = []
        self.held: list[Reading] = []
        self._stairs = 0  # signed
        self._last_stair = 0

    def state(self) -> dict[str, Any]:
        return super().state() | {"axes": len(self.slots)}

    def restore(self, state: dict[str, Any]) -> None:
        self.axes.release(self.slots)
        self.slots = self.axes.allocate(state["axes"])
        super().restore(state | {"held": [Reading(time, tuple(value)) for time, value in state["held"]]})

    @property
    def count(self) -> int:
        """Of the readings that were accepted."""
        return int(self.axes.history.count.item(self.slots[0], 0)) if self.slots else 0

    @property
    def indices(self) -> Indices:
        return np.array(self.slots, np.intp)

    @property
    def newest(self) -> Reading:
        """The last one that was accepted, less the offset."""
        history = self.axes.history
        position = tuple(history.positions.item(slot, 0, -1) for slot in self.slots)
        return Reading(history.times.item(self.slots[0], 0, -1), position)

    def waiting(self) -> list[Jump]:
        """The held readings, each as a jump from the one before."""
        if not self.held:
            return []
        first = self._jump(self.held[0], "step")
        later = []
        for (since, earlier), (time, value) in pairwise(self.held):
            size = np.subtract(value, earlier)
            small = every(np.abs(size) <= self.axes.gate[self.slots])  # and so no second step
            later.append(Jump(time, _vector(size), time - since, "movement" if small else "step"))
        return [first._replace(kind="reset") if self._is_reset(self.held[0]) else first, *later]

    def carrying_on(self, jump: Jump) -> Jump | None:
        """The move to the newest accepted reading, if it carries `jump` on."""
        history, slots = self.axes.history, self.indices
        (before, time), size = (
            history.times[slots[0], 0, -2:].tolist(),
            np.diff(history.positions[slots, 0, -2:])[:, 0],
        )
        pace = size @ jump.size / np.dot(jump.size, jump.size) * jump.elapsed / (time - before)
        if pace < LEAST_PACE or every(np.abs(size) <= GATE / 2 * self.axes.noise[slots]):
            return None
        return Jump(time, _vector(size), time - before, "movement")

    def hold(self, reading: Reading) -> Screened:
        """Take a reading that jumps, and settle each held one that the later ones explain."""
        held, screened = self.held, Screened([], [])
        held.append(reading)
        while held:
            if every(self.axes.follows(*self._columns(held[0]))):
                self._accept(held.pop(0), screened)
            elif len(held) == 1:
                break
            elif self._is_reset(held[0]):
                self._remove(held.pop(0), "reset", screened)
            elif self._carries_on():
                if len(held) == 2 and held[1].time - held[0].time < _PATIENCE:
                    break
                self._accept_as_movement(len(held), screened)
            elif self._is_stair(held[0]):
                self._accept_as_movement(1, screened)
            else:
                self._remove(held.pop(0), "step", screened)
        return screened

    def _columns(self, reading: Reading) -> tuple[Indices, Floats, Floats]:
        return self.indices, np.full(len(self.slots), reading.time), np.array(reading.value)

    def _is_reset(self, reading: Reading) -> bool:
        """Whether the reading is that of a counter which has started again from zero."""
        slots, size = self.indices, np.abs(reading.value)
        if not every(size <= 0.2 * np.abs(self.axes.last(slots))):
            return False
        past = self.axes.history.past(slots)
        moved = np.abs(drift_of(past.readings)) * (reading.time - past.now)
        return every(size <= self.axes.gate[slots] + 2 * moved)

    def _leading(self, reading: Reading) -> int:
        """The axis on which a reading jumped by the most noises."""
        return int((np.abs(self._jump(reading, "step").size) / self.axes.noise[self.slots]).argmax())

    def _carries_on(self) -> bool:
        axis, first = self._leading(self.held[0]), self._jump(self.held[0], "step")
        moves = [(first.size[axis], first.elapsed)]
        moves += [(to.value[axis] - at.value[axis], to.time - at.time) for at, to in pairwise(self.held)]
        return all(
            abs(later) > GATE / 2 * self.axes.noise[self.slots[axis]]
            and later * earlier > 0
            and abs(later / taken) >= LEAST_PACE * abs(earlier / took)
            for (earlier, took), (later, taken) in pairwise(moves)
        )

    def _is_stair(self, reading: Reading) -> bool:
        """Whether a step is one of a series in one direction.

        Stick-slip movement comes in steps too, and must not be taken off.
        """
        sign = 1 if self._jump(reading, "step").size[self._leading(reading)] > 0 else -1
        continues = sign * self._stairs > 0 and self.count - self._last_stair <= SOON
        self._stairs, self._last_stair = self._stairs + sign if continues else sign, self.count
        return abs(self._stairs) >= _STAIRS

    def _jump(self, reading: Reading, kind: Literal["step", "movement"]) -> Jump:
        size = _vector(reading.value - self.axes.last(self.indices))
        return Jump(reading.time, size, reading.time - self.newest.time, kind)

    def _accept_as_movement(self, count: int, screened: Screened) -> None:
        for _ in range(count):
            screened.jumps.append(self._jump(self.held[0], "movement"))
            self._accept(self.held.pop(0), screened)

    def _remove(self, reading: Reading, kind: Literal["step", "reset"], screened: Screened) -> None:
        """The point's own movement in that time stays: its drift, unless its pace clearly differs."""
        axes, slots, jump, following = self.axes, self.indices, self._jump(reading, "step"), self.held[0]
        readings = axes.history.past(slots).readings
        onward = np.subtract(following.value, reading.value) / (following.time - reading.time)
        drift = drift_of(readings)
        own, steady = (
            np.sort([readings.latest, drift, onward], axis=0)[1] * jump.elapsed,
            drift * jump.elapsed,
        )
        size = jump.size - np.where(np.abs(own - steady) > GATE / 2 * axes.noise[slots], own, steady)
        axes.offset[slots] += size
        screened.jumps.append(jump._replace(size=_vector(size), kind=kind))
        self._accept(reading, screened)

    def _accept(self, reading: Reading, screened: Screened) -> None:
        self.axes.accept(*self._columns(reading))
        screened.accepted.append(self.newest)


@np.errstate(all="ignore")
def screen_all(
    screens: Sequence[Screen], days: Sequence[float], values: Sequence[Vector]
) -> dict[int, Screened]:
    """Give each of these points one reading, which must be later than its last.

    Return, by place, what became of those that jumped. Each of the others is now its screen's `newest`.
    """
    axes = screens[0].axes
    for screen, value in zip(screens, values, strict=True):
        if not screen.slots:
            screen.slots = axes.allocate(len(value))
            axes.offset[screen.slots] = value
    slots = np.fromiter(chain.from_iterable([screen.slots for screen in screens]), np.intp)
    numbers = np.fromiter(chain.from_iterable(values), np.float64)
    owners = np.arange(len(screens)).repeat([*map(len, values)])
    times = np.array(days)[owners]

    jumped = np.zeros(len(screens), bool)
    jumped[owners[~axes.follows(slots, times, numbers)]] = True
    plain = ~jumped[owners]
    axes.accept(slots[plain], times[plain], numbers[plain])
    found = {
        place: screens[place].hold(Reading(days[place], values[place]))
        for place in np.flatnonzero(jumped).tolist()
    }
    for place, screen in enumerate(screens):
        if screen.held and place not in found:
            screen.held.clear()  # it was a spike
    axes.measure(slots, times, numbers)
    return found


def _vector(values: Floats) -> Vector:
    return tuple(values.tolist())
