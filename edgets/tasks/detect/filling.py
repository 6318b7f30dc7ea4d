"""Learn how the channels vary together, and fill in those that were out in a part of the history."""

from dataclasses import replace

import numpy as np
import torch

from edgets.tasks.scaler import Scaler
from edgets.training.job import WILD
from edgets.training.series import Series
from edgets_runtime.core.arrays import Floats
from edgets_runtime.core.progress import tracked
from edgets_runtime.tasks.detect.relations import same_rows

_PENALTY = 0.003  # of a channel's variance
_FILLING_ROUNDS = 8


def penalised(products: Floats, rows: int) -> Floats:
    """XᵀX of so many scaled rows, with a ridge penalty that weighs more for few rows."""
    return np.asarray(products + (_PENALTY * rows + 0.1 * len(products)) * np.eye(len(products)))


def precision_of(inputs: Floats) -> Floats:
    """The inverse of the columns' `penalised` second moments."""
    rows = max(len(inputs), 1)
    return np.asarray(np.linalg.inv(penalised(inputs.T @ inputs, rows) / rows), np.float64)


def filled_in(series: Series, scaler: Scaler, seed: int) -> tuple[Series, Floats]:
    """Replace each NaN by its likeliest value given the rest of its row. Also return the channels' precision.

    This is stochastic expectation-maximisation: with no noise, a filled-in channel would seem exactly known.
    """
    scaled = scaler(torch.from_numpy(series.values)).double().numpy()
    out, random = np.isnan(scaled), np.random.default_rng(seed)
    filled, gappy = np.nan_to_num(scaled).clip(-WILD, WILD), np.flatnonzero(out.any(axis=1))
    precision = precision_of(filled)
    for _ in tracked(range(_FILLING_ROUNDS if len(gappy) else 0), "Filling in missing readings"):
        noisy = filled.copy()
        for alike, key in same_rows(out[gappy]):
            rows, channels = gappy[alike], np.frombuffer(key, bool)
            cells, covariance = np.ix_(rows, channels), np.linalg.inv(precision[np.ix_(channels, channels)])
            filled[cells] = -filled[rows] * ~channels @ (covariance @ precision[channels]).T
            spread = np.linalg.cholesky(covariance)
            noisy[cells] = filled[cells] + random.standard_normal((len(rows), len(spread))) @ spread.T
        precision = precision_of(noisy)
    raw = scaler.invert(torch.from_numpy(filled).float()).numpy()
    return replace(series, values=np.where(out, raw, series.values)), precision
