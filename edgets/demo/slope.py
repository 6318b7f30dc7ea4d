"""Simulated points on a pit wall, in millimetres, with the weather that they share."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.clock import to_text
from edgets_runtime.core.files import replacing

__all__ = ["START", "Point", "Wall", "simulate"]

Signal = NDArray[np.float64]
Behaviour = Literal["stable", "creeping", "regressive", "failing"]
# Voight's law is what `fra` trains on. The others are not, and so are a fair test of it.
Family = Literal["voight", "exponential", "power", "logistic", "stages"]

START = datetime(2026, 3, 1, tzinfo=timezone.utc)


@dataclass(frozen=True, kw_only=True)
class Point:
    """How one point moves, and how it is measured.

    Lengths are millimetres, and times are days.

    Attributes:
        noise: Of one reading. The air adds as much again, which wanders over hours.
        thermal: Apparent movement for each degree.
        creep: A day, for all but a stable point. Rain quickens it for a while.
        size: The movement after each blast, or from the onset to the failure.
        duration: Over which a blast's movement dies away, or from the onset to the failure. A failure comes
            one step after the last reading.
        sign: -1 moves towards the instrument.
        steps, spikes, gaps: How many of each to put into the readings.
    """

    behaviour: Behaviour
    family: Family = "voight"
    noise: float = 0.3
    thermal: float = 0.08
    creep: float = 0.8
    size: float = 150.0
    duration: float = 4.0
    sign: int = 1
    steps: int = 0
    spikes: int = 0
    gaps: int = 0


@dataclass(frozen=True)
class Wall:
    """A simulated record of all points.

    `displacements` are NaN in a gap. `rain` is the depth in each step.
    """

    times: list[datetime]
    temperature: Signal
    rain: Signal
    displacements: dict[str, Signal]

    @property
    def failure(self) -> datetime:
        """When the failing points fail."""
        return self.times[-1] + (self.times[-1] - self.times[-2])

    def samples(self) -> list[dict[str, Any]]:
        """Scan by scan, as `Monitor.push` takes them."""
        weather = zip(self.times, self.temperature.tolist(), self.rain.tolist(), strict=True)
        return [
            {
                "stream": name,
                "time": time,
                "values": {"displacement": float(series[row]), "temperature": temperature, "rain": rain},
            }
            for row, (time, temperature, rain) in enumerate(weather)
            for name, series in self.displacements.items()
            if not np.isnan(series[row])
        ]

    def write_csv(self, path: Path) -> Path:
        with replacing(path) as scratch, scratch.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["time", "point", "displacement", "temperature", "rain"])
            writer.writerows(
                [to_text(each["time"]), each["stream"], *each["values"].values()] for each in self.samples()
            )
        return path


def simulate(
    points: Mapping[str, Point],
    days: float,
    *,
    step_minutes: float = 30,
    seed: int = 0,
    start: datetime = START,
) -> Wall:
    random = np.random.default_rng(seed)
    step = step_minutes / 1440
    time = np.arange(round(days / step), dtype=np.float64) * step
    temperature, rain = _weather(time, step, random)
    wetness = _lagged(rain / step, 1.0 / step) / 15  # about 1 after a heavy storm
    displacements = {}
    for name, point in points.items():
        movement = point.sign * _movement(point, time, step, wetness, random)
        apparent = point.thermal * _lagged(temperature - temperature[0], 0.05 / step)
        air = point.noise * _wander(len(time), 0.1 / step, random)
        readings = movement + apparent + air + random.normal(0, point.noise, len(time))
        displacements[name] = _spoil(readings, point, random).round(3)
    times = [start + row * timedelta(minutes=step_minutes) for row in range(len(time))]
    return Wall(times, temperature.round(2), rain.round(2), displacements)


def _weather(time: Signal, step: float, random: np.random.Generator) -> tuple[Signal, Signal]:
    rain = np.zeros_like(time)
    for start in random.uniform(0, time[-1], random.poisson(time[-1] / 6)):
        rain[(time >= start) & (time < start + random.uniform(0.1, 0.5))] += random.uniform(20, 80) * step
    sunshine = np.clip(1 + 0.3 * _wander(len(time), 2 / step, random), 0.3, None)
    cycle = 7 * sunshine * np.sin(2 * np.pi * (time - 0.375))
    return 14 + cycle + 2 * _wander(len(time), 4 / step, random), rain


def _movement(
    point: Point, time: Signal, step: float, wetness: Signal, random: np.random.Generator
) -> Signal:
    if point.behaviour == "stable":
        return np.zeros_like(time)
    movement = np.cumsum(point.creep * (1 + wetness) * step)
    if point.behaviour == "regressive":
        for blast in random.uniform(0.2, 0.9, 2) * time[-1]:
            movement += point.size * -np.expm1(-3 * np.maximum(time - blast, 0) / point.duration)
    elif point.behaviour == "failing":
        progress = np.clip(1 - (time[-1] + step - time) / point.duration, 0, None)
        curve = np.cumsum(_speed(point.family, progress, random) * (progress > 0))
        movement += point.size * curve / curve[-1]
    return np.asarray(movement)


def _speed(family: Family, progress: Signal, random: np.random.Generator) -> Signal:
    """The shape of the speed, as `progress` goes from 0 at the onset to 1 at the failure."""
    if family == "voight":
        return 1 / (1 - progress) - 1
    if family == "exponential":
        return np.expm1(random.uniform(3, 7) * progress)
    if family == "power":
        return np.asarray(progress ** random.uniform(2.5, 6))
    if family == "logistic":  # it starts to level off just before the end
        return np.asarray(1 / (1 + np.exp(-random.uniform(6, 12) * (progress - 0.95))))
    # Rock bridges break one by one, ever sooner, and each adds a share to the speed.
    breaks = 1 - random.uniform(0.7, 0.85) ** np.arange(1, 25)
    return np.asarray(random.uniform(1.2, 1.4) ** np.searchsorted(breaks, progress) - 1)


def _spoil(readings: Signal, point: Point, random: np.random.Generator) -> Signal:
    """Bumps of the prism, wild readings, and lost ones."""
    count = len(readings)

    def jolts(number: int) -> list[tuple[int, float]]:
        sizes = point.noise * 10 ** random.uniform(0.7, 2.7, number) * random.choice([-1, 1], number)
        return list(zip(random.integers(1, count, number).tolist(), sizes.tolist(), strict=True))

    for row, size in jolts(point.steps):
        readings[row:] += size
    for row, size in jolts(point.spikes):
        readings[row] += size
    for row in random.integers(1, count, point.gaps):
        readings[row : min(row + random.integers(2, 16), count - 1)] = np.nan
    return readings


def _lagged(signal: Signal, steps: float) -> Signal:
    """A first-order lag, from zero."""
    kernel = np.exp(-np.arange(min(len(signal), int(8 * steps) + 1)) / steps)
    return np.asarray(np.convolve(signal, kernel * -np.expm1(-1 / steps))[: len(signal)])


def _wander(count: int, steps: float, random: np.random.Generator) -> Signal:
    """Noise of size 1 that remembers about `steps` steps."""
    return _lagged(random.normal(size=count), steps) / float(np.sqrt(np.tanh(0.5 / steps)))
