"""State that must survive a restart."""

from typing import Any, ClassVar

import msgspec
import numpy as np

_ARRAY = 1  # the MessagePack extension type


class Saved:
    """`saved` names the attributes that make up the state; the rest is rebuilt by the constructor.

    A value is a number, text, None, a datetime, a numpy array, a list or dict of those, or another `Saved`.
    Tuples and structs come back as lists and dicts, so a class that holds them extends `restore`.

    The names, less a leading underscore, are part of the state directory's format. One may be added, since
    an absent one keeps the constructor's value. Renaming one needs a migration.
    """

    __slots__ = ()
    saved: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in self.saved}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.saved:
            if (key := name.lstrip("_")) not in state:
                continue
            current = getattr(self, name)
            if isinstance(current, Saved):
                current.restore(state[key] or {})
            else:
                setattr(self, name, state[key])


def _encode(value: object) -> object:
    if isinstance(value, Saved):
        return value.state()
    if isinstance(value, np.ndarray):
        content = np.ascontiguousarray(value).data
        return msgspec.msgpack.Ext(_ARRAY, msgspec.msgpack.encode([value.dtype.str, value.shape, content]))
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"{type(value).__name__} cannot be saved")


def _decode(code: int, data: memoryview) -> object:
    dtype, shape, content = msgspec.msgpack.decode(data)
    return np.frombuffer(content, dtype).reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode)
pack, pack_into = _ENCODER.encode, _ENCODER.encode_into
unpack = msgspec.msgpack.Decoder(ext_hook=_decode).decode
