"""The step graph cleans its inputs and derives its channels as the runtime does."""

import numpy as np
import pandas as pd
import pytest
from onnx import helper

import edgets
from edgets_export.graph import IR_VERSION, OPSET
from edgets_export.step.nodes import Nodes, declared
from edgets_export.step.signals import Clock
from edgets_export.step.traced import Traced
from edgets_runtime.core.formula import Formula
from edgets_runtime.core.signals import Schedule
from edgets_runtime.engines.backends.onnxruntime import OnnxRuntime
from edgets_runtime.streams.calendar import Timetable
from tests.signals.fan import fan, readings, samples_of
from tests.stepping import Gateway


def through_graph(trace, name, values):
    """What `trace` makes of the input with this name, for each of `values`."""
    nodes = Nodes(np.float32)
    result = trace(nodes)
    nodes.rename(result.name(), "result")
    inputs, outputs = (
        [declared(name, values.dtype, values.shape[1:])],
        [declared("result", "f", result.shape)],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    model = helper.make_model(nodes.graph(inputs, outputs), ir_version=IR_VERSION, opset_imports=opsets)
    return OnnxRuntime(model.SerializeToString()).run({name: values})["result"].ravel()


def test_every_kind_of_signal(fan_engine):
    frame = fan(days=3, seed=1, start="2025-03-29")  # the clocks go forward on the second day
    frame = frame.assign(cooler=1.0 * (frame["cooler"] == "ON"))
    frame["energy"] = ((frame["energy"] + 4000) % 65_536).astype(np.float32).astype(float)  # which rolls over
    frame.loc[[30, 31], "bearing"], frame.loc[40, "flow"], frame.loc[50, "pressure"] = -127, -4000, 51
    frame.loc[60, "energy"], frame.loc[70:72, "energy"] = 0, np.nan
    hot = frame.assign(bearing=frame["bearing"] + 8 * (frame.index > 300))
    gateway = Gateway(fan_engine)
    assert gateway.about.takes_time
    assert gateway.alarms(frame.set_index("time"), hot.set_index("time")) == [set(), {"bearing"}]

    # A condition is expected to be what it is.
    found = pd.DataFrame(
        gateway.run(frame.set_index("time"))["expected"][:, 0], columns=gateway.about.expected
    )
    wanted = readings(edgets.Monitor(fan_engine, rules={"average": False}), samples_of(frame))
    for name in ("time of week", "wind direction"):
        np.testing.assert_allclose(found[name], wanted[name], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    ["-a + +b * 2 - a / b", "a ^ 3 + b ** a", "sqrt(abs(a)) + log(b) * log10(b) / exp(a)"]
    + [f"{name}(a, 1 / b, 2)" for name in ("min", "max", "sum", "mean")],
)
def test_formulas(text):
    formula = Formula(text, ["a", "b"])
    values = np.array([[1.5, 2], [-2, 3], [1, 0], [2, -1], [np.nan, 1], [200, 1e20]], np.float32)
    found = through_graph(lambda nodes: formula(Traced(nodes, "x", [2])[None]), "x", values)
    np.testing.assert_allclose(found, formula(values.astype(float)), rtol=1e-5)


@pytest.mark.parametrize("zone", ["America/St_Johns", "Australia/Lord_Howe", "+05:45"])
def test_the_calendar_follows_the_site_s_clocks(zone):
    random = np.random.default_rng(0)
    schedule = Schedule(
        name="", zone=zone, days=(0, 0, 0, 0, 0, 1, 2), profiles=random.random((3, 48)).tolist()
    )
    times = random.integers(10**9 // 30, 4 * 10**9 // 30, 2000) * 30
    found = through_graph(
        lambda nodes: Clock(nodes, schedule)(None), "time", np.append(times, 1000 * times[0])
    )
    np.testing.assert_allclose(found[:-1], Timetable(schedule)(times * 10**6), rtol=1e-6)
    assert np.isnan(found[-1])  # a time in milliseconds
