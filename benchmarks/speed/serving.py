"""`edgets serve`, with its store on, beside MLServer with the same `dbdp` engine. It needs two idle cores.

edgets is sent samples, and keeps windows, alarms and history. MLServer keeps nothing, so it is sent windows.
"""

import itertools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec
import numpy as np

import edgets
from benchmarks.common import Figure, Options
from benchmarks.speed import _servers
from benchmarks.speed._load import Round, Stock, Traffic, send
from benchmarks.speed._timing import simulated_plant
from edgets_runtime.tables.table import Table

STREAMS, WINDOW, SCAN = 1000, 32, 256
ROUNDS, SECONDS = 5, 2.0
PEER_BATCHES = (32, 128, 512)
# MLServer leaves the versions of these two open, and pip fails whenever their newest releases differ.
PEER_PINS = ("opentelemetry-instrumentation-fastapi==0.65b0", "opentelemetry-instrumentation-grpc==0.65b0")

Sample = tuple[int, int, int]  # its stream, its time, and its row of readings


def run(options: Options) -> Iterator[Figure]:
    ours = _servers.install("cpu", "--constraint", "constraints.txt", ".[cpu]")
    theirs = _servers.install("mlserver", "mlserver==1.7.1", "onnxruntime", *PEER_PINS)
    yield _pair("Install, MiB", _servers.size_mib(ours), _servers.size_mib(theirs))

    with tempfile.TemporaryDirectory() as name:
        folder, live = Path(name), simulated_plant(20_000, seed=1)
        trained = edgets.train("dbdp", simulated_plant(5000), out=folder / "run", progress=False)
        engine = edgets.export(run=trained, out=folder / f"{_servers.MODEL}.onnx")
        starts = []
        for _ in range(ROUNDS):
            with (
                _servers.edgets_serve(ours, engine, folder) as us,
                _servers.mlserver(theirs, engine, folder) as them,
            ):
                starts.append((us.seconds_to_ready, them.seconds_to_ready))
        yield _pair("Time to ready, s", *np.median(starts, axis=0))

        with (
            _servers.edgets_serve(ours, engine, folder) as us,
            # Bodies are made ahead, so rows and columns for the same streams would come out of order.
            _servers.edgets_serve(ours, engine, folder) as twin,
            _servers.mlserver(theirs, engine, folder) as them,
        ):
            idle, gateway = them.resident_mib(), Gateway(us.port, live)
            gateway.fill_windows()
            for connections in (1, 32):
                rounds = _take_turns(
                    gateway.traffic(connections, 1), _windows(them.port, live, connections, 1)
                )
                yield from _compare(f"One a request, on {connections} connections", *rounds)
            second = Gateway(twin.port, live)
            second.fill_windows()
            rows, columns, *peers = _take_turns(
                gateway.scans(columns=False),
                second.scans(columns=True),
                *(_windows(them.port, live, 4, size) for size in PEER_BATCHES),
            )
            size, best = max(zip(PEER_BATCHES, peers, strict=True), key=lambda pair: _rate(pair[1]))
            yield from _compare(f"{SCAN} rows a request against {size}, on 4 connections", rows, best)
            yield from _compare(f"{SCAN} as columns against {size}, on 4 connections", columns, best)
            busy = max(us.resident_mib(), twin.resident_mib())
            yield _pair(f"Memory with {STREAMS:,} streams against idle, MiB", busy, idle)


class Gateway:
    """Sends each stream's rows in order, so no two connections share a stream."""

    def __init__(self, port: int, live: Table) -> None:
        self._port, self._channels, self._readings = port, live.channels, live.values.round(4)
        self._rows = [
            msgspec.json.encode(dict(zip(live.channels, row, strict=True))) for row in _readings(live)
        ]
        self._seconds = [0] * STREAMS

    def fill_windows(self) -> None:
        while not send(self.traffic(1, STREAMS), 0.01).windows_a_second:
            pass

    def traffic(self, connections: int, size: int, columns: bool = False) -> Traffic:
        shares = [itertools.cycle(range(first, STREAMS, connections)) for first in range(connections)]
        bodies = [
            self._bodies(streams, size, self._as_columns if columns else self._as_rows) for streams in shares
        ]
        return Traffic(self._port, "/v1/samples", bodies, lambda reply: reply.count(b'"ok"'))

    def scans(self, columns: bool) -> Traffic:
        traffic = self.traffic(4, SCAN, columns)
        return traffic._replace(bodies=[*map(Stock, traffic.bodies)])

    def _bodies(
        self, streams: Iterator[int], size: int, write: Callable[[list[Sample]], bytes]
    ) -> Iterator[bytes]:
        while True:
            yield write([*map(self._sample, itertools.islice(streams, size))])

    def _sample(self, stream: int) -> Sample:
        second = self._seconds[stream] = self._seconds[stream] + 1
        return stream, 1_767_225_600 + second, (second + 7 * stream) % len(self._rows)

    def _as_rows(self, samples: list[Sample]) -> bytes:
        form = b'{"stream":"asset-%d","time":%d,"values":%b}'
        return b"[%b]" % b",".join(form % (stream, time, self._rows[row]) for stream, time, row in samples)

    def _as_columns(self, samples: list[Sample]) -> bytes:
        streams, times, rows = zip(*samples, strict=True)
        values = dict(zip(self._channels, self._readings[list(rows)].T.tolist(), strict=True))
        return msgspec.json.encode(
            {"streams": [f"asset-{each}" for each in streams], "times": times, "values": values}
        )


def _readings(live: Table) -> list[list[float]]:
    """With as many digits as a sensor has."""
    return live.values.round(4).tolist()


def _windows(port: int, live: Table, connections: int, size: int) -> Traffic:
    rows = _readings(live)
    data = [value for first in range(size) for row in rows[first : first + WINDOW] for value in row]
    tensor = {"name": "window", "datatype": "FP32", "shape": [size, WINDOW, len(live.channels)], "data": data}
    body = itertools.repeat(msgspec.json.encode({"inputs": [tensor]}))
    return Traffic(port, f"/v2/models/{_servers.MODEL}/infer", [body] * connections, lambda reply: size)


def _take_turns(*contenders: Traffic) -> list[tuple[Round, ...]]:
    return list(zip(*([send(each, SECONDS) for each in contenders] for _ in range(ROUNDS)), strict=True))


def _rate(rounds: tuple[Round, ...]) -> float:
    return statistics.median(each.windows_a_second for each in rounds)


def _compare(name: str, ours: tuple[Round, ...], theirs: tuple[Round, ...]) -> Iterator[Figure]:
    yield _pair(f"{name}: windows a second", _rate(ours), _rate(theirs))
    latencies = [np.concatenate([each.latencies for each in rounds]) * 1e3 for rounds in (ours, theirs)]
    for percentile in (50, 99):
        yield _pair(f"{name}: p{percentile}, ms", *(np.percentile(each, percentile) for each in latencies))


def _pair(measure: str, ours: float, theirs: float) -> Figure:
    return measure, "dbdp", f"{ours:,.2f} against MLServer's {theirs:,.2f}: {ours / theirs:.2f} x"
