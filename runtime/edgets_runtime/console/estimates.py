"""A soft sensor's chart on the console: its estimates against the laboratory's points."""

from typing import Any

import numpy as np

from edgets_runtime.core.arrays import Flags
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.pages.charts import Chart
from edgets_runtime.pages.estimates import estimate_chart
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import Trend


def lab_chart(trend: Trend, engine: str, manifest: Manifest, own: Flags, **options: Any) -> Chart:
    """Chart the estimate with its lab values.

    `own` marks the points that have a row of this engine. Lab values have times of their own.
    """
    assert manifest.lab is not None
    times, labs = trend.times / 1e6, trend.columns.get(Column("reading", manifest.lab.name))
    results = np.array(
        [
            trend.columns[Column("result", key, engine)].mean[own]
            for key in ("prediction", "lower", "upper", "last_lab")
        ]
    )
    values = labs.mean if labs else np.full(len(times), np.nan)
    known = ~np.isnan(values)
    return estimate_chart(
        manifest.lab,
        manifest.details["coverage"],
        times[own],
        results,
        times[known],
        values[known],
        **options,
    )
