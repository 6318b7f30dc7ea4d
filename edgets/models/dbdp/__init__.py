"""DBDP: an affine forecaster of decompositions and dual projections."""

from functools import partial

from edgets.models.dbdp.config import Config, configure
from edgets.models.dbdp.network import DBDP
from edgets.models.dbdp.training import fit
from edgets.models.forecaster import for_task
from edgets.tasks.model import Model

MODEL = Model(
    tasks=("detect", "forecast"),
    config_type=Config,
    configure=configure,
    build=lambda config, shape: for_task(shape, partial(DBDP, config, shape.channels)),
    fit=fit,
)
