from typing import Annotated

import msgspec

from edgets.models.gin import config as gin
from edgets.tasks.model import Shape
from edgets.training.settings import Count, Positive, is_on
from edgets_runtime.core.errors import ConfigError


class Config(gin.Config, frozen=True, kw_only=True):
    """The settings of the classifier.

    The schedule is that of the episodes. GIN's sizes count only with no `--from`.

    Attributes:
        shots: Support windows of each class in an episode. `batch_size` is its number of queries.
        ways: The most classes in an episode.
        embedding: The most numbers in an embedding.
        pretraining: Epochs of GIN's own training, with no `--from`. 0 starts from random weights.
        statistics: Embed each channel's level and spread beside the encoder's output. The paper does not.
        network: False leaves the encoder out, so the statistics stand alone.
    """

    shots: Count = 5
    ways: Annotated[int, msgspec.Meta(ge=2)] = 20
    embedding: Count = 512
    pretraining: Annotated[int, msgspec.Meta(ge=0)] = 3
    statistics: bool = True

    epochs: Count = 8
    windows_per_epoch: Count = 2048
    learning_rate: Positive = 1e-3

    def __post_init__(self) -> None:
        if not (is_on(self.network) or self.statistics):
            raise ValueError("network=false with statistics=false leaves nothing to train")


def configure(task: str, preset: str) -> Config:
    if preset == "paper":
        return Config(width=128, heads=8, window_layers=2, neighbours=30, batch_size=32, pretraining=12)
    return Config()


def encoder_config(config: Config, shape: Shape) -> gin.Config:
    """The sizes of the run that `--from` named, or failing that those of `config`."""
    origin = shape.details.get("origin")
    if origin is None:
        return config
    if origin["model"] not in ("gin", "proto"):
        raise ConfigError(f"proto starts from a run of gin or proto, not of {origin['model']}.")
    return msgspec.convert(origin["config"], Config if origin["model"] == "proto" else gin.Config)
