"""What a soft sensor's engine stores, and the rules that a site may set for it."""

from typing import Annotated

import msgspec

from edgets_runtime.alarms.events import Priority
from edgets_runtime.alarms.rules import Positive, Rules, Seconds
from edgets_runtime.tasks.detect.rules import Advice, Limit


class Response(msgspec.Struct, frozen=True):
    """How the lab value follows one channel: it waits for `dead_time`, and settles with `time_constant`."""

    dead_time: float
    time_constant: float


class Details(msgspec.Struct, frozen=True, kw_only=True):
    """What training found out about the laboratory and the model's errors. Times are in seconds.

    Attributes:
        delay: From the drawing of a sample to its lab value.
        interval: Of running time between two samples. Nine in ten came sooner.
        raw_error, error: The usual size of an error on held-out lab values, before and after correction.
        margin: The interval's half-width, in usual errors.
        coverage: The share of lab values that the interval is meant to hold.
        running: The rules that hold while the process runs.
        responses: By channel, of those that the lab value clearly follows.
        learned_until: When the last sample that the model learned from was drawn, counted from 1970.
    """

    delay: float
    interval: float
    raw_error: float
    error: float
    margin: float
    coverage: float
    running: tuple[str, ...] = ()
    responses: dict[str, Response] = {}
    learned_until: float


class EstimateRules(Rules, frozen=True, kw_only=True):
    """The rules of a soft sensor. Those from `on_delay` on are a detector's, for alarms on the estimate.

    Attributes:
        lab_delay: Replaces the delay that the engine was trained with.
        lab_overdue: The running time since the newest lab value was drawn, after which the next is overdue.
            The delay and two usual intervals.
    """

    lab_delay: Seconds | None = None
    lab_overdue: Positive | None = None
    on_delay: Seconds | None = None
    off_delay: Seconds | None = None
    deadband: Annotated[float, msgspec.Meta(ge=0, lt=1)] = 0.1
    latching: bool = False
    high: dict[str, Limit] = {}
    low: dict[str, Limit] = {}
    priority: dict[str, Priority] = {}
    advice: dict[str, Advice] = {}
