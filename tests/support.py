"""Helpers for tests."""

import os
from datetime import datetime, timedelta, timezone
from importlib.util import find_spec

import msgspec
import pytest
from click.testing import CliRunner

import edgets
from benchmarks.resilience._parts import Serve
from edgets.cli import main
from edgets.demo.pump import Fault, simulate, write_csv
from edgets_runtime.store import checkpoint
from tests.tracing import real_trace, tracing_with

START = datetime(2026, 1, 1, tzinfo=timezone.utc)
HAS_BUILDER = find_spec("tensorrt_rtx") is not None
needs_builder = pytest.mark.skipif(not HAS_BUILDER, reason="TensorRT-RTX is not installed")
TRAINING_ROWS = 4000
BEARING = Fault("bearing", start=100, length=60, growth=1, effects={"vibration": 2.0})


def quick_settings(model):
    return {} if model == "linear" else {"epochs": 3, "windows_per_epoch": 2048}


def at(second):
    return START + timedelta(seconds=second)


def write_pump(path, seconds, seed=1, faults=(), start=START):
    write_csv(path, simulate(seconds, seed, faults), start)
    return path


def pump_samples(seconds, *, stream="pump", seed=1, faults=()):
    """Samples of the simulated pump, one a second from `START`."""
    channels = simulate(seconds, seed, faults)
    return [
        {
            "stream": stream,
            "time": at(row),
            "values": {name: float(each[row]) for name, each in channels.items()},
        }
        for row in range(seconds)
    ]


def statuses(replies):
    return [reply.status for reply in replies]


def events_of(monitor, kind):
    return [event for event in monitor.events()[0] if event.kind == kind]


class FakeClock:
    now = 0.0

    def __call__(self):
        return self.now


def cli(*arguments, fails=False):
    """Run a command. A failure must be a clean one, never a traceback."""
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result


def restarted(monitor, **options):
    """A new monitor that has nothing but the saved state of `monitor`."""
    fresh = edgets.Monitor(monitor.engines, **options)
    for old, new in zip(monitor.runners, fresh.runners, strict=True):
        checkpoint.copy_state(old, new)
    return fresh


def require(found, what):
    """Skip without a system program. CI installs them all, so there it is a failure."""
    if not found:
        (pytest.fail if os.environ.get("EDGETS_REQUIRE_PROGRAMS") else pytest.skip)(
            f"{what} is not installed"
        )
    return found


def export_with_plan(run, name, folder=None):
    """One export, by the real exporter, gives both files. Return the ONNX one."""
    kind = "plan" if HAS_BUILDER else "onnx"
    with tracing_with(real_trace):
        path = edgets.export(run=run, out=(folder or run) / f"{name}.{kind}", format=kind)
    return path.with_suffix(".onnx")


def served_through_a_kill(engine_path, samples, folder):
    """A real server, stopped once and killed once, must act as one unbroken monitor. Return its events."""
    monitor = edgets.Monitor(engine_path)
    expected = msgspec.json.decode(msgspec.json.encode(monitor.push(samples)))
    serve, replies, third = (
        Serve(folder, "--engine", engine_path, "--state-dir", folder / "state"),
        [],
        len(samples) // 3,
    )
    try:
        for part, end in (
            (samples[:third], serve.stop),
            (samples[third : 2 * third], serve.kill),
            (samples[2 * third :], None),
        ):
            content = msgspec.json.encode(part, enc_hook=float)
            replies += serve.http.post("/v1/samples", content=content).raise_for_status().json()
            if end:
                end()
                serve.start()
        events = serve.events()
    finally:
        serve.kill()
    assert [(each["status"], list(each["results"])) for each in replies] == [
        (each["status"], list(each["results"])) for each in expected
    ]
    assert {each["id"]: each["end"] for each in events} == {
        each["id"]: each["end"] for each in msgspec.to_builtins(monitor.events()[0])
    }
    return events
