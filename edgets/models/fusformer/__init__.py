"""FusFormer: a soft sensor that predicts a lab value from a batch, or from a process's last rows."""

from edgets.models.fusformer.config import Config, configure
from edgets.models.fusformer.network import FusFormer
from edgets.models.fusformer.training import fit
from edgets.tasks.model import Model

MODEL = Model(
    tasks=("regress", "estimate"), config_type=Config, configure=configure, build=FusFormer, fit=fit
)
