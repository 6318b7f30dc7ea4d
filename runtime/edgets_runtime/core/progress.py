"""Say in the log how far a long piece of work has come. A short one says nothing."""

import logging
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

EVERY = 5.0  # seconds


class Progress:
    """Counts the work that is done, toward a `total` if that is known, and otherwise in rows."""

    def __init__(self, doing: str, total: int | None = None) -> None:
        self._doing, self._total, self._done, self._told = doing, total, 0, time.monotonic()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if (now := time.monotonic()) - self._told >= EVERY:
            self._told = now
            done = f"{self._done / self._total:.0%}" if self._total else f"{self._done:,} rows"
            log.info("%s: %s", self._doing, done)


def tracked(items: Collection[T], doing: str) -> Iterator[T]:
    """The items, with the progress of a loop over them in the log."""
    progress = Progress(doing, len(items))
    for item in items:
        yield item
        progress.advance()
