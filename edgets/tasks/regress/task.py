"""Training for `regress`: from a whole batch to one lab value, with an interval."""

import logging
import math
from dataclasses import dataclass
from typing import Annotated

import msgspec
import numpy as np
import torch
from torch import Tensor, nn

from edgets.tasks.base import Setup, Task, Trained
from edgets.tasks.model import Shape
from edgets.tasks.module import EngineModule
from edgets.tasks.regress.data import History, Inputs
from edgets.tasks.scaler import Scaler
from edgets.training.job import Job, stage
from edgets.training.settings import Settings
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.regress.production_batch import Details, Layout, encode

log = logging.getLogger(__name__)

_WINDOWS = (4, 512)
_DEFAULT_WINDOWS = {"edge": 32, "paper": 128}
_LEAST_PART = 5  # batches, to train on and to hold out
_EXAMPLES = 64


class RegressSettings(Settings, frozen=True, kw_only=True):
    """The settings for predicting a batch's lab value, whatever the model.

    Attributes:
        coverage: The share of lab values that the interval is to hold.
        refit: Once the interval is set, train again on all batches, so that the newest are learned too.
    """

    coverage: Annotated[float, msgspec.Meta(ge=0.5, lt=1)] = 0.9
    refit: bool = True


class Sizes(msgspec.Struct, frozen=True):
    """How many static numbers there are, duration included, and how many levels each category has."""

    statics: int
    levels: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class BatchJob(Job):
    """Batches as the network sees them.

    With no `validation`, train for as long as was best in the run that `history` records.
    """

    training: Inputs
    validation: Inputs | None


class Regressor(EngineModule):
    """All that a `regress` engine computes.

    The network takes the same inputs, scaled, and returns the scaled lab value and the attention.

    Inputs:
        window: [batch, length, channels], with any padding first.
        length: [batch], the steps that are not padding.
        static: [batch, statics], the duration first.
        categories: [batch, factors], if there are any. 0 is a category that training did not have.
    """

    outputs = ("prediction", "attention")

    def __init__(self, network: nn.Module, shape: Shape) -> None:
        super().__init__(network, shape)
        self.static_scaler = Scaler(msgspec.convert(shape.details, Sizes).statics)
        self.target_scaler = Scaler(1)

    def forward(
        self, window: Tensor, length: Tensor, static: Tensor, categories: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        value, attention = self.network(self.scaler(window), length, self.static_scaler(static), categories)
        return self.target_scaler.invert(value), attention

    def fit_scalers(self, batches: Inputs) -> None:
        window, length = batches.tensors["window"], batches.tensors["length"]
        self.scaler.fit(window[torch.arange(window.shape[1]).flip(0) < length[:, None]].numpy())
        self.static_scaler.fit(batches.tensors["static"].numpy())
        self.target_scaler.fit(batches.target[:, None].numpy())

    def scaled(self, batches: Inputs) -> Inputs:
        raw = batches.tensors
        scaled = {"window": self.scaler(raw["window"]), "static": self.static_scaler(raw["static"])}
        return Inputs(raw | scaled, self.target_scaler(batches.target))

    def units(self) -> dict[str, Tensor]:
        return {"prediction": self.target_scaler.scale}


class Regress(Task):
    settings = RegressSettings()

    def module(self, network: nn.Module, shape: Shape) -> Regressor:
        return Regressor(network, shape)

    def train(self, table: Table, setup: Setup) -> Trained:
        history = History(table)
        length = _window(history, setup)
        layout, manifest = history.layout(length), history.manifest(length)
        batches = _encode(history, layout, manifest)
        training, validation = _split(batches, setup.request.validation)
        log.info(
            "%d batches, the last %d held out. Up to %d steps of %.3g s; longer batches get wider steps.",
            *(len(batches), len(validation), length, layout.stride),
        )
        sizes = Sizes(1 + len(layout.statics), tuple(len(factor.levels) for factor in layout.factors))
        shape = Shape(
            task="regress",
            channels=len(layout.channels),
            window=length,
            horizon=1,
            details=msgspec.to_builtins(sizes),
        )

        module = self._fit(setup, shape, layout, training, validation)
        with torch.no_grad():
            errors = module(**validation.tensors)[0] - validation.target
        margin, coverage = conformal_margin(errors, setup.settings.coverage)
        log.info(
            "On held-out batches the RMSE is %.4g, against %.4g for the mean. %.0f%% lie within %.4g.",
            errors.square().mean().sqrt(),
            (validation.target - training.target.mean()).square().mean().sqrt(),
            100 * coverage,
            margin,
        )
        if setup.settings.refit:
            module = self._fit(setup, shape, layout, batches, None)
        details = msgspec.to_builtins(Details(layout=layout, margin=margin, coverage=coverage))
        examples = validation[validation.spread(_EXAMPLES)].tensors
        return Trained(module, shape, msgspec.structs.replace(manifest, details=details), examples)

    def _fit(
        self, setup: Setup, shape: Shape, layout: Layout, training: Inputs, validation: Inputs | None
    ) -> Regressor:
        torch.manual_seed(setup.job.seed)
        module = self.module(setup.model.build(setup.config, shape), shape)
        module.fit_scalers(training)
        if setup.parent is not None:
            start_from(setup, module, layout)
        job = BatchJob(
            **vars(setup.job),
            training=module.scaled(training),
            validation=None if validation is None else module.scaled(validation),
        )
        setup.model.fit(
            module.network, setup.config, shape, stage(job, "refit") if validation is None else job
        )
        return module.eval()


def _window(history: History, setup: Setup) -> int:
    request = setup.request
    if request.horizon is not None:
        raise ConfigError("--horizon goes with --task forecast.")
    if request.window is None:
        longest = max(len(record.seconds) for record in history.records)
        return max(_WINDOWS[0], min(_DEFAULT_WINDOWS[request.preset], longest))
    if not _WINDOWS[0] <= request.window <= _WINDOWS[1]:
        raise ConfigError(
            f"A batch's --window is {_WINDOWS[0]} to {_WINDOWS[1]} steps, not {request.window}."
        )
    return request.window


def _encode(history: History, layout: Layout, manifest: Manifest) -> Inputs:
    encoded = [encode(record, layout, manifest.window).inputs for record in history.records]
    arrays = {name: np.stack([each[name] for each in encoded]) for name in encoded[0]}
    arrays["window"] -= [channel.offset for channel in manifest.channels]
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return Inputs(
        {name: each.float() if each.is_floating_point() else each for name, each in tensors.items()},
        torch.from_numpy(history.targets).float(),
    )


def _split(batches: Inputs, share: float) -> tuple[Inputs, Inputs]:
    held_out = round(len(batches) * share)
    if min(held_out, len(batches) - held_out) < _LEAST_PART:
        raise DataError(
            f"--validation {share:g} holds out {held_out} of {len(batches)} batches. Each part needs "
            f"at least {_LEAST_PART}, so choose a share nearer to 0.2."
        )
    order = torch.arange(len(batches))
    return batches[order[:-held_out]], batches[order[-held_out:]]


def conformal_margin(errors: Tensor, coverage: float) -> tuple[float, float]:
    """Split conformal prediction: the margin, and the coverage that so few errors can vouch for."""
    count = len(errors)
    rank = min(count, math.ceil(round((count + 1) * coverage, 9)))
    return float(errors.abs().sort().values[rank - 1]), min(coverage, round(rank / (count + 1), 3))


def start_from(setup: Setup, module: Regressor, layout: Layout) -> None:
    def columns(layout: Layout) -> object:
        return [span.name for span in (*layout.channels, *layout.statics)], layout.factors

    assert setup.parent is not None
    mismatch = f"{setup.request.from_run} has another model, other columns or other sizes than this run."
    parent = setup.parent.record.manifest
    if parent.task != "regress" or columns(msgspec.convert(parent.details, Details).layout) != columns(
        layout
    ):
        raise ConfigError(mismatch)
    try:
        module.network.load_state_dict(setup.parent.module.network.state_dict())
    except RuntimeError:
        raise ConfigError(mismatch) from None


TASK = Regress()
