from typing import Annotated, TypeVar

from msgspec import Meta
from msgspec.structs import replace

from edgets.training.settings import Count, Positive, Schedule, Share

Decay = Annotated[float, Meta(gt=0, le=1)]


class Config(Schedule, frozen=True, kw_only=True):
    """The sizes and switches of Fusionformer.

    Attributes:
        segment: Rows to a token. It is cut to half of a short window. 1 embeds single rows.
        fusion: False leaves out the attention across channels.
        adversarial: False trains on the point loss alone.
        adversarial_weight: Of eq. 14, beside the point loss.
        normalise: Measure each window from its own mean, in its own spread. The paper does not.
        highway: Add a linear path around the transformer. The paper has none.
    """

    segment: Count = 24
    width: Count = 32
    heads: Count = 2
    encoder_layers: Count = 1
    decoder_layers: Count = 1
    dropout: Share = 0.1
    fusion: bool = True
    adversarial: bool = True
    adversarial_weight: Positive = 0.02
    normalise: bool = True
    highway: bool = True

    epochs: Count = 10
    batch_size: Count = 32
    windows_per_epoch: Count = 4096
    learning_rate: Positive = 2e-3
    decay: Decay = 0.75
    patience: Count = 3


C = TypeVar("C", bound=Config)


def configure(task: str, preset: str) -> Config:
    return with_paper_sizes(Config()) if preset == "paper" else Config()


def with_paper_sizes(config: C) -> C:
    """`config`, with the sizes and the schedule of the paper's section V-D."""
    sizes = {"segment": 32, "width": 256, "heads": 6, "encoder_layers": 4, "decoder_layers": 3}
    return replace(config, **sizes, epochs=30, batch_size=32, learning_rate=1e-4, decay=0.9)
