"""Use a forecaster for either task. To detect, it predicts each of the last rows from those before it."""

from collections.abc import Callable

from torch import Tensor, nn

from edgets.tasks.model import Shape


def lengths(shape: Shape) -> tuple[int, int]:
    """The forecaster's own context and horizon."""
    return (shape.window - shape.horizon, 1) if shape.task == "detect" else (shape.window, shape.horizon)


class OneStepAhead(nn.Module):
    def __init__(self, forecaster: nn.Module, context: int) -> None:
        super().__init__()
        self.forecaster = forecaster
        self.context = context
        self.affine = getattr(forecaster, "affine", False)
        self.condition_network = getattr(forecaster, "condition_network", None)

    def forward(self, window: Tensor) -> Tensor:
        # [batch, steps, context, channels]
        contexts = window[:, :-1].unfold(1, self.context, 1).transpose(2, 3)
        forecasts: Tensor = self.forecaster(contexts.flatten(0, 1))
        return forecasts.reshape(-1, contexts.shape[1], window.shape[2])


def for_task(shape: Shape, build: Callable[[int, int], nn.Module]) -> nn.Module:
    """Build a forecaster, and fit it to the task. `build` takes a context and a horizon."""
    context, horizon = lengths(shape)
    forecaster = build(context, horizon)
    return OneStepAhead(forecaster, context) if shape.task == "detect" else forecaster


def unwrap(network: nn.Module) -> nn.Module:
    return network.forecaster if isinstance(network, OneStepAhead) else network
