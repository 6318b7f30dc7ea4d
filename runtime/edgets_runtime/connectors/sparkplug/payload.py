"""The Sparkplug B payload.

Its messages are declared here at run time, with only the fields that edgets uses, because generated
protobuf code is tied to one protobuf release and a Jetson brings its own.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from edgets_runtime.connectors.formats.compression import check_size, unpacked
from edgets_runtime.connectors.readings import LONGEST_NAME, Bad
from edgets_runtime.core.errors import DataError
from edgets_runtime.core.words import is_good

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
BIRTH_NUMBER = "bdSeq"

INT64, BOOLEAN, STRING = 4, 11, 12
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, INT64: 64}
_COMPRESSED = "SPBV1.0_COMPRESSED"  # the `uuid` of a payload whose `body` is the real one, packed

# Each field is a name, a number and a type. A type in brackets is repeated.
_MESSAGES = {
    "Payload": (
        ("timestamp", 1, "uint64"),
        ("metrics", 2, "[Metric]"),
        ("seq", 3, "uint64"),
        ("uuid", 4, "string"),
        ("body", 5, "bytes"),
    ),
    "Metric": (
        ("name", 1, "string"),
        ("alias", 2, "uint64"),
        ("timestamp", 3, "uint64"),
        ("datatype", 4, "uint32"),
        ("is_historical", 5, "bool"),
        ("is_null", 7, "bool"),
        ("properties", 9, "PropertySet"),
        ("int_value", 10, "uint32"),
        ("long_value", 11, "uint64"),
        ("float_value", 12, "float"),
        ("double_value", 13, "double"),
        ("boolean_value", 14, "bool"),
        ("string_value", 15, "string"),
        ("template_value", 18, "Template"),
    ),
    "PropertySet": (("keys", 1, "[string]"), ("values", 2, "[PropertyValue]")),
    "PropertyValue": (("int_value", 3, "uint32"), ("long_value", 4, "uint64"), ("string_value", 8, "string")),
    "Template": (("metrics", 2, "[Metric]"), ("is_definition", 5, "bool")),
}
_VALUE_FIELDS = ("double_value", "float_value", "int_value", "long_value", "boolean_value", "string_value")


def _declare() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for message_name, fields in _MESSAGES.items():
        message = file.message_type.add(name=message_name)
        for name, number, kind in fields:
            field = message.field.add(name=name, number=number)
            field.label = field.LABEL_REPEATED if kind.startswith("[") else field.LABEL_OPTIONAL
            if (kind := kind.strip("[]")) in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = _declare()


def decode(content: bytes) -> Any:
    """A message's payload, unpacked if Eclipse Tahu compressed it. Raise `DataError` if it cannot be read."""
    check_size(content)
    try:
        payload = Payload.FromString(content)
        if payload.uuid == _COMPRESSED:
            algorithm = next((each.string_value for each in payload.metrics if each.name == "algorithm"), "")
            if algorithm.upper() not in ("", "DEFLATE", "GZIP"):
                raise DataError(f"it is compressed with {algorithm!r:.40}, not DEFLATE or GZIP")
            payload = Payload.FromString(unpacked(payload.body))
    except (DecodeError, UnicodeDecodeError) as error:
        raise DataError(f"it is no Sparkplug B payload ({error})") from None
    if payload.uuid == _COMPRESSED:
        raise DataError("it is compressed twice")
    return payload


def name_of(metric: Any) -> str:
    """A metric's name as text. Bytes in it that are not UTF-8 are written like `\\xb0`."""
    name: str | bytes = metric.name
    return name if isinstance(name, str) else name.decode(errors="backslashreplace")


def flaw_of(metric: Any) -> Bad | None:
    """Why the metric's value must not be used, if it says so itself."""
    for key, quality in zip(metric.properties.keys, metric.properties.values, strict=False):
        code = quality.int_value or quality.long_value
        # Its own codes past a byte, such as 500 for stale, are all bad.
        if key == "Quality" and not (code < 256 and is_good(code, "classic")):
            return Bad(f"quality {code}")
    return Bad("null") if metric.is_null else None


def unit_of(metric: Any) -> object:
    """The property `engUnit`, as Ignition and Tahu name it, or None."""
    properties = zip(metric.properties.keys, metric.properties.values, strict=False)
    return next((value.string_value for key, value in properties if key == "engUnit"), None)


def value_of(metric: Any, datatype: int) -> object:
    """The metric's number or text. Its quality is not looked at."""
    value = next((getattr(metric, field) for field in _VALUE_FIELDS if metric.HasField(field)), None)
    if value is None:
        return Bad("no number or text, as with an array or a data set", doubtful=True)
    if isinstance(value, int) and (bits := _SIGNED_BITS.get(datatype)):
        # Integers travel unsigned. Senders extend the sign to 32 bits or not, so only the type's own count.
        value &= (1 << bits) - 1
        return value - (1 << bits) if value >> (bits - 1) else value
    return value


def members(name: str, metric: Any) -> Iterator[tuple[str, Any]]:
    """The metric, and if it is a template instance then all below it, named `instance/member`."""
    if len(name) > LONGEST_NAME:
        raise DataError(f"it has a name of over {LONGEST_NAME} characters, {name:.40}...")
    if not metric.template_value.is_definition:
        yield name, metric
        for member in metric.template_value.metrics:
            yield from members(f"{name}/{name_of(member)}", member)


def encode(time: int | None, sequence: int | None, metrics: Iterable[tuple[str, bool | int | str]]) -> bytes:
    """Make a payload. `time` is in milliseconds."""
    payload = Payload(timestamp=time, seq=sequence)
    for name, value in metrics:
        datatype, field = {
            bool: (BOOLEAN, "boolean_value"),
            int: (INT64, "long_value"),
            str: (STRING, "string_value"),
        }[type(value)]
        payload.metrics.add(name=name, timestamp=time, datatype=datatype, **{field: value})
    return bytes(payload.SerializeToString())
