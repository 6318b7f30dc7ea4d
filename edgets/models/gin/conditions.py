"""GIN's graph attention and encoder, from the recent conditions to what each sensor should read."""

from msgspec.structs import replace
from torch import Tensor, nn

from edgets.models.gin.config import Config
from edgets.models.gin.graph import SparsePearsonGAT
from edgets.models.gin.informer import EncoderLayer
from edgets.models.layers import sinusoidal_positions, zero_head


class ConditionEncoder(nn.Module):
    """Reads [batch, steps, inputs] as `Encoder` reads its context, but in one layer of half the width."""

    positions: Tensor

    def __init__(self, config: Config, steps: int, inputs: int, outputs: int) -> None:
        super().__init__()
        width = max(config.width // 2, 1)
        self.graph = SparsePearsonGAT(config, inputs, steps) if config.graph else None
        self.embed = nn.Linear(inputs, width)
        self.encoder = EncoderLayer(replace(config, width=width), steps)
        self.head = zero_head(steps * width, outputs)
        self.register_buffer("positions", sinusoidal_positions(steps, width), persistent=False)

    def forward(self, recent: Tensor) -> Tensor:
        if self.graph is not None:
            recent = recent + self.graph(recent.transpose(1, 2)).transpose(1, 2)
        expected: Tensor = self.head(self.encoder(self.embed(recent) + self.positions).flatten(1))
        return expected
