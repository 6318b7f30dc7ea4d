"""A scan pauses Python's cycle collector, which belongs to the caller's whole program."""

import gc

import pytest

import edgets
from edgets_runtime.tasks.risk.runner import Risk

SAMPLE = {"stream": "P1", "time": 0, "values": {"displacement_mm": 1.0}}


@pytest.mark.parametrize("running", [True, False])
def test_a_scan_leaves_the_collector_as_it_was_even_if_it_fails(running, monkeypatch, request):
    monitor, during = edgets.Monitor("builtin:slope"), []

    def fail(runner):
        during.append(gc.isenabled())
        raise edgets.EngineError("broken")

    request.addfinalizer(gc.enable)
    gc.enable() if running else gc.disable()
    monitor.push(SAMPLE)
    assert gc.isenabled() == running
    monkeypatch.setattr(Risk, "drain", fail)
    with pytest.raises(edgets.EngineError):
        monitor.push(SAMPLE | {"time": 60})
    assert (during, gc.isenabled()) == ([False], running)
