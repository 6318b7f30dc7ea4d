"""From a module to an ONNX graph."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import onnx
import onnxslim
import torch
from torch import Tensor, nn

from edgets_runtime.core.errors import ExportError

# The newest that onnxruntime 1.18 and TensorRT 10.3, as on JetPack 6, both read with room to spare.
OPSET = 18
IR_VERSION = 9


def trace(module: nn.Module, inputs: dict[str, Tensor], outputs: Sequence[str]) -> onnx.ModelProto:
    """PyTorch's own export, with a dynamic batch."""
    # The inputs go in by position, and a stored run keeps them in no order.
    parameters = inspect.signature(module.forward).parameters
    inputs = {name: inputs[name] for name in parameters if name in inputs} | inputs
    batch = torch.export.Dim("batch")
    with _quiet():
        try:
            program = torch.onnx.export(
                module.eval(),
                tuple(tensor[:3].clone() for tensor in inputs.values()),
                input_names=list(inputs),
                output_names=list(outputs),
                dynamic_shapes=tuple({0: batch} for _ in inputs),
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as error:
            raise ExportError(f"PyTorch could not export the model: {error.__cause__ or error}") from error
    assert program is not None
    model: onnx.ModelProto = program.model_proto
    return model


def simplify(model: onnx.ModelProto) -> onnx.ModelProto:
    """Fold constants, drop dead nodes, and strip the exporter's notes, which hold local file paths."""
    with _quiet():
        # Fusing a product and a sum into Gemm costs two reshapes on 3-D input, and gains nothing.
        model = onnxslim.slim(model, skip_fusion_patterns=["FusionGemm"])
    graph = model.graph
    parts: list[Any] = [model, graph, *graph.node, *graph.initializer]
    for part in (*parts, *graph.input, *graph.output, *graph.value_info):
        part.ClearField("metadata_props")
        part.ClearField("doc_string")
    for value in (*graph.input, *graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "batch"
    model.ir_version = IR_VERSION
    onnx.checker.check_model(model)
    return model


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence PyTorch's exporter, whose warnings are about its own insides and would bury ours."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)
