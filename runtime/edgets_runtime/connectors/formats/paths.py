"""JMESPath expressions, and names that are built from them."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import jmespath
from jmespath import exceptions, functions, visitor

from edgets_runtime.connectors.formats.pubsub import fields_of
from edgets_runtime.connectors.readings import LONGEST_NAME
from edgets_runtime.core.errors import DataError

Look = Callable[[Any], Any]  # from an object to what is wanted of it, or None


class Scope:
    """An object of a message, within the objects that enclose it.

    Thousands of records may ask one enclosing object for their time or their stream. So it is searched once,
    and hands out nothing long. Otherwise a message's cost would grow with the square of its size.
    """

    __slots__ = ("_found", "_outer", "content")

    def __init__(self, content: Mapping[str, Any], outer: "Scope | None" = None) -> None:
        self.content = content
        self._outer = outer
        self._found: dict[Look, Any] = {}

    def find(self, look: Look) -> Any:
        """What `look` finds here, or else in the nearest enclosing object where it finds anything."""
        found = look(self.content)
        return self._outer.share(look) if found is None and self._outer else found

    def share(self, look: Look) -> Any:
        """Look a path up once, in an object that many records have in common."""
        if look not in self._found:
            try:
                found = self.find(look)
            except DataError as error:
                found = error
            long = isinstance(found, str | list | dict) and len(str(found)) > LONGEST_NAME
            self._found[look] = str(found)[:LONGEST_NAME] if long else found
        if isinstance(found := self._found[look], DataError):
            raise DataError(*found.args)
        return found


class _Functions(functions.Functions):
    """Gateways put names in keys and in dotted ids, and plain JMESPath can reach neither."""

    @functions.signature({"types": ["object", "null"]})
    def _func_entries(self, content: Mapping[str, Any] | None) -> list[dict[str, Any]]:
        return [{"key": key, "value": value} for key, value in (content or {}).items()]

    @functions.signature({"types": ["string", "null"]}, {"types": ["string"]})
    def _func_split(self, text: str | None, separator: str) -> list[str] | None:
        return None if text is None else text.split(separator or None)

    @functions.signature({"types": ["object"]})
    def _func_ua_fields(self, message: Mapping[str, Any]) -> list[dict[str, Any]] | None:
        return fields_of(message)


_INTERPRETER = visitor.TreeInterpreter(jmespath.Options(custom_functions=_Functions()))


class JsonPath:
    """A compiled expression. Calling it gives what it selects in an object, or None."""

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            self._tree = jmespath.compile(text).parsed
        except exceptions.JMESPathError as error:
            reason = str(error).splitlines()[0].rstrip(":")
            raise ValueError(f"{text!r} is not a JMESPath expression ({reason})") from None

    def __call__(self, content: Any) -> Any:
        try:
            return _INTERPRETER.visit(self._tree, content)
        except (exceptions.JMESPathError, TypeError) as error:
            raise DataError(f"`{self.text}` does not fit it: {error!s:.200}") from None


class Template:
    """Text with expressions in braces.

    >>> Template("{topic[1]}/{unit}").render(Scope({"topic": ["plant", "pump-7"]}), Scope({"unit": 2}))
    'pump-7/2'
    """

    def __init__(self, text: str) -> None:
        self.text = text
        parts = re.split(r"\{([^{}]+)\}", text)
        self._parts = [JsonPath(part) if number % 2 else part for number, part in enumerate(parts) if part]

    def render(self, topic: Scope, record: Scope) -> str | None:
        """Build the name, or give None if an expression selects nothing."""
        found = [part if isinstance(part, str) else _select(part, topic, record) for part in self._parts]
        return None if None in found or "" in found else "".join(map(_text, found))


def _select(path: JsonPath, topic: Scope, record: Scope) -> Any:
    found = topic.share(path)
    return record.find(path) if found is None else found


def _text(value: object) -> str:
    if isinstance(value, dict):
        return ",".join(f"{key}={item}" for key, item in sorted(value.items()))
    return "/".join(map(str, value)) if isinstance(value, list) else str(value)
