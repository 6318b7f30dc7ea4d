import dataclasses
import logging

import numpy as np
import onnx
import pytest

import edgets
from edgets.pipeline.runs import load_run
from edgets_export import engine, parity, precision, products
from edgets_runtime.engines.backends.onnxruntime import OnnxRuntime
from tests.engines import mixed
from tests.support import BEARING, cli, events_of, pump_samples

REDUCED = {"fp16": onnx.TensorProto.FLOAT16, "int8": onnx.TensorProto.INT8}
each_precision = pytest.mark.parametrize("name", REDUCED)


@each_precision
def test_only_the_networks_bounded_products_are_reduced(mixed_in, name):
    graph = onnx.load(mixed_in(name)).graph
    reduced = sorted(sorted(each.dims) for each in graph.initializer if each.data_type == REDUCED[name])
    # The convolution, `mix` and `head`; not the highway, and not `vote`.
    assert [dims for dims in reduced if len(dims) > 1] == [[3, 3, 16], [3, 16], [16, 16]]
    assert {each.type.tensor_type.elem_type for each in graph.output} == {onnx.TensorProto.FLOAT}


@each_precision
def test_raw_values_beyond_half_precision_keep_their_detail(mixed_in, name):
    batch = mixed.inputs(200, seed=1)
    assert batch["window"].min() > 65_504
    full, reduced = (edgets.load_engine(mixed_in(each)).run(**batch)["residual"] for each in ("fp32", name))
    assert 2e-5 < np.abs(full - reduced).max() < parity.TOLERANCES[name].export


@each_precision
def test_gin_alarms_on_any_huge_fault(engine_of, run_of, name):
    gin = edgets.load_engine(engine_of("gin", "detect", name))
    assert gin.describe()["precision"] == name
    normal = load_run(run_of("gin", "detect")).examples["window"][0].numpy().astype(np.float64)
    windows = []
    for size in (7e4, -1e9, 3e38, -1e300, np.inf):
        for rows in (slice(-1, None), slice(20, None), slice(None)):
            for channels in (*range(normal.shape[1]), slice(None)):
                windows.append(normal.copy())
                windows[-1][rows, channels] = size
    outputs = gin.run(windows)
    assert all(np.isfinite(output).all() for output in outputs.values())
    assert (outputs["score"] > gin.manifest.thresholds.score).all()


@each_precision
def test_gin_shrinks_and_still_finds_a_small_fault(engine_of, name):
    full, reduced = (engine_of("gin", "detect", each) for each in ("fp32", name))
    assert reduced.stat().st_size < 0.85 * full.stat().st_size
    monitor = edgets.Monitor(reduced)
    monitor.push(pump_samples(200, faults=[BEARING]))
    assert events_of(monitor, "anomaly")


def test_no_input_at_all_overflows_a_half_product():
    weight = np.full((50, 2), 7, np.float32)
    node = onnx.helper.make_node("MatMul", ["x", "w"], ["y"], "product")
    x, y = (onnx.helper.make_tensor_value_info(name, 1, [1, size]) for name, size in (("x", 50), ("y", 2)))
    graph = onnx.helper.make_graph([node], "g", [x], [y], [onnx.numpy_helper.from_array(weight, "w")])
    model = onnx.helper.make_model(graph, ir_version=9, opset_imports=[onnx.helper.make_opsetid("", 18)])
    product = products.Product(model.graph.node[0], weight, None, axis=1, peak=1.0)

    assert precision.reduce_precision(model, [dataclasses.replace(product, peak=500.0)], "fp16") == 0
    assert precision.reduce_precision(model, [product], "fp16") == 1
    rounding = OnnxRuntime(precision.rounding_as_a_gpu(model).SerializeToString())
    output = rounding.run({"x": np.full((1, 50), 1e30, np.float32)})["y"]
    assert (output == output.astype(np.float16)).all()
    assert (output.min() > 50_000) & (output.max() < 65_504)


@each_precision
def test_a_precision_that_changes_nothing_is_not_claimed(run_of, tracing_once, tmp_path, name):
    with tracing_once(("linear", "detect")):
        result = cli("export", "--run", run_of("linear"), "--out", tmp_path / "m.onnx", "--precision", name)
    assert f"{name} would change nothing" in result.stderr
    assert edgets.load_engine(tmp_path / "m.onnx").describe()["precision"] == "fp32"


def test_export_reports_size_error_and_decisions(export_mixed, tmp_path, caplog):
    caplog.set_level(logging.INFO, "edgets_export")
    export_mixed(tmp_path / "m.onnx", precision="int8")
    for words in ("int8 takes 3 of", "kB", "largest error", "0.05 allowed", "0 changed decisions"):
        assert words in caplog.text


def test_too_coarse_a_precision_is_refused(export_mixed, tmp_path, monkeypatch):
    monkeypatch.setattr(precision, "_INT8_LIMIT", 1)
    with pytest.raises(edgets.ExportError, match=r"tolerance of 0.05.*more than --precision int8"):
        export_mixed(tmp_path / "m.onnx", precision="int8")
    assert not list(tmp_path.iterdir())


def test_an_overflow_on_a_huge_fault_is_refused(export_mixed, tmp_path, monkeypatch):
    monkeypatch.setattr(products, "_GROWTH", np.inf)
    monkeypatch.setattr(precision, "_HALF_LIMIT", 1e30)
    with pytest.raises(edgets.ExportError, match=r"huge fault, .* is not a number"):
        export_mixed(tmp_path / "m.onnx", precision="fp16")


def test_a_huge_fault_that_would_be_missed_is_refused(export_mixed, tmp_path, monkeypatch):
    def saturating(*arguments):
        return [dataclasses.replace(each, peak=1.0) for each in products.bounded_products(*arguments)]

    monkeypatch.setattr(products, "_GROWTH", np.inf)
    monkeypatch.setattr(engine, "bounded_products", saturating)
    with pytest.raises(edgets.ExportError, match="raises no alarm"):
        export_mixed(tmp_path / "m.onnx", precision="int8")


def test_an_unknown_precision_is_refused(run_of, tmp_path):
    with pytest.raises(edgets.ConfigError, match="fp32, fp16, int8"):
        edgets.export(run=run_of("linear"), out=tmp_path / "m.onnx", precision="bf16")
