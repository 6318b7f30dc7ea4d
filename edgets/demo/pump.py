"""A simulated centrifugal pump on a variable-speed drive, read once a second."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.clock import to_text
from edgets_runtime.core.files import replacing

__all__ = ["FAULTS", "Fault", "simulate", "write_csv"]

Signal = NDArray[np.float64]


@dataclass(frozen=True)
class Fault:
    """A fault to lay over the pump's readings.

    `effects` is what the fault adds to each channel once it has grown, over `growth` seconds.
    """

    name: str
    start: int
    length: int
    growth: int
    effects: dict[str, float]


FAULTS = (
    Fault("worn bearing", 600, 300, 120, {"vibration": 1.2, "bearing_temperature": 5.0}),
    Fault("blocked strainer", 1500, 300, 30, {"suction_pressure": -0.3, "flow": -7.0}),
    Fault("drifting pressure sensor", 2400, 300, 150, {"discharge_pressure": 0.6}),
)


def simulate(seconds: int, seed: int, faults: Sequence[Fault] = ()) -> dict[str, Signal]:
    """Flow, head and power follow the speed by the affinity laws, so a fault can hide in normal ranges."""
    random = np.random.default_rng(seed)
    demand = np.sin(np.arange(seconds) * 2 * np.pi / 900 + random.uniform(0, 2 * np.pi))
    channels = readings_at(0.9 + 0.05 * demand + lagged(random.normal(0, 0.15, seconds), 60), random)
    add_faults(channels, faults)
    return channels


def write_csv(path: Path, channels: dict[str, Signal], start: datetime) -> None:
    write_rows(path, channels, start, None)


def readings_at(speed: Signal, random: np.random.Generator) -> dict[str, Signal]:
    """What the sensors of a healthy pump read. `speed` is a share of full speed."""

    def noise(size: float) -> Signal:
        return random.normal(0, size, len(speed))

    return {
        "speed": 1480 * speed + noise(2),
        "flow": 120 * speed + noise(0.8),
        "suction_pressure": 1.6 - 0.4 * speed**2 + noise(0.015),
        "discharge_pressure": 1.2 + 5.5 * speed**2 + noise(0.04),
        "current": 6 + 42 * speed**3 + noise(0.3),
        "vibration": 2.2 * speed**2 + noise(0.08),
        "bearing_temperature": 40 + 22 * lagged(speed**2, 40, start=speed[0] ** 2) + noise(0.15),
    }


def add_faults(channels: dict[str, Signal], faults: Sequence[Fault]) -> None:
    for fault in faults:
        severity = np.minimum(1, np.arange(1, fault.length + 1) / fault.growth)
        for name, effect in fault.effects.items():
            channels[name][fault.start : fault.start + fault.length] += effect * severity


def write_rows(
    path: Path, channels: dict[str, Signal], start: datetime, units: dict[str, str] | None
) -> None:
    """With `units`, as a historian writes: a row of units below the names, and lost readings left empty."""
    rows = np.column_stack(list(channels.values())).round(4)
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *channels])
        if units:
            writer.writerow(["", *(units[name] for name in channels)])
            rows = np.where(np.isnan(rows), "", rows.astype(object))
        for second, row in enumerate(rows.tolist()):
            writer.writerow([to_text(start + timedelta(seconds=second)), *row])


def lagged(signal: Signal, seconds: float, start: float = 0.0) -> Signal:
    """A first-order lag."""
    output = np.empty_like(signal)
    for index, value in enumerate(signal):
        start = output[index] = start + (value - start) / seconds
    return output
