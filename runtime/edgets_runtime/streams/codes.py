"""Which numbers of a sensor are no readings. Each is judged alone, by what training saw."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from edgets_runtime.core.arrays import Flags, Floats, Indices
from edgets_runtime.core.roles import missing_numbers, parse_range
from edgets_runtime.core.signals import USUAL_CODES, Sensor
from edgets_runtime.tables import names

# Further codes, which could also be readings.
_IF_FAR = (
    *(-99, -99.9, -99.99, -3276.7, -3276.8, -6999, -7999, -8888, -11111, -(2**31)),
    *(999.9, 999.99, 3276.7, 6553.5, 6999, 7999, 9999.9, 9999.99, 2**31 - 1, 2**32 - 1),
)
_LARGEST = 1e30
_OVERLOAD = 1e15  # A smaller number may be a fault, which must alarm, or a coordinate


class Codes:
    """A sensor's codes, overloads and invalid ranges, given the options `--missing` and `--valid-range`.

    >>> codes = Codes(Sensor(name="oil", low=20, high=90), ["-127"], ["oil=:150"])
    >>> codes.marks(np.array([-9999, -127, -40, 150, 151])).tolist()
    [True, True, False, False, True]

    Attributes:
        starts, ends: Of the ranges of such numbers, in order. Both ends are included.
        sure: A range with no such number in it, in which most readings lie.
    """

    def __init__(self, sensor: Sensor, missing: Sequence[str], ranges: Sequence[str]) -> None:
        given = {names.key(channel): (low, high) for channel, low, high in map(parse_range, ranges)}
        low, high = given.get(names.key(sensor.name)) or given.get("") or (-math.inf, math.inf)
        # A stated range is believed. An open end says nothing about the numbers on its side.
        found = (*sensor.codes, *_usual(sensor.low, sensor.high))
        spans = [span for span in found if math.isinf(high if span[0] > 0 else low)]
        spans += [_around(number) for number in missing_numbers(missing)]
        spans += [(-math.inf, max(math.nextafter(low, -math.inf), -_LARGEST))]
        spans += [(min(math.nextafter(high, math.inf), _LARGEST), math.inf)]

        starts, ends = np.array(sorted(spans)).T
        self.starts, self.ends = starts, np.maximum.accumulate(ends)
        below = self._span_at(((sensor.low or 0) + (sensor.high or 0)) / 2).clip(max=len(starts) - 2)
        self.sure = float(self.ends[below]), float(self.starts[below + 1])

    def marks(self, values: Floats) -> Flags:
        return np.asarray(values <= self.ends[self._span_at(values)])

    def _span_at(self, values: Floats | float) -> Indices:
        return np.asarray(self.starts.searchsorted(values, "right") - 1)


@lru_cache(1024)
def codes_of(sensor: Sensor, missing: tuple[str, ...], ranges: tuple[str, ...]) -> Codes:
    return Codes(sensor, missing, ranges)


def _usual(low: float | None, high: float | None) -> list[tuple[float, float]]:
    """The well-known codes that lie well clear of this range of readings, and the overloads."""
    if low is None or high is None:
        codes, overload = [*USUAL_CODES], _OVERLOAD
    else:
        size, width = max(-low, high), high - low
        codes = [code for code in USUAL_CODES if code < 0 and low > 0.9 * code]  # a slope may pass -999 mm
        codes += [
            code
            for code in (*USUAL_CODES, *_IF_FAR)
            if abs(code) > 2 * size and max(low - code, code - high) > 1.5 * width
        ]
        overload = max(_OVERLOAD, 1e5 * size)
    return [*map(_around, codes), (-math.inf, -overload), (overload, math.inf)]


@lru_cache(256)
def _around(code: float) -> tuple[float, float]:
    """From the code to what a PLC's float32 makes of it."""
    narrow = float(np.float32(code)) if abs(code) < _LARGEST else code
    return min(code, narrow), max(code, narrow)
