from torch import Tensor, nn

from edgets.models.forecaster import lengths, unwrap
from edgets.models.linear.config import Config
from edgets.models.linear.network import Ridge
from edgets.tasks.model import Shape
from edgets.training.job import WILD, SeriesJob
from edgets.training.least_squares import moments, solve_ridge


def fit(network: nn.Module, config: Config, shape: Shape, job: SeriesJob) -> None:
    """Solve in closed form. Each output takes the penalty that does best on the validation windows."""
    ridge = unwrap(network)
    assert isinstance(ridge, Ridge)
    context, horizon = lengths(shape)

    def rows_of(windows: Tensor) -> tuple[Tensor, Tensor]:
        batch = windows.double()
        batch = (batch - ridge.anchor(batch[:, :context])).clamp(-WILD, WILD)
        return ridge.inputs(batch[:, :context]), ridge.rows(batch[:, context:])

    training, validation = (moments(part, rows_of) for part in job.windows(context + horizon, horizon))
    ridge.weight.copy_(solve_ridge(training, validation, config.penalty))
