import json
import logging

import numpy as np
import pandas as pd
import pytest

import edgets
from edgets.demo.flotation import DEAD_TIMES
from edgets.pipeline.runs import load_run
from edgets_runtime.core.errors import ConfigError, DataError
from tests.estimate.line import CHANNELS, OPTIONS, future, past
from tests.support import cli, export_with_plan

FOUND = {name: {"dead_time": 600.0 * rows, "time_constant": 0.0} for name, rows in DEAD_TIMES.items()}


@pytest.fixture
def train(tmp_path):
    def train(data, model="linear", **options):
        return load_run(edgets.train(model, data, out=tmp_path / "run", **OPTIONS | options))

    return train


def test_it_finds_each_dead_time_and_no_other(grade):
    assert grade.manifest.details["responses"] == FOUND
    assert (grade.manifest.names, grade.manifest.window) == (tuple(CHANNELS), 10)


def test_it_finds_a_time_constant_under_drift_and_wild_lab_values(train):
    table, random = past(), np.random.default_rng(0)
    lagged = table.feed.ewm(alpha=1 - np.exp(-1 / 8)).mean().shift(20) / 60
    table["silica"] = table.silica * 0 + lagged + random.normal(0, 0.01, len(table)).cumsum()
    table.loc[[240, 960, 1440], "silica"] += 4
    [(name, response)] = train(table).record.manifest.details["responses"].items()
    assert (name, response["time_constant"]) == ("feed", 8 * 600)
    assert response["dead_time"] == pytest.approx(20 * 600, abs=600)


def test_the_commands_take_a_lab_file_with_times_of_its_own(tmp_path, caplog):
    def files(table, name):
        labs = table[["time", "silica"]].dropna()
        labs.assign(time=labs.time + pd.Timedelta("3min"), iron=67 - labs.silica).to_csv(
            tmp_path / f"{name}-lab.csv", index=False
        )
        table[["time", *CHANNELS]].to_csv(tmp_path / f"{name}.csv", index=False)
        return tmp_path / f"{name}.csv", tmp_path / f"{name}-lab.csv"

    sizes = ["epochs=2", "windows_per_epoch=128", "width=8"]
    trained = cli(
        *("train", "--model", "fusformer", "--task", "estimate", "--target", "silica", "--lab-delay", "4h"),
        *("--data", *files(past(), "past"), "--out", tmp_path / "run"),
        *(part for each in sizes for part in ("--set", each)),
    )
    assert "as late as silica does: iron" in trained.output + caplog.text
    engine, later = export_with_plan(tmp_path / "run", "grade"), files(future(), "future")
    assert edgets.load_engine(engine).manifest.details["responses"] == FOUND

    found = json.loads(cli("evaluate", "--engine", engine, "--data", *later, "--json").stdout)
    assert found["metrics"]["mae"] < 0.3 * found["baseline"]["metrics"]["mae"]
    assert found["metrics"]["labs"] == 46
    assert cli("score", "--engine", engine, "--data", later[0]).stdout.count(",ok,") == 591
    assert "Add the lab file" in cli("evaluate", "--engine", engine, "--data", later[0], fails=True).output


def test_a_held_lab_value_counts_once(train, grade):
    held = past().assign(silica=lambda table: table.silica.ffill(), iron=lambda table: 67 - table.silica)
    manifest = train(held).record.manifest
    assert manifest.names == tuple(CHANNELS)
    assert manifest.details["responses"] == FOUND
    assert manifest.details["interval"] == 7200
    assert manifest.details["error"] == pytest.approx(grade.manifest.details["error"], rel=0.1)
    assert "iron" in train(held, settings={"keep_labs": True}).record.manifest.names


def test_the_held_out_estimates_use_no_lab_value_that_had_yet_to_come(train):
    """Two lab values are drawn within four hours of the first that is held out. Only one of them has come."""
    table = past()
    first_held_out = table.silica.dropna().index[-50]

    def weights(row):
        changed = table.copy()
        changed.loc[row, "silica"] += 0.5
        return train(changed, settings={"refit": False}).module.network.ridge.slopes.tolist()

    assert weights(first_held_out) == weights(first_held_out - 12) != weights(first_held_out - 24)


def test_an_interpolated_target_is_named(train, caplog):
    with caplog.at_level(logging.WARNING):
        train(past()[:600].assign(silica=lambda table: table.silica.interpolate()))
    assert "silica looks interpolated" in caplog.text


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lab_delay": None}, ConfigError, "needs --lab-delay"),
        ({"lab_delay": "4"}, ConfigError, "with its unit"),
        ({"lab_delay": -1}, ConfigError, "with its unit"),
        ({"lab_delay": "30d"}, DataError, "check --lab-delay"),
        ({"task": None}, ConfigError, "goes with --task estimate"),
        ({"target": None}, ConfigError, "needs --target"),
        ({"compute": "ratio=silica/feed"}, ConfigError, "made from silica"),
        ({"running": "feed > 1100"}, DataError, "at least 30 lab values"),
        ({"ignore": CHANNELS}, DataError, "no readings of the process"),
        ({"window": 5000}, ConfigError, "1 to 4096"),
    ],
)
def test_mistakes(train, options, error, message):
    with pytest.raises(error, match=message):
        train(past()[:600], **options)


def test_it_meets_its_floor_on_the_flotation_plant(shared_data):
    from benchmarks.accuracy import flotation
    from benchmarks.common import Options

    baseline, linear = (float(each[2][4:9]) for each in flotation.run(Options(["linear"], 0, {})))
    assert linear <= 1.40 < baseline
