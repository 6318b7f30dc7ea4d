"""The multivariate fusion attention networks of figure 2, which the predictor and the forecaster share."""

import math

import torch
from torch import Tensor, nn

from edgets.models.finder.config import Config
from edgets.models.finder.layers import FusionAttention, Gate, GatedResidual, InputAttention
from edgets.training.settings import is_on

_BOUND = 6.0  # so that a wild reading gives the network nothing that it has not seen


class FusionNetwork(nn.Module):
    """Fuses several series into one summary, by attention.

    It starts out giving zeros, so that training begins from whatever its output is added to.

    With `network=false` it has no layers, and `fuse` must not be called.
    """

    def __init__(
        self, config: Config, steps: int, *, history: int, related: int, external: int, outputs: int
    ) -> None:
        super().__init__()
        self.has_layers, width = is_on(config.network), config.width
        if not self.has_layers:
            return
        self.history = InputAttention(history, steps, width)
        self.related = InputAttention(related, steps, width)
        self.external = nn.Linear(external, width, bias=False)  # of one-hot codes, an embedding
        self.fusion = GatedResidual(width)
        self.attention = FusionAttention(width, config.heads)
        self.gate = Gate(width)
        self.feed_forward = GatedResidual(width)
        self.output = nn.Linear(width, outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def fuse(self, history: Tensor, related: Tensor, external: Tensor) -> tuple[Tensor, Tensor]:
        """From inputs of [batch, steps, series] to [batch, outputs], and the weights of eq. 2 and then 5."""
        (past, alpha), (states, beta) = self.history(squash(history)), self.related(squash(related))
        # [batch, 2 * steps, width], with the present last
        tokens = torch.cat([past, self.fusion(states, self.external(external))], dim=1)
        outputs = self.output(self.feed_forward(self.gate(tokens[:, -1], self.attention(tokens))))
        return outputs, torch.cat([alpha, beta], dim=1)


def squash(values: Tensor) -> Tensor:
    """A bounded asinh. It is written out, since onnxruntime's Asinh is not vectorised and its Log is."""
    size = values.abs().clamp(max=math.sinh(_BOUND))
    return values.sign() * (size + (size * size + 1).sqrt()).log()
