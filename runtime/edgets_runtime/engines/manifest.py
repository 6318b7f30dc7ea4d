"""The manifest: all that the runtime needs to know of an engine besides its graph.

Stored engines must open in every later release. A new field gets a default; any other change
gets a new `FORMAT_VERSION` and a migration.
"""

from collections.abc import Mapping
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from edgets_runtime.alarms.thresholds import Tail
from edgets_runtime.core.roles import Roles
from edgets_runtime.core.signals import Angle, Derived, Sensor

# Version 2 added `sensors`, `derived`, `means` and `rules`, which an older runtime would pass over.
FORMAT_VERSION = 2

Arrays = Mapping[str, NDArray[Any]]
Count = Annotated[int, msgspec.Meta(ge=1)]


class Tensor(msgspec.Struct, frozen=True):
    """An array in JSON, exact to the bit: `data` is base64."""

    dtype: str
    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Tensor":
        return cls(array.dtype.str, array.shape, array.tobytes())

    def array(self) -> NDArray[Any]:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape).copy()


class Reference(msgspec.Struct, frozen=True):
    """A few inputs, PyTorch's outputs for them, and how far each output value may stray."""

    inputs: dict[str, Tensor]
    outputs: dict[str, Tensor]
    tolerances: dict[str, Tensor]


class Channel(msgspec.Struct, frozen=True, kw_only=True):
    """One input signal.

    Attributes:
        low, high: The range seen in training.
        offset: Subtracted in float64 before the graph sees a value that float32 cannot resolve.
        hold: For how many steps the last reading stands in for a missing one.
        sparse: Read less often than every step, so a row without it is ordinary.
        stuck_after: The number of unchanged steps that means a stuck sensor. None if it may rest.
    """

    name: str
    unit: str | None = None
    low: float
    high: float
    offset: float = 0.0
    hold: int
    sparse: bool = False
    stuck_after: int | None = None


class Thresholds(msgspec.Struct, frozen=True, kw_only=True):
    """Alarm limits for `score` and for `channel_scores`, and the tail that set the first."""

    false_alarm_rate: float
    score: float
    channels: tuple[float, ...]
    tail: Tail


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    """What an engine reads, on which grid, and how it was made.

    Attributes:
        channels: The columns of the graph's window, with the derived ones.
        window: Rows that the graph takes.
        horizon: Rows that it forecasts.
        step_seconds: The sampling grid. None if the training data had no times.
        max_gap: A stream that skips more steps than this starts its window again.
        sensors: What is known of each input. Version 1 has none: see `inputs`.
        lab: What a soft sensor estimates. Its values come late, and are no channel of the graph.
        derived: How channels are made from the inputs, in order.
        means: Whether each row of the history was the mean of its step. None in version 1.
        rules: Those that apply unless a site sets its own.
        details: What only this task needs. The task decodes it.
        folded: Whether export reduced the network to a few matrix products.
    """

    format_version: int = FORMAT_VERSION
    task: str
    channels: Annotated[tuple[Channel, ...], msgspec.Meta(min_length=1)]
    window: Count
    horizon: Count | None = None
    step_seconds: Annotated[float, msgspec.Meta(gt=0)] | None
    max_gap: Count
    roles: Roles = Roles()
    sensors: tuple[Sensor, ...] = ()
    lab: Sensor | None = None
    derived: tuple[Derived, ...] = ()
    means: bool | None = None
    rules: dict[str, Any] = {}
    thresholds: Thresholds | None = None
    details: dict[str, Any] = {}
    precision: str = "fp32"
    folded: bool = False
    provenance: dict[str, Any] = {}
    reference: Reference | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)

    @property
    def made(self) -> tuple[str, ...]:
        """The names of the channels that the engine makes, and that no sample brings."""
        return tuple(each.name for each in self.derived if not isinstance(each, Angle))

    @property
    def inputs(self) -> tuple[Sensor, ...]:
        """What samples bring: the channels that are not made, what only feeds the others, and any `lab`."""
        known, made = {sensor.name: sensor for sensor in self.sensors}, self.made
        own = [
            known.pop(each.name) if each.name in known else self._sensor(each)
            for each in self.channels
            if each.name not in made
        ]
        return (*own, *known.values(), *filter(None, [self.lab]))

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(sensor.name for sensor in self.inputs)

    @property
    def needed(self) -> tuple[str, ...]:
        """The names of the inputs without which there is no result."""
        return self.input_names[: -1 if self.lab else None]

    def _sensor(self, channel: Channel) -> Sensor:
        """All that can be told from a channel alone. A built-in engine has seen no readings."""
        if "rows" not in self.provenance and channel.low == channel.high:
            return Sensor(name=channel.name, unit=channel.unit)
        states = {channel.low, channel.high} <= {0, 1}
        return Sensor(
            name=channel.name,
            unit=channel.unit,
            low=channel.low,
            high=channel.high,
            states=states,
            combine="last" if states or channel.name in self.roles.categorical else "mean",
        )

    @property
    def step(self) -> int:
        """The grid in microseconds. With no times in training, a row counts as one second."""
        return round((self.step_seconds or 1.0) * 1e6)
