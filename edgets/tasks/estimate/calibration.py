"""Size a soft sensor's interval, by serving held-out lab values as late as they would have come."""

import logging

import numpy as np
import torch
from msgspec.structs import replace

from edgets.tasks.estimate.data import Labs
from edgets.tasks.regress.task import conformal_margin
from edgets_runtime.core.arrays import Floats
from edgets_runtime.tasks.estimate.details import Details
from edgets_runtime.tasks.estimate.ledger import Ledger, Timing

log = logging.getLogger(__name__)

_WILD = 10  # median errors, beyond which an error says nothing of the usual one


def calibrated(details: Details, labs: Labs, outputs: Floats, step: int) -> Details:
    """`details` with its errors and its margin, from the model's `outputs` for these held-out `labs`."""
    least = 1e-4 * float(labs.values.std()) + 1e-6 * float(np.abs(labs.values).mean()) or 1e-6
    raw = max(_usual(labs.values - outputs), least)
    details = replace(details, raw_error=raw, error=raw)
    error = max(_usual(labs.values - outputs - _served(details, labs, outputs, step)[0]), least)
    details = replace(details, raw_error=max(raw, error), error=error)

    bias, recent, last_lab = _served(details, labs, outputs, step)
    errors = labs.values - outputs - bias
    margin, coverage = conformal_margin(torch.from_numpy(errors / recent), details.coverage)
    if (known := np.isfinite(last_lab)).any():
        own, baseline = np.abs(errors[known]).mean(), np.abs(labs.values - last_lab)[known].mean()
        log.info(
            "On %d held-out lab values the MAE is %.4g, against %.4g for the last lab value.",
            *(known.sum(), own, baseline),
        )
        if own >= baseline:
            log.warning(
                "The estimate was no better than the last lab value. These channels say little of it."
            )
    if coverage < details.coverage:
        log.warning("So few held-out lab values support only an interval of %.0f%%.", 100 * coverage)
    return replace(details, margin=margin, coverage=coverage)


def _served(details: Details, labs: Labs, outputs: Floats, step: int) -> Floats:
    """[3, labs]: the bias, the recent error and the last lab value, as known when each was drawn."""
    timing, found = Timing.of(details, step), []
    ledgers = {stream: Ledger(details, timing) for stream in labs.streams.tolist()}
    for stream, drawn, value, output in zip(
        *(each.tolist() for each in (labs.streams, labs.drawn, labs.values, outputs)), strict=True
    ):
        ledger = ledgers[stream]
        ledger.advance(drawn, 1, output)
        ledger.receive(drawn, value)
        found.append((ledger.bias.value, ledger.bias.error, ledger.bias.last_lab))
    return np.array(found).T


def _usual(errors: Floats) -> float:
    sizes = np.abs(errors)
    return float(np.minimum(sizes, _WILD * np.median(sizes)).mean())
