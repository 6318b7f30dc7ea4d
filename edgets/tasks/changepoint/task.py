"""Training for `changepoint`: predict the watched channels, and tell a change from the errors."""

import logging
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from edgets.tasks.base import Setup, Task, Trained
from edgets.tasks.changepoint.data import ObservedSeries, describe, to_series
from edgets.tasks.changepoint.threshold import choose_threshold, without_known_causes
from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.series_task import TaskSettings
from edgets.training.budget import budget_for, refuse_both
from edgets.training.job import SeriesJob
from edgets.training.settings import Positive
from edgets.training.windows import Windows
from edgets_runtime.core.cycles import phases, turns
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.engines.manifest import Arrays, Manifest
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.changepoint.observing import Details

log = logging.getLogger(__name__)

LEAST_ROWS = 200
_WINDOWS = (32, 256)
_EXAMPLES = 64


class ChangeSettings(TaskSettings, frozen=True, kw_only=True):
    """The settings that place a change finder's threshold.

    Attributes:
        alarms_per_month: The events that normal running may give in 30 days. 1, if the history allows.
        false_alarm_rate: The share of a target's held-out rows that may be over the threshold, besides one
            change. It applies if it is given, or if the history is too short.
    """

    alarms_per_month: Positive | msgspec.UnsetType = msgspec.UNSET
    false_alarm_rate: Annotated[float, msgspec.Meta(gt=0, le=0.1)] = 0.01


class Sizes(msgspec.Struct, frozen=True, kw_only=True):
    """What a change finder adds to its `Shape`, as `details`.

    `Shape.horizon` is for how many steps a change counts as recent.

    Attributes:
        targets: The positions of the watched channels.
        levels: Of each categorical channel. These are the last channels.
        turns: The share of a day, a week and a year that one step takes, or 0 if that cycle is not used.
    """

    targets: tuple[int, ...]
    levels: tuple[int, ...]
    turns: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class ChangeJob(SeriesJob):
    series: ObservedSeries

    @property
    def observed(self) -> Tensor:
        return torch.from_numpy(self.series.observed)

    @property
    def calendar(self) -> Tensor:
        return torch.from_numpy(phases(self.series.seconds)).float()


class ChangeFinder(EngineModule):
    """All that a `changepoint` engine computes.

    The network takes the scaled window, `observed`, and the calendar's phases for each row.

    It returns the scaled prediction for the last row, `onset` and `importance`. For setting the threshold,
    its `probabilities` judges a whole series at once.

    Inputs:
        window: [batch, length, channels], with the last reading in place of a missing one.
        observed: [batch, length, channels], 1 where the value was really read.
        calendar: [batch, 3], how far the last row is through the day, the week and the year.

    Outputs:
        prediction: [batch, targets].
        probability: [batch], of a recent change in the target where that is likeliest.
        onset: [batch, targets, horizon], that a change began so many steps before the last row.
        importance: [batch, targets, channels], each channel's share in the target's recent predictions.
    """

    outputs = ("prediction", "probability", "onset", "importance")
    elapsed: Tensor

    def __init__(self, network: nn.Module, shape: Shape) -> None:
        super().__init__(network, shape)
        sizes = msgspec.convert(shape.details, Sizes)
        self.targets, self.reach = list(sizes.targets), shape.horizon
        elapsed = torch.arange(1 - shape.window, 1)[:, None] * torch.tensor(sizes.turns)
        self.register_buffer("elapsed", elapsed, persistent=False)

    def forward(self, window: Tensor, observed: Tensor, calendar: Tensor) -> tuple[Tensor, ...]:
        calendar = calendar[:, None] + self.elapsed
        scaled, onset, importance = self.network(self.scaler(window), observed > 0, calendar)
        prediction = scaled * self.scaler.scale[self.targets] + self.scaler.centre[self.targets]
        return prediction, onset.sum(dim=2).amax(dim=1), onset, importance

    def units(self) -> dict[str, Tensor]:
        return {"prediction": self.scaler.scale[self.targets]}

    def with_faults(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """Step a target of each window a little while ago, by sizes from unseen to far out of range."""
        window = inputs["window"].clone()
        rows = torch.arange(len(window))
        channels = torch.tensor(self.targets)[rows % len(self.targets)]
        sizes = torch.logspace(-1, 4, len(window)) * (-1) ** rows * self.scaler.scale[channels]
        window[rows, -self.reach // 2 :, channels] += sizes[:, None]
        return inputs | {"window": window}

    def alarm_levels(self, outputs: Arrays, manifest: Manifest) -> NDArray[np.floating]:
        return outputs["probability"] / msgspec.convert(manifest.details, Details).threshold


class ChangePoint(Task):
    settings = ChangeSettings()

    def module(self, network: nn.Module, shape: Shape) -> ChangeFinder:
        return ChangeFinder(network, shape)

    def train(self, table: Table, setup: Setup) -> Trained:
        refuse_both(setup.request)
        coded, manifest, details = describe(table, setup.settings.max_gap)
        series = to_series(coded, manifest, details, setup.request.validation)
        shape = _shape(series, manifest, details, setup)
        _require_readings(series, manifest, details)
        log.info(
            "%d rows on the grid, %d of them held out. Window %d. Watching %s. %d labelled changes.",
            *(
                len(series),
                series.held_out.sum(),
                shape.window,
                ", ".join(details.targets),
                series.labelled.sum(),
            ),
        )

        module = self.module(setup.model.build(setup.config, shape), shape)
        module.scaler.fit(series.values[~series.held_out])
        numeric = shape.channels - len(details.factors)
        module.scaler.centre[numeric:], module.scaler.scale[numeric:] = 0, 1  # codes stay as they are
        if setup.parent is not None:
            start_from(setup, module, manifest, details)
        job = ChangeJob(
            **vars(setup.job), series=series, scaled=module.scaler(torch.from_numpy(series.values))
        )
        validation = job.windows(shape.window, 1, raw=True)[1]
        setup.model.fit(module.network, setup.config, shape, job)

        manifest = msgspec.structs.replace(manifest, window=shape.window)
        budget = budget_for(setup.request, setup.settings, len(series), manifest.step_seconds)
        chances = _chances(module.eval(), job, manifest)
        threshold = choose_threshold(chances, series.held_out, budget, shape.horizon)
        details = msgspec.structs.replace(details, threshold=threshold)
        manifest = msgspec.structs.replace(manifest, details=msgspec.to_builtins(details))
        return Trained(module, shape, manifest, _inputs(series, validation, validation.spread(_EXAMPLES)))


def _shape(series: ObservedSeries, manifest: Manifest, details: Details, setup: Setup) -> Shape:
    window = setup.request.window
    if setup.request.horizon is not None:
        raise ConfigError("--horizon goes with --task forecast.")
    if len(series) < LEAST_ROWS:
        raise DataError(
            f"Training needs at least {LEAST_ROWS} rows from the first reading of every watched channel on, "
            f"and there are {len(series)}. Export a longer period, or watch one channel with --target."
        )
    if window is None:
        window = max(_WINDOWS[0], min(64, len(series) // 8, int(np.median(series.age))))
    if not _WINDOWS[0] <= window <= _WINDOWS[1]:
        raise ConfigError(f"A change finder's --window is {_WINDOWS[0]} to {_WINDOWS[1]} rows, not {window}.")

    sizes = Sizes(
        targets=tuple(map(manifest.names.index, details.targets)),
        levels=tuple(len(factor.levels) for factor in details.factors),
        turns=turns(series.seconds[~series.held_out], manifest.step_seconds),
    )
    return Shape(
        task="changepoint",
        channels=len(manifest.channels),
        window=window,
        horizon=window // 4,
        details=msgspec.to_builtins(sizes),
    )


def _require_readings(series: ObservedSeries, manifest: Manifest, details: Details) -> None:
    columns = list(map(manifest.names.index, details.targets))
    counts = series.observed[~series.held_out][:, columns].sum(axis=0)
    if scarce := [
        name for name, count in zip(details.targets, counts, strict=True) if count < LEAST_ROWS / 4
    ]:
        raise DataError(
            f"A watched channel needs {LEAST_ROWS // 4} readings to train on, and these have fewer: "
            f"{', '.join(scarce)}. Export a longer period, leave them out with --ignore, or name a --target."
        )
    if not np.ptp(series.values[:, columns], axis=0).any():
        raise DataError(
            "Every watched channel is constant. Training needs data from the plant while it runs."
        )


def _inputs(series: ObservedSeries, windows: Windows, indices: Tensor) -> dict[str, Tensor]:
    window = windows[indices]
    rows = (windows.starts[indices, None] + torch.arange(window.shape[1])).numpy()
    return {
        "window": window,
        "observed": torch.from_numpy(series.observed[rows]).int(),
        "calendar": torch.from_numpy(phases(series.seconds[rows[:, -1]])).float(),
    }


@torch.no_grad()
def _chances(module: ChangeFinder, job: ChangeJob, manifest: Manifest) -> NDArray[np.float64]:
    """[rows, targets]: the probability of a change at each row, or NaN if it does not count."""
    network: Any = module.network
    ends = np.flatnonzero(job.series.age >= manifest.window - 1)
    chances = np.full((len(job.series), len(module.targets)), np.nan)
    chances[ends] = network.probabilities(
        job.scaled, job.observed, job.calendar, torch.from_numpy(ends)
    ).numpy()
    return without_known_causes(chances, job.series, manifest, module.targets, module.reach)


def start_from(setup: Setup, module: ChangeFinder, manifest: Manifest, details: Details) -> None:
    assert setup.parent is not None
    mismatch = f"{setup.request.from_run} has another model, other columns or other sizes than this run."
    parent = setup.parent.record.manifest
    if (parent.task, parent.names) != (manifest.task, manifest.names):
        raise ConfigError(mismatch)
    before = msgspec.convert(parent.details, Details)
    if (before.targets, before.factors) != (details.targets, details.factors):
        raise ConfigError(mismatch)
    try:
        module.network.load_state_dict(setup.parent.module.network.state_dict())
    except RuntimeError:
        raise ConfigError(mismatch) from None


TASK = ChangePoint()
