"""Fit the highway, and then the network to what is left."""

import msgspec
import torch
from torch import Tensor
from torch.nn import functional

from edgets.models.fusformer.config import Config
from edgets.models.fusformer.network import FusFormer
from edgets.tasks.model import Shape
from edgets.tasks.regress.data import Inputs
from edgets.tasks.regress.task import BatchJob
from edgets.training.loop import Objective, optimise

_FORGOTTEN = 0.03  # the share of categories hidden in training, so that an unseen one gives a sound answer
_NEIGHBOURS = 10  # lab values on each side, whose median error counts as drift


def fit(network: FusFormer, config: Config, shape: Shape, job: BatchJob) -> None:
    training = job.training
    if network.highway is not None:
        # It all but repeats the batches that it remembers, so the network learns its leave-one-out errors.
        errors = network.highway.fit(network.summaries(**training.tensors), training.target)
        if network.continuous:
            errors = _less_drift(errors)
        training = Inputs(training.tensors, errors)
        network.spread.copy_(errors.std().clamp(min=1e-3))
    if not network.corrects:
        return

    def error(value: Tensor, batches: Inputs) -> Tensor:
        # Beyond the usual size of an error, it is as likely as not the laboratory's.
        return functional.huber_loss(value / network.spread, batches.target / network.spread)

    def loss(batches: Inputs, epoch: int) -> Tensor:
        tensors = dict(batches.tensors)
        if (codes := tensors.get("categories")) is not None:
            tensors["categories"] = codes * (torch.rand(codes.shape, device=codes.device) > _FORGOTTEN)
        return error(network.correction(**tensors)[0], batches)

    def validation_loss(batches: Inputs) -> Tensor:
        predict = network.correction if job.validation is None else network.forward
        value = predict(**batches.tensors)[0]
        if network.continuous:
            value = batches.target - _less_drift(batches.target - value)
        return error(value, batches)

    if job.validation is None:
        losses = [epoch["validation"] for epoch in job.history]
        config = msgspec.structs.replace(config, epochs=losses.index(min(losses)) + 1)
    optimise(network, Objective(training, job.validation or training, loss, validation_loss), config, job)


def _less_drift(errors: Tensor) -> Tensor:
    """Errors in order of time, less the slow part that lab values will correct in service."""
    padded = functional.pad(errors, (_NEIGHBOURS, _NEIGHBOURS), value=torch.nan)
    return errors - padded.unfold(0, 2 * _NEIGHBOURS + 1, 1).nanmedian(dim=1).values
