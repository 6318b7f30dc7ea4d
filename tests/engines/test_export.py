import json
import shutil
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import edgets
from edgets.pipeline.runs import load_run
from edgets.tasks.detect.detector import Detector
from edgets_export import parity

MODELS = [
    ("dbdp", "detect"),
    ("dbdp", "forecast"),
    ("gin", "detect"),
    ("linear", "detect"),
    ("linear", "forecast"),
]


@pytest.mark.parametrize(("model", "task"), MODELS)
def test_plain_onnxruntime_gives_what_pytorch_gives(model, task, run_of, engine_of):
    run = load_run(run_of(model, task))
    session = onnxruntime.InferenceSession(engine_of(model, task, "fp32"))
    window = run.examples["window"][:5]
    assert [(each.name, each.shape[0]) for each in session.get_inputs()] == [("window", "batch")]
    with torch.no_grad():
        expected = run.module(window)
    for actual, wanted in zip(
        session.run(run.module.outputs, {"window": window.numpy()}), expected, strict=True
    ):
        np.testing.assert_allclose(actual, wanted, rtol=1e-3, atol=1e-3)
    assert json.loads(session.get_modelmeta().custom_metadata_map["edgets"])["task"] == task


def test_the_dbdp_detector_folds_into_filters_and_a_product_a_term(engine_of):
    operators = [node.op_type for node in onnx.load(engine_of("dbdp", "detect", "fp32")).graph.node]
    # The plain products give the expected values and the residuals.
    assert [operators.count(each) for each in ("Conv", "Gemm", "MatMul")] == [1, 3, 2]


@pytest.mark.parametrize("size", [7e4, -1e12, 1e300])
def test_a_huge_reading_comes_through_the_filters_on_its_own_channel(engine_of, run_of, size):
    engine = edgets.load_engine(engine_of("dbdp", "detect", "fp32"))
    channels = np.arange(len(engine.manifest.channels))
    windows = load_run(run_of("dbdp", "detect")).examples["window"][channels].numpy().astype(np.float64)
    windows[channels, -1, channels] = size
    outputs = engine.run(windows)
    assert (100 * engine.manifest.thresholds.score < outputs["score"]).all()
    assert outputs["channel_scores"].argmax(axis=1).tolist() == channels.tolist()


def test_the_dbdp_forecaster_has_no_averages_left(engine_of):
    assert "AveragePool" not in {
        node.op_type for node in onnx.load(engine_of("dbdp", "forecast", "fp32")).graph.node
    }


def test_an_engine_holds_no_local_path(engine_of):
    content = engine_of("gin", "detect", "fp32").read_bytes()
    assert sys.prefix.encode() not in content
    assert b"network.py" not in content


class Scaled(torch.nn.Module):
    def __init__(self, module, factor):
        super().__init__()
        self.module, self.factor = module, factor

    def forward(self, window):
        score, channel_scores, *others = self.module(window)
        return score * self.factor, channel_scores * self.factor, *others


@pytest.mark.parametrize(("tolerance", "message"), [(2e-3, "where PyTorch gave"), (10, "alarm decisions")])
def test_a_graph_that_disagrees_is_not_written(
    run_of, tracing_once, tmp_path, monkeypatch, tolerance, message
):
    monkeypatch.setattr(Detector, "tuned", lambda self: Scaled(self, 0.5))
    monkeypatch.setitem(parity.TOLERANCES, "fp32", parity.Tolerance(tolerance, tolerance, tie=1e-4))
    with tracing_once("halved"), pytest.raises(edgets.ExportError, match=message):
        edgets.export(run=run_of("linear"), out=tmp_path / "wrong.onnx")
    assert not list(tmp_path.iterdir())


def test_a_damaged_run_is_refused(run_of, tmp_path):
    run = shutil.copytree(run_of("linear"), tmp_path / "run")
    next(run.glob("weights-*")).write_bytes(b"cut")
    with pytest.raises(edgets.RunError, match="damaged"):
        edgets.export(run=run, out=tmp_path / "x.onnx")


def test_a_run_of_another_model_is_refused(run_of, tmp_path):
    with pytest.raises(edgets.ConfigError, match="holds a run of linear"):
        edgets.export("gin", run=run_of("linear"), out=tmp_path / "x.onnx")
