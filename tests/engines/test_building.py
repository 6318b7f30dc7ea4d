"""Plans, built by the real TensorRT-RTX."""

import json
import shutil
import sys
from contextlib import nullcontext

import onnx
import pytest

import edgets
from edgets_export.engine import seal
from edgets_runtime.engines.builder import build_plan
from edgets_runtime.engines.flavours import RTX, import_flavour
from edgets_runtime.engines.onnx_file import read_onnx
from tests.engines.test_export import MODELS
from tests.support import cli

pytest.importorskip("tensorrt_rtx")


@pytest.mark.parametrize(
    ("model", "task", "precision"),
    [*((*each, "fp32") for each in MODELS), ("gin", "detect", "fp16"), ("gin", "detect", "int8")],
)
def test_every_model_builds(no_gpu, engine_of, tmp_path, model, task, precision):
    result = cli("build", shutil.copy(engine_of(model, task, precision), tmp_path / "m.onnx"))
    assert result.stdout.strip() == str(tmp_path / "m.plan")
    assert "not run here" in result.stderr
    assert (tmp_path / "m.plan").read_bytes()[1:4] == b"trt"  # no header of ours, so trtexec reads it
    plan = json.loads(cli("inspect", tmp_path / "m.plan", "--json").stdout)
    assert (plan["precision"], plan["plan"]["flavour"], plan["plan"]["gpu"]) == (
        precision,
        "tensorrt_rtx",
        None,
    )


def test_export_writes_a_plan_and_its_companions(no_gpu, export_mixed, tmp_path):
    export_mixed(tmp_path / "m.plan", "plan", "int8")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.onnx", "m.plan", "m.plan.json"]
    assert edgets.load_engine(tmp_path / "m.plan").describe()["precision"] == "int8"


def test_an_unsupported_graph_fails_in_the_parsers_words(no_gpu, mixed_engine):
    model = onnx.load(mixed_engine)
    node = next(node for node in model.graph.node if node.op_type == "Tanh")
    node.op_type = "Det"
    mixed_engine.write_bytes(seal(model, read_onnx(mixed_engine).manifest))
    output = cli("build", mixed_engine, fails=True).output
    assert all(words in output for words in ("cannot parse", "Det", node.name))
    assert list(mixed_engine.parent.iterdir()) == [mixed_engine]


def test_the_limits_reach_the_builder_and_tf32_is_off(gpu, mixed_engine):
    assert "passed its self-test" in cli("build", mixed_engine, "--max-batch", 4, "--workspace", 32).stderr
    (build,) = gpu.builds
    assert [tuple(shape) for shape in build.profile["site"]] == [(1, 2), (4, 2), (4, 2)]
    assert (build.workspace, build.tf32) == (32 << 20, False)


def test_a_failed_build_gives_the_builders_reason(gpu, mixed_engine):
    gpu.failing["build_serialized_network"] = 1
    assert "OutOfMemory" in cli("build", mixed_engine, fails=True).output


@pytest.mark.parametrize("flavour", ["tensorrt", "tensorrt_rtx"])
@pytest.mark.parametrize("call", ["cudaMalloc", "deserialize_cuda_engine", "execute_async_v3"])
def test_a_plan_that_does_not_run_on_the_gpu_at_hand_is_not_written(plug_in, mixed_engine, flavour, call):
    plug_in(flavour).failing[call] = 1
    output = cli("build", mixed_engine, fails=True).output
    assert call in output
    assert "Nothing was written" in output
    assert list(mixed_engine.parent.iterdir()) == [mixed_engine]


@pytest.mark.parametrize(
    ("card", "builds"), [("SM75", False), ("SM80", True), ("SM86", True), ("SM120", True)]
)
def test_rtx_builds_our_int8_form_from_ampere_on(mixed_in, monkeypatch, card, builds):
    rtx = import_flavour(RTX)
    create = rtx.api.Builder.create_builder_config

    def for_one_card(builder):
        config = create(builder)
        config.num_compute_capabilities = 1
        config.set_compute_capability(getattr(rtx.api.ComputeCapability, card), 0)
        return config

    monkeypatch.setattr(rtx.api.Builder, "create_builder_config", for_one_card)
    engine = read_onnx(mixed_in("int8"))
    assert b"QuantizeLinear" in engine.content
    with nullcontext() if builds else pytest.raises(edgets.ExportError, match="Turing"):
        assert build_plan(rtx, engine, max_batch=8, workspace_mib=64)


def test_tensorrt_with_no_gpu_says_where_to_build(gpu, no_gpu, mixed_engine):
    assert "run `edgets build` there" in cli("build", mixed_engine, fails=True).output


def test_with_no_tensorrt_the_extras_are_named(mixed_engine, monkeypatch):
    for name in ("tensorrt", "tensorrt_rtx"):
        monkeypatch.setitem(sys.modules, name, None)
    assert ".[tensorrt-rtx]" in cli("build", mixed_engine, fails=True).output
