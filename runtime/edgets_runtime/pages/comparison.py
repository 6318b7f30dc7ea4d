"""One sensor's difference from expected on several machines, as data for comparison.js to draw."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.pages.charts import Floats

COMPARISON = Path(__file__).with_suffix("")  # the script and the style, for `build_page`
MOST_MACHINES = 100  # in one chart
PERIODS = 240  # at most, into which the time is cut
_DIGITS = 3  # of the normal band, to which differences are rounded


class Sensor(NamedTuple):
    """What is compared. `band` is half the width of its normal band."""

    name: str
    unit: str | None
    band: float


class Differences(NamedTuple):
    """What one machine's sensor read less what was expected of it, in order of time. NaN where unknown.

    Attributes:
        commissioning: Its own levels are still being learned, so its differences include them.
    """

    stream: str
    times: Floats
    values: Floats
    commissioning: bool = False


class Sister(msgspec.Struct):
    """One machine of a comparison. `values` are its mean differences in each period."""

    stream: str
    values: list[float]
    commissioning: bool


class Comparison(msgspec.Struct):
    """One sensor on the machines that one detector watches.

    Attributes:
        band: Half the width of the normal band.
        x: The start of each period, in seconds since 1970.
        period: The length of each, in seconds.
        total: How many machines the detector watches, of which `machines` may be only some.
    """

    channel: str
    unit: str | None
    band: float
    x: list[float]
    period: float
    machines: list[Sister]
    total: int


def compare(sensor: Sensor, machines: Sequence[Differences], step: float, total: int) -> Comparison:
    """Put the machines on the same periods, since no two need be read at the same moments.

    A period is a whole number of the usual times between readings, so that a sensor that is seldom read
    still gives a line.
    """
    known = [(each.times[own], each.values[own]) for each in machines for own in [np.isfinite(each.values)]]
    spans = [(times[0], times[-1]) for times, _ in known if len(times)]
    first, last = (np.min(spans), np.max(spans)) if spans else (0, 0)
    spacings = [float(np.median(np.diff(times))) for times, _ in known if len(times) > 1]
    spacing = step * max(1, round(float(np.median(spacings or [step])) / step))
    period = spacing * max(1, math.ceil((last - first) / (PERIODS - 1) / spacing))

    def period_of(times: Any) -> Any:
        return np.floor(times / period + 1e-3)  # a time on the edge may have been rounded to just before it

    periods = np.arange(period_of(first), period_of(last) + 1)
    sisters = []
    for each, (times, values) in zip(machines, known, strict=True):
        places = (period_of(times) - periods[0]).astype(np.intp)
        sums, counts = (np.bincount(places, weights, len(periods)) for weights in (values, None))
        means = sums / np.where(counts, counts, np.nan)
        if sensor.band > 0:
            means = means.round(_DIGITS - math.floor(math.log10(sensor.band)))
        sisters.append(Sister(each.stream, means.tolist(), each.commissioning))
    return Comparison(*sensor, (periods * period).tolist(), period, sisters, total)
