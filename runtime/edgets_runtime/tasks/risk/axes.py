"""The numbers of all points, as arrays. A displacement is one axis, and a position two or three."""

from typing import Any

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices, some
from edgets_runtime.core.codec import StreamArrays
from edgets_runtime.tasks.risk.history import BLOCKS, History, Past, Scale, kinks_of, noise_of, pick

GATE = 7.0  # noises; a difference of two readings has 1.4
KINKS = 64
CHANGES = 32

_LEAST_KINKS = 2
_SURE_KINKS = 4
_LEAST_CHANGES = 3  # before a change is taken for the instrument's last digit, and not for a jump
_STEADIER = 4  # readings
_FLOAT_BLUR = 1e-12


class Axes(StreamArrays):
    """Holds every axis's history and noise.

    Each axis has a slot. A method takes slots, and for each of them one entry of its other arguments.

    Attributes:
        offset: The first reading plus every step. A position in the history is a reading less this.
        noise: The standard deviation of one reading.
        origin, origin_error: The position, with its steps, from which displacement counts.
        gate: The largest change that noise explains. It is wider while the noise is poorly known.
    """

    stored = {
        "history": "history",
        "offset": "offset",
        "noise": "noise",
        "origin": "origin",
        "origin_error": "origin_error",
        "times": "_times",
        "values": "_values",
        "kinks": "_kinks",
        "kink_count": "_kink_count",
        "changes": "_changes",
        "change_count": "_change_count",
        "least_change": "_least_change",
        "repeats": "_repeats",
    }
    unstored = ("gate", "_digit")

    def __init__(self) -> None:
        self.history = History()
        self.offset, self.origin, self.origin_error, self._digit = np.zeros((4, 1))
        self.noise, self.gate, self._least_change = np.full((3, 1), np.inf)
        self._times, self._values = np.full((2, 1, 3), np.nan)  # of the last readings, as they came
        # The last kinks, and the sizes of the last changes. Each is a ring, in no order.
        self._kinks, self._changes = np.full((1, KINKS), np.inf), np.full((1, CHANGES), np.inf)
        self._kink_count, self._change_count = np.zeros((2, 1), np.int64)
        self._repeats = np.zeros(1, bool)
        self._free: list[int] = []

    def allocate(self, count: int) -> list[int]:
        if len(self._free) < count:
            size = len(self.offset) - 1
            self.reserve(size + size // 2 + count)
            self._free[:0] = range(len(self.offset) - 2, size - 1, -1)
        return [self._free.pop() for _ in range(count)]

    def release(self, slots: list[int]) -> None:
        for slot in slots:
            self.clear(slot)
        self._free += slots

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        super().restore(slots, state)
        self._set_gates(slots, self._sorted_kinks(slots))

    def last(self, slots: Indices) -> Floats:
        """The newest accepted reading."""
        return np.asarray(self.history.positions[slots, 0, -1] + self.offset[slots])

    def follows(self, slots: Indices, times: Floats, values: Floats) -> Flags:
        """Whether a reading is between standing still and twice the recent pace, give or take the noise."""
        change, gate = values - self.last(slots), self.gate[slots]
        if some(beyond := np.abs(change) > gate):
            past = self.history.past(slots[beyond])
            beyond[beyond] = ~_keeps_pace(past, times[beyond], change[beyond], gate[beyond])
        return np.asarray(~beyond)

    def accept(self, slots: Indices, times: Floats, values: Floats) -> None:
        # A few kinks may be mostly the movement itself, so they set no floor for the averages.
        noise = np.where(self._kink_count[slots] >= _SURE_KINKS, self.noise[slots], 0)
        self.history.add(slots, times, values - self.offset[slots], noise, self._resolution(slots, values))

    def measure(self, slots: Indices, times: Floats, values: Floats) -> None:
        """Update the noise from the raw readings, so that a point that turns noisy is not held for ever."""
        for recent, newest in ((self._times, times), (self._values, values)):
            recent[slots, :2] = recent[slots, 1:]
            recent[slots, 2] = newest
        recent_values = self._values[slots]
        change = np.abs(values - recent_values[:, 1])
        self._repeats[slots] |= change == 0
        changed, change = slots[change > 0], change[change > 0]
        self._changes[changed, self._change_count[changed] % CHANGES] = change
        self._change_count[changed] += 1
        self._least_change[changed] = np.minimum(self._least_change[changed], change)

        kink = kinks_of(self._times[slots], recent_values)[:, 0]
        known = kink >= 0  # from the third reading on
        slots, kink, values = slots[known], kink[known], values[known]
        self._kinks[slots, self._kink_count[slots] % KINKS] = kink
        self._kink_count[slots] += 1
        kinks = self._sorted_kinks(slots)
        count = np.minimum(self._kink_count[slots], KINKS)
        self.noise[slots] = np.maximum(noise_of(kinks, count), self._resolution(slots, values))
        self._set_gates(slots, kinks)

    def _sorted_kinks(self, slots: Indices) -> Floats:
        """How far recent readings lie off their neighbours' line, in order of size.

        They also show the instrument's last digit, once a reading has repeated.
        """
        kinks = np.sort(self._kinks[slots])
        if some(coarse := self._repeats[slots] & (self._change_count[slots] >= _LEAST_CHANGES)):
            slots = slots[coarse]
            # Where most readings repeat, the digit alone is the noise, so one odd change must not set it.
            resting = 2 * (kinks[coarse] == 0).sum(axis=1) > np.minimum(self._kink_count[slots], KINKS)
            small = pick(np.sort(self._changes[slots]), np.minimum(self._change_count[slots], CHANGES) // 4)
            self._digit[slots] = np.where(resting, small, self._least_change[slots])
        return kinks

    def _set_gates(self, slots: Indices, kinks: Floats) -> None:
        count, noise = np.minimum(self._kink_count[slots], KINKS), self.noise[slots]
        # The median of a few is often far too low. The largest may be a jump's.
        few = pick(kinks, count - 2) / 1.22
        # It grows only slowly, so that a spell of jumps cannot hide more of them.
        many = np.minimum(pick(kinks, 3 * count // 4) / 1.4, 1.3 * noise)
        noise = np.maximum(noise, np.where(count < 3 * _SURE_KINKS, few, many))
        # White noise then passes the gate at under 1 in 20,000 readings, however few there have been.
        share = 1 / np.maximum(count, 3)
        gate = GATE * noise * (1 + 4 * share + 1500 * share**4)
        self.gate[slots] = np.where(count < _LEAST_KINKS, np.inf, gate)

    def _resolution(self, slots: Indices, values: Floats) -> Floats:
        return np.maximum(np.maximum(self._digit[slots] / 2, _FLOAT_BLUR * np.abs(values)), 1e-30)


def drift_of(readings: Scale) -> Floats:
    """The mean velocity over the recent readings."""
    moved = readings.positions[:, -1] - pick(readings.positions, readings.first)
    return np.asarray(moved / readings.spacing / (BLOCKS - 1 - readings.first))


def _keeps_pace(past: Past, times: Floats, change: Floats, gate: Floats) -> Flags:
    readings, elapsed = past.readings, times - past.now
    drift, latest, size = drift_of(readings), readings.latest, np.abs(change)
    # The last reading may itself have been far out, so that an ordinary one seems to jump from it.
    steady_time, steady = (each[:, -_STEADIER:].mean(axis=1) for each in (readings.times, readings.positions))
    keeps = np.abs(change + readings.positions[:, -1] - steady - drift * (times - steady_time)) <= gate

    before = readings.velocity(-2) / latest
    quick = np.where((before > 0.3) & (before < 0.9), 4, 2) * latest
    for pace in (2 * drift, np.where(np.abs(latest) > 2 * readings.latest_error, quick, 0)):
        keeps |= (pace * change > 0) & (size <= np.abs(pace) * elapsed + gate)
    # Smoothed readings have next to no noise, so there a mere change of pace would pass for a jump.
    return np.asarray(keeps | (size <= 2 * past.typical_speed() * np.minimum(elapsed, 2 * readings.spacing)))
