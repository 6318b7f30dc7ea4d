"""Name the channels behind a detector's score."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.blocks import Indices
from edgets_runtime.replies import each_as_json

TOP = 3
_LEAST_SHARE = 1 / 3  # of the first channel's score, for another to be named beside it


class Attribution:
    """With `limits`, each channel's score counts as a share of its own limit."""

    def __init__(self, names: Sequence[str], limits: NDArray[np.float64] | None) -> None:
        self._names, self._limits = np.array(names, object), limits
        self._first = np.array([*each_as_json(names), ""], object)
        self._further = np.array([*(f",{name}" for name in self._first[:-1]), ""], object)

    def __call__(self, scores: NDArray[np.floating]) -> list[list[str]]:
        """Name the highest of each row of `scores`, [batch, channels]."""
        return self.name(self.rank(scores))

    def rank(self, scores: NDArray[np.floating]) -> Indices:
        """[batch, `TOP`]: the channels' numbers, highest first, and then -1 for those not worth naming."""
        left = scores.copy() if self._limits is None else scores / self._limits
        cells, starts = left.reshape(-1), np.arange(0, left.size, left.shape[1])
        ranks, tops = np.empty((TOP, len(left)), np.intp), np.empty((TOP, len(left)), left.dtype)
        for rank, top in zip(ranks, tops, strict=True):  # much quicker than sorting each row
            found = starts + left.argmax(axis=1, out=rank)
            top[:], cells[found] = cells[found], -1
        return np.where(tops >= _LEAST_SHARE * tops[0], ranks, -1).T

    def name(self, ranks: Indices) -> list[list[str]]:
        names: list[list[str]] = self._names[ranks].tolist()
        short = np.flatnonzero(ranks[:, -1] < 0)
        for row, count in zip(short.tolist(), (ranks[short] >= 0).sum(axis=1).tolist(), strict=True):
            del names[row][count:]
        return names

    def as_json(self, ranks: Indices) -> list[list[str]]:
        """`TOP` columns of text. Joined, those of a row are the inside of its JSON array."""
        return [self._first[ranks[:, 0]].tolist(), *self._further[ranks[:, 1:].T].tolist()]
