from msgspec import UNSET
from msgspec.structs import replace

from edgets.models.fusionformer import config as fusionformer
from edgets.training.settings import Count, Positive, Share, Switch


class Config(fusionformer.Config, frozen=True, kw_only=True):
    """What `--set` can change for `fra`.

    Attributes:
        head_layers: Of attention with a Gaussian kernel beside it.
        head_segment: Rows to one of the head's tokens. The paper has 1.
        head_epochs: The forecaster trains for `epochs`, and then the head for these.
        discrepancy_weight: Of eq. 20.
        reconstruction: False leaves out the head's loss for rebuilding its input.
        supervised: False leaves failure examples out of the head's loss, as in the paper.
        blend: To detect, blend each expected row with the reading before it. The paper does not.
    """

    head_layers: Count = 2
    head_segment: Count = 4
    head_epochs: Count = 12
    discrepancy_weight: Positive = 0.02
    reconstruction: bool = True
    supervised: bool = True
    blend: Switch = UNSET

    dropout: Share = 0.0
    epochs: Count = 4
    batch_size: Count = 64
    learning_rate: Positive = 3e-3
    decay: fusionformer.Decay = 0.8


def configure(task: str, preset: str) -> Config:
    config = Config()
    if task == "detect":  # a forecast that follows the window's level would follow a lasting fault too
        config = Config(normalise=False, width=16, head_layers=1, epochs=6, learning_rate=5e-3)
    if preset == "paper":
        return replace(fusionformer.with_paper_sizes(config), head_layers=3, head_segment=1, head_epochs=30)
    return config
