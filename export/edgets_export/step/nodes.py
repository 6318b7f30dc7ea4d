"""Collect the nodes of an ONNX graph, and keep those that its outputs need."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from graphlib import TopologicalSorter
from itertools import count
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper


def declared(name: str, dtype: DTypeLike, shape: Sequence[int] | None) -> onnx.ValueInfoProto:
    """A tensor with this `shape` after its batch axis, or a scalar if that is None."""
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, kind, [] if shape is None else ["batch", *shape])


class Nodes:
    """A graph in the making. The same node or constant, asked for twice, is made once.

    Attributes:
        real: The type of all its numbers, whole ones too.
    """

    def __init__(self, real: DTypeLike) -> None:
        self.real = np.dtype(real)
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._numbers = count()
        self._known: ChainMap[object, str] = ChainMap()

    def new_name(self) -> str:
        return f"t{next(self._numbers)}"

    def add(self, kind: str, *inputs: str, **attributes: Any) -> str:
        """Add a node with one output, and return that output's name."""
        key = (kind, inputs, *attributes.items())
        if key not in self._known:
            self._known[key] = self.new_name()
            self.nodes.append(helper.make_node(kind, inputs, [self._known[key]], **attributes))
        return self._known[key]

    def constant(self, value: ArrayLike, dtype: DTypeLike = np.int64) -> str:
        with np.errstate(over="ignore"):
            array = np.asarray(value, dtype)
        key, known = (array.dtype, array.shape, array.tobytes()), self._known.maps[-1]
        if key not in known:
            known[key] = self.new_name()
            self.constants.append(numpy_helper.from_array(array, known[key]))
        return known[key]

    def cast(self, name: str, dtype: DTypeLike) -> str:
        return self.add("Cast", name, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def rename(self, name: str, new: str) -> None:
        self.nodes.append(helper.make_node("Identity", [name], [new]))

    def include(self, model: onnx.ModelProto, **inputs: str) -> dict[str, str]:
        """Run another model on these tensors. Return the names that its outputs have here."""
        prefix = "engine/"
        graph = onnx.compose.add_prefix(model, prefix).graph
        for own, given in inputs.items():
            self.rename(given, prefix + own)
        self.nodes += graph.node
        self.constants += graph.initializer
        return {each.name: prefix + each.name for each in model.graph.output}

    @contextmanager
    def inner(self) -> Iterator[list[onnx.NodeProto]]:
        """Meanwhile nodes go to the list that this yields, which is the body of a loop."""
        outer, self.nodes, self._known = self.nodes, [], self._known.new_child()
        yield self.nodes
        self.nodes, self._known = outer, self._known.parents

    def needed(self, outputs: Iterable[str], fed_back: Mapping[str, str]) -> set[str]:
        """The tensors on which `outputs` depend. A key of `fed_back` gets its value in the next step."""
        sources = {output: [*_read_by(node)] for node in self.nodes for output in node.output}
        sources |= {name: [source] for name, source in fed_back.items()}
        found, waiting = set[str](), list(outputs)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += sources.get(name, ())
        return found

    def graph(
        self, inputs: Sequence[onnx.ValueInfoProto], outputs: Sequence[onnx.ValueInfoProto]
    ) -> onnx.GraphProto:
        needed = self.needed([each.name for each in outputs], {})
        makers = {name: number for number, node in enumerate(self.nodes) for name in node.output}
        earlier = {
            number: [makers[each] for each in _read_by(node) if each in makers]
            for number, node in enumerate(self.nodes)
            if not needed.isdisjoint(node.output)
        }
        nodes = [self.nodes[number] for number in TopologicalSorter(earlier).static_order()]
        constants = [each for each in self.constants if each.name in needed]
        return helper.make_graph(nodes, "step", inputs, outputs, constants)


def _read_by(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _read_by(inner)
