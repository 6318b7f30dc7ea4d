"""`--lab-delay`: how long after a sample is drawn its lab value comes."""

import math
import re

from edgets.training.request import Request
from edgets_runtime.core.errors import ConfigError

_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_DURATION = re.compile(r"(\d+(?:\.\d*)?) *(s|sec|seconds?|m|min|minutes?|h|hours?|d|days?)")
_LONGEST_DAYS = 366


def lab_delay_of(request: Request) -> float:
    """In seconds. Text needs its unit, since a 4 that was meant as hours would let lab values in early."""
    given = request.lab_delay
    if given is None:
        raise ConfigError(
            "--task estimate needs --lab-delay: how long after a sample is drawn its value comes, as in 4h."
        )
    if not isinstance(given, str):
        seconds = float(given)
    elif found := _DURATION.fullmatch("0s" if given == "0" else given.strip().lower()[:40]):
        seconds = float(found[1]) * _SECONDS_IN[found[2][0]]
    else:
        seconds = math.nan
    if not 0 <= seconds <= _LONGEST_DAYS * 86_400:
        raise ConfigError(
            f"--lab-delay is a time with its unit, such as 90min, 4h or 2d, of at most {_LONGEST_DAYS} days. "
            f"It got {given!r:.40}."
        )
    return seconds
