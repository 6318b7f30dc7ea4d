"""The chart of a soft sensor, which the console and `evaluate` share."""

import numpy as np

from edgets_runtime.core.signals import Sensor
from edgets_runtime.pages.charts import Chart, Floats, Line, chart


def estimate_chart(
    target: Sensor,
    coverage: float,
    times: Floats,
    results: Floats,
    drawn: Floats,
    labs: Floats,
    gap: float,
    most: int = 4000,
) -> Chart:
    """The estimate and its interval, each lab value at the time of its drawing, and the last that had come.

    Args:
        results: [4, times]: `prediction`, `lower`, `upper` and `last_lab`.
        gap: The lines break where `times` jump by more than this.
    """
    x = np.union1d(times, drawn)
    # The lines pass through the lab values' own times, except where they are broken.
    after = times.searchsorted(x)
    bounds = np.concatenate([[-np.inf], times, [np.inf]])
    bridged = np.isin(x, times) | (bounds[after + 1] - bounds[after] <= gap)
    prediction, lower, upper, last = (
        np.where(bridged, np.interp(x, times, each), np.nan) for each in results
    )
    points, title = np.full(len(x), np.nan), f"{coverage:.0%} interval"
    points[x.searchsorted(drawn)] = labs
    lines = (
        Line(title, lower, "lower"),
        Line(title, upper, "upper"),
        Line("last lab value", last, "baseline"),
        Line("estimate", prediction, "model"),
        Line("lab value", points, "points"),
    )
    return chart(target.name, x, *lines, unit=target.unit, gap=gap, most=most)
