"""Fit a detector's baselines: ridge regression on the conditions, and networks that correct it."""

import dataclasses
import logging
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgets.tasks.detect.expectation import Expectation
from edgets.tasks.detect.filling import penalised
from edgets.tasks.scaler import Scaler
from edgets.training.job import WILD, SeriesJob, stage
from edgets.training.loop import Objective, optimise
from edgets.training.settings import Schedule
from edgets.training.windows import Windows, batch_size
from edgets_runtime.core.arrays import Flags, Floats, Indices, Integers
from edgets_runtime.core.progress import tracked

log = logging.getLogger(__name__)

FOLDS = 6  # blocks of time
_LEAST_ERROR = 0.02  # of a channel's standard deviation
_MOST_EXAMPLES = 200_000  # rows for each network, which is more than its schedule draws
_SCHEDULE = Schedule(
    epochs=10, batch_size=128, windows_per_epoch=12_288, learning_rate=0.03, decay=0.75, weight_decay=0.1
)
_SHARES = np.linspace(0, 1, 5)  # that the networks may get of a channel's baseline
_MUST_GAIN = 0.03  # of ridge's error. Less is within the noise of one history.
_STRETCHES = 200  # of the history. The mean errors over those are the slow errors, which set the limits.
_CLIP = 4.0  # standard deviations, so that a fault left in the history does not decide the choice


def fit_baselines(
    expectation: Expectation, scaler: Scaler, job: SeriesJob, out: Flags, folds: Integers | None = None
) -> Floats:
    """Return the scaled residuals, [rows, channels], each from a fit that did not see its fold.

    `out`, [rows, channels], marks the values of the job's series that were filled in. `folds`, [rows], has
    the same number for the rows that are left out together. By default those are blocks of time.
    """
    folds = np.arange(len(out)) * FOLDS // len(out) if folds is None else folds
    ridge = _Ridge(expectation, scaler, job, [np.flatnonzero(folds == each) for each in np.unique(folds)])
    residuals, numbers = np.empty(out.shape), np.arange(len(ridge.folds))
    for number, rows in enumerate(ridge.folds):
        residuals[rows] = ridge.errors(rows, ridge.solve(numbers != number))
    solution = ridge.solve(numbers >= 0)

    if count := len(expectation.networks):
        corrected, solutions = np.empty(out.shape), []
        for number, network in enumerate(expectation.networks):
            seen = numbers % count != number
            solutions.append(ridge.solve(seen))
            size = _teach(network, ridge, seen, out, stage(job, f"expected{number}"))
            expectation.gains[number] = torch.from_numpy(size)
            for rows in (ridge.folds[each] for each in numbers[~seen]):
                corrections = ridge.of_windows(rows, expectation.recent, network).numpy() * size
                corrected[rows] = ridge.errors(rows, solutions[-1]) - corrections
        shares = network_shares(residuals, corrected, out) * ridge.watched
        log.info(
            "Networks on the conditions beat ridge for %d of %d channels, on rows that neither had seen.",
            *(np.count_nonzero(shares), ridge.watched.sum()),
        )
        residuals += shares * (corrected - residuals)
        solution += shares * (np.mean(solutions, axis=0) - solution)
        expectation.gains *= torch.from_numpy(shares / count).float()

    expectation.weight.copy_(torch.from_numpy(solution[:-1]))
    expectation.bias.copy_(torch.from_numpy(solution[-1]))
    return residuals


def network_shares(ridge: Floats, network: Floats, out: Flags) -> Floats:
    """[channels]: the blend with the least error, given the residuals of each. 0 is ridge alone.

    A blend counts only if it is no worse than ridge both on single rows and on their slow means.

    >>> noise = np.random.default_rng(0).normal(size=(4000, 1))
    >>> network_shares(noise * [1, 1, 1], noise * [0.5, 2, 0.1] + [0, 0, 0.9], np.zeros((4000, 3), bool))
    array([1., 0., 0.])
    """
    starts = np.unique(np.arange(_STRETCHES) * len(out) // _STRETCHES)
    sizes = np.empty((len(_SHARES), 2, out.shape[1]))
    for size, share in zip(sizes, _SHARES, strict=True):
        errors = (ridge + share * (network - ridge)).clip(-_CLIP, _CLIP) * ~out
        size[:] = [np.linalg.norm(each, axis=0) for each in (errors, np.add.reduceat(errors, starts))]
    relative = np.divide(sizes, sizes[0], out=np.ones_like(sizes), where=sizes[0] > 0)
    better = (relative.max(axis=1) <= 1) & (relative.mean(axis=1) < 1 - _MUST_GAIN)
    return _SHARES[np.where(better, relative.mean(axis=1), 1).argmin(axis=0)]


class _Ridge:
    """Keeps the sums of products of each of the `folds`, so that any of them can be left out at no cost."""

    def __init__(
        self, expectation: Expectation, scaler: Scaler, job: SeriesJob, folds: list[Indices]
    ) -> None:
        self.expectation, self.folds, self.readings = expectation, folds, job.scaled.numpy()
        self._scaler, self._series = scaler, job.series
        self.watched = ~np.isin(np.arange(len(expectation.bias)), expectation.sizes.conditions)
        # The rows of `weight` that may be used, which are all but the watched channels, and the bias.
        self._usable = np.append(
            ~self.watched, np.ones(len(expectation.weight) - len(self.watched) + 1, bool)
        )
        self._design = self.of_windows(np.arange(len(job.series)), self._inputs).numpy()
        self._products, self._moments = map(np.array, zip(*map(self._sums, folds), strict=True))

    def solve(self, seen: Flags) -> Floats:
        """[rows of `weight` and the bias, channels], from the `seen` folds. A condition is its own."""
        rows = sum(len(fold) for fold, used in zip(self.folds, seen, strict=True) if used)
        solution = np.eye(len(self._usable), len(self.watched)) * ~self.watched
        solution[np.ix_(self._usable, self.watched)] = np.linalg.solve(
            penalised(self._products[seen].sum(axis=0), rows),
            self._moments[seen].sum(axis=0)[:, self.watched],
        )
        return solution

    def errors(self, rows: Indices, solution: Floats) -> Floats:
        return np.asarray((self.readings[rows] - self._design[rows] @ solution[self._usable]) * self.watched)

    @torch.no_grad()
    def of_windows(
        self, rows: Indices, read: Callable[[Tensor, Scaler], Tensor], then: nn.Module | None = None
    ) -> Tensor:
        """What is `read` from the window that ends at each row, or what a network `then` makes of that."""
        found = (read(windows, self._scaler) for windows in self._windows(rows))
        return torch.cat([each if then is None else then(each) for each in found])

    def _windows(self, rows: Indices) -> Iterator[Tensor]:
        """In batches. As in service, a run's first row stands in for those before it."""
        values, ages = torch.from_numpy(self._series.values), torch.from_numpy(self._series.age)
        back = torch.arange(self.expectation.lags.shape[1]).flip(0)
        batches = torch.from_numpy(rows).split(batch_size(len(back), values.shape[1]))
        for ends in tracked(batches, "Fitting the expected values"):
            yield values[ends[:, None] - back.minimum(ages[ends, None])]

    def _inputs(self, windows: Tensor, scaler: Scaler) -> Tensor:
        inputs = self.expectation.inputs(windows, scaler).clamp(-WILD, WILD)
        return functional.pad(inputs, (0, 1), value=1)[:, torch.from_numpy(self._usable)]

    def _sums(self, rows: Indices) -> tuple[Floats, Floats]:
        design = self._design[rows].astype(np.float64)
        return design.T @ design, design.T @ self.readings[rows].clip(-WILD, WILD)


def _teach(network: nn.Module, ridge: _Ridge, seen: Flags, out: Flags, job: SeriesJob) -> Floats:
    """Train it on ridge's errors in the folds that are `seen`. Return the unit of its outputs, [channels].

    Even its best epoch is picked on those folds, so that its errors on the others are as in service.
    """
    rows = np.concatenate([fold for fold, used in zip(ridge.folds, seen, strict=True) if used])
    rows = rows[:: len(rows) // _MOST_EXAMPLES + 1]
    recent = ridge.of_windows(rows, ridge.expectation.recent)
    errors = ridge.errors(rows, ridge.solve(seen)).clip(-WILD, WILD) * ~out[rows]
    size: Floats = errors.std(axis=0) + _LEAST_ERROR
    table = torch.cat([recent.flatten(1), torch.from_numpy(errors / size).float()], dim=1)

    def loss(batch: Tensor) -> Tensor:
        inputs, wanted = batch[:, 0].split([recent[0].numel(), len(size)], dim=1)
        return functional.huber_loss(network(inputs.unflatten(1, recent.shape[1:])), wanted)

    examples = Windows(table, torch.arange(len(table)), 1)
    own = dataclasses.replace(job, history=[], progress=False)
    optimise(network, Objective(examples, examples, lambda batch, _: loss(batch), loss), _SCHEDULE, own)
    return size
