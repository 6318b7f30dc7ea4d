from msgspec import UNSET

from edgets.training.settings import Count, Schedule, Switch


class Config(Schedule, frozen=True, kw_only=True):
    """What `--set` can change for `dbdp`.

    Attributes:
        kernel: The moving average's length. It is cut to fit a short sequence.
        latent: The length of the projected sequence: this or the horizon, whichever is more.
        projections: Stacked dual projections.
        decompositions: Stacked decompositions after them.
        decomposition: False gives the paper's DP model, with no decomposition at all.
        channel_projection: False keeps the channels apart.
        anchor: Add the window's mean to the forecast.
        first_trend: Project the first trend. The paper drops it.
        level: Learn how the channels' means move the forecast. The paper has no such term.
        network: False leaves only the anchor, first trend and level, and ridge for the baselines.
    """

    kernel: Count = 25
    latent: Count = 16
    projections: Count = 1
    decompositions: Count = 2
    decomposition: bool = True
    channel_projection: bool = True
    anchor: bool = True
    first_trend: bool = True
    level: bool = True
    network: Switch = UNSET


def configure(task: str, preset: str) -> Config:
    # The paper gives no sizes beyond a single module, so its preset is its wiring.
    first_trend = preset != "paper"
    if task == "detect":
        return Config(kernel=5, first_trend=first_trend, learning_rate=0.01, batch_size=128)
    return Config(level=False, first_trend=first_trend, learning_rate=1e-3, decay=0.7, batch_size=32)
