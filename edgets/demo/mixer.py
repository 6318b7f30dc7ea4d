"""A simulated internal mixer for rubber, read once a second, and the Mooney viscosity of its batches."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from edgets_runtime.core.clock import to_text
from edgets_runtime.core.files import replacing

__all__ = ["CHANNELS", "LAB_NOISE", "RECIPES", "Mix", "simulate", "write_csv"]

CHANNELS = ("temperature", "speed", "power", "ram_pressure")
LAB_NOISE = 0.8  # Mooney units

# The raw polymer's viscosity, and how much the carbon black stiffens it.
RECIPES = {"tread": (75.0, 0.45), "sidewall": (62.0, 0.3), "inner liner": (55.0, 0.22)}
_PAUSE = 60  # seconds between batches


@dataclass(frozen=True)
class Mix:
    """One simulated batch of rubber.

    `readings` is [seconds, channels]. `mooney` is what the laboratory reports, noise included.
    """

    name: str
    recipe: str
    weight: float
    start: datetime
    readings: list[list[float]]
    mooney: float


def simulate(count: int, seed: int, start: datetime) -> list[Mix]:
    """Shear breaks the polymer down and disperses the black, and both lower the viscosity.

    Each lot of polymer starts at a viscosity that nobody measures. It shows only in the power drawn.
    """
    random, mixes = np.random.default_rng(seed), []
    for number in range(count):
        recipe = str(random.choice(list(RECIPES)))
        weight = round(random.normal(200, 6), 1)
        readings, viscosity = _mix(random, *RECIPES[recipe], fill=weight / 200)
        mooney = round(viscosity + random.normal(0, LAB_NOISE), 1)
        mixes.append(Mix(f"B{seed}-{number:04}", recipe, weight, start, readings, mooney))
        start += timedelta(seconds=len(readings) + _PAUSE)
    return mixes


def write_csv(readings: Path, lab: Path, mixes: Sequence[Mix]) -> None:
    """Write what the mixer logs, and what the laboratory keeps in a file of its own."""
    rows = (
        [to_text(mix.start + timedelta(seconds=second)), mix.name, mix.recipe, mix.weight, *values]
        for mix in mixes
        for second, values in enumerate(mix.readings)
    )
    _write(readings, ["time", "batch", "recipe", "weight", *CHANNELS], rows)
    _write(lab, ["batch", "mooney"], ([mix.name, mix.mooney] for mix in mixes))


def _mix(
    random: np.random.Generator, polymer: float, stiffening: float, fill: float
) -> tuple[list[list[float]], float]:
    polymer *= random.normal(1, 0.05)
    temperature, undispersed, rows = random.normal(60, 4), 1.0, []
    # Wetting, dispersing and kneading, each with its own length in seconds and rotor speed.
    for seconds, set_point in ((25, 40), (45, 55), (35, 35)):
        speed = set_point * random.normal(1, 0.07)
        for second in range(round(seconds * random.uniform(0.7, 1.3))):
            ram = 0.1 if second < 4 else 0.55  # lifted to charge and to sweep
            viscosity = polymer * (1 + stiffening * (0.4 + undispersed))
            stress = viscosity * np.exp(-(temperature - 100) / 150) * (speed / 45) ** 0.3 * (0.5 + ram) / 100
            power = 14 * stress * speed * fill
            temperature += power / 520 / fill - (temperature - 45) / 110
            polymer *= 1 - 0.0013 * stress * speed / 45
            undispersed *= 1 - 0.014 * stress * speed / 45
            rows.append(random.normal([temperature, speed, power, ram], [0.5, 0.2, 8, 0.01]))
    return np.round(rows, 3).tolist(), polymer * (1 + stiffening * (0.4 + undispersed))


def _write(path: Path, header: list[str], rows: Iterable[list[object]]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)
