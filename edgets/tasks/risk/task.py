"""Training for `risk`: a forecast of a point's displacement, and the probability that it is failing."""

import logging

import msgspec
import numpy as np
import torch
from msgspec.structs import replace
from numpy.typing import NDArray
from torch import Tensor, nn

from edgets.tasks.base import Setup, Task, Trained
from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.risk.examples import Labelled, RiskJob, Synthesiser, noise_in
from edgets.tasks.risk.series import choose_channels, to_screened_series
from edgets.tasks.scaler import LIMIT
from edgets.tasks.series_task import EXAMPLES, TaskSettings, start_from
from edgets.training.job import SeriesJob
from edgets.training.series import Series, describe_table
from edgets.training.settings import Count
from edgets.training.windows import Windows
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.engines.manifest import Arrays, Manifest
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.risk.inputs import Details

log = logging.getLogger(__name__)

_WINDOWS = (16, 512)
_LEAST_ROWS = 100
_RECORDED = 0.15  # the most of the examples that are recorded failures
_MOST_REPEATS = 20  # of one recorded window
_NO_WEATHER = 0.15  # the share of examples whose weather is held, as when a station is down
_LEAST_SEPARATION = 0.8


class RiskSettings(TaskSettings, frozen=True, kw_only=True):
    """The settings for `risk`. Training gets `examples` windows, and validation an eighth as many."""

    examples: Count = 24_000


class RiskAssessor(EngineModule):
    """Nothing depends on the displacement's level or unit: each window is measured in its own noise.

    A position is first reduced to its movement along the window's own direction, in the target's place.
    """

    is_target: Tensor
    is_axis: Tensor
    sigmas: Tensor  # normal and failure

    def __init__(self, network: nn.Module, shape: Shape) -> None:
        super().__init__(network, shape)
        self.window, self.target = shape.window, shape.details["target"]
        self.axes: list[int] = shape.details.get("position", [])
        # A run whose head was not trained on the forecast's rows has no such output.
        self.outputs = (
            "forecast",
            "sigma",
            "probability",
            *["probability_ahead"] * ("ahead" in shape.details),
        )
        is_axis = torch.isin(torch.arange(shape.channels), torch.tensor(self.axes or [self.target]))
        self.register_buffer("is_axis", is_axis, persistent=False)
        self.register_buffer("is_target", torch.arange(shape.channels) == self.target, persistent=False)
        self.register_buffer("sigmas", torch.tensor([1.0, 0.0]))

    def along(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Make a position's movement the target of `rows`, and give its direction, [batch, 1, channels]."""
        moved = (rows - rows[:, self.window - 1 : self.window]) * self.is_axis
        part = self.window // 4
        shift = (moved[:, self.window - part : self.window] - moved[:, :part]).mean(dim=1, keepdim=True)
        # Scaled down, since its square must fit in float32.
        shift = shift / shift.abs().amax(dim=2, keepdim=True).clamp(min=1e-30)
        direction = shift / shift.square().sum(dim=2, keepdim=True).clamp(min=1).sqrt()
        distance = (moved * direction).sum(dim=2, keepdim=True)
        return torch.where(self.is_axis, distance * self.is_target, rows), direction

    def scaled(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Scale `rows`, which start with a window, for the network. Give their origin and unit too."""
        last = rows[:, self.window - 1 : self.window]
        noise = noise_in((rows[:, : self.window] - last)[:, :, self.target])
        origin = torch.where(self.is_axis, last, self.scaler.centre)
        unit = torch.where(self.is_target, noise[:, :, None], self.scaler.scale)
        return ((rows - origin) / unit).clamp(-LIMIT, LIMIT), origin, unit

    def forward(self, window: Tensor) -> tuple[Tensor, ...]:
        rows, direction = self.along(window) if self.axes else (window, None)
        scaled, origin, unit = self.scaled(rows)
        forecast, sigmas = self.network(scaled)
        forecast = forecast * unit + origin
        if direction is not None:
            position = window[:, -1:] + direction * forecast[:, :, self.target : self.target + 1]
            forecast = torch.where(self.is_axis, position, forecast)
        probabilities = ((self.sigmas[0] - sigmas) / (self.sigmas[0] - self.sigmas[1])).clamp(0, 1)  # eq. 21
        return (forecast, sigmas[:, 0], probabilities[:, 0], probabilities[:, 1:])[: len(self.outputs)]

    def units(self) -> dict[str, Tensor]:
        return {"forecast": self.scaler.scale, "sigma": self.sigmas[0]}

    def with_faults(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """Accelerate each window, by sizes from lost in the noise to far beyond it."""
        window = inputs["window"].clone()
        count, length, _ = window.shape
        sizes = torch.logspace(0, 4, count) * (-1) ** torch.arange(count)
        curve = -torch.log(1 - torch.arange(length) / (length + 3))
        window[:, :, self.target] += sizes[:, None] * noise_in(window[:, :, self.target]) * curve
        return inputs | {"window": window}

    def alarm_levels(self, outputs: Arrays, manifest: Manifest) -> NDArray[np.floating] | None:
        return np.asarray(outputs["probability"] + 0.5)


class Risk(Task):
    settings = RiskSettings()

    def module(self, network: nn.Module, shape: Shape) -> RiskAssessor:
        return RiskAssessor(network, shape)

    def train(self, table: Table, setup: Setup) -> Trained:
        manifest = describe_table(table, setup.task, setup.settings.max_gap)
        if manifest.step_seconds is None:
            log.warning("The data has no times, so rows count as a second apart in velocities and times.")
        manifest, names = choose_channels(table, manifest)
        measured = [manifest.names.index(name) for name in names]
        series, failing = to_screened_series(
            table, replace(manifest, window=2), measured, setup.request.validation
        )
        if (quiet := int((~failing).sum())) < _LEAST_ROWS:
            raise DataError(
                f"Training needs at least {_LEAST_ROWS} readings that are not labelled as failing, and has "
                f"{quiet}. Add other points or earlier data: one engine serves them all."
            )
        shape = _shape(series, measured, setup.request.window, setup.request.horizon)
        manifest = replace(manifest, window=shape.window, horizon=shape.horizon)
        log.info(
            "%d rows on the grid, %d labelled as failing. Window %d.",
            len(series),
            failing.sum(),
            shape.window,
        )

        module = self.module(setup.model.build(setup.config, shape), shape)
        module.scaler.fit(series.values[~series.held_out])
        if setup.parent is not None:
            start_from(setup, module, manifest)
        on_grid = SeriesJob(**vars(setup.job), series=series, scaled=torch.from_numpy(series.values))
        parts = on_grid.windows(shape.window + shape.horizon, shape.horizon)
        synthesiser = Synthesiser(shape.window, shape.horizon, 86_400e6 / manifest.step, setup.job.seed)
        counts = (max(setup.settings.examples, EXAMPLES), max(setup.settings.examples // 8, EXAMPLES))
        quiet_parts, recorded = _split_by_label(parts, failing, series, shape)
        training, validation = (
            _examples(module, synthesiser, *each) for each in zip(quiet_parts, recorded, counts, strict=True)
        )
        job = RiskJob(**vars(setup.job), training=training, validation=validation)
        setup.model.fit(module.network, setup.config, shape, job)

        normal, failure = _calibrate(module.eval(), validation)
        position = names if len(names) > 1 else ()
        details = Details(target=names[0], position=position, sigma_normal=normal, sigma_failure=failure)
        examples = parts[1][parts[1].spread(EXAMPLES)][:, : shape.window]
        return Trained(
            module,
            shape,
            replace(manifest, details=msgspec.json.decode(msgspec.json.encode(details))),
            {"window": examples},
        )


def _shape(series: Series, measured: list[int], window: int | None, horizon: int | None) -> Shape:
    if window is None:
        typical_run = 2 * int(np.median(series.age)) + 1
        window = max(_WINDOWS[0], min(96, typical_run // 3))
    if horizon is None:
        horizon = max(1, window // 12)
    if not (_WINDOWS[0] <= window <= _WINDOWS[1] and 1 <= horizon <= window):
        raise ConfigError(
            f"For risk, --window is {_WINDOWS[0]} to {_WINDOWS[1]} rows, and --horizon no more."
        )
    channels = series.values.shape[1]
    details = {"target": measured[0], "ahead": True, **({"position": measured} if len(measured) > 1 else {})}
    return Shape(task="risk", channels=channels, window=window, horizon=horizon, details=details)


def _split_by_label(
    parts: tuple[Windows, Windows], failing: NDArray[np.bool_], series: Series, shape: Shape
) -> tuple[list[Windows], list[Windows]]:
    """For training and for validation: the windows that touch no labelled row, and those that end in one.

    A record ends with its failure, so the last rows would hold out all of them. They all go to training,
    and are windows alone, with no horizon.
    """
    length, values = shape.window + shape.horizon, torch.from_numpy(series.values)
    labelled_before = torch.from_numpy(np.concatenate([[0], np.cumsum(failing)]))
    starts = [
        part.starts[labelled_before[part.starts + length] == labelled_before[part.starts]] for part in parts
    ]
    if not len(starts[0]):
        raise DataError(f"Training needs stretches of {length} rows that are not labelled as failing.")
    if not len(starts[1]):
        log.warning("Every held-out window touches a failure, so sigma is calibrated on the training rows.")
        starts[1] = starts[0]
    ends = torch.from_numpy(np.flatnonzero(failing & (series.age >= shape.window - 1)))
    quiet = [Windows(values, each + length - 1, length) for each in starts]
    return quiet, [Windows(values, each, shape.window) for each in (ends, ends[:0])]


def _examples(
    module: RiskAssessor, synthesiser: Synthesiser, quiet: Windows, recorded: Windows, count: int
) -> Labelled:
    def drawn(windows: Windows, number: int) -> Tensor:
        rows = windows[torch.randint(len(windows), (number,))].double()
        return module.along(rows)[0] if module.axes else rows

    rows = drawn(quiet, count)
    rows[:, :, module.target], failing = synthesiser.lay_over(rows[:, :, module.target])
    if share := min(round(_RECORDED * count), _MOST_REPEATS * len(recorded)):
        chosen, real = torch.randperm(count)[:share], drawn(recorded, share)
        rows[chosen, : module.window], failing[chosen] = real, True
        # What came after is often not on record, so the last pace stands in for it.
        pace = (real[:, -1:] - real[:, -2:-1]) * module.is_target
        rows[chosen, module.window :] = (
            real[:, -1:] + pace * torch.arange(1, rows.shape[1] - module.window + 1)[:, None]
        )
    held = (torch.rand(count, 1, rows.shape[2]) < _NO_WEATHER) & ~module.is_target
    return Labelled(module.scaled(torch.where(held, rows[:, :1], rows))[0].float(), failing)


@torch.no_grad()
def _calibrate(module: RiskAssessor, examples: Labelled) -> tuple[float, float]:
    """Eq. 21's two thresholds are the median sigmas of the held-out quiet and failing examples."""
    sigma = torch.cat(
        [module.network(each)[1][:, 0] for each in examples.rows[:, : module.window].split(256)]
    )
    quiet, failing = sigma[~examples.failing], sigma[examples.failing]
    normal = quiet.median().item()
    failure = min(failing.median().item(), 0.99 * normal)
    module.sigmas.copy_(torch.tensor([normal, failure]))

    middle = (normal + failure) / 2
    recall, specificity = (failing <= middle).float().mean().item(), (quiet > middle).float().mean().item()
    log.info(
        "Sigma is %.3g when quiet and %.3g when failing. On held-out windows with simulated movement laid "
        "over them, recall is %.3f and specificity %.3f.",
        *(normal, failure, recall, specificity),
    )
    if min(recall, specificity) < _LEAST_SEPARATION:
        log.warning("Sigma tells failures apart poorly, so do not rely on the probability. Train for longer.")
    return normal, failure


TASK = Risk()
