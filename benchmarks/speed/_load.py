"""A light HTTP load: each connection sends its next request when the last is answered."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)


class Traffic(NamedTuple):
    """`bodies` has an endless supply for each connection. `scored` counts the windows in a reply."""

    port: int
    path: str
    bodies: Sequence[Iterator[bytes]]
    scored: Callable[[bytes], int]


class Stock(Iterator[bytes]):
    """Large bodies, made between rounds, or the server would wait for its load."""

    def __init__(self, bodies: Iterator[bytes]) -> None:
        self._bodies, self._ready, self._used = bodies, deque[bytes](), 0

    def __next__(self) -> bytes:
        self._used += 1
        return self._ready.popleft() if self._ready else next(self._bodies)

    def fill(self) -> None:
        """With twice as many as the last round used."""
        self._ready += islice(self._bodies, max(0, 2 * self._used - len(self._ready)))
        self._used = 0


class Round(NamedTuple):
    windows_a_second: float
    latencies: list[float]


def send(traffic: Traffic, seconds: float) -> Round:
    latencies: list[float] = []
    head = f"POST {traffic.path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n".encode()

    async def connection(bodies: Iterator[bytes]) -> int:
        reader, writer = await asyncio.open_connection("127.0.0.1", traffic.port)
        windows = 0
        while time.perf_counter() < start + seconds:
            body, sent = next(bodies), time.perf_counter()
            writer.write(b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body))
            headers = await reader.readuntil(b"\r\n\r\n")
            reply = await reader.readexactly(int(_LENGTH.search(headers)[1]))
            latencies.append(time.perf_counter() - sent)
            if not headers.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"{traffic.path} answered {headers[:30]!r}: {reply[:200]!r}")
            windows += traffic.scored(reply)
        writer.close()
        return windows

    async def together() -> int:
        return sum(await asyncio.gather(*map(connection, traffic.bodies)))

    for bodies in traffic.bodies:
        if isinstance(bodies, Stock):
            bodies.fill()
    start = time.perf_counter()
    windows = asyncio.run(together())
    return Round(windows / (time.perf_counter() - start), latencies)
