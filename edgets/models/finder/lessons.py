"""The windows of tracks that the classifier learns from."""

from dataclasses import dataclass

import torch
from torch import Tensor

_STRETCH = 2.0
_BACKGROUND = 1.3  # the most of another window that is laid under one


@dataclass(frozen=True)
class Labelled:
    """Some windows of tracks, the target that each is of, and the age of its newest change."""

    tracks: Tensor
    targets: Tensor
    ages: Tensor

    def to(self, device: torch.device) -> "Labelled":
        return Labelled(self.tracks.to(device), self.targets.to(device), self.ages.to(device))


@dataclass(frozen=True)
class Lessons:
    """Every window that ends at one of `ends`, for each copy of the series and each target.

    Attributes:
        tracks: [copies, rows, targets, 4].
        ages: [copies, rows, targets], at most `steps`, which stands for no change in the window.
    """

    tracks: Tensor
    ages: Tensor
    ends: Tensor
    steps: int

    def __len__(self) -> int:
        return len(self.ages) * len(self.ends) * self.ages.shape[2]

    def __getitem__(self, indices: Tensor) -> Labelled:
        copies, ends, targets = torch.unravel_index(
            indices, (len(self.ages), len(self.ends), self.ages.shape[2])
        )
        rows = self.ends[ends, None] + torch.arange(1 - self.steps, 1)
        return Labelled(
            self.tracks[copies[:, None], rows, targets[:, None]],
            targets,
            self.ages[copies, rows[:, -1], targets],
        )

    def spread(self, most: int) -> Tensor:
        return torch.randperm(len(self), generator=torch.Generator().manual_seed(0))[:most]


@dataclass(frozen=True)
class Varied:
    """Lessons that never come twice. Otherwise the classifier learns the record's own bumps by heart.

    Each is mirrored and stretched, since other seasons will be noisier or quieter. Then it is laid over some
    of another window of the same target, from `untouched`, which may run backwards.
    """

    lessons: Lessons
    untouched: Lessons

    def __len__(self) -> int:
        return len(self.lessons)

    def __getitem__(self, indices: Tensor) -> Labelled:
        batch, count = self.lessons[indices], len(indices)
        sign, size, share, direction = torch.rand(4, count, 1, 1) * 2 - 1
        ends = torch.randint(len(self.untouched.ends), (count,))
        other = self.untouched[ends * self.untouched.ages.shape[2] + batch.targets]
        background = torch.where(direction < 0, other.tracks.flip(1), other.tracks)[..., :-1]
        unchanged = other.ages == self.untouched.steps  # a labelled change must not pass for background
        share = _BACKGROUND * share * unchanged[:, None, None]
        signals = batch.tracks[..., :-1] * sign.sign() * _STRETCH**size + share * background
        return Labelled(torch.cat([signals, batch.tracks[..., -1:]], dim=2), batch.targets, batch.ages)

    def spread(self, most: int) -> Tensor:
        return self.lessons.spread(most)
