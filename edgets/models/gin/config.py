from msgspec import UNSET

from edgets.training.settings import Count, Positive, Schedule, Switch, is_on


class Config(Schedule, frozen=True, kw_only=True):
    """What `--set` can change for `gin`.

    Attributes:
        neighbours: K of the Pearson top-K. It may exceed the number of channels.
        sparsity: ProbSparse keeps this many queries times the logarithm of the length.
        graph: False leaves SP-GAT out.
        informer: False gives a plain transformer encoder: full attention, no distilling.
        adversarial: False gives one stage, trained on reconstruction alone.
        highway: Add a linear path around the transformer. The paper has none.
        level: Let the highway learn how the channels' means move the expected rows.
        network: False leaves the paper's network out, so the highway and ridge stand alone.
    """

    width: Count = 32
    heads: Count = 2
    graph_layers: Count = 2
    encoder_layers: Count = 2
    window_layers: Count = 1
    neighbours: Count = 8
    sparsity: Positive = 3.0
    graph: bool = True
    informer: bool = True
    adversarial: bool = True
    highway: bool = True
    level: Switch = UNSET
    network: Switch = UNSET

    epochs: Count = 12
    windows_per_epoch: Count = 4096
    learning_rate: Positive = 0.01
    patience: Count = 3

    def __post_init__(self) -> None:
        if not (is_on(self.network) or self.highway):
            raise ValueError("network=false with highway=false leaves nothing to train")


def configure(task: str, preset: str) -> Config:
    if preset == "paper":
        return Config(width=128, heads=8, window_layers=2, neighbours=30, batch_size=32, decay=0.5)
    return Config()
