"""The alarm budget: how many alarms a history may give, and the lowest threshold that keeps to that."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from edgets.training.request import Request
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.tables.step import SECOND, describe_duration

log = logging.getLogger(__name__)

_MONTH = 30 * 86_400  # seconds
_ALARMS_PER_MONTH = 1.0
_LEAST_ALARMS = 2  # that the budget must allow in the history, for their count to say anything
_FINENESS = 1.03  # the ratio between thresholds that are tried


@dataclass(frozen=True)
class Budget:
    """What a threshold must keep to. Given `allowed` and `rate`, a detector keeps to both.

    Attributes:
        months: The history's length in units of 30 days, if it has times.
        allowed: The alarms that the whole history may give. None with no times, or if the user gave a rate.
        rate: The false-alarm rate, if the user gave it, or the history is too short for the budget alone.
    """

    per_month: float
    months: float | None
    allowed: float | None
    rate: float | None

    def report(self, threshold: float, alarms: int) -> None:
        """Tell the threshold that was chosen, and how many `alarms` the history gives with it."""
        basis = f"an alarm budget of {self.per_month:g} in 30 days"
        if self.rate is not None:
            basis = f"a false-alarm rate of {self.rate:g}" + " and the alarm budget" * (
                self.allowed is not None
            )
        often = f" ({alarms / self.months:.2g} in 30 days)" if self.months and self.months >= 1 else ""
        count = f"{alarms} alarm{'' if alarms == 1 else 's'}"
        log.info("Threshold %.3g, for %s. The history would have given %s%s.", threshold, basis, count, often)


def refuse_both(request: Request) -> None:
    if {"alarms_per_month", "false_alarm_rate"} <= request.settings.keys():
        raise ConfigError("Set alarms_per_month or false_alarm_rate, not both.")


def budget_for(request: Request, settings: Any, rows: int, step_seconds: float | None) -> Budget:
    """The budget that the `settings` give a history of so many rows."""
    months, per_month = (
        rows * step_seconds / _MONTH if step_seconds else None,
        settings.alarms_per_month or _ALARMS_PER_MONTH,
    )
    if "false_alarm_rate" in request.settings:
        return Budget(per_month, months, None, settings.false_alarm_rate)
    if months and months * per_month >= _LEAST_ALARMS:
        return Budget(per_month, months, months * per_month, None)
    log.log(
        logging.WARNING if settings.alarms_per_month else logging.INFO,
        "The history is too short to show that the alarms keep to %g in 30 days. That takes %.3g days%s.",
        per_month,
        30 * _LEAST_ALARMS / per_month,
        f", and it has {describe_duration(months * _MONTH * SECOND, decimals=1)}"
        if months
        else ", with times",
    )
    return Budget(per_month, months, _LEAST_ALARMS if months else None, settings.false_alarm_rate)


def lowest_within(alarms: float, count: Callable[[float], int], least: float, most: float) -> float:
    """The lowest threshold, from `most` down to `least`, at and above which `count` is no more than `alarms`.

    The search goes downward, because a threshold that is far too low gives few alarms too: they never end.
    """
    threshold = max(most, least)
    while threshold > least and count(lower := max(threshold / _FINENESS, least)) <= alarms:
        threshold = lower
    return threshold
