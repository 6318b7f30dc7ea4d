"""An array that turns numpy code into ONNX nodes, through numpy's protocols for array-like types.

The code sees the shapes of one row of one stream. Each tensor in the graph has a batch axis before those,
so the graph does the same for any number of streams at once.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper

from edgets_export.step.nodes import Nodes, declared
from edgets_runtime.core.arrays import Indices

Shape = tuple[int, ...]


@dataclass
class _Tensor:
    """A tensor of the graph. Its `shape` leaves out the batch, and it holds flags or real numbers."""

    name: str
    shape: Shape
    flags: bool


class Traced(NDArrayOperatorsMixin):
    """Stands in for an array whose values are known only when the graph runs.

    It can be changed in place. `reshape` and `ravel` give views, and indexing gives copies.
    """

    def __init__(self, nodes: Nodes, name: str, shape: Sequence[int], flags: bool = False) -> None:
        self.nodes, self.shape, self._tensor = nodes, tuple(shape), _Tensor(name, tuple(shape), flags)

    def name(self, shape: Sequence[int] | None = None, flags: bool | None = None) -> str:
        """Its tensor, with this shape after the batch axis, as flags or as numbers."""
        nodes, tensor, shape = self.nodes, self._tensor, self.shape if shape is None else tuple(shape)
        name = tensor.name
        if flags is not None and flags != tensor.flags:
            name = nodes.cast(name, bool if flags else nodes.real)
        return name if shape == tensor.shape else nodes.add("Reshape", name, nodes.constant([0, *shape]))

    def beside(self, value: Any) -> "Traced":
        """`value` as a tensor of the same graph. A constant is repeated for each stream."""
        if isinstance(value, Traced):
            return value
        nodes, flags, shape = self.nodes, _is_flags(value), np.shape(value)
        batch = nodes.add("Slice", nodes.add("Shape", self._tensor.name), *map(nodes.constant, ([0], [1])))
        whole = nodes.add("Concat", batch, nodes.constant([math.prod(shape)]), axis=0)
        name = nodes.add("Expand", nodes.constant(np.ravel(value), nodes.real), whole)
        return Traced(nodes, name, [math.prod(shape)]).astype(bool if flags else float).reshape(shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self._tensor.flags else float)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("Code that is traced into a step graph cannot branch on its data.")

    def __array__(self, *_: object, **__: object) -> Any:
        raise TypeError("Code that is traced into a step graph cannot put its data into a plain array.")

    def tobytes(self) -> bytes:
        """To `some` and `every`, some flags are set and some are not. So no shortcut is ever taken."""
        return b"\0\1"

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *terms: Any, out: Any = (None,)) -> Any:
        if method != "__call__" or (ufunc not in _OPERATORS and ufunc not in _COMPOSED):
            return NotImplemented
        result = _COMPOSED[ufunc](*terms) if ufunc in _COMPOSED else _apply(ufunc, *terms)
        if isinstance(out[0], Traced):
            out[0][...] = result
            return out[0]
        return result

    def __array_function__(self, function: Any, _: object, terms: Any, options: Any) -> Any:
        return _FUNCTIONS[function](*terms, **options) if function in _FUNCTIONS else NotImplemented

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        if (choice := self._choice(key)) is None:
            return self._pick(self._places()[key])
        axis, chosen = choice
        kept = np.where(chosen, self, 0).sum(axis, keepdims=True).astype(self.dtype)
        return kept[(*key[:axis], np.zeros(key[axis].shape, int), *key[axis + 1 :])]

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Traced) and _is_flags(key):
            whole: Any = np.where(key, value, self)
        elif (choice := self._choice(key if isinstance(key, tuple) else (key,))) is not None:
            whole = np.where(choice[1], value, self)
        elif np.size(value):
            places, new = self._places(), self.beside(value).astype(self.dtype)
            places[key] = self.size + new._places()
            whole = (
                new._pick(places - self.size) if places.min() >= self.size else _joined([self, new], places)
            )
        else:
            return
        vars(self._tensor).update(vars(whole.astype(self.dtype)._tensor))

    def reshape(self, *shape: Any) -> "Traced":
        view = Traced(self.nodes, "", np.empty(self.shape, bool).reshape(*shape).shape)
        view._tensor = self._tensor
        return view

    def ravel(self) -> "Traced":
        return self.reshape(-1)

    def astype(self, dtype: Any) -> "Traced":
        flags, own = np.dtype(dtype) == bool, self._tensor.shape
        return Traced(self.nodes, self.name(own, flags), own, flags).reshape(self.shape)

    view = astype  # only ever from flags to small numbers

    def copy(self) -> "Traced":
        return self.astype(self.dtype)

    def take(self, indices: Indices, axis: int | None = None) -> Any:
        return self._pick(self._places().take(indices, axis))

    def clip(self, low: Any = -np.inf, high: Any = np.inf) -> Any:
        """NaN stays NaN, which not every back end's Clip promises."""
        return np.where(self < low, low, np.where(self > high, high, self))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Any:
        return self._reduce("ReduceSum", axis, keepdims)

    def mean(self, axis: int | None = None) -> Any:
        return self._reduce("ReduceMean", axis, False)

    def min(self, axis: int | None = None) -> Any:
        return self._reduce("ReduceMin", axis, False)

    def max(self, axis: int | None = None, keepdims: bool = False) -> Any:
        return self._reduce("ReduceMax", axis, keepdims)

    def any(self, axis: int | None = None, keepdims: bool = False) -> Any:
        return self.max(axis, keepdims).astype(bool)

    def all(self, axis: int | None = None, keepdims: bool = False) -> Any:
        return ~(~self).any(axis, keepdims)

    def argmax(self, axis: int = -1) -> "Traced":
        axis %= self.ndim
        name = self.nodes.add("ArgMax", self.name(flags=False), axis=axis + 1, keepdims=0)
        return Traced(
            self.nodes, self.nodes.cast(name, self.nodes.real), np.delete(self.shape, axis).tolist()
        )

    def _reduce(self, kind: str, axis: int | None, keepdims: bool) -> "Traced":
        shape = np.zeros(self.shape, bool).any(axis, keepdims=keepdims).shape
        axes = range(self.ndim) if axis is None else [axis % self.ndim]
        long = [each for each, size in enumerate(self.shape) if size > 1]
        if not (reduced := [1 + long.index(each) for each in axes if each in long]):
            return self.astype(float).reshape(shape)
        name = self.name(_squeezed(self.shape), flags=False)
        name = self.nodes.add(kind, name, self.nodes.constant(reduced), keepdims=0)
        return Traced(self.nodes, name, _squeezed(shape)).reshape(shape)

    def _places(self) -> Indices:
        """The number of each element. Whatever numpy does to these says where the elements go."""
        return np.arange(self.size).reshape(self.shape)

    def _pick(self, places: Indices) -> Any:
        nodes, flat, flags = self.nodes, np.ravel(places), self._tensor.flags
        if not len(flat):
            return np.zeros(places.shape, self.dtype)
        if not (np.diff(flat) == 1).all():
            name = nodes.add("Gather", self.name([self.size]), nodes.constant(flat), axis=1)
        elif len(flat) < self.size:
            bounds = map(nodes.constant, ([flat[0]], [flat[-1] + 1], [1]))
            name = nodes.add("Slice", self.name([self.size]), *bounds)
        else:
            return self.copy().reshape(places.shape)
        return Traced(nodes, name, flat.shape, flags).reshape(places.shape)

    def _choice(self, key: tuple[Any, ...]) -> tuple[int, Any] | None:
        """For a key such as `[rows, best]`: the axis that a traced number indexes, and its mark on it."""
        for axis, index in enumerate(key):
            if isinstance(index, Traced):
                if _is_flags(index) or index.size > 1:
                    raise TypeError("Code that is traced into a step graph cannot select by its data.")
                along = np.arange(self.shape[axis]).reshape(-1, *[1] * (self.ndim - axis - 1))
                return axis, index.reshape(()) == along
        return None


@contextmanager
def tracing() -> Iterator[None]:
    """Let traced arrays through the conversions for which numpy has no protocol. Others pass as before."""

    def converted(convert: Callable[..., Any], array: Any, *terms: Any, **options: Any) -> Any:
        return array if isinstance(array, Traced) else convert(array, *terms, **options)

    with ExitStack() as stack:
        for name in ("asarray", "ascontiguousarray"):
            stack.enter_context(patch.object(np, name, partial(converted, getattr(np, name))))
        yield


def repeat(body: Callable[..., Sequence[Any]], again: Any, *carried: Any, most: int) -> list[Any]:
    """A loop, which runs at `most` so often, and only while the flag `again` is set for any stream.

    `body` takes the `carried` arrays, and returns `again` and their new values. It must leave those of a
    stream that is done as they are.
    """
    nodes: Nodes = again.nodes
    first = [again.beside(each) for each in carried]

    def for_any(flag: Traced) -> str:
        return nodes.cast(nodes.add("ReduceMax", flag.name([1], flags=False), keepdims=0), bool)

    def named_anew() -> list[Traced]:
        return [Traced(nodes, nodes.new_name(), each.shape, _is_flags(each)) for each in first]

    def declare(flag: str, arrays: Sequence[Traced]) -> list[Any]:
        kinds = [bool if _is_flags(each) else nodes.real for each in arrays]
        own = [declared(each.name(), kind, each.shape) for each, kind in zip(arrays, kinds, strict=True)]
        return [declared(flag, bool, None), *own]

    before, after, last = named_anew(), named_anew(), named_anew()
    inputs = [declared(nodes.new_name(), np.int64, None), *declare(nodes.new_name(), before)]
    with nodes.inner() as inner:
        goes_on, *found = body(*before)
        for source, target in zip(found, after, strict=True):
            nodes.rename(source.name(target.shape), target.name())
        outputs = declare(for_any(goes_on), after)
    nodes.nodes.append(
        helper.make_node(
            "Loop",
            [nodes.constant(most), for_any(again), *(each.name() for each in first)],
            [each.name() for each in last],
            body=helper.make_graph(inner, nodes.new_name(), inputs, outputs),
        )
    )
    return last


def _is_flags(value: Any) -> bool:
    return bool((value if isinstance(value, Traced) else np.asarray(value)).dtype == bool)


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size > 1)


def _traced_among(terms: Sequence[Any]) -> Traced:
    return next(each for each in terms if isinstance(each, Traced))


def _elementwise(kind: str, terms: Sequence[Any], takes_flags: Sequence[bool], gives_flags: bool) -> Any:
    """One node that broadcasts as numpy does. Axes of length 1 are left out, which saves most reshapes."""
    nodes, shape = _traced_among(terms).nodes, np.broadcast_shapes(*map(np.shape, terms))
    if not math.prod(shape):
        return np.zeros(shape, bool if gives_flags else float)
    names = []
    for term, flags in zip(terms, takes_flags, strict=True):
        padded = (1,) * (len(shape) - len(np.shape(term))) + np.shape(term)
        own = [size for size, whole in zip(padded, shape, strict=True) if whole > 1]
        if isinstance(term, Traced):
            names.append(term.name(own, flags))
        else:
            names.append(nodes.constant(np.reshape(term, [1, *own]), bool if flags else nodes.real))
    return Traced(nodes, nodes.add(kind, *names), _squeezed(shape), gives_flags).reshape(shape)


def _apply(ufunc: np.ufunc, *terms: Any) -> Any:
    if ufunc is np.multiply and all(map(_is_flags, terms)):
        ufunc = np.bitwise_and
    logical = ufunc in _LOGIC
    return _elementwise(_OPERATORS[ufunc], terms, [logical] * len(terms), logical or ufunc in _TESTS)


def _where(marked: Any, first: Any, second: Any) -> Any:
    if _is_flags(first) and _is_flags(second):  # onnxruntime has no Where for flags
        return (marked & first) | (~marked & second)
    return _elementwise("Where", (marked, first, second), (True, False, False), False)


def _product(left: Any, right: Any) -> Any:
    """`left @ right`, where `right` is a matrix."""
    nodes, (inner, columns) = _traced_among((left, right)).nodes, right.shape
    rows, shape = left.size // inner, (*left.shape[:-1], columns)
    if not isinstance(right, Traced):
        own = _squeezed((rows,))
        names = left.name([*own, inner], flags=False), nodes.constant(right, nodes.real)
    else:
        own = (rows,)
        names = right.beside(left).name([rows, inner], flags=False), right.name(flags=False)
    found = Traced(nodes, nodes.add("MatMul", *names), [*own, columns]).reshape(shape)
    return found > 0 if _is_flags(left) and _is_flags(right) else found


def _joined(arrays: Sequence[Any], places: Indices) -> Any:
    """The elements at `places`, of all `arrays` laid end to end."""
    some, flags = _traced_among(arrays), all(map(_is_flags, arrays))
    names = [some.beside(each).name([each.size], flags) for each in arrays if each.size]
    size = sum(each.size for each in arrays)
    return Traced(some.nodes, some.nodes.add("Concat", *names, axis=1), [size], flags)._pick(places)


def _join(function: Any, arrays: Sequence[Any], axis: int = 0) -> Any:
    starts = np.cumsum([0, *(each.size for each in arrays)])
    places = [
        start + np.arange(each.size).reshape(each.shape) for start, each in zip(starts, arrays, strict=False)
    ]
    return _joined(arrays, function(places, axis))


def _rearrange(function: Any, array: Traced, *terms: Any, **options: Any) -> Any:
    return array._pick(function(array._places(), *terms, **options))


_LOGIC: dict[np.ufunc, str] = {np.bitwise_and: "And", np.bitwise_or: "Or", np.invert: "Not"}
_TESTS: dict[np.ufunc, str] = {
    np.equal: "Equal",
    np.greater: "Greater",
    np.greater_equal: "GreaterOrEqual",
    np.isnan: "IsNaN",
    np.less: "Less",
    np.less_equal: "LessOrEqual",
}
_OPERATORS: dict[np.ufunc, str] = {
    **_LOGIC,
    **_TESTS,
    np.absolute: "Abs",
    np.add: "Add",
    np.divide: "Div",
    np.exp: "Exp",
    np.floor: "Floor",
    np.log: "Log",
    np.maximum: "Max",
    np.minimum: "Min",
    np.multiply: "Mul",
    np.negative: "Neg",
    np.positive: "Identity",
    np.power: "Pow",
    np.sqrt: "Sqrt",
    np.subtract: "Sub",
}
_COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    # Near 0, exp(x) - 1 would lose in float32 the tiny weight of a long average.
    np.expm1: lambda x: np.where(abs(x) < 0.03, x * (1 + x / 2 * (1 + x / 3)), np.exp(x) - 1),
    np.floor_divide: lambda x, y: np.floor(x / y),
    np.fmax: lambda x, y: np.where((x > y) | np.isnan(y), x, y),
    np.fmin: lambda x, y: np.where((x < y) | np.isnan(y), x, y),
    np.isfinite: lambda x: abs(x) < np.inf,
    np.log10: lambda x: np.log(x) / math.log(10),
    np.matmul: _product,
    np.not_equal: lambda x, y: ~(x == y),
    # onnxruntime 1.18 takes the root of infinity for NaN.
    np.sqrt: lambda x: np.where(x < np.inf, _apply(np.sqrt, x), x),
    np.square: lambda x: x * x,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{each: partial(_join, each) for each in (np.concatenate, np.stack)},
    **{each: partial(_rearrange, each) for each in (np.broadcast_to, np.delete, np.diagonal)},
    np.count_nonzero: lambda x: 1,  # see `Traced.tobytes`
    np.linalg.norm: lambda x, axis: np.sqrt((x * x).sum(axis)),
    np.nan_to_num: lambda x: np.where(np.isnan(x), 0, x),
    np.shape: lambda x: x.shape,
    np.size: lambda x: x.size,
    np.where: _where,
    np.zeros_like: lambda x, dtype=None: x.beside(np.zeros(x.shape, dtype or x.dtype)),
}
