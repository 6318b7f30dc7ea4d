"""Find the matrix products and convolutions that may run in reduced precision.

Half precision ends at 65,504, and int8 at its calibrated range, while a failed sensor can read anything.
So a product qualifies only if a fault cannot swell its input: it lies behind a normalisation or a
squashing function. A linear path from the input carries the size of a fault to the score, and stays fp32.
"""

import ast
import copy
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import onnx
from numpy.typing import NDArray

from edgets_runtime.engines.backends import run_in_batches
from edgets_runtime.engines.backends.onnxruntime import OnnxRuntime
from edgets_runtime.engines.manifest import Arrays

_OPERATORS = ("MatMul", "Gemm", "Conv")
# The most that faults may multiply an input's peak by. On a linear path they multiply it by 100,000.
_GROWTH = 32


@dataclass(frozen=True)
class Product:
    """A node that multiplies its first input by a weight.

    Attributes:
        axis: The weight's axis of output features.
        peak: The largest magnitude seen at the first input, faults included.
    """

    node: onnx.NodeProto
    weight: NDArray[np.float32]
    bias: NDArray[np.float32] | None
    axis: int
    peak: float

    @property
    def fan_in_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(self.weight.ndim) if axis != self.axis)


def network_nodes(traced: onnx.ModelProto) -> set[str]:
    """The names of the nodes that came from the submodule `network`. Simplifying drops this knowledge."""
    return {
        node.name
        for node in traced.graph.node
        for note in node.metadata_props
        if note.key == "pkg.torch.onnx.name_scopes"
        and any(scope.partition(".")[0] == "network" for scope in ast.literal_eval(note.value))
    }


def bounded_products(
    model: onnx.ModelProto, among: Collection[str], normal: Arrays, faulty: Iterable[Arrays]
) -> list[Product]:
    """Run `model` on normal and faulty inputs, and return the products that no fault swells."""
    weights = {
        tensor.name: onnx.numpy_helper.to_array(tensor)
        for tensor in model.graph.initializer
        if tensor.data_type == onnx.TensorProto.FLOAT
    }
    nodes = [
        node
        for node in model.graph.node
        if node.name in among
        and node.op_type in _OPERATORS
        and node.input[0] not in weights
        and all(name in weights for name in node.input[1:])
        and (node.op_type == "Conv" or weights[node.input[1]].ndim == 2)
    ]
    if not nodes:
        return []

    probe = _probe(model, {node.input[0] for node in nodes})
    usual = _peaks(probe, [normal])
    worst = _peaks(probe, [normal, *faulty])
    return [
        Product(
            node,
            weights[node.input[1]],
            weights[node.input[2]] if len(node.input) > 2 else None,
            _feature_axis(node),
            worst[node.input[0]],
        )
        for node in nodes
        if 0 < worst[node.input[0]] <= _GROWTH * usual[node.input[0]]
    ]


def _feature_axis(node: onnx.NodeProto) -> int:
    transposed = any(attribute.name == "transB" and attribute.i for attribute in node.attribute)
    return 0 if node.op_type == "Conv" or transposed else 1


def _probe(model: onnx.ModelProto, tensors: Collection[str]) -> OnnxRuntime:
    """The same graph, with `tensors` as its outputs."""
    model = copy.deepcopy(model)
    del model.graph.output[:]
    model.graph.output.extend(onnx.helper.make_empty_tensor_value_info(name) for name in sorted(tensors))
    return OnnxRuntime(model.SerializeToString())


def _peaks(probe: OnnxRuntime, batches: Iterable[Arrays]) -> dict[str, float]:
    """The largest size that each probed tensor reaches. A NaN anywhere makes the peak NaN."""

    def peaks(inputs: Arrays) -> Arrays:
        return {name: np.abs(array).max()[None] for name, array in probe.run(inputs).items()}

    each = [run_in_batches(peaks, inputs, 64) for inputs in batches]
    return {name: float(np.concatenate([part[name] for part in each]).max()) for name in each[0]}
