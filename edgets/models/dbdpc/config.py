import msgspec

from edgets.models.dbdp import config as dbdp
from edgets.training.settings import Positive, Share


class Config(dbdp.Config, frozen=True, kw_only=True):
    """What `--set` can change for `dbdpc`, beside `dbdp`'s own.

    Attributes:
        contrast: The weight of the contrastive losses, beside the forecast's.
        temperature: τ of eq. 1.
        replaced: The share of a window that the augmentation replaces by the mean. 0 switches it off.
        temporal: Contrast each step with the other steps of its window.
        instance: Contrast each window with the others of its batch.
    """

    contrast: Positive = 0.01
    temperature: Positive = 0.2
    replaced: Share = 0.25
    temporal: bool = True
    instance: bool = True


def configure(task: str, preset: str) -> Config:
    return Config(**msgspec.structs.asdict(dbdp.configure(task, preset)))
