"""From a message's bytes to readings."""

from collections.abc import Callable, Iterable
from typing import Any

from edgets_runtime.connectors.formats import line_protocol
from edgets_runtime.connectors.formats.compression import expanded
from edgets_runtime.connectors.formats.mapping import Decoded, JsonMapping
from edgets_runtime.core.clock import wall_time
from edgets_runtime.core.errors import DataError
from edgets_runtime.samples.limits import decode_json
from edgets_runtime.site.schema import MqttSource


class Decoder:
    def __init__(self, config: MqttSource, is_channel: Callable[[str], bool]) -> None:
        self._format = config.format
        self._mapping = JsonMapping(config, is_channel)

    def decode(self, topic: str, payload: bytes) -> Decoded:
        try:
            return self._mapping.readings(topic, self._documents(expanded(payload)), wall_time())
        except DataError as error:
            return Decoded([], 0, [str(error)])

    def _documents(self, content: bytes) -> Iterable[Any]:
        """The documents in a payload.

        Lines are parsed only as they are asked for, so too many of them are refused early.
        """
        if self._format == "influx":
            return line_protocol.parse(content.decode("utf-8-sig", errors="replace"))
        if self._format == "tag":
            text = content[:1000].decode("utf-8-sig", errors="replace").strip()
            if not text.startswith(("{", "[")):
                return [{"value": text.strip('"')}]
            document = decode_json(content)
            records = isinstance(document, dict) or all(isinstance(each, dict) for each in document)
            return [document if records else {"value": document}]
        try:
            return [decode_json(content)]
        except DataError:
            lines = list(filter(bytes.strip, content.splitlines()))
            if len(lines) < 2 or not lines[0].rstrip().endswith(b"}"):
                raise
            return map(decode_json, lines)  # an object on each line
