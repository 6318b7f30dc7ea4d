"""Training for `forecast`."""

import copy
import logging
import math
from typing import Annotated

import msgspec
import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor, nn

from edgets.tasks.base import Setup, Task, Trained
from edgets.tasks.forecast.known import ForecastJob, split_examples, with_plans
from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.series_task import EXAMPLES, TaskSettings, require_rows, start_from
from edgets.training.job import WILD
from edgets.training.series import Series, describe_table, find_targets, grid_seconds, to_series
from edgets.training.settings import Switch, is_on
from edgets.training.windows import Windows
from edgets_runtime.core.cycles import phases, turns
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines import manifest as stored
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.forecast.runner import Details, Intervals

log = logging.getLogger(__name__)

_LEAST_ROWS = 200
_LONGEST = 4096
_MOST_WINDOWS = 4096
_MOST_RESIDUALS = 50_000_000


class ForecastSettings(TaskSettings, frozen=True, kw_only=True):
    """The settings that every forecaster takes.

    Attributes:
        coverage: The share of future values that the intervals are to hold.
        blend: Blend the network's forecast with the last reading.
        known: The columns whose future is known, with commas between them.
    """

    coverage: Annotated[float, msgspec.Meta(ge=0.5, le=0.999)] = 0.9
    blend: Switch = msgspec.UNSET
    known: str | msgspec.UnsetType = msgspec.UNSET


class Forecaster(EngineModule):
    """All that a `forecast` engine computes.

    `persistence`, [channels], is the last reading's share in the forecast. The network has the rest.
    """

    outputs = ("forecast",)
    persistence: Tensor

    def __init__(self, network: nn.Module, shape: Shape) -> None:
        super().__init__(network, shape)
        self.register_buffer("persistence", torch.zeros(shape.channels))

    def forward(self, window: Tensor, calendar: Tensor | None = None) -> tuple[Tensor]:
        scaled = self.scaler(window)
        forecast = self.network(scaled) if calendar is None else self.network(scaled, calendar)
        held = self.scaler.invert(scaled[:, -1:] * self.persistence)
        return (forecast * ((1 - self.persistence) * self.scaler.scale) + held,)

    def tuned(self) -> nn.Module:
        fold = getattr(self.network, "folded", None)
        if fold is None:
            return self
        module = copy.deepcopy(self)
        module.network = fold()
        return module

    def units(self) -> dict[str, Tensor]:
        return {"forecast": self.scaler.scale}


class Forecast(Task):
    settings = ForecastSettings()

    def module(self, network: nn.Module, shape: Shape) -> Forecaster:
        return Forecaster(network, shape)

    def train(self, table: Table, setup: Setup) -> Trained:
        request, settings = setup.request, setup.settings
        if settings.known:
            if not (setup.model.forecasts_target and request.horizon):
                raise ConfigError("--set known goes with --model finder, and needs a --horizon.")
            table = with_plans(table, settings.known, request.horizon)
        manifest = describe_table(table, setup.task, settings.max_gap)
        series = to_series(table, manifest, np.zeros(len(table), bool), request.validation)
        require_rows(series, table, manifest, _LEAST_ROWS)
        shape, calendar = _shape(series, manifest, setup), torch.empty(len(series), 0)
        if setup.model.takes_calendar(setup.config):
            seconds = grid_seconds(table, manifest)
            if any(used := turns(seconds[~series.held_out], manifest.step_seconds)):
                shape = replace(shape, details=shape.details | {"turns": used})
                calendar = torch.from_numpy(phases(seconds)).float()
        held_out = series.held_out.sum()
        log.info("%d rows on the grid, %d of them held out. Window %d.", len(series), held_out, shape.window)

        module = self.module(setup.model.build(setup.config, shape), shape)
        module.scaler.fit(series.values[~series.held_out])
        if setup.parent is not None:
            start_from(setup, module, manifest)
        scaled = module.scaler(torch.from_numpy(series.values))
        job = ForecastJob(**vars(setup.job), series=series, scaled=scaled, calendar=calendar)
        validation = job.examples(shape, raw=True)[1]
        setup.model.fit(module.network, setup.config, shape, job)

        module.eval()
        if is_on(settings.blend):
            module.persistence.copy_(_persistence(module.network, job.examples(shape)[1], shape))
            log.info("The last reading makes up %.0f%% of a forecast.", 100 * module.persistence.mean())
        examples = split_examples(validation[validation.spread(EXAMPLES)], shape)[0]
        intervals = _intervals(module, validation, shape, settings.coverage)
        details = msgspec.to_builtins(Details(intervals=intervals, calendar="calendar" in examples))
        manifest = replace(manifest, window=shape.window, horizon=shape.horizon, details=details)
        return Trained(module, shape, manifest, examples)


def _shape(series: Series, manifest: Manifest, setup: Setup) -> Shape:
    """Check the sizes that the user gave, and fit the others to the amount of data."""
    window, horizon = setup.request.window, setup.request.horizon
    typical_run = 2 * int(np.median(series.age)) + 1
    if horizon is None:
        horizon = max(1, min(24, typical_run // 20))
    if window is None:
        window = max(4, min(max(96, 6 * horizon), 512, typical_run // 8))
    if not (4 <= window <= _LONGEST and 1 <= horizon <= _LONGEST):
        raise ConfigError(
            f"A forecaster's --window is 4 to {_LONGEST} rows, and its --horizon 1 to {_LONGEST}."
        )
    if setup.settings.known and window < horizon:
        raise ConfigError(f"With --set known, give a --window of at least the horizon, {horizon} rows.")
    details = {}
    if setup.model.forecasts_target:
        details["targets"] = [manifest.names.index(name) for name in find_targets(manifest)]
    return Shape(
        task="forecast", channels=len(manifest.names), window=window, horizon=horizon, details=details
    )


@torch.no_grad()
def _persistence(network: nn.Module, validation: Windows, shape: Shape) -> Tensor:
    """The least-squares weight of the last reading beside the network (Bates and Granger 1969).

    A network learns patterns even in a random walk. Held-out rows are few, so each channel's weight is
    averaged with the one that suits all channels.
    """
    products, squares = torch.zeros(2, shape.channels, dtype=torch.float64)
    for indices in validation.spread(_MOST_WINDOWS).split(256):
        inputs, future = split_examples(validation[indices], shape)
        forecast, past = network(*inputs.values()), inputs["window"]
        error, pull = ((each - forecast).clamp(-WILD, WILD) for each in (future, past[:, -1:]))
        products += (error * pull).sum(dim=(0, 1))
        squares += pull.square().sum(dim=(0, 1))
    own, shared = products / squares, products.sum() / squares.sum()
    return (own.nan_to_num().clamp(0, 1) + shared.nan_to_num().clamp(0, 1)) / 2


@torch.no_grad()
def _intervals(module: Forecaster, validation: Windows, shape: Shape, coverage: float) -> Intervals:
    """Split conformal intervals: a quantile of the held-out errors, for each step and channel."""
    most = max(100, min(_MOST_WINDOWS, _MOST_RESIDUALS // (shape.horizon * shape.channels)))
    batches = (split_examples(validation[indices], shape) for indices in validation.spread(most).split(256))
    errors = torch.cat([(module(**inputs)[0] - future).abs() for inputs, future in batches])
    rank = math.ceil((len(errors) + 1) * coverage)
    if rank > len(errors):
        log.warning(
            "%d held-out forecasts are too few for intervals of %g: they will be too narrow. "
            "Give more data, or a larger --validation.",
            *(len(errors), coverage),
        )
    half_widths = errors.kthvalue(min(rank, len(errors)), dim=0).values
    log.info("Intervals for a coverage of %g, from %d held-out forecasts.", coverage, len(errors))
    return Intervals(coverage, stored.Tensor.of(half_widths.numpy()))


TASK = Forecast()
