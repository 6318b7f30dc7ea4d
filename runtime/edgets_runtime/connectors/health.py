"""What a connector has to say about itself in `/v1/status`."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from edgets_runtime.connectors.readings import time_text
from edgets_runtime.core.clock import wall_time

log = logging.getLogger(__name__)

_KEPT = 5
_LONGEST = 600
_LOG_EVERY = 60.0  # seconds, so that a flood fills no disk


class Health:
    """Counts, and the last few refusals. The connector's thread writes, and any thread may read.

    Attributes:
        refusing_since: When the first refusal came that nothing good has followed, by `time.monotonic`.
        last_clash: When two assets last claimed one stream, and what was said of it.
    """

    def __init__(self, key: str, listener: Callable[[str], object] | None = None) -> None:
        self.counts = {"messages": 0, "refused": 0}
        self.last_refusal: str | None = None
        self.refusing_since: float | None = None
        self.last_clash: tuple[float, str] | None = None
        self._key = key
        self._listener = listener
        self._lock = threading.Lock()
        self._recent: dict[str, tuple[int, int]] = {}  # by text: how often it was said, and when last
        self._log_at = 0.0

    def refuse(self, problem: str, count: int = 1) -> None:
        """Something could not be used, and is lost."""
        self.counts["refused"] += count
        self.last_refusal = self.note(problem, count)
        if self.refusing_since is None:
            self.refusing_since = time.monotonic()

    def clash(self, problem: str) -> None:
        self.refuse(problem)
        self.last_clash = time.monotonic(), self.last_refusal or ""

    def note(self, text: str, count: int = 1) -> str:
        """Record that something was used, but not as it came. Return the text as it is shown."""
        text = "".join(each if each.isprintable() else "?" for each in text[:_LONGEST])
        with self._lock:
            self._recent[text] = self._recent.pop(text, (0, 0))[0] + count, wall_time()
            if len(self._recent) > _KEPT:
                del self._recent[next(iter(self._recent))]
        if self._listener:
            self._listener(text)
        elif time.monotonic() >= self._log_at:
            self._log_at = time.monotonic() + _LOG_EVERY
            log.warning("%s: %s", self._key, text)
        return text

    def describe(self) -> dict[str, Any]:
        with self._lock:
            recent = [
                {"time": time_text(when), "count": count, "problem": text}
                for text, (count, when) in reversed(self._recent.items())
            ]
        return {**self.counts, "last_refusal": self.last_refusal, "refusals": recent}
