"""Examples for `risk`. Few sites have recorded a failure, so failures are laid over the site's own noise.

So is all that could be taken for one: creep, blasts, rain, daily cycles, steps, spikes and gaps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from edgets.training.job import Job

Matrix = NDArray[np.float64]

_FAILING = 0.35
_AS_READ = 0.15  # the share of quiet examples that have nothing laid over them
_LEAST_NOISE = 1e-4  # of a window's range


def noise_in(displacement: Tensor) -> Tensor:
    """Estimate the deviation of white noise, whatever the movement: [batch, 1] from [batch, length].

    The mean of square roots gives a spike little weight, and needs no sorting in the graph.
    """
    velocity = displacement[:, 1:] - displacement[:, :-1]
    kinks = (velocity[:, 1:] - velocity[:, :-1]).abs()
    extent = displacement.amax(dim=1, keepdim=True) - displacement.amin(dim=1, keepdim=True)
    noise = 0.6 * kinks.sqrt().mean(dim=1, keepdim=True).square() + _LEAST_NOISE * extent
    return noise.clamp(min=1e-30)  # not a sum: the graph optimiser drops a term that small


@dataclass(frozen=True)
class Stack:
    """Examples that are all in memory: [count, length, channels]."""

    rows: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, indices: Tensor) -> Any:
        return self.rows[indices]

    def spread(self, most: int) -> Tensor:
        return torch.arange(min(most, len(self)))  # they are in random order


@dataclass(frozen=True)
class Labelled(Stack):
    """Windows with their labels.

    `failing`, [count], is true where the window's last row is on the way to failure.
    """

    failing: Tensor

    def __getitem__(self, indices: Tensor) -> "Labelled":
        return Labelled(self.rows[indices], self.failing[indices])

    def to(self, device: torch.device) -> "Labelled":
        return Labelled(self.rows.to(device), self.failing.to(device))


@dataclass(frozen=True, kw_only=True)
class RiskJob(Job):
    """What a `risk` model is trained from.

    Each example is a window and its horizon, as the network sees them.
    """

    training: Labelled
    validation: Labelled


class Synthesiser:
    """Lays simulated failures, and movement that resembles them, over windows.

    Times are rows, with 0 at the window's last, and displacements are in units of the noise.
    """

    def __init__(self, window: int, horizon: int, rows_a_day: float, seed: int) -> None:
        self._window, self._day = window, rows_a_day
        self._time = np.arange(1.0 - window, horizon + 1)
        self._random = np.random.default_rng(seed)

    def lay_over(self, quiet: Tensor) -> tuple[Tensor, Tensor]:
        """From real displacements, [count, length], to as many examples, and which of them are failing."""
        count = len(quiet)
        real = ((quiet - quiet[:, :1]) / noise_in(quiet[:, : self._window])).double().numpy()
        failing = self._chance(_FAILING, count)
        own_noise = self._chance(0.6, count) & (np.ptp(real[:, : self._window], axis=1, keepdims=True) > 0)
        background = np.where(own_noise, real, self._noise(count))
        background += self._chance(0.6, count) * self._signed(0.005, 30, count) * self._time
        background += self._chance(0.4, count) * self._cycle(count)

        movement = np.where(failing, self._failure(background), self._false_start(count))
        readings = self._spoil(background + movement)
        readings = np.where(~failing & self._chance(_AS_READ, count), real, readings)
        return torch.from_numpy(readings), torch.from_numpy(failing[:, 0])

    def _failure(self, background: Matrix) -> Matrix:
        """Voight's law, a = A v^alpha, gives v in proportion to (time left)^(-1 / (alpha - 1))."""
        count, window = len(background), self._window
        power = 1 / (self._between(1.15, 2.6, count) - 1)
        left = self._between(1, 0.7 * window, count) * np.maximum(power, 1) ** 0.5
        left = np.minimum(left, window / np.expm1(np.log(3) / power))  # the window shows a threefold speed-up
        onset = -np.maximum(self._between(0.1 * window, 4 * window, count), np.maximum(2 * left, 6))
        speed = (np.maximum(left - self._time, 0.3 * left) / left) ** -power
        speed = np.maximum(speed - (1 - onset / left) ** -power, 0)
        curve = np.cumsum(speed, axis=1)
        curve /= curve[:, window - 1 : window]

        # It must stand out from the noise, the cycle and the creep, or the label would be a guess.
        past = background[:, :window]
        drift = past[:, -1:] - past[:, :1]
        wander = np.ptp(past - drift * np.linspace(0, 1, window), axis=1, keepdims=True)
        least = 10 + 2.5 * wander + 0.7 * np.abs(drift)
        direction = np.where(np.abs(drift) > 10, np.sign(drift), np.sign(self._signed(1, 2, count)))
        size = least * np.where(
            self._chance(0.75, count), self._between(1, 15, count), self._between(1, 3e3, count)
        )
        return np.asarray(direction * size * curve)

    def _false_start(self, count: int) -> Matrix:
        """Movement that starts at once or builds up, and then holds steady or dies away."""
        total = np.zeros((count, len(self._time)))
        for share in (0.6, 0.15):
            age = self._between(1, 1.5 * self._window, count)
            since = np.maximum(self._time + age, 0)
            rise = np.where(self._chance(0.5, count), 0.01, age * self._between(0.03, 0.6, count))
            fall = self._between(2, 10 * self._window, count)
            speed = -np.expm1(-since / rise) * np.exp(-since / fall)
            total += self._chance(share, count) * self._signed(0.05, 50, count) * np.cumsum(speed, axis=1)
        return total

    def _noise(self, count: int) -> Matrix:
        white, shocks = self._random.normal(size=(2, count, len(self._time)))
        memory = 1 - self._between(0.005, 0.5, count)[:, 0]
        for row in range(1, shocks.shape[1]):
            shocks[:, row] += memory * shocks[:, row - 1]
        return np.asarray(white + self._between(0.02, 2, count) * shocks)

    def _cycle(self, count: int) -> Matrix:
        angle = 2 * np.pi * self._time / self._day
        phases = self._random.uniform(0, 2 * np.pi, (2, count, 1))
        overtone = self._random.uniform(0, 0.25, (count, 1)) * np.sin(2 * angle + phases[1])
        return np.asarray(self._between(0.5, 60, count) * (np.sin(angle + phases[0]) + overtone))

    def _spoil(self, readings: Matrix) -> Matrix:
        count, window = len(readings), self._window
        rows = np.arange(len(self._time))
        for shape in (np.greater_equal, np.equal):  # a step, and a spike
            at = window - self._between(1, window, count).astype(int)
            readings += self._chance(0.12, count) * self._signed(3, 300, count) * shape(rows, at)
        for example in np.flatnonzero(self._chance(0.2, count)):
            start = int(self._random.integers(window - 2))
            end = min(start + int(self._random.integers(2, 12)), window - 1)
            gap = readings[example, start : end + 1]
            gap[:] = np.linspace(gap[0], gap[-1], len(gap))
        digit = self._between(0.5, 6, count)
        return np.where(self._chance(0.15, count), np.round(readings / digit) * digit, readings)

    def _chance(self, share: float, count: int) -> NDArray[np.bool_]:
        return self._random.random((count, 1)) < share

    def _between(self, low: float, high: float, count: int) -> Matrix:
        """Draw [count, 1] numbers, evenly on a logarithmic scale."""
        return np.exp(self._random.uniform(np.log(low), np.log(high), (count, 1)))

    def _signed(self, low: float, high: float, count: int) -> Matrix:
        return np.asarray(self._between(low, high, count) * self._random.choice([-1, 1], (count, 1)))
