"""The training loop that all models share."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from tqdm import tqdm

from edgets.training.job import Job
from edgets.training.settings import Schedule
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.progress import Progress

log = logging.getLogger(__name__)

_VALIDATION_WINDOWS = 2048
_VALIDATION_BATCH = 256
_MOST_REPEATS = 6
_SMALL_NETWORK = 300_000  # parameters


class Examples(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, indices: Tensor) -> Any:
        """A batch: a tensor, or anything else with a `to(device)`."""

    def spread(self, most: int) -> Tensor: ...


@dataclass(frozen=True)
class Objective:
    """What a network learns from, and what it is judged by.

    Attributes:
        loss: From a batch and the epoch, counted from 1, to the loss that is minimised.
        validation_loss: From a batch to the loss that picks the best epoch.
    """

    training: Examples
    validation: Examples
    loss: Callable[[Any, int], Tensor]
    validation_loss: Callable[[Any], Tensor]


def optimise(network: nn.Module, objective: Objective, schedule: Schedule, job: Job) -> None:
    """Train `network`, and leave it on the CPU with the weights of its best epoch.

    Each epoch has a seed of its own, so on the CPU a resumed run ends with the same weights as an unbroken
    one. CUDA's kernels may add in any order, so there no two runs need agree to the last bit.
    """
    network.to(job.device)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=schedule.weight_decay, fused=True)
    best, history = _restore(network, optimiser, job)
    count = len(objective.training)
    draws = min(
        schedule.windows_per_epoch, max(count, min(_MOST_REPEATS * count, schedule.windows_per_epoch // 4))
    )
    steps = math.ceil(draws / schedule.batch_size)

    bar = tqdm(
        total=schedule.epochs * steps,
        initial=len(history) * steps,
        disable=None if job.progress else True,  # None shows it only on a terminal
        unit="batch",
    )
    progress = Progress("Training the network", (schedule.epochs - len(history)) * steps)
    with bar, _threads_for(network):
        while len(history) < schedule.epochs and _epochs_since_best(history) < schedule.patience:
            epoch = len(history) + 1
            torch.manual_seed(job.seed * 1_000_003 + epoch)
            optimiser.param_groups[0]["lr"] = schedule.learning_rate * schedule.decay ** (epoch - 1)
            order = torch.cat([torch.randperm(count) for _ in range(math.ceil(draws / count))])[:draws]
            network.train()
            total = torch.zeros((), device=job.device)
            for indices in order.split(schedule.batch_size):
                loss = objective.loss(objective.training[indices].to(job.device), epoch)
                optimiser.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step()
                total += loss.detach()
                (progress.advance if bar.disable else bar.update)(1)

            history.append(
                {"training": total.item() / steps, "validation": _validate(network, objective, job)}
            )
            if not math.isfinite(history[-1]["validation"]):
                raise ConfigError(
                    f"Training diverged in epoch {epoch}. Lower it with --set learning_rate=..."
                )
            if _epochs_since_best(history) == 0:
                best = {name: tensor.clone() for name, tensor in network.state_dict().items()}
            _save(network, optimiser, best, history, job)
            bar.set_postfix(epoch=epoch, validation=f"{history[-1]['validation']:.4g}")
            if time.monotonic() > job.deadline:
                log.info("Out of time after epoch %d.", epoch)
                break

    log.info("Kept epoch %d of %d.", len(history) - _epochs_since_best(history), len(history))
    job.history.extend(history)
    network.load_state_dict(best)
    network.cpu().eval()


@contextmanager
def _threads_for(network: nn.Module) -> Iterator[None]:
    """A small network gains little from threads, and slows tenfold if they share a core with other work."""
    before = torch.get_num_threads()
    if sum(parameter.numel() for parameter in network.parameters()) < _SMALL_NETWORK:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@torch.no_grad()
def _validate(network: nn.Module, objective: Objective, job: Job) -> float:
    network.eval()
    indices = objective.validation.spread(_VALIDATION_WINDOWS)
    total = 0.0
    for batch in indices.split(_VALIDATION_BATCH):
        total += objective.validation_loss(objective.validation[batch].to(job.device)).item() * len(batch)
    return total / len(indices)


def _epochs_since_best(history: list[dict[str, float]]) -> int:
    losses = [epoch["validation"] for epoch in history]
    return len(losses) - 1 - losses.index(min(losses)) if losses else 0


def _save(
    network: nn.Module,
    optimiser: torch.optim.Optimizer,
    best: dict[str, Tensor],
    history: list[dict[str, float]],
    job: Job,
) -> None:
    moments = {str(index): state for index, state in optimiser.state_dict()["state"].items()}
    job.checkpoint.save({"network": network.state_dict(), "best": best, **moments}, {"history": history})


def _restore(
    network: nn.Module, optimiser: torch.optim.Optimizer, job: Job
) -> tuple[dict[str, Tensor], list[dict[str, float]]]:
    saved = job.checkpoint.load()
    if saved is None:
        return {}, []
    groups, state = saved
    network.load_state_dict(groups.pop("network"))
    best = groups.pop("best")
    moments = {int(index): group for index, group in groups.items()}
    optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
    log.info("Resuming after epoch %d.", len(state["history"]))
    return best, state["history"]
