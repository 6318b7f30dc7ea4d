"""Ridge regression: the baseline that the other models must beat."""

from functools import partial
from typing import Any

from torch import nn

from edgets.models.forecaster import for_task
from edgets.models.linear.config import Config, configure
from edgets.models.linear.estimating import Regression, fit_regression
from edgets.models.linear.network import Ridge
from edgets.models.linear.training import fit
from edgets.tasks.model import Model, Shape


def _build(config: Config, shape: Shape) -> nn.Module:
    if shape.task == "estimate":
        return Regression(shape)
    return for_task(shape, partial(Ridge, config, shape.channels))


def _fit(network: Any, config: Config, shape: Shape, job: Any) -> None:
    (fit_regression if shape.task == "estimate" else fit)(network, config, shape, job)


MODEL = Model(
    tasks=("detect", "forecast", "estimate"), config_type=Config, configure=configure, build=_build, fit=_fit
)
