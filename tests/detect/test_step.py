"""The step graph raises the runtime's alarms, on the same rows and the same subjects."""

import numpy as np
import onnxruntime
import pytest

import edgets
from edgets_export.step.export import check_step
from edgets_runtime.core.errors import ConfigError
from tests.detect.plant import BEARING, DAY, OIL, WINDING, with_stop
from tests.detect.support import HEALTHY, changed
from tests.detect.test_sisters import OFFSETS, machine, sisters  # noqa: F401
from tests.stepping import Gateway

DAYS = HEALTHY[: 3 * DAY]


@pytest.fixture(scope="module")
def gateway(engine):
    return Gateway(engine)


def with_readings(frame, channel, rows, value):
    frame = frame.copy()
    frame.loc[frame.index[rows], channel] = value
    return frame


def test_faults_get_the_runtime_s_subjects(gateway, engine):
    slight = 1.6 * engine.manifest.details["limits"][-1][engine.manifest.names.index(WINDING)]
    hot = changed(DAYS, (BEARING, 30, 0.5))
    cases = [
        (DAYS, set()),
        (changed(DAYS, (WINDING, slight, 0.1)), {WINDING}),
        (changed(DAYS, (BEARING, 12, 1), (OIL, 18, 1)), {"drive"}),
        (changed(DAYS, (BEARING, 40, 1), (OIL, 12, 1.1)), {BEARING}),
        (changed(DAYS, (BEARING, 12, 0.5), (OIL, 12, 0.5), (BEARING, 70, 2)), {"drive", BEARING}),
        (changed(DAYS, (WINDING, 15, 0.5), (BEARING, 30, 1), (BEARING, -30, 2)), {WINDING, BEARING}),
        (with_readings(hot, BEARING, np.s_[::2], np.nan), {BEARING}),
        (with_readings(hot, "load", np.s_[200:], np.nan), {BEARING}),
        (with_readings(DAYS, OIL, np.s_[100:300], -9999), set()),
        (with_readings(DAYS, OIL, np.s_[100:110], 1e12), {OIL}),
        (with_stop(DAYS, 100, 200), set()),
        (with_stop(hot, 200, 300), {BEARING}),
    ]
    frames, subjects = zip(*cases, strict=True)
    assert gateway.alarms(*frames) == list(subjects)


def test_rules_are_built_in(engine):
    rules = {"on_delay": 3600, "tolerance": {"winding": 25}, "direction": {"bearing": "high"}}
    gateway = Gateway(engine, **rules, high={"air": 40}, low={"current": 4}, threshold_mode="channel")
    day = HEALTHY[:DAY]
    ignored = changed(day, (WINDING, 15, 0.3), (BEARING, -20, 0.3))
    frames = ignored, changed(day, (OIL, 20, 0.3)), changed(day, ("air", 60, 0.5)), with_stop(day, 50, 90)
    assert gateway.alarms(*frames) == [set(), {OIL}, {"air"}, set()]
    assert gateway.about.rules.items() >= rules.items()


def test_levels_and_expected_values_are_the_runtime_s(gateway, engine):
    frame = with_stop(changed(DAYS, (BEARING, 20, 1)), 60, 90)
    frame = with_readings(with_readings(frame, OIL, np.s_[250:], np.nan), "air", np.s_[380:], range(90, 142))
    found = {name: each[:, 0] for name, each in gateway.run(frame).items()}
    served = edgets.score(engine, frame, explain=True)
    scored = served["score"].notna().to_numpy()
    expected = served[[f"expected_{name}" for name in gateway.about.expected]].to_numpy(float)
    np.testing.assert_allclose(found["expected"][scored], expected[scored], atol=1e-3)
    level = served["score"].to_numpy(float) / engine.manifest.thresholds.score
    np.testing.assert_allclose(found["level"].max(axis=1)[150:370], level[150:370], rtol=1e-3)
    assert all(np.isfinite(each).all() for each in found.values())

    watched = dict(zip(gateway.about.subjects, found["watched"].T, strict=True))
    assert (watched[BEARING][:380] == scored[:380]).all()
    assert not scored[60:90].any()
    assert (watched[OIL][249], watched[OIL][250:].any(), watched["drive"][300]) == (True, False, True)
    assert not found["watched"][380:].any()  # in unfamiliar conditions, through which the alarm stands
    assert found["alarm"][-1, gateway.about.subjects.index(BEARING)]


def test_the_state_of_another_graph_is_taken_for_a_new_stream(gateway, engine):
    foreign = Gateway(engine, on_delay=0).run(changed(HEALTHY[:60], (BEARING, 30, 0.2)))
    assert foreign["alarm"][-1].any()
    state = np.vstack([foreign["next_state"][-1], np.zeros((1, gateway.about.state_size), np.float32)])
    sample = HEALTHY[list(gateway.about.channels)].to_numpy(np.float32)[[0, 0]]
    session = onnxruntime.InferenceSession(gateway.content)
    [after] = session.run(["next_state"], {"sample": sample, "state": state})
    assert (after[0] == after[1]).all()


def test_a_sister_s_graph_has_that_machine_s_normal(sisters):  # noqa: F811
    own = machine(2, 2, OFFSETS["B"])
    gateway = Gateway(sisters, sister="B")
    frames = own, changed(own, (WINDING, 10, 0.5)), machine(2, 2, OFFSETS["B"] | {OIL: -6})
    assert gateway.alarms(*frames) == [set(), {WINDING}, {OIL}]
    for name in (None, "D"):
        with pytest.raises(ConfigError, match="--sister: A, B, C"):
            check_step(sisters.manifest, {}, name)
