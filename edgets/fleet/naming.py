"""An asset's name is a user's text. Make it safe as a file's name, as a pattern and on a terminal."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase

from edgets_runtime.samples.sample import MAX_NAME_LENGTH, stream_of

_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z0-9]+([_-][a-z0-9]+)*")  # not a Windows device
_LONGEST_STEM = 48


def file_stem(asset: str) -> str:
    """A stem that no other asset has, even where case is not told apart. It is also the engine's name.

    Stored fleets are found by it, so it cannot change.
    """
    if len(asset) <= _LONGEST_STEM and _PLAIN.fullmatch(asset):
        return asset
    letters = unicodedata.normalize("NFKD", asset).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^A-Za-z0-9]+", "-", letters)[:_LONGEST_STEM].strip("-") or "asset"
    return f"{readable}--{hashlib.sha256(asset.encode()).hexdigest()[:10]}"  # no plain name has "--"


def pattern(asset: str) -> str:
    """The shell pattern that matches this name alone."""
    return re.sub(r"[*?\[]", r"[\g<0>]", asset)


def matches(asset: str, patterns: Iterable[str]) -> bool:
    """As `serve` routes a stream to an engine."""
    return any(fnmatchcase(asset, each) for each in patterns)


def name_fault(asset: str) -> str | None:
    """Why `serve` could not take this name for a stream's."""
    if not asset:
        return "These rows name no asset. Fill in the stream column, or delete them."
    if stream_of({"stream": asset}) is None or len(pattern(asset)) > MAX_NAME_LENGTH:
        return (
            f"A stream's name is printable text of up to {MAX_NAME_LENGTH} characters, in which each of "
            "* ? [ counts as three. Rename the asset."
        )
    return None


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
