"""Make an engine file: graph, manifest and reference windows in one."""

import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path

import msgspec
import onnx
from torch import Tensor

from edgets_export import triton
from edgets_export.graph import simplify, trace
from edgets_export.module import Exportable
from edgets_export.parity import (
    BATCH_SIZES,
    TOLERANCES,
    Cases,
    check_extremes,
    check_parity,
    extremes,
    make_cases,
)
from edgets_export.precision import reduce_precision, rounding_as_a_gpu
from edgets_export.products import bounded_products, network_nodes
from edgets_export.step.export import check_step, checked_step
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.files import write_whole
from edgets_runtime.engines.backends.onnxruntime import OnnxRuntime
from edgets_runtime.engines.builder import find_builder, write_plan
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.engines.onnx_file import CHECKSUM_KEY, MANIFEST_KEY, OnnxFile, checksum

log = logging.getLogger(__name__)

FORMATS = ("onnx", "plan", "step", "triton")


def export_engine(
    module: Exportable,
    examples: dict[str, Tensor],
    manifest: Manifest,
    path: Path,
    format: str,
    precision: str = "fp32",
    step: bool = False,
    rules: Mapping[str, object] | None = None,
    sister: str | None = None,
) -> None:
    """Export `module`, check the graph on `examples`, and only then write it to `path`.

    For Triton, `path` is the model's folder within the repository. With `step`, or that format, it writes
    the engine's step graph, with these `rules` built in, and for this `sister` if several share the engine.
    """
    step, rules = step or format == "step", rules or {}
    _check_request(path, format, precision, step)
    if step:
        check_step(manifest, rules, sister)
    elif rules or sister is not None:
        raise ConfigError(
            "--rule and --sister go with a step graph. An engine gets its rules and its streams where it is "
            "served."
        )
    tuned = module.tuned()
    traced = trace(tuned, examples, module.outputs)
    network = network_nodes(traced) if precision != "fp32" else set()
    model = simplify(traced)
    cases = make_cases(module, examples)
    manifest = msgspec.structs.replace(manifest, precision=precision, folded=tuned is not module)
    if precision != "fp32" and not _reduce(model, network, module, cases, manifest):
        log.warning(
            "%s would change nothing, so the engine is fp32. This model has no product that is safe from "
            "the size of a fault.",
            precision,
        )
        manifest = msgspec.structs.replace(manifest, precision="fp32")

    graphs = [model, rounding_as_a_gpu(model)] if manifest.precision == "fp16" else [model]
    parities = [check_parity(_on_cpu(graph), module, cases, manifest) for graph in graphs]
    tolerance = TOLERANCES[manifest.precision]
    manifest = msgspec.structs.replace(manifest, reference=cases.reference(tolerance.load))
    content = seal(model, manifest)
    log.info(
        "Matches PyTorch on %d windows at batches of %s: largest error %.1e (%g allowed in %s), "
        "%d changed decisions. %d kB.",
        len(cases),
        ", ".join(map(str, BATCH_SIZES)),
        max(parity.error for parity in parities),
        tolerance.export,
        manifest.precision,
        max(parity.changed for parity in parities),
        len(content) // 1000,
    )

    engine = OnnxFile(path.with_suffix(".onnx"), content, manifest, hashlib.sha256(content).hexdigest())
    if step:
        content, metadata = checked_step(engine, rules, sister, examples["window"].numpy())
    if step and format == "triton":
        triton.write_sequence_model(content, metadata, path)
    elif format == "plan":
        write_plan(engine, path)
    elif format == "triton":
        triton.write_model(engine, path)
    else:
        write_whole(path, content)


def seal(model: onnx.ModelProto, manifest: Manifest) -> bytes:
    """Put the manifest and its checksum into the model's metadata."""
    text = msgspec.json.encode(manifest)
    digest = checksum(model.graph.SerializeToString(), text)
    onnx.helper.set_model_props(model, {MANIFEST_KEY: text.decode(), CHECKSUM_KEY: digest})
    content: bytes = model.SerializeToString()
    return content


def _check_request(path: Path, format: str, precision: str, step: bool) -> None:
    """All that can be refused before the slow part."""
    if format not in FORMATS:
        raise ConfigError(f"The format is one of {', '.join(FORMATS)}, not {format!r}.")
    if precision not in TOLERANCES:
        raise ConfigError(f"The precision is one of {', '.join(TOLERANCES)}, not {precision!r}.")
    if step and format not in ("step", "triton"):
        raise ConfigError("--step goes with --format triton. For a file, give --format step.")
    if format == "triton":
        triton.check_folder(path)
    elif path.suffix != (suffix := ".onnx" if step else f".{format}"):
        raise ConfigError(f"With --format {format}, --out must end in {suffix}, unlike {path}.")
    if format == "plan":
        find_builder()


def _reduce(
    model: onnx.ModelProto, network: set[str], module: Exportable, cases: Cases, manifest: Manifest
) -> bool:
    """Bring `model` to the manifest's precision, in place. False if no part of it can be."""
    full, size = _on_cpu(model), model.ByteSize()
    huge = extremes(cases.normal)
    products = bounded_products(model, network, cases.normal, [cases.inputs, huge])
    if not (count := reduce_precision(model, products, manifest.precision)):
        return False
    log.info(
        "%s takes %d of the products, and the rest stay fp32. The graph goes from %d to %d kB.",
        manifest.precision,
        count,
        size // 1000,
        model.ByteSize() // 1000,
    )
    check_extremes(_on_cpu(rounding_as_a_gpu(model)), full, module, huge, manifest)
    return True


def _on_cpu(model: onnx.ModelProto) -> OnnxRuntime:
    return OnnxRuntime(model.SerializeToString())
