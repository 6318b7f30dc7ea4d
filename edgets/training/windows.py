"""Windows over a series."""

import torch
from torch import Tensor

_CELLS_AT_ONCE = 2**17


def batch_size(length: int, channels: int) -> int:
    """How many windows to run at once: enough to hide the cost of a call, and few enough to stay in cache."""
    return max(_CELLS_AT_ONCE // (length * channels), 32)


class Windows:
    """The windows of `length` rows that end at the rows `ends`. Only a batch is ever copied."""

    def __init__(self, values: Tensor, ends: Tensor, length: int) -> None:
        self.view = values.unfold(0, length, 1).transpose(1, 2)  # [positions, length, channels]
        self.starts = ends - (length - 1)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, indices: Tensor) -> Tensor:
        return self.view[self.starts[indices]].contiguous()

    def spread(self, most: int) -> Tensor:
        """The indices of at most `most` windows, evenly spaced."""
        return torch.linspace(0, len(self) - 1, min(most, len(self)), dtype=torch.float64).round().long()
