"""A historian's exports of the simulated pump: half a day of healthy running, and a shift with troubles."""

import csv
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgets.demo.pump import Fault, Signal, add_faults, lagged, readings_at, write_rows
from edgets_runtime.core.clock import to_text
from edgets_runtime.core.files import replacing

MINUTE, HOUR = 60, 3600
HISTORY, SHIFT = 12 * HOUR, 6 * HOUR  # seconds, and so rows
SHIFT_START = datetime(2026, 1, 5, 6, tzinfo=timezone.utc)

# What happens in the shift, in seconds from its start.
STANDSTILL = range(30 * MINUTE, 50 * MINUTE)
DEAD_SENSOR, DEAD = "current", range(2 * HOUR, 5 * HOUR)
WEAR = Fault("worn bearing", 150 * MINUTE, 210 * MINUTE, 210 * MINUTE, {"bearing_temperature": 7.0})
BLOCKAGE = Fault("blocked strainer", 320 * MINUTE, 5 * MINUTE, 2, {"suction_pressure": -0.3, "flow": -20.0})

UNITS = {
    "speed": "rpm",
    "flow": "m³/h",
    "suction_pressure": "bar",
    "discharge_pressure": "bar",
    "current": "A",
    "vibration": "mm/s",
    "bearing_temperature": "°C",
}
_SET_POINT = 15 * MINUTE  # how long the drive holds each
_AT_REST = {"speed": 0.0, "flow": 0.0, "current": 0.0, "vibration": 0.0}


class Exports(NamedTuple):
    """The files that were written.

    `log` is a maintenance log of the shift, for `edgets evaluate --labels`.
    """

    history: Path
    shift: Path
    log: Path


def at(second: int) -> datetime:
    """The time of this second of the shift."""
    return SHIFT_START + timedelta(seconds=second)


def healthy_history() -> dict[str, Signal]:
    return on_duty(HISTORY, seed=0, standstill=range(5 * HOUR, 6 * HOUR))


def troubled_shift() -> dict[str, Signal]:
    channels = on_duty(SHIFT, seed=1, standstill=STANDSTILL)
    add_faults(channels, (BLOCKAGE, WEAR))
    channels[DEAD_SENSOR][DEAD.start : DEAD.stop] = np.nan
    return channels


def on_duty(seconds: int, seed: int, standstill: range = range(0)) -> dict[str, Signal]:
    """The drive moves between 70% and 100% of full speed, which moves the bearing's temperature by 11 °C."""
    random = np.random.default_rng(seed)
    set_points = np.repeat(random.uniform(0.7, 1, seconds // _SET_POINT + 1), _SET_POINT)[:seconds]
    speed = lagged(set_points, 2 * MINUTE, start=set_points[0]) + lagged(random.normal(0, 0.1, seconds), 60)
    speed[standstill.start : standstill.stop] = 0
    channels = readings_at(speed, random)
    for name, value in _AT_REST.items():
        channels[name][standstill.start : standstill.stop] = value
    return channels


def write_exports(folder: Path) -> Exports:
    files = Exports(folder / "pump-history.csv", folder / "pump-live.csv", folder / "pump-log.csv")
    write_rows(files.history, healthy_history(), at(-HISTORY), UNITS)
    write_rows(files.shift, troubled_shift(), at(0), UNITS)
    entries = [
        (BLOCKAGE.start, BLOCKAGE.start + BLOCKAGE.length, BLOCKAGE.name),
        (SHIFT - 1, SHIFT - 1, "bearing failed"),
    ]
    with replacing(files.log) as scratch, scratch.open("w", newline="") as file:
        rows = [(to_text(at(start)), to_text(at(end)), label) for start, end, label in entries]
        csv.writer(file).writerows([("start", "end", "label"), *rows])
    return files
