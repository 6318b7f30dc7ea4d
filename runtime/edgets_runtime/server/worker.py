"""Run the monitor on a thread of its own, so that inference never holds up the event loop for long."""

import asyncio
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, groupby
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from edgets_runtime.samples.batch import SampleBatch
from edgets_runtime.samples.replies import Replies

MAX_WAITING = 50_000  # samples
_BRIEF_SECONDS = 0.04
_PLENTY = 1000  # samples
_TURNS = 3  # of the event loop, from a request's last byte to its place in the queue

T = TypeVar("T")
Push = SampleBatch | list[Any]
# From the replies to several requests, and how many samples each had, to the body of each one's reply.
Writer = Callable[[Replies, Sequence[int]], list[bytes]]


class Request(NamedTuple):
    samples: Push
    write: Writer
    answer: "asyncio.Future[bytes]"


class Busy(Exception):
    """Too many samples are waiting already."""


class Worker:
    """Requests that arrive while a batch runs are joined into the next, so batches grow with the load.

    A batch that should be brief, going by the last one, stays on the event loop: passing the interpreter's
    lock to the thread and back would cost as much as the work.
    """

    def __init__(self, score: Callable[[Push], Replies]) -> None:
        self._score = score
        self._thread = ThreadPoolExecutor(1, "edgets-monitor")
        self._requests: list[Request] = []
        self._waiting = 0
        self._calls = 0
        self._last = (1, math.inf)  # samples, and the seconds that they took
        self._running: asyncio.Task[None] | None = None

    async def call(self, function: Callable[..., T], *arguments: object) -> T:
        self._calls += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)
        finally:
            self._calls -= 1

    async def push(self, samples: Push, write: Writer) -> bytes:
        if self._waiting + len(samples) > MAX_WAITING:
            raise Busy
        future: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._requests.append(Request(samples, write, future))
        self._waiting += len(samples)
        if self._running is None or self._running.done():
            self._running = asyncio.create_task(self._run())
        return await future

    def close(self) -> None:
        self._thread.shutdown()

    async def _run(self) -> None:
        while self._requests:
            await self._gather()
            requests, self._requests = self._requests, []
            for _, alike in groupby(requests, _kind):
                await self._answer(list(alike))

    async def _gather(self) -> None:
        """Let in the requests that are on their way, until the batch is large enough to gain no more.

        A lone request does not wait: where there are more clients, they gather while it is scored.
        """
        seen = 1
        while seen < len(self._requests) and self._waiting < _PLENTY:
            seen = len(self._requests)
            for _ in range(_TURNS):
                await asyncio.sleep(0)

    async def _answer(self, requests: list[Request]) -> None:
        count = sum(len(request.samples) for request in requests)
        try:
            bodies = self._push(requests) if self._is_brief(count) else await self.call(self._push, requests)
            for request, body in zip(requests, bodies, strict=True):
                if not request.answer.done():
                    request.answer.set_result(body)
        except Exception as error:
            for request in requests:
                if not request.answer.done():
                    request.answer.set_exception(error)
        finally:
            self._waiting -= count

    def _is_brief(self, count: int) -> bool:
        last, seconds = self._last
        return not self._calls and seconds * max(1, count / last) < _BRIEF_SECONDS

    def _push(self, requests: list[Request]) -> list[bytes]:
        started, batches = perf_counter(), [request.samples for request in requests]
        joined = _join(batches)
        bodies = requests[0].write(self._score(joined), [*map(len, batches)])
        if len(joined):
            self._last = (len(joined), perf_counter() - started)
        return bodies


def _kind(request: Request) -> object:
    """A key that is the same for requests that can be joined."""
    return request.write, request.samples.channels if isinstance(request.samples, SampleBatch) else None


def _join(batches: list[Any]) -> Push:
    return (
        SampleBatch.join(batches) if isinstance(batches[0], SampleBatch) else [*chain.from_iterable(batches)]
    )
