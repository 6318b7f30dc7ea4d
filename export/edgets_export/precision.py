"""Write reduced precision into the graph, so that every back end computes what export has checked.

Only products with weights change. All between them, such as normalisation and softmax, stays fp32.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from edgets_export.products import Product

_HALF_LIMIT = 60_000.0  # under 65,504 by more than rounding can add
_HEADROOM = 2  # over the largest input seen, before a clip may touch it
_INT8_LIMIT = 127


def reduce_precision(model: onnx.ModelProto, products: Sequence[Product], precision: str) -> int:
    """Rewrite `products` in place, and return how many could be."""
    rewrite = {"fp16": _to_half, "int8": _to_int8}[precision]
    graph = model.graph
    edits = {product.node.name: _Edit(product.node) for product in products}
    done = {product.node.name for product in products if rewrite(product, edits[product.node.name])}

    nodes = [new for old in graph.node for new in (edits[old.name].nodes if old.name in done else [old])]
    constants = [*graph.initializer, *(tensor for name in sorted(done) for tensor in edits[name].constants)]
    used = {name for node in nodes for name in _inputs(node)}
    graph.CopyFrom(
        onnx.helper.make_graph(
            nodes,
            graph.name,
            graph.input,
            graph.output,
            [tensor for tensor in constants if tensor.name in used],
            value_info=[value for value in graph.value_info if value.name in used],
        )
    )
    onnx.checker.check_model(model, full_check=True)
    return len(done)


def rounding_as_a_gpu(model: onnx.ModelProto) -> onnx.ModelProto:
    """A copy to check on the CPU, in which each fp16 product really rounds its input and its result.

    onnxruntime has no fp16 product for the CPU. It drops the casts around one, and computes in fp32,
    which would hide both error and overflow. It keeps casts that stand on their own.
    """
    halves = {each.name for each in model.graph.initializer if each.data_type == onnx.TensorProto.FLOAT16}
    rounding = copy.deepcopy(model)
    del rounding.graph.node[:]
    for node in model.graph.node:
        if halves.isdisjoint(node.input):
            rounding.graph.node.append(node)
            continue
        edit = _Edit(node)
        result = edit.product(*(edit.add("Cast", name, to=onnx.TensorProto.FLOAT) for name in node.input))
        edit.add("Cast", result, to=onnx.TensorProto.FLOAT16)
        edit.finish()
        rounding.graph.node.extend(edit.nodes)
    return rounding


class _Edit:
    """The nodes and constants that take the place of one node."""

    def __init__(self, old: onnx.NodeProto) -> None:
        self._old = old
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def constant(self, value: NDArray[Any]) -> str:
        name = f"{self._old.name}/constant{len(self.constants)}"
        self.constants.append(onnx.numpy_helper.from_array(value, name))
        return name

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._old.name}/{operator}{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def product(self, *inputs: str) -> str:
        """The old node, on new inputs."""
        output = self.add(self._old.op_type, *inputs)
        self.nodes[-1].attribute.extend(self._old.attribute)
        return output

    def finish(self) -> None:
        """End the edit: the last new node takes over the old one's output."""
        self.nodes[-1].output[0] = self._old.output[0]


def _to_half(product: Product, edit: _Edit) -> bool:
    """Clip, cast, multiply, and cast back. The clip is set so that no sum can overflow, on any input."""
    gain = float(np.abs(product.weight).sum(axis=product.fan_in_axes).max())
    offset = 0.0 if product.bias is None else float(np.abs(product.bias).max())
    limit = (_HALF_LIMIT - offset) / max(gain, 1.0)
    if gain > _HALF_LIMIT or limit < _HEADROOM * product.peak:
        return False
    bounds = (edit.constant(np.array(bound, np.float32)) for bound in (-limit, limit))
    half = edit.add("Cast", edit.add("Clip", product.node.input[0], *bounds), to=onnx.TensorProto.FLOAT16)
    weights = (
        edit.constant(each.astype(np.float16)) for each in (product.weight, product.bias) if each is not None
    )
    edit.add("Cast", edit.product(half, *weights), to=onnx.TensorProto.FLOAT)
    edit.finish()
    return True


def _to_int8(product: Product, edit: _Edit) -> bool:
    """Symmetric, as TensorRT requires: one scale for the input, and one for each output feature's weights."""
    step = edit.constant(np.array(product.peak / _INT8_LIMIT, np.float32))
    zero = edit.constant(np.array(0, np.int8))
    rounded = edit.add("QuantizeLinear", product.node.input[0], step, zero)
    values = edit.add("DequantizeLinear", rounded, step, zero)

    peaks = np.abs(product.weight).max(axis=product.fan_in_axes, keepdims=True)
    steps = (np.maximum(peaks, 1e-12) / _INT8_LIMIT).astype(np.float32)
    weight = edit.add(
        "DequantizeLinear",
        edit.constant(np.round(product.weight / steps).astype(np.int8)),
        edit.constant(steps.ravel()),
        edit.constant(np.zeros(steps.size, np.int8)),
        axis=product.axis,
    )
    edit.product(values, weight, *product.node.input[2:])
    edit.finish()
    return True


def _inputs(node: onnx.NodeProto) -> list[str]:
    """With those of its subgraphs, as a loop's body may read the outer graph's constants."""
    inner = (each for attribute in node.attribute for each in attribute.g.node)
    return [*node.input, *(name for each in inner for name in _inputs(each))]
