"""A simulated thickener, read every ten minutes. Its underflow's density follows the feed and the ore."""

import csv
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from edgets_runtime.core.clock import to_text
from edgets_runtime.core.files import replacing

__all__ = ["NOISE", "ORES", "STEP", "simulate", "write_csv"]

STEP = timedelta(minutes=10)
NOISE = 0.15  # of the density, in per cent solids
ORES = {"oxide": -1.5, "transition": 0.0, "sulphide": 2.0}


def simulate(rows: int, seed: int, start: datetime, missing: float = 0.02) -> list[dict[str, Any]]:
    """Make rows of readings.

    A row has its `time`, and None in place of the share `missing` of its readings.
    """
    random = np.random.default_rng(seed)
    ore, feed, flocculant, table = "transition", 0.0, 0.0, []
    for row in range(rows):
        time = start + row * STEP
        ore = str(random.choice(list(ORES))) if random.random() < 0.02 else ore
        feed, flocculant = 0.98 * feed + random.normal(0, 0.2), 0.95 * flocculant + random.normal(0, 0.3)
        warmth = np.sin(2 * np.pi * (time.hour + time.minute / 60) / 24)
        density = 58 + ORES[ore] - 1.2 * feed + 0.6 * flocculant + 0.5 * warmth
        readings = {
            "density": density + random.normal(0, NOISE),
            "feed": 900 + 60 * feed + random.normal(0, 2),
            "flocculant": 25 + 2 * flocculant + random.normal(0, 0.1),
            "rake_torque": 40 + 4 * feed + random.normal(0, 0.3),
        }
        kept = {
            name: None if random.random() < missing else round(float(value), 3)
            for name, value in readings.items()
        }
        table.append({"time": time, "ore": ore, **kept})
    return table


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {"time": to_text(row["time"])} for row in rows)
