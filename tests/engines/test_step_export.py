"""`edgets export --format step`: what it writes, what it refuses, and who can take the file."""

import json
import logging

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import edgets
from edgets_export.step import faults, subjects
from edgets_runtime.core.errors import EngineError
from tests.detect.plant import gearbox
from tests.engines.test_triton import parse  # noqa: F401
from tests.support import HAS_BUILDER, cli


@pytest.fixture(autouse=True)
def brief_replay(monkeypatch):
    monkeypatch.setattr(faults, "_MOST", 1)
    monkeypatch.setattr(faults, "_MOST_STEPS", 25)


@pytest.fixture
def export(run_of, tracing_once, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def export(*options, fails=False):
        with tracing_once(("linear", "detect")):
            return cli("export", "--run", run_of("linear"), *options, fails=fails)

    return export


def test_the_file_runs_in_plain_onnxruntime_and_nvidia_s_builder_takes_it(export, no_gpu, tmp_path):
    assert export("--format", "step", "--rule", "on_delay=4").stdout == "linear.step.onnx\n"
    session = onnxruntime.InferenceSession("linear.step.onnx")
    about = json.loads(session.get_modelmeta().custom_metadata_map["edgets.step"])
    assert about["rules"] == {"on_delay": 4}
    inputs = {
        "sample": np.full((3, len(about["channels"])), np.nan),
        "state": np.zeros((3, about["state_size"])),
    }
    alarm, watched = session.run(
        ["alarm", "watched"], {name: each.astype("f") for name, each in inputs.items()}
    )
    assert alarm.shape == watched.shape == (3, len(about["subjects"]))
    assert not watched.any()
    with pytest.raises(EngineError, match="is a step graph"):
        edgets.load_engine("linear.step.onnx")
    if not HAS_BUILDER:
        pytest.skip("TensorRT-RTX is not installed")
    assert cli("build", "linear.step.onnx").stdout == "linear.step.plan\n"
    assert (tmp_path / "linear.step.plan").stat().st_size


def test_a_graph_whose_alarms_differ_is_not_written(export, tmp_path, monkeypatch):
    monkeypatch.setattr(subjects.SubjectAlarms, "_subject", lambda _, chief, *__: (chief.argmax() * 0, chief))
    assert "differs from the runtime" in export("--format", "step", fails=True).output
    assert not list(tmp_path.iterdir())


def test_triton_keeps_the_state(export, parse, tmp_path):  # noqa: F811
    export("--format", "triton", "--step")
    config = parse(tmp_path / "model_repository" / "linear")
    session = onnxruntime.InferenceSession(tmp_path / "model_repository/linear/1/model.onnx")
    tensors = {each.name: each.shape[1:] for each in (*session.get_inputs(), *session.get_outputs())}
    [state] = config.sequence_batching.state
    assert list(state.dims) == tensors.pop(state.input_name) == tensors.pop(state.output_name)
    assert state.initial_state[0].zero_data
    assert {each.name: list(each.dims) for each in (*config.input, *config.output)} == tensors
    assert config.sequence_batching.max_sequence_idle_microseconds > 86_400e6


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("--format step --rule latching=true", "cannot latch"),
        ("--format step --rule threshold_mode=drifting", "no drifting threshold"),
        ("--format step --rule on_dealy=3", "'on_dealy'"),
        ("--format step --out x.plan", "must end in .onnx"),
        ("--format plan --step", "--step goes with"),
        ("--format step --sister A", "trained with --sisters"),
        ("--rule on_delay=3", "go with a step graph"),
    ],
)
def test_refusals(export, options, problem):
    assert problem in export(*options.split(), fails=True).output


def test_only_a_detector_has_a_step_graph(run_of):
    result = cli("export", "--run", run_of("linear", "forecast"), "--format", "step", fails=True)
    assert "this run's task is forecast" in result.output


def test_a_mode_a_standby_part_and_a_reading_that_needs_float64(tmp_path, caplog):
    frame = gearbox(12, seed=0)
    duty = np.arange(len(frame)) // 200 % 2 == 0
    frame = frame.assign(
        mode=pd.Series(duty, frame.index).map({True: "Eco", False: "Boost"}),
        booster=frame["current"] * ~duty,
        northing=7e6 + np.random.default_rng(0).normal(0, 0.01, len(frame)),
    )
    options = {"condition": "load", "categorical": "mode", "running": "fan: booster > 5", "window": 8}
    run = edgets.train("linear", frame, out=tmp_path, progress=False, **options)
    with caplog.at_level(logging.INFO):
        path = edgets.export(run=run, out=tmp_path / "s.onnx", format="step", rules={"silence": 60})
    assert "would blur northing" in caplog.text
    assert "change nothing: silence" in caplog.text
    about = json.loads(onnxruntime.InferenceSession(path).get_modelmeta().custom_metadata_map["edgets.step"])
    assert (about["dtype"], about["categories"]) == ("float64", {"mode": ["boost", "eco"]})
    assert "needs float64" in cli("build", path, fails=True).output
