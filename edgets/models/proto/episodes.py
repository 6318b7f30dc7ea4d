"""Episodes, and the prototypical loss: eq. 20 to 23."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from edgets.training.windows import Windows

_VALIDATION_SHOTS = 16


class Episode(NamedTuple):
    support: Tensor  # [ways, shots, length, channels]
    queries: Tensor  # [queries, length, channels]
    answers: Tensor  # [queries], each a row of `support`

    def to(self, device: torch.device) -> "Episode":
        return Episode(*(part.to(device) for part in self))


def prototypical_loss(support: Tensor, queries: Tensor, answers: Tensor) -> Tensor:
    """On embeddings: `support` is [ways, shots, width], and `queries` [queries, width]."""
    prototypes = support.mean(dim=1)
    distances = (queries.unsqueeze(1) - prototypes).square().sum(dim=2)
    return functional.cross_entropy(-distances, answers)


class TrainingEpisodes:
    """Draws episodes for the training loop.

    A batch is one episode, with as many queries as indices, spread evenly over its classes.

    Neighbouring windows share most of their rows, and matching those teaches nothing. So each episode cuts
    a class in two at a random place, and draws the support from one side and the queries from the other.
    """

    def __init__(self, classes: list[Windows], ways: int, shots: int) -> None:
        self.classes, self.ways, self.shots = classes, ways, shots

    def __len__(self) -> int:
        return sum(map(len, self.classes))

    def __getitem__(self, indices: Tensor) -> Episode:
        chosen = [self.classes[index] for index in torch.randperm(len(self.classes))[: self.ways].tolist()]
        answers = (torch.arange(len(indices)) % len(chosen)).sort().values
        support, queries = [], []
        for way, windows in enumerate(chosen):
            count = len(windows)
            cut, half = torch.randint(count, ()), count // 2
            asked = torch.randint(half, count, (int((answers == way).sum()),))
            support.append(windows[(cut + torch.randint(half, (self.shots,))) % count])
            queries.append(windows[(cut + asked) % count])
        return Episode(torch.stack(support), torch.cat(queries), answers)

    def spread(self, most: int) -> Tensor:
        return torch.arange(min(most, len(self)))


class ValidationEpisodes:
    """Held-out queries against a fixed support from the training part, as in service."""

    def __init__(self, training: list[Windows], held_out: list[Windows], most: int) -> None:
        def evenly(windows: Windows, count: int) -> Tensor:
            return windows[torch.linspace(0, len(windows) - 1, count).round().long()]

        each = min(max(1, most // len(held_out)), max(map(len, held_out)))
        self.support = torch.stack([evenly(windows, _VALIDATION_SHOTS) for windows in training])
        self.queries = torch.cat([evenly(windows, each) for windows in held_out])
        self.answers = torch.arange(len(held_out)).repeat_interleave(each)

    def __len__(self) -> int:
        return len(self.answers)

    def __getitem__(self, indices: Tensor) -> Episode:
        return Episode(self.support, self.queries[indices], self.answers[indices])

    def spread(self, most: int) -> Tensor:
        return torch.arange(len(self))
