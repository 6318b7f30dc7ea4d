"""Read an engine's manifest out of its ONNX file, without the `onnx` package.

An ONNX file is one protobuf message. Only two of its top-level fields matter here, so they are read by
number, with no schema. The graph stays unparsed bytes, and is checked before any back end sees it.
"""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from edgets_runtime.core.errors import EngineError
from edgets_runtime.core.formats import decode_versioned
from edgets_runtime.engines.manifest import FORMAT_VERSION, Manifest, Reference

MANIFEST_KEY = "edgets"
CHECKSUM_KEY = "edgets.sha256"
STEP_KEY = "edgets.step"  # what a step graph has in place of a manifest

_GRAPH, _METADATA = 7, 14  # ModelProto
_KEY, _VALUE = 1, 2  # StringStringEntryProto


@dataclass(frozen=True)
class OnnxFile:
    path: Path
    content: bytes = field(repr=False)
    manifest: Manifest
    sha256: str

    @property
    def reference(self) -> Reference:
        if self.manifest.reference is None:
            raise EngineError(f"{self.path} has no reference windows to check it by. Export it again.")
        return self.manifest.reference


def checksum(graph: bytes, manifest: bytes) -> str:
    """Covers what the self-test cannot: thresholds, and weights that the references never reach."""
    digest = hashlib.sha256(graph)
    digest.update(manifest)
    return digest.hexdigest()


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError as error:
        raise EngineError(f"{path} does not exist. `edgets export` writes engine files.") from error
    except OSError as error:
        raise EngineError(f"{path} cannot be read: {error.strerror}.") from error


def read_parts(path: Path, content: bytes) -> tuple[bytes, dict[str, bytes]]:
    """The graph and the metadata of the ONNX file with this content."""
    graph, metadata = None, {}
    try:
        for number, value in _fields(content):
            if number == _GRAPH:
                graph = value
            elif number == _METADATA:
                entry = dict(_fields(value))
                metadata[entry.get(_KEY, b"").decode()] = entry.get(_VALUE, b"")
    except (DecodeError, UnicodeDecodeError):
        graph = None
    if graph is None:
        raise EngineError(f"{path} is damaged, or is not an ONNX file. Copy or export it again.")
    return graph, metadata


def read_onnx(path: Path) -> OnnxFile:
    content = read_bytes(path)
    graph, metadata = read_parts(path, content)
    if STEP_KEY in metadata:
        raise EngineError(
            f"{path} is a step graph, which runs in a gateway without edgets. "
            "For an engine, export the run with --format onnx."
        )
    if MANIFEST_KEY not in metadata:
        raise EngineError(f"{path} is an ONNX file with no edgets manifest. Make one with `edgets export`.")
    manifest = decode_versioned(metadata[MANIFEST_KEY], Manifest, FORMAT_VERSION, path, EngineError)
    if metadata.get(CHECKSUM_KEY) != checksum(graph, metadata[MANIFEST_KEY]).encode():
        raise EngineError(f"{path} is damaged or was edited: its checksum is wrong. Copy or export it again.")
    return OnnxFile(path, content, manifest, hashlib.sha256(content).hexdigest())


def _fields(message: bytes) -> list[tuple[int, bytes]]:
    """The number and the content of each field that holds bytes, text or a message."""
    fields: Any = UnknownFieldSet(Empty.FromString(message))  # to an empty schema, every field is unknown
    return [(each.field_number, each.data) for each in fields if isinstance(each.data, bytes)]
