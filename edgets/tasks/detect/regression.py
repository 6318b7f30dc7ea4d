"""Fit a detector's baselines: ridge regression of each channel on the conditions."""

import dataclasses
import logging
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgets.tasks.detect.expectation import Expectation
from edgets.tasks.detect.filling import precision_of
from edgets.tasks.scaler import Scaler
from edgets.training.job import WILD, SeriesJob, stage
from edgets.training.loop import Objective, optimise
from edgets.training.settings import Schedule
from edgets.training.windows import Windows
from edgets_runtime.core.arrays import Flags, Floats, Integers

log = logging.getLogger(__name__)

FOLDS = 6  # blocks of time
_LEAST_ERROR = 0.02  # of a channel's standard deviation
_NETWORK_MUST_GAIN = 0.03  # of the absolute error on the held-out rows
_SCHEDULE = Schedule(epochs=10, batch_size=256, windows_per_epoch=32_768, learning_rate=0.02, decay=0.8)


def fit_baselines(
    expectation: Expectation, scaler: Scaler, job: SeriesJob, out: Flags, folds: Integers | None = None
) -> Floats:
    """Return the scaled residuals, [rows, channels], each from a fit that did not see its fold.

    `out`, [rows, channels], marks the values of the job's series that were filled in. `folds`, [rows], has
    the same number for the rows that are left out together. By default those are blocks of time.
    """
    channels, held_out, sizes = out.shape[1], job.series.held_out, expectation.sizes
    watched, readings = ~np.isin(np.arange(channels), sizes.conditions), job.scaled.double().numpy()

    def design() -> Floats:
        inputs = _for_each_row(expectation.inputs, expectation, scaler, job).double().numpy()
        return np.column_stack([inputs.clip(-WILD, WILD), np.ones(len(inputs))])

    def solve(rows: Flags, networked: Flags) -> Floats:
        """[inputs, channels], from a row of the design to its baselines. A condition is its own."""
        solution = np.eye(inputs.shape[1], channels) * ~watched
        for chosen, columns in ((watched & ~networked, plain), (networked, usable)):
            if chosen.any():
                own = inputs[np.ix_(rows, columns)]
                moments = own.T @ inputs[rows, :channels][:, chosen] / len(own)
                solution[np.ix_(columns, chosen)] = precision_of(own) @ moments
        return solution

    inputs, everywhere, networked = design(), np.ones(len(out), bool), np.zeros(channels, bool)
    usable = np.append(~watched, np.ones(inputs.shape[1] - channels, bool))
    plain = usable.copy()
    plain[-1 - sizes.hidden : -1] = False
    if expectation.hidden is not None:
        errors = (inputs[:, :channels] - inputs @ solve(everywhere, networked)) * ~out
        described = _for_each_row(expectation.describe, expectation, scaler, job)
        _train_layer(
            expectation.hidden,
            described,
            torch.from_numpy(errors / (errors.std(axis=0) + _LEAST_ERROR)).float(),
            job,
        )
        inputs = design()
        ridge, network = (
            np.abs((readings - inputs @ solve(~held_out, choice)) * ~out)[held_out].mean(axis=0)
            for choice in (networked, watched)
        )
        networked = network < (1 - _NETWORK_MUST_GAIN) * ridge
        log.info(
            "A network on the conditions beats ridge for %d of %d channels.", networked.sum(), watched.sum()
        )

    folds, unseen = np.arange(len(out)) * FOLDS // len(out) if folds is None else folds, np.empty(out.shape)
    for fold in np.unique(folds):
        unseen[folds == fold] = inputs[folds == fold] @ solve(folds != fold, networked)
    solution = torch.from_numpy(solve(everywhere, networked))
    expectation.weight.copy_(solution[:-1])
    expectation.bias.copy_(solution[-1])
    return np.asarray((readings - unseen) * watched)


@torch.no_grad()
def _for_each_row(
    function: Callable[[Tensor, Scaler], Tensor], expectation: Expectation, scaler: Scaler, job: SeriesJob
) -> Tensor:
    """Of the window that ends at each row. As in service, a run's first row stands in for those before it."""
    values, ages = torch.from_numpy(job.series.values), torch.from_numpy(job.series.age)
    back = torch.arange(expectation.lags.shape[1]).flip(0)
    windows = (
        values[ends[:, None] - back.minimum(ages[ends, None])] for ends in torch.arange(len(ages)).split(2048)
    )
    return torch.cat([function(batch, scaler) for batch in windows])


def _train_layer(layer: nn.Linear, described: Tensor, errors: Tensor, job: SeriesJob) -> None:
    """Teach it to predict ridge's errors from the conditions. Its outputs then join ridge's inputs."""
    network = nn.Sequential(layer, nn.Tanh(), nn.Linear(layer.out_features, errors.shape[1]))
    table, held_out = torch.cat([described, errors], dim=1), torch.from_numpy(job.series.held_out)

    def loss(rows: Tensor) -> Tensor:
        return functional.huber_loss(
            network(rows[:, 0, : layer.in_features]), rows[:, 0, layer.in_features :]
        )

    training, validation = (Windows(table, part.nonzero()[:, 0], 1) for part in (~held_out, held_out))
    own = dataclasses.replace(stage(job, "expected"), history=[], progress=False)
    optimise(network, Objective(training, validation, lambda rows, _: loss(rows), loss), _SCHEDULE, own)
