"""The network's part: the windows of many points, run as one batch."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.engines.engine import Engine
from edgets_runtime.samples.results import Result
from edgets_runtime.tasks.risk.point import Point
from edgets_runtime.tasks.risk.trace import NetworkInput

_BATCH = 64
_SPARSEST = 2.5  # steps between readings; beyond it a window is mostly interpolation, and has no noise


@dataclass(slots=True)
class Slot:
    """A window that waits for the network, and then its `output`, which is None if that gave no number."""

    origin: NDArray[np.float64]  # the readings from which the window is measured
    output: Result | None = None


class Network:
    """Collects windows, and runs them whenever it has a batch."""

    def __init__(self, engine: Engine, measured: list[int]) -> None:
        """`measured` are the channels of the displacement, or of the position's axes."""
        self._engine, self._measured = engine, measured
        manifest = self._manifest = engine.manifest
        self._offsets = np.array([manifest.channels[index].offset for index in measured])
        self._windows = np.empty((_BATCH, manifest.window, len(manifest.channels)))
        self._slots: list[Slot] = []
        limits = [manifest.channels[index].stuck_after for index in measured]
        self.stuck_after = min(filter(None, limits), default=math.inf)

    def new_input(self) -> NetworkInput:
        return NetworkInput(self._manifest, self._measured)

    def submit(self, point: Point) -> Slot | None:
        """Queue a point's window. None if it has none that the network can read."""
        window = point.network.trace.window if point.network else None
        if window is None or (point.interval or 0) > _SPARSEST * self._manifest.step:
            return None
        if len(self._slots) == _BATCH:
            self.run()
        # Each point has a level of its own, which float32 may not resolve and the network does not need.
        shift = self._offsets - window[-1, self._measured]
        placed = self._windows[len(self._slots)]
        placed[:] = window
        placed[:, self._measured] += shift
        self._slots.append(Slot(point.screen.axes.offset[point.screen.slots] - shift))
        return self._slots[-1]

    def run(self) -> None:
        slots, self._slots = self._slots, []
        outputs = self._engine.run(self._windows[: len(slots)]) if slots else {}
        for place, slot in enumerate(slots):
            slot.output = self._output({name: each[place] for name, each in outputs.items()}, slot)

    def _output(self, outputs: dict[str, NDArray[np.floating]], slot: Slot) -> Result | None:
        if not np.isfinite(sum(each.sum() for each in outputs.values())):
            return None
        forecast, ahead = outputs["forecast"], outputs.get("probability_ahead")  # older engines lack it
        forecast[:, self._measured] += slot.origin
        return {
            "probability": float(outputs["probability"]),
            "probability_ahead": None if ahead is None else ahead.tolist(),
            "sigma": float(outputs["sigma"]),
            "forecast": dict(zip(self._manifest.names, forecast.T.tolist(), strict=True)),
        }
