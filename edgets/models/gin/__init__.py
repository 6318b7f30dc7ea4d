"""GIN: a graph-attention and Informer detector, trained in two adversarial stages."""

from torch import Tensor, nn

from edgets.models.gin.config import Config, configure
from edgets.models.gin.network import GIN, HighwayAlone
from edgets.models.gin.training import fit
from edgets.tasks.model import Model, Shape
from edgets.training.settings import is_on


def build(config: Config, shape: Shape) -> GIN | HighwayAlone:
    return GIN(config, shape) if is_on(config.network) else HighwayAlone(config, shape)


def sensor_graph(network: nn.Module, windows: Tensor) -> Tensor | None:
    return network.edges(windows) if isinstance(network, GIN) and network.encoder.graph is not None else None


MODEL = Model(
    tasks=("detect",),
    config_type=Config,
    configure=configure,
    build=build,
    fit=fit,
    sensor_graph=sensor_graph,
)
