"""From a plant's tags to streams and channels."""

import math
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import msgspec

from edgets_runtime.connectors.readings import Bad, Measured
from edgets_runtime.core.words import state_value
from edgets_runtime.site.schema import Tag, Tags, Target, targets_of

_LONGEST_TEXT = 1000


class Route(NamedTuple):
    """Where one tag's value goes, and what it is by then. `unit` is the one that its sender stated."""

    tag: str
    stream: str
    channel: str
    value: object
    unit: str | None = None


def plain_value(value: object) -> object:
    """A number, None or `Bad`. Text stays, since each engine reads words as it did in training."""
    if value is None or isinstance(value, float | Bad):
        return value
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**64 else float(value) if value.bit_length() < 1000 else None
    if isinstance(value, str):
        return value[:_LONGEST_TEXT].encode(errors="replace").decode()
    if isinstance(value, list):
        return Bad(f"an array of {len(value)}; pick an element with `index` in `tags`", doubtful=True)
    if isinstance(value, dict):
        return Bad(
            f"an object; map one of its members, such as <tag>.{next(iter(value), 'x')}", doubtful=True
        )
    return Bad(f"a {type(value).__name__}, not a number", doubtful=True)


def converted(value: object, target: Target) -> object:
    """The value after the target's `bit`, `scale` and `offset`."""
    value = plain_value(value)
    if not (isinstance(value, int | float | str) and _converts(target)):
        return value
    number = _number_in(value) if isinstance(value, str) else value
    if not math.isfinite(number):
        return None
    if target.bit is not None:
        number = int(number) >> target.bit & 1
    return number * target.scale + target.offset


def _converts(target: Target) -> bool:
    return (target.bit, target.scale, target.offset) != (None, 1, 0)


def _number_in(text: str) -> float:
    """NaN for a word that is no state. A whole number stays one, so that none of its bits is rounded away."""
    try:
        number = float(text)
    except ValueError:
        return state_value(text)
    with suppress(ValueError):
        return int(text) if math.isfinite(number) else number
    return number


class TagMap:
    """Applies a source's `tags`. A tag that is not listed keeps its own name as the channel's."""

    def __init__(self, tags: Tags) -> None:
        self._targets = {name: targets_of(entry) for name, entry in tags.items()}
        self._signatures: dict[str, int] = {}
        for name, targets in self._targets.items():
            for target in targets:
                entry = zlib.crc32(repr((name, *msgspec.structs.astuple(target))).encode())
                for channel in {name.casefold(), target.channel.casefold()}:
                    self._signatures[channel] = self._signatures.get(channel, 0) ^ entry

    def signature(self, channel: str) -> int:
        """A hash of the entries that bear on `channel`, so that no value from other entries is reused."""
        return self._signatures.get(channel.casefold(), 0)

    def routes(self, stream: str, values: dict[str, object]) -> Iterator[Route]:
        """Find each tag's stream and channel.

        A tag is looked up as `<stream>/<tag>` first, so that one asset's can differ from the rest.
        """
        unlisted = []
        for tag, sent in values.items():
            value, unit = (sent.value, sent.unit) if isinstance(sent, Measured) else (sent, None)
            if targets := self._targets and (self._targets.get(f"{stream}/{tag}") or self._targets.get(tag)):
                for target in targets:
                    picked = converted(_element(value, target), target)
                    kept = None if _converts(target) else unit  # the site has converted it already
                    yield Route(tag, target.stream or stream, target.channel, picked, kept)
            else:
                unlisted.append(Route(tag, stream, tag, plain_value(value), unit))
        yield from unlisted  # last, so that a listed tag wins a channel that both would feed


def _element(value: object, tag: Tag) -> object:
    if tag.index is None or value is None or isinstance(value, Bad):
        return value
    if isinstance(value, list) and tag.index < len(value):
        return value[tag.index]
    return Bad(f"a value with no element {tag.index}", doubtful=True)
