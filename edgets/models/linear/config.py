from edgets.training.settings import Count, Positive, Settings

MOST_INPUTS = 8192


class Config(Settings, frozen=True, kw_only=True):
    """What `--set` can change for `linear`.

    Attributes:
        across_channels: Regress on all channels' past. Otherwise each channel sees only its own, less its
            mean, and all share the weights.
        penalty: The ridge penalty. None picks it on the validation windows.
        inputs: With `across_channels`, the oldest rows are averaged into one, to keep within so many inputs.
    """

    across_channels: bool
    penalty: Positive | None = None
    inputs: Count = MOST_INPUTS


def configure(task: str, preset: str) -> Config:
    if task == "detect":
        return Config(across_channels=True, inputs=2048)
    return Config(across_channels=False)
