"""InfluxDB's line protocol: `measurement,tag=text field=1.5,other=2i 1790000000000000000`."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from edgets_runtime.core.errors import DataError


def _run(ends: str) -> str:
    """A pattern for text up to one of `ends` that has no backslash before it."""
    return rf"[^\\{ends}]*(?:\\.[^\\{ends}]*)*"


# Each pattern is tried at one place only, and can match a text in one way only. So the time is linear.
_KEY = "(?=[^ ,=])" + _run(r" ,=\n")
_MEASUREMENT = re.compile("(?=[^ ,])" + _run(r" ,\n"))
_TAG = re.compile(",({})=({})".format(_KEY, _run(r" ,\n")))
_GAP = re.compile(" +")
_FIELD = re.compile(r'({})=("{}"|[^\s,"]+)(,?)'.format(_KEY, _run('"')), re.DOTALL)
_END = re.compile(r"(?: +(-?\d{1,19}))?[ \r]*(?:\n|$)")
_BLANK = re.compile(r"\s+|#[^\n]*")
_TRUTH = dict.fromkeys(("t", "true"), True) | dict.fromkeys(("f", "false"), False)


def parse(text: str) -> Iterator[dict[str, Any]]:
    r"""Each line as a metric of Telegraf's JSON format.

    >>> next(parse(r"pump\ 7,site=a flow=1.5,starts=3i 1790000000"))
    {'name': 'pump 7', 'tags': {'site': 'a'}, 'fields': {'flow': 1.5, 'starts': 3}, 'timestamp': 1790000000}
    """
    scanner = _Scanner(text)
    while scanner.position < len(text):
        if not scanner.take(_BLANK):
            yield _metric(scanner)


class _Scanner:
    """A text, and how far it has been read."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.position = 0

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self.position):
            self.position = found.end()
        return found

    def require(self, pattern: re.Pattern[str], what: str) -> re.Match[str]:
        if found := self.take(pattern):
            return found
        rest = self._text[self.position : self.position + 60]
        raise DataError(f"it is not line protocol: {rest!r} stands where {what} should")


def _metric(scanner: _Scanner) -> dict[str, Any]:
    name, tags, fields = scanner.require(_MEASUREMENT, "a measurement")[0], {}, {}
    while tag := scanner.take(_TAG):
        if tag[2]:
            tags[_unescaped(tag[1])] = _unescaped(tag[2])
    scanner.require(_GAP, "a tag like ,key=value or a space")
    comma = ","
    while comma:
        key, value, comma = scanner.require(_FIELD, "a field like key=value").groups()
        fields[_unescaped(key)] = _field(value)
    time = scanner.require(_END, "a time or the line's end")[1]
    return {"name": _unescaped(name), "tags": tags, "fields": fields, "timestamp": time and int(time)}


def format_line(name: str, tags: Mapping[str, str], fields: Mapping[str, object], time: int) -> str:
    """One line, with `time` given in microseconds. Numbers are floats, so that no field changes its type."""
    tag_part = "".join(f",{_escaped(key)}={_escaped(value)}" for key, value in sorted(tags.items()) if value)
    field_part = ",".join(
        f"{_escaped(key)}={_field_text(value)}"
        for key, value in fields.items()
        if isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value))
    )
    return f"{_escaped(name, ', ')}{tag_part} {field_part} {time * 1000}"


def _unescaped(text: str) -> str:
    return re.sub(r"\\([ ,=])", r"\1", text) if "\\" in text else text


def _field(text: str) -> object:
    if text.startswith('"'):
        return re.sub(r'\\([\\"])', r"\1", text[1:-1])
    try:
        return (
            _TRUTH[text.lower()]
            if text.lower() in _TRUTH
            else int(text[:-1])
            if text[-1] in "iu"
            else float(text)
        )
    except ValueError:
        raise DataError(f"{text!r:.40} is not a field value of line protocol") from None


def _escaped(text: str, special: str = ",= ") -> str:
    """Escape a name. A line break, and a backslash that would undo the escape after it, become `_`."""
    return re.sub(f"[{special}]", r"\\\g<0>", re.sub(r"[\x00-\x1f]|\\(?=[,= ]|$)", "_", text))


def _field_text(value: str | float) -> str:
    if isinstance(value, str):
        return '"' + re.sub(r'[\\"]', r"\\\g<0>", value).replace("\n", " ") + '"'
    return str(value).lower() if isinstance(value, bool) else repr(float(value))
