"""Build a TensorRT plan from an engine's ONNX file."""

import hashlib
import logging
from contextlib import closing
from pathlib import Path
from typing import Protocol

import msgspec

from edgets_runtime.core.errors import DeviceError, ExportError, MissingExtraError
from edgets_runtime.core.files import write_whole
from edgets_runtime.engines.backends import MAX_BATCH
from edgets_runtime.engines.backends.tensorrt import TensorRT
from edgets_runtime.engines.flavours import RTX, STANDARD, Flavour, choose_flavour, import_flavour
from edgets_runtime.engines.gpu import Gpu, NoGpuError, find_gpu, first_gpu
from edgets_runtime.engines.onnx_file import OnnxFile
from edgets_runtime.engines.packages import install_bindings, is_installed
from edgets_runtime.engines.plan_file import WORKSPACE_MIB, PlanInfo, info_path
from edgets_runtime.engines.self_test import self_test
from edgets_runtime.engines.support import check_fit, what_to_install

log = logging.getLogger(__name__)

_TUNED_BATCH = 32  # TensorRT picks the kernels that are fastest at this size


class Graph(Protocol):
    """An ONNX file: an engine's, or a step graph."""

    @property
    def path(self) -> Path: ...
    @property
    def content(self) -> bytes: ...


def build_plan(flavour: Flavour, onnx: Graph, max_batch: int, workspace_mib: int) -> bytes:
    trt = flavour.api
    flavour.take_errors()
    try:
        builder = trt.Builder(flavour.logger)
    except (TypeError, RuntimeError) as error:  # the bindings report a null pointer as a TypeError
        raise ExportError(f"{flavour.name} cannot start: {flavour.take_errors()}") from error
    # Strongly typed: each layer runs in the precision that the graph gives it, as checked at export.
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, flavour.logger)
    if not parser.parse(onnx.content):
        errors = "; ".join(str(parser.get_error(index)).strip() for index in range(parser.num_errors))
        raise ExportError(
            f"{flavour.name} {flavour.version} cannot parse {onnx.path}: {errors}. "
            "An ONNX engine, from --format onnx, needs no plan."
        )

    profile = builder.create_optimization_profile()
    batches = (1, min(_TUNED_BATCH, max_batch), max_batch)
    for tensor in map(network.get_input, range(network.num_inputs)):
        profile.set_shape(tensor.name, *((batch, *tuple(tensor.shape)[1:]) for batch in batches))
    config = builder.create_builder_config()
    config.add_optimization_profile(profile)
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace_mib << 20)
    # On by default, TF32 would round the inputs of every fp32 product to 10 bits.
    config.clear_flag(trt.BuilderFlag.TF32)
    flavour.take_errors()
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise ExportError(
            f"{flavour.name} {flavour.version} could not build {onnx.path}: {flavour.take_errors()}. "
            "If it ran out of memory, try `edgets build` with another --workspace or a smaller --max-batch."
        )
    return bytes(plan)


def check_can_run(name: str, gpu: Gpu) -> None:
    """Raise DeviceError for what would otherwise be found only after minutes of building."""
    check_fit(import_flavour(name), gpu)
    if not is_installed("cuda.bindings"):
        raise DeviceError(f"cuda-bindings is missing: {install_bindings(gpu)}")


def find_builder() -> Flavour:
    """The TensorRT that can build on this box."""
    gpu = find_gpu()
    name = choose_flavour(has_gpu=gpu is not None)
    if name is None and gpu:
        raise MissingExtraError(f"Building a plan needs TensorRT. {what_to_install(gpu)}")
    if name is None:
        raise MissingExtraError(
            'Building a plan needs TensorRT. In the edgets checkout, run: pip install ".[tensorrt]", '
            'or ".[tensorrt-rtx]", which builds with no GPU. Beside PyTorch, or for CUDA 13, add -cu13 to '
            "either name."
        )
    if gpu:
        check_can_run(name, gpu)
    elif name == STANDARD:
        try:
            first_gpu()
        except DeviceError as error:
            raise DeviceError(
                f"TensorRT builds on the GPU that will run the plan, and {error}. "
                "Copy the ONNX engine to that box, and run `edgets build` there."
            ) from error
    return import_flavour(name)


def write_plan(
    onnx: OnnxFile, path: Path, max_batch: int = MAX_BATCH, workspace_mib: int = WORKSPACE_MIB
) -> None:
    """Build the plan, try it if there is a GPU, and only then write it with its two companions."""
    flavour, gpu = find_builder(), find_gpu()
    log.info("Building a plan with %s %s.", flavour.name, flavour.version)
    plan = build_plan(flavour, onnx, max_batch, workspace_mib)
    _try_out(flavour, plan, onnx)

    info = PlanInfo(
        flavour=flavour.name,
        version=flavour.version,
        gpu=None if flavour.name == RTX else str(gpu),
        max_batch=max_batch,
        workspace_mib=workspace_mib,
        plan_sha256=hashlib.sha256(plan).hexdigest(),
        onnx_sha256=onnx.sha256,
        manifest=onnx.manifest,
    )
    source = path.with_suffix(".onnx")
    if not source.is_file() or source.read_bytes() != onnx.content:
        write_whole(source, onnx.content)
    write_whole(path, plan)
    write_whole(info_path(path), msgspec.json.format(msgspec.json.encode(info)))


def _try_out(flavour: Flavour, plan: bytes, onnx: OnnxFile) -> None:
    try:
        gpu = first_gpu()
    except DeviceError as error:
        level = logging.INFO if isinstance(error, NoGpuError) else logging.WARNING
        log.log(level, "The plan was not run here: %s. Every load tests it.", str(error))
        return
    try:
        with closing(TensorRT(flavour, plan)) as backend:
            problem = self_test(backend, onnx.reference)
    except DeviceError as error:
        problem = str(error)
    if problem:
        hint = ' To build for another box, set CUDA_VISIBLE_DEVICES="".' if flavour.name == RTX else ""
        raise ExportError(f"The plan failed its self-test on {gpu}: {problem}. Nothing was written.{hint}")
    log.info("The plan passed its self-test on %s.", gpu)
