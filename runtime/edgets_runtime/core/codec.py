"""The codec: how state that must survive a restart becomes MessagePack, and comes back."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import msgspec
import numpy as np

from edgets_runtime.core.arrays import Array, Indices

STATE_VERSION = 4  # of the state directory, and of each runner's state in it
_ARRAY = 1  # the MessagePack extension type


class Stored:
    """An object whose state is kept in the state directory. The constructor rebuilds whatever is not.

    `stored` maps each stored key to the attribute that holds it. The keys are part of the directory's
    format, and the attributes are not, so an attribute can be renamed freely. A new key needs a
    `Migration`, because a state that lacks a key is refused.

    A value is a number, text, None, a datetime, a numpy array, a list or dict of those, or another `Stored`.
    Tuples and structs come back as lists and dicts, so a class that holds them extends `restore`.

    >>> class Counter(Stored):
    ...     stored = {"count": "_seen"}
    ...     _seen = 3
    >>> Counter().state()
    {'count': 3}
    >>> Counter().restore({"seen": 3})
    Traceback (most recent call last):
    edgets_runtime.core.codec.StateError: the stored state of a Counter lacks 'count'
    """

    __slots__ = ()
    stored: ClassVar[Mapping[str, str]] = {}

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, attribute) for key, attribute in self.stored.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for key, attribute in self.stored.items():
            current, value = getattr(self, attribute), required(state, key, self)
            if isinstance(current, Stored):
                current.restore(value)
            else:
                setattr(self, attribute, value)


class StreamArrays:
    """The state of many streams, as arrays whose first axis is the stream's slot.

    A subclass makes each array with one entry, which holds the state of a new stream. That entry stays last
    as the array grows. `stored` is as in `Stored`, and may name other `StreamArrays`.

    Attributes:
        unstored: The attributes that `restore` rebuilds, or that only save work.

    >>> class Seen(StreamArrays):
    ...     stored = {"count": "count"}
    ...     def __init__(self):
    ...         self.count = np.array([-1])
    >>> seen = Seen()
    >>> seen.reserve(2)
    >>> seen.restore(np.array([1]), {"count": [7]})
    >>> seen.count
    array([-1,  7, -1])
    """

    stored: ClassVar[Mapping[str, str]] = {}
    unstored: ClassVar[Sequence[str]] = ()

    def reserve(self, slots: int) -> None:
        """Make room for this many streams."""
        for attribute, part in self._parts():
            if isinstance(part, StreamArrays):
                part.reserve(slots)
            else:
                setattr(self, attribute, np.concatenate([part, part[-1:].repeat(slots + 1 - len(part), 0)]))

    def clear(self, slot: int) -> None:
        """Make a slot ready for a new stream."""
        for _, part in self._parts():
            if isinstance(part, StreamArrays):
                part.clear(slot)
            else:
                part[slot] = part[-1]

    def adopt(self, slot: int, kinds: Collection[str]) -> None:
        """Go on as if just these kinds of event were open. A class that raises one extends this."""
        for _, part in self._parts():
            if isinstance(part, StreamArrays):
                part.adopt(slot, kinds)

    def state(self, slots: Indices) -> dict[str, Any]:
        parts = {key: getattr(self, attribute) for key, attribute in self.stored.items()}
        return {
            key: part.state(slots) if isinstance(part, StreamArrays) else part[slots]
            for key, part in parts.items()
        }

    def restore(self, slots: Indices, state: dict[str, Any]) -> None:
        for key, attribute in self.stored.items():
            part, value = getattr(self, attribute), required(state, key, self)
            if isinstance(part, StreamArrays):
                part.restore(slots, value)
            else:
                part[slots] = value

    def _parts(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in (*self.stored.values(), *self.unstored)]


class Migration(NamedTuple):
    """One step that brings a part of a runner's stored state to `version`, given its name and its content."""

    version: int
    step: Callable[[str, dict[str, Any]], dict[str, Any]]


def migrated(parts: Mapping[str, Any], version: int, migrations: Iterable[Migration]) -> Mapping[str, Any]:
    """Bring parts that were stored as `version` up to date. Steps of one version run in the order given.

    >>> steps = [Migration(4, lambda _, old: old | {"b": old["a"]}), Migration(3, lambda _, old: {"a": 1})]
    >>> migrated({"pump": {}}, 2, steps), migrated({"pump": {"a": 7}}, 3, steps)
    ({'pump': {'a': 1, 'b': 1}}, {'pump': {'a': 7, 'b': 7}})
    """
    for migration in sorted(migrations, key=lambda each: each.version):
        if migration.version > version:
            parts = {name: migration.step(name, state) for name, state in parts.items()}
    return parts


def required(state: Mapping[str, Any], key: str, owner: object) -> Any:
    if key not in state:
        raise StateError(f"the stored state of a {type(owner).__name__} lacks {key!r}")
    return state[key]


class StateError(ValueError):
    """Stored state does not have the form that its format version promises."""


def _encode(value: object) -> object:
    if isinstance(value, Stored):
        return value.state()
    if isinstance(value, np.ndarray):
        fields = [value.dtype.str, value.shape, _content_of(value)]
        return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode(fields))
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{type(value).__name__} cannot be saved")


def _content_of(array: Array) -> bytes:
    """The array's bytes, or just one item's if all are the same, as in half of a quiet stream's state.

    >>> len(pack(np.zeros((100, 38)))), unpack(pack(np.full((2, 2), np.nan))).tolist()
    (21, [[nan, nan], [nan, nan]])
    """
    content = array.tobytes()
    first = content[: array.itemsize]
    return first if content.endswith(first) and content == first * array.size else content


def _decode(code: int, data: memoryview) -> object:
    dtype, shape, content = msgspec.msgpack.decode(data)
    items = np.frombuffer(content, dtype)
    return np.full(shape, items[0], dtype) if len(items) == 1 else items.reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode)
pack, pack_into = _ENCODER.encode, _ENCODER.encode_into
unpack = msgspec.msgpack.Decoder(ext_hook=_decode).decode
