"""What people call an alarm, and which labels mean that all was well."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.errors import DataError

FALSE_ALARM, SENSOR_FAULT, UNKNOWN = "false alarm", "sensor fault", "unknown"
NORMAL_LABELS = ("", "0", "false", "no", "none", "normal", "ok", "good", "healthy", FALSE_ALARM)
MAX_LABEL_LENGTH = 100


def is_fault(labels: NDArray[np.object_]) -> NDArray[np.bool_]:
    return np.array([label_key(label) not in NORMAL_LABELS for label in labels], bool)


def label_key(label: str) -> str:
    """What two spellings of one label have in common.

    >>> label_key(" False_Alarm")
    'false alarm'
    """
    return label.strip().casefold().replace("_", " ")


def checked_label(label: str, known: Iterable[str]) -> str:
    """`label`, spelt as it is among the `known` ones. Letter case must not split one fault in two."""
    label = label.strip() if isinstance(label, str) else ""
    if not (0 < len(label) <= MAX_LABEL_LENGTH and label.isprintable()):
        raise DataError(f"A label is printable text of 1 to {MAX_LABEL_LENGTH} characters.")
    if (key := label_key(label)) in (FALSE_ALARM, SENSOR_FAULT):
        return key
    if key in (UNKNOWN, *NORMAL_LABELS):
        raise DataError(
            f"{label!r} names no fault. Label an alarm with no cause {FALSE_ALARM!r}, and give a harmless "
            "one a name of its own, such as 'start-up'."
        )
    return next((each for each in known if each.casefold() == label.casefold()), label)
