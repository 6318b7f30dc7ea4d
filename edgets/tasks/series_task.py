"""The steps that tasks on evenly spaced rows share."""

import numpy as np

from edgets.tasks.base import Setup
from edgets.tasks.module import EngineModule
from edgets.training.series import Series
from edgets.training.settings import Count, Settings
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.table import Table

EXAMPLES = 256


class TaskSettings(Settings, frozen=True, kw_only=True):
    """What `--set` can change for any task on a grid.

    Attributes:
        max_gap: The most steps that a stream may skip, or a channel be missing, within one window.
    """

    max_gap: Count = 10


def start_from(setup: Setup, module: EngineModule, manifest: Manifest) -> None:
    assert setup.parent is not None
    mismatch = f"{setup.request.from_run} has another model, other channels or other sizes than this run."
    if setup.parent.record.manifest.names != manifest.names:
        raise ConfigError(mismatch)
    try:
        module.network.load_state_dict(setup.parent.module.network.state_dict())
    except RuntimeError:
        raise ConfigError(mismatch) from None


def require_rows(series: Series, table: Table, manifest: Manifest, least: int) -> None:
    if len(series) < least:
        message = f"Training needs at least {least} usable rows; {len(series)} of these {len(table)} are."
        shares = dict(zip(table.channels, np.isnan(table.values).mean(axis=0), strict=True))
        if gappy := [name for name in manifest.names if shares[name] > 0.2]:
            message += f" These channels are often missing: {', '.join(gappy)}."
            message += " Leave them out with --ignore."
        raise DataError(message)
    if not (np.fmax.reduce(series.values) > np.fmin.reduce(series.values)).any():
        raise DataError("Every channel is constant. Training needs data from the plant while it runs.")
