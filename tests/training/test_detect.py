"""The options and the arithmetic of a detector's training."""

import logging

import numpy as np
import pytest

import edgets
from edgets.pipeline.runs import load_run
from edgets_runtime.core.categories import Factor
from edgets_runtime.core.running import RunningRules
from tests.detect.plant import gearbox, with_stop
from tests.support import cli


def manifest_of(data, folder, model="linear", **options):
    return load_run(edgets.train(model, data, out=folder, progress=False, **options)).record.manifest


@pytest.mark.parametrize(
    ("rule", "running"),
    [
        ("flow>20", [False, True]),
        (" FLOW <= 2e1 ", [True, False]),
        ('"p<1 [bar]" != -1', [True, False]),
        ("state == Run", [False, True]),
    ],
)
def test_a_running_rule_is_one_comparison(rule, running):
    rules = RunningRules([rule], ["flow", "p<1 [bar]", "state"], [Factor("state", ("off", "run"))])
    assert rules.hold(np.array([[20, 0, 1], [21, -1, 2], [np.nan] * 3])).tolist() == [*running, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"running": "load"}, "a column, a comparison and a value"),
        ({"running": "load > 1 and air > 0"}, "one comparison in each"),
        ({"running": "__import__('os').getpid() > 0"}, "names no channel"),
        ({"running": "load > 20 kW"}, "must end in a number"),
        ({"running": "load > 500"}, "No row is left"),
        ({"condition": "lode"}, "'lode' is not a channel"),
        ({"condition": list(gearbox(1, 0))}, "none to watch"),
        ({"condition": "load", "task": "forecast"}, "go with --task detect"),
        ({"settings": {"alarms_per_month": 1, "false_alarm_rate": 0.01}}, "not both"),
    ],
)
def test_a_mistake_in_an_option_is_named(options, message, tmp_path):
    with pytest.raises(edgets.EdgetsError, match=message):
        manifest_of(gearbox(3, 0), tmp_path, **options)


def test_inspect_suggests_a_rule_for_standstills_only(tmp_path):
    healthy = gearbox(5, 0)
    healthy.to_csv(tmp_path / "running.csv")
    with_stop(healthy, 100, 200).to_csv(tmp_path / "stopping.csv")
    assert "--running" not in cli("inspect", tmp_path / "running.csv").output
    rule = cli("inspect", tmp_path / "stopping.csv").output.split('--running "')[1].split('"')[0]
    running = RunningRules([rule], list(healthy)).hold(with_stop(healthy, 100, 200).to_numpy())
    assert np.flatnonzero(~running).tolist() == list(range(100, 200))


def test_the_budget_sets_the_threshold_if_the_history_is_long_enough(tmp_path, caplog):
    hourly = gearbox(300, 0)[::6]
    strict, loose = (
        manifest_of(hourly, tmp_path, settings={"alarms_per_month": budget}).thresholds.score
        for budget in (0.2, 5)
    )
    assert strict > loose
    with caplog.at_level(logging.INFO):
        manifest_of(hourly[:1000], tmp_path)
    assert "the alarms keep to 1 in 30 days. That takes 60 days, and it has 41.7 d." in caplog.text


def test_a_fall_of_seven_standard_deviations_raises_an_alarm(shared_data, tmp_path):
    case = shared_data.parent / "cases" / "detector"
    if not case.is_dir():
        pytest.skip("the case is not in ../shared/cases")
    run = edgets.train("linear", case / "history.csv", out=tmp_path, progress=False)
    alarms = edgets.score(edgets.export(run=run, out=tmp_path / "oil.onnx"), case / "collapse.csv")["alarm"]
    assert not alarms[:1900].any()
    assert alarms[-100:].all()
