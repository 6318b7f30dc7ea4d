"""One test for all the models of a task, made from rows that none of them trains on."""

from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import numpy as np
import torch
from torch import Tensor

from edgets.tasks.detect.filling import filled_in
from edgets.tasks.detect.task import DetectSettings
from edgets.tasks.module import EngineModule
from edgets.tasks.run import Run
from edgets.training.job import LEAST_WINDOWS
from edgets.training.request import Request
from edgets.training.series import Series, to_series
from edgets.training.windows import Windows
from edgets_runtime.offline.evaluation.metrics import average_precision
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.detect.details import Details

_WINDOWS = 1024


@dataclass(frozen=True)
class Trial:
    """A `measure` by which runs are compared, and what works it out."""

    measure: str
    higher_is_better: bool
    judge: Callable[[Run], float]


def make_trial(first: Run, table: Table, request: Request) -> Trial:
    """The task and the data fix the window, so what fits the `first` run fits the others."""
    shape, manifest, scale = first.record.shape, first.record.manifest, first.module.scaler.scale

    def windows(series: Series, length: int) -> Tensor:
        ends = np.flatnonzero(series.age >= length - 1)
        ends = ends[series.held_out[ends - (shape.horizon - 1)]]
        if len(ends) < LEAST_WINDOWS:
            return torch.empty(0)
        found = Windows(torch.from_numpy(series.values), torch.from_numpy(ends), length)
        return found[found.spread(_WINDOWS)]

    if shape.task == "forecast":
        series = to_series(table, manifest, np.zeros(len(table), bool), request.validation)
        past, future = windows(series, shape.window + shape.horizon).split([shape.window, shape.horizon], 1)
        return Trial(
            "mean squared error",
            False,
            lambda run: ((_first_output(run.module, past) - future) / scale).square().mean().item(),
        )

    history = msgspec.convert(manifest.provenance["settings"], DetectSettings).history(table, request)
    normal, faulty = (
        windows(filled_in(history.series(rows, share), first.module.scaler, request.seed)[0], shape.window)
        for rows, share in ((history.normal, request.validation), (history.faults, 1.0))
    )
    kind = "labelled"
    if not len(faulty) and history.conditions:
        # The networks' gain lies in their expected values, which the quick score of a window does not use.
        return Trial("the smallest lasting change that raises an alarm", False, _tolerance)
    if not len(faulty):
        faulty, kind = with_injected_faults(normal, scale, request.seed), "injected"
    both, truth = torch.cat([normal, faulty]), np.arange(len(normal) + len(faulty)) >= len(normal)
    return Trial(
        f"average precision on {kind} faults",
        True,
        lambda run: average_precision(truth, _first_output(run.module, both).double().numpy()),
    )


def _tolerance(run: Run) -> float:
    """In standard deviations, as a geometric mean over the watched channels. It is set out of fold."""
    details = msgspec.convert(run.record.manifest.details, Details)
    tolerances = np.minimum(details.limits[-1], details.sensitivity) / details.scale
    return float(np.exp(np.log(np.delete(tolerances, [*details.conditions, *details.unwatched])).mean()))


def with_injected_faults(windows: Tensor, scale: Tensor, seed: int) -> Tensor:
    """Give each window a step, a ramp, added noise or a stuck sensor, on one to three channels.

    Half have lasted for the whole window. Sizes run from 0.3 to 4 standard deviations, since a large fault
    tells no models apart.
    """
    random, faulty = np.random.default_rng(seed), windows.numpy().copy()
    _, length, channels = faulty.shape
    for window in faulty:
        onset = random.integers(length) if random.random() < 0.5 else 0
        chosen = random.choice(channels, random.integers(1, min(3, channels) + 1), replace=False)
        sizes = np.exp(random.uniform(np.log(0.3), np.log(4), len(chosen))) * random.choice(
            [-1, 1], len(chosen)
        )
        sizes *= scale.numpy()[chosen]
        part = window[onset:, chosen]
        window[onset:, chosen] = (
            part + sizes,
            part + sizes * np.linspace(0.5, 1.5, len(part))[:, None],
            part + sizes * random.standard_normal(part.shape),
            np.broadcast_to(part[0] + sizes, part.shape),
        )[random.integers(4)]
    return torch.from_numpy(faulty)


@torch.no_grad()
def _first_output(module: EngineModule, windows: Tensor) -> Tensor:
    return torch.cat([module(batch)[0] for batch in windows.split(256)])
