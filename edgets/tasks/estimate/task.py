"""Training for `estimate`: from the last rows of a continuous process to what the lab would find now."""

import logging
from collections.abc import Iterator
from typing import Annotated

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from edgets.tasks.base import Setup, Task, Trained
from edgets.tasks.estimate.calibration import calibrated
from edgets.tasks.estimate.data import History, Labs, read_history
from edgets.tasks.estimate.dead_times import Lag, find_lags
from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.regress.data import Inputs
from edgets.tasks.regress.task import BatchJob, Sizes
from edgets.tasks.scaler import Scaler
from edgets.tasks.series_task import TaskSettings, start_from
from edgets.training.job import stage
from edgets.training.lab_delay import lab_delay_of
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.tables.step import describe_duration
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.estimate.details import Details, Response

log = logging.getLogger(__name__)

_LEAST_LABS, _LEAST_PART = 30, 5
_MOST_LABS = 20_000  # that a model learns from, evenly spread
# How far back dead times are sought: in seconds, but within these numbers of steps.
_LOOK_BACK, _STEPS_BACK = (12 * 3600, (8, 2048))
_LONGEST, _SHORTEST = 4096, 4  # of a window
_TOKENS = 16
_BOUND = 6.0  # standard deviations, as in the search for dead times
_EXAMPLES = 64
_CELLS_AT_ONCE = 2**22


class EstimateSettings(TaskSettings, frozen=True, kw_only=True):
    """The settings of a soft sensor.

    Attributes:
        coverage: The share of lab values that the interval is to hold.
        refit: Once the interval is set, train again on all lab values, so that the newest are learned too.
        keep_labs: Use the channels that change only when the target does. They are taken for lab values.
    """

    coverage: Annotated[float, msgspec.Meta(ge=0.5, lt=1)] = 0.9
    refit: bool = True
    keep_labs: bool = False


class Estimator(EngineModule):
    """Shows the window to the network as a production batch, so that one network serves both tasks.

    The batch's steps are the window, averaged down. Its statics are the channels, each delayed by its lag.

    Attributes:
        taps: [window, channels], the weight of each row in a channel's delayed value.
        pooling: [steps, window].
    """

    outputs = ("prediction",)
    taps: Tensor
    pooling: Tensor

    def __init__(self, network: nn.Module, shape: Shape) -> None:
        super().__init__(network, shape)
        self.target_scaler = Scaler(1)
        self.register_buffer("taps", torch.zeros(shape.window, shape.channels))
        parts = torch.eye(shape.window).tensor_split(min(_TOKENS, shape.window))
        self.register_buffer("pooling", torch.stack([each.mean(dim=0) for each in parts]), persistent=False)

    def forward(self, window: Tensor) -> tuple[Tensor]:
        return (self.target_scaler.invert(self.network(**self.as_batch(window))[0]),)

    def as_batch(self, window: Tensor) -> dict[str, Tensor]:
        scaled = self.scaler(window).clamp(-_BOUND, _BOUND)
        static = (scaled * self.taps).sum(dim=1)
        length = torch.full_like(static[:, 0], len(self.pooling))
        return {"window": self.pooling @ scaled, "length": length, "static": static}

    def units(self) -> dict[str, Tensor]:
        return {"prediction": self.target_scaler.scale}


class Estimate(Task):
    settings = EstimateSettings()

    def module(self, network: nn.Module, shape: Shape) -> Estimator:
        return Estimator(network, shape)

    def train(self, table: Table, setup: Setup) -> Trained:
        request, settings, delay = setup.request, setup.settings, lab_delay_of(setup.request)
        history = read_history(table, request, settings.max_gap, settings.keep_labs)
        manifest, longest = history.manifest, _look_back(history, setup)
        cut = _first_held_out(history.labs, request.validation)
        lags = find_lags(history, _split(history.labs, cut, delay)[0], longest)
        _report(lags, history, longest)
        window = max([min(_SHORTEST, longest), *(each.length for each in lags.values())])
        # A channel whose own lag does not show goes by that of the strongest.
        usual, channels = next(iter(lags.values()), Lag(0, 0)), len(manifest.channels)
        taps = torch.tensor(np.array([lags.get(each, usual).taps(window) for each in range(channels)])).T
        sizes = msgspec.to_builtins(Sizes(statics=channels, levels=()))
        shape = Shape(task="estimate", channels=channels, window=window, horizon=1, details=sizes)

        labs = history.labs[history.age[history.labs.rows] >= window - 1]
        training, held_out = _split(labs, cut, delay)
        log.info("%d lab values, the last %d held out. Window %d.", len(labs), len(held_out), window)
        module = self._fit(setup, shape, taps, history, training, held_out)
        seconds = manifest.step / 1e6
        details = Details(
            delay=delay,
            interval=history.interval(),
            raw_error=1,
            error=1,
            margin=1,
            coverage=settings.coverage,
            running=request.running,
            responses={
                manifest.names[channel]: Response(lag.dead * seconds, lag.constant * seconds)
                for channel, lag in lags.items()
            },
            learned_until=float(labs.drawn.max()) / 1e6,
        )
        with torch.no_grad():
            outputs = torch.cat([module(each)[0] for each in _windows(history, held_out, shape)])
        details = calibrated(details, held_out, outputs.double().numpy(), manifest.step)
        if settings.refit:
            module = self._fit(setup, shape, taps, history, labs, None)
        manifest = msgspec.structs.replace(manifest, window=window, details=msgspec.to_builtins(details))
        examples = {"window": history.windows(_spread(held_out, _EXAMPLES), window)}
        return Trained(module, shape, manifest, examples)

    def _fit(
        self,
        setup: Setup,
        shape: Shape,
        taps: Tensor,
        history: History,
        training: Labs,
        held_out: Labs | None,
    ) -> Estimator:
        torch.manual_seed(setup.job.seed)
        module = self.module(setup.model.build(setup.config, shape), shape)
        module.taps.copy_(taps)
        module.scaler.fit(history.values[training.rows])
        module.target_scaler.fit(training.values[:, None])
        if setup.parent is not None:
            start_from(setup, module, history.manifest)

        def examples(labs: Labs) -> Inputs:
            labs = _spread(labs, _MOST_LABS)
            parts = [*map(module.as_batch, _windows(history, labs, shape))]
            target = module.target_scaler(torch.from_numpy(labs.values).float()).clamp(-_BOUND, _BOUND)
            return Inputs({name: torch.cat([part[name] for part in parts]) for name in parts[0]}, target)

        job = BatchJob(
            **vars(setup.job),
            training=examples(training),
            validation=None if held_out is None else examples(held_out),
        )
        setup.model.fit(module.network, setup.config, shape, stage(job, "refit") if held_out is None else job)
        return module.eval()


def _look_back(history: History, setup: Setup) -> int:
    """The longest window that a lag may need."""
    window, labs = setup.request.window, history.labs
    if setup.request.horizon is not None:
        raise ConfigError("--horizon goes with --task forecast.")
    if window is None:
        steps = int(np.clip(_LOOK_BACK * 10**6 // history.manifest.step, *_STEPS_BACK))
        return min(steps, max(1, int(np.median(history.age[labs.rows])) // 2)) if len(labs) else 1
    if not 1 <= window <= _LONGEST:
        raise ConfigError(f"A soft sensor's --window is 1 to {_LONGEST} rows, not {window}.")
    return window


def _first_held_out(labs: Labs, share: float) -> int:
    """The time from which lab values are held out."""
    if len(labs) < _LEAST_LABS:
        raise DataError(
            f"Training needs at least {_LEAST_LABS} lab values that were drawn while the process ran and had "
            f"readings. The data has {len(labs)}. Check that the two share their times (--timezone) and "
            "streams, or give more data."
        )
    if np.ptp(labs.values) == 0:
        raise DataError("Every lab value is the same, so there is nothing to learn.")
    return int(np.sort(labs.drawn)[-max(1, round(len(labs) * share))])


def _split(labs: Labs, cut: int, delay: float) -> tuple[Labs, Labs]:
    """The lab values that had come by the time `cut`, and those that were drawn from then on."""
    training = labs[(labs.drawn < cut) & (labs.drawn + delay * 1e6 <= cut)]
    held_out = labs[labs.drawn >= cut]
    if min(len(training), len(held_out)) < _LEAST_PART:
        raise DataError(
            f"{len(held_out)} lab values are held out, and {len(training)} had come before them. Each part "
            f"needs at least {_LEAST_PART}. Give a --validation nearer to 0.2 or a shorter --window, and "
            "check --lab-delay."
        )
    return training, held_out


def _spread(labs: Labs, most: int) -> Labs:
    return labs[np.linspace(0, len(labs) - 1, min(most, len(labs))).round().astype(np.intp)]


def _windows(history: History, labs: Labs, shape: Shape) -> Iterator[Tensor]:
    size = max(1, min(256, _CELLS_AT_ONCE // (shape.window * shape.channels)))
    for first in range(0, len(labs), size):
        yield history.windows(labs[np.arange(first, min(first + size, len(labs)))], shape.window)


def _report(lags: dict[int, Lag], history: History, longest: int) -> None:
    manifest = history.manifest

    def duration(steps: int) -> str:
        return describe_duration(steps * manifest.step, 1) if steps else "none"

    for channel, lag in lags.items():
        log.info(
            "  %s: dead time %s, time constant %s",
            *(manifest.names[channel], duration(lag.dead), duration(lag.constant)),
        )
    if not lags or any(each.dead > 0.9 * (longest - 1) for each in lags.values()):
        log.warning(
            "%s the %s that were searched. If the process is slower, give a longer --window.",
            "A dead time is near the end of" if lags else "The lab value follows no channel within",
            duration(longest),
        )


TASK = Estimate()
