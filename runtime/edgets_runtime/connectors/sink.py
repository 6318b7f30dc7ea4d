"""What all sinks share: they send the outbox in order, and own up to what they lose."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from edgets_runtime.alarms.events import Event
from edgets_runtime.connectors.base import C, Connector
from edgets_runtime.connectors.ports import Outbox
from edgets_runtime.connectors.results import Point, ResultQueue

_RESULTS_AT_ONCE = 2000
_LEAST_NOTICE = 30.0  # seconds, so that one loss among good deliveries is seen too


class Sink(Connector[C, Outbox]):
    """A connector that takes announcements, and results if it has a `results_period`, through its filter."""

    role = "sink"

    def __init__(self, config: C, port: Outbox) -> None:
        super().__init__(config, port)
        self.health.counts["lost"] = 0
        self._lost_at: float | None = None
        self._last_loss = "lost"  # the count that it went to
        self._recovered = False
        self._queue: ResultQueue | None = None
        if period := getattr(config, "results_period", None):
            self.health.counts |= {"results": 0, "results_lost": 0}
            self._queue = ResultQueue(period, port.filter.has_stream)
            port.subscribe(self._queue.add)

    @property
    def waiting(self) -> int:
        """The announcements and results that it has yet to send."""
        return self.port.backlog + len(self._queue or ())

    @property
    def catching_up(self) -> bool:
        return self._down_since is None and self.waiting > 0

    @contextmanager
    def results(self, most: int = _RESULTS_AT_ONCE) -> Iterator[list[Point]]:
        """The oldest results. If sending them raises, they wait for the next try."""
        points, dropped = self._queue.take(most) if self._queue is not None else ([], 0)
        if dropped:
            self.lose_results("results came faster than they could be sent", dropped)
        lost = self.health.counts.get("results_lost", 0)
        try:
            yield points
        except Exception:
            if self._queue is not None:
                self._queue.put(points, back=True)
            raise
        if points:
            refused = self.health.counts["results_lost"] - lost
            self.health.counts["results"] += len(points) - refused
            self._recovered |= not refused and self._last_loss == "results_lost"

    def undelivered(self, timeout: float) -> Iterator[Event]:
        """Yield what is waiting, oldest first. An event counts as delivered once the next is asked for."""
        for batch in self.undelivered_batches(timeout, 1):
            yield from batch

    def undelivered_batches(self, timeout: float, most: int) -> Iterator[list[Event]]:
        """The same in lists of up to `most`, for a receiver that takes many events in one request."""
        read = self.read_outbox(timeout)
        entries = [entry for entry in read if self.port.filter.passes(entry[1])]
        for start in range(0, len(entries), most):
            if self.stopping.is_set():
                return
            cursors, events = zip(*entries[start : start + most], strict=True)
            lost = self.health.counts["lost"]
            yield list(events)
            self.port.delivered(cursors[-1])
            refused = self.health.counts["lost"] - lost
            self.health.counts["messages"] += len(events) - refused
            if not refused:
                # That the notice of a loss got through says nothing of the kind that was lost.
                self._recovered |= any((each.stream, each.engine) != (self.port.key, "") for each in events)
        if read:
            self.port.delivered(read[-1][0])  # those that the filter left out

    def read_outbox(self, timeout: float) -> list[tuple[int, Event]]:
        """The next announcements with their cursors, before the filter. Any that are gone count as lost."""
        delivered = self.port.cursor
        entries = self.port.read(timeout)
        if (skipped := (entries[0][0] - 1 if entries else self.port.cursor) - delivered) > 0:
            self.lose("announcements left the outbox unsent: past the retention limit, or in damage", skipped)
        return entries

    def count_delivered(self) -> None:
        """For a sink that reads the outbox itself: a message got through."""
        self.health.counts["messages"] += 1
        self._recovered = True

    def lose(self, problem: str, count: int = 1) -> None:
        """Own up to announcements that will never be delivered."""
        self._lose("lost", problem, count)

    def lose_results(self, problem: str, count: int) -> None:
        self._lose("results_lost", problem, count)

    def problems(self, now: float) -> dict[str, str | None]:
        losing = self._lost_at is not None and not (self._recovered and now - self._lost_at > _LEAST_NOTICE)
        counts, what = self.health.counts, "Announcements" if self._last_loss == "lost" else "Results"
        problem = f"{what} lost: {counts[self._last_loss]}. Last cause: {self.health.last_refusal}"
        return super().problems(now) | {"undelivered": problem if losing else None}

    def withdraw(self) -> None:
        super().withdraw()
        if self._queue is not None:
            self.port.unsubscribe(self._queue.add)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"backlog": self.port.backlog}

    def _lose(self, counter: str, problem: str, count: int) -> None:
        self.health.counts[counter] += count
        self.health.refuse(problem, count)
        self._lost_at, self._last_loss, self._recovered = time.monotonic(), counter, False
