import json

import numpy as np
import pytest

import edgets
from edgets.pipeline import selection
from edgets.pipeline.trials import Trial
from edgets_runtime.tables.table import Table
from tests.detect.plant import gearbox
from tests.support import cli

QUICK = {"epochs": 1, "windows_per_epoch": 128}


def chosen(run):
    record = json.loads((run / "run.json").read_text())
    return record["model"], record["manifest"]["provenance"]["selection"]


def test_with_no_time_left_the_cheapest_is_kept_and_exported(history, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = cli("train", "--model", "auto", "--data", history, "--budget", "0.001").stderr
    assert "Kept linear: by average precision on injected faults" in output
    assert output.count("the budget was spent") == 3
    assert cli("export", "--model", "auto").stdout == "auto.onnx\n"


@pytest.mark.parametrize(
    ("results", "winner"), [([0.80, 0.81, 0.70, 0.60], "linear"), ([0.80, 0.70, 0.90, 0.91], "gin")]
)
def test_a_slower_model_must_win_by_a_margin(history, tmp_path, monkeypatch, results, winner):
    remaining = iter(results)
    monkeypatch.setattr(
        selection, "make_trial", lambda *_: Trial("a test", True, lambda run: next(remaining))
    )
    assert chosen(edgets.train("auto", history, out=tmp_path, settings=QUICK, progress=False))[0] == winner


def test_labelled_faults_are_used_when_there_are_any(tmp_path):
    values, labels = np.random.default_rng(0).normal(size=(1000, 3)), np.array(["0"] * 1000, object)
    values[300:400, 0] += 3
    labels[300:400] = "1"
    table = Table(channels=("a", "b", "c"), values=values, labels=labels)
    _, found = chosen(edgets.train("auto", table, out=tmp_path, budget=0.001, progress=False))
    assert "labelled faults" in found["reason"]
    assert found["results"]["linear"] > 0.99


def test_with_conditions_detectors_are_compared_by_the_change_that_they_see(tmp_path):
    def tolerance(noise):
        history = gearbox(10, 0)
        history.iloc[:, 2:] += np.random.default_rng(0).normal(0, noise, (len(history), 4))
        run = edgets.train("auto", history, out=tmp_path, condition=["load", "air"], budget=0.001)
        assert "smallest lasting change" in chosen(run)[1]["reason"]
        return chosen(run)[1]["results"]["linear"]

    assert 0 < tolerance(0) < tolerance(3) / 2


def test_forecasters_are_compared_by_their_error(history, tmp_path):
    options = {"task": "forecast", "window": 48, "horizon": 12, "settings": QUICK, "progress": False}
    model, found = chosen(edgets.train("auto", history, out=tmp_path, **options))
    assert list(found["results"]) == ["linear", "dbdp", "dbdpc", "fusionformer"]
    assert found["results"][model] <= min(found["results"].values()) / 0.98 < 1


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("auto", {"settings": {"widht": 3}}, "widht"),
        ("auto", {"task": "risk"}, "detect or forecast"),
        ("gin", {"budget": 5}, "--model auto"),
    ],
)
def test_mistakes(history, tmp_path, model, options, message):
    with pytest.raises(edgets.ConfigError, match=message):
        edgets.train(model, history, out=tmp_path, **options)
