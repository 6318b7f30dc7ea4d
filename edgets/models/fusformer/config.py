from typing import Annotated

import msgspec

from edgets.training.settings import Count, Positive, Schedule, Share, Switch, is_on


class Config(Schedule, frozen=True, kw_only=True):
    """The sizes and switches of FusFormer.

    Attributes:
        kernel, dilation: Of the causal convolution.
        clip: The greatest distance between steps that has an edge of its own.
        convolution: False leaves the local enhancement layer out.
        relative: False gives ordinary attention, with no edges.
        enrichment: False passes the covariates on as they are embedded.
        gate: False leaves the GLU out of the static enrichment.
        highway: Add a Gaussian process on the batch's summaries. The paper has none.
        remembered: The most batches, the newest, that the Gaussian process is fitted to.
        network: False leaves the paper's network out, so the Gaussian process stands alone.
    """

    width: Count = 32
    heads: Count = 2
    encoder_layers: Count = 1
    decoder_layers: Count = 1
    kernel: Count = 3
    dilation: Count = 3
    clip: Count = 12
    dropout: Share = 0.05
    convolution: bool = True
    relative: bool = True
    enrichment: bool = True
    gate: bool = True
    highway: bool = True
    remembered: Annotated[int, msgspec.Meta(ge=5, le=4096)] = 1024
    network: Switch = msgspec.UNSET

    epochs: Count = 40
    batch_size: Count = 32
    windows_per_epoch: Count = 4096
    learning_rate: Positive = 3e-3
    decay: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.92
    patience: Count = 20

    def __post_init__(self) -> None:
        if not (is_on(self.network) or self.highway):
            raise ValueError("network=false with highway=false leaves nothing to train")


def configure(task: str, preset: str) -> Config:
    if preset == "paper":
        return Config(
            width=256,
            heads=8,
            encoder_layers=3,
            clip=60,
            epochs=60,
            batch_size=64,
            learning_rate=1e-4,
            decay=1,
        )
    return Config()
