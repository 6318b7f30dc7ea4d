"""Turn a trial into a line of the report, however it ends."""

from collections.abc import Callable

from edgets_runtime.core.errors import EdgetsError
from edgets_runtime.engines.doctor import SUBJECT_WIDTH, Finding

INDENT = "\n" + " " * (SUBJECT_WIDTH + 2)  # starts a further line of one finding

_MEND = "Mend any problem above it. If this one stays, send us the report."


def attempt(subject: str, name: str, trial: Callable[[], tuple[str, bool]]) -> Finding:
    """Run a trial, and report how it ended.

    `trial` returns what it measured, and whether the answers were right.
    """
    try:
        measured, right = trial()
    except Exception as error:  # the trials after it must still run
        cause = str(error) if isinstance(error, EdgetsError) else repr(error)
        return Finding(subject, f"FAILED: {name}: {cause}", _MEND)
    return Finding(
        subject, f"{name} {measured}" if right else f"WRONG: {name} {measured}", None if right else _MEND
    )
