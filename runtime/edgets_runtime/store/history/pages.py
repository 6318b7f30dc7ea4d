"""Find the chunks in the bytes of a damaged archive, with no help from SQLite.

SQLite reaches a chunk through its schema and a tree of pages, and loses all that lies below a damaged page.
A chunk's own bytes depend on neither: they begin in a leaf page, and go on in a chain of overflow pages.
"""

import os
from collections.abc import Iterator
from typing import BinaryIO

from edgets_runtime.store.history.archive import PAGE
from edgets_runtime.store.history.bodies import MARKER, stated_size

_LINK = 4  # bytes in the number of the next page
# SQLite's bounds on how much of a row stays in its leaf page.
_MOST_IN_LEAF, _LEAST_IN_LEAF = PAGE - 35, (PAGE - 12) * 32 // 255 - 23


class Pages:
    """An archive's file, read a page at a time. A page that the disk cannot read counts as zeros."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._count = -(-os.fstat(file.fileno()).st_size // PAGE)

    def starts(self) -> Iterator[int]:
        """Each offset at which a chunk's body seems to begin. Copies of moved or deleted ones may remain."""
        for number in range(self._count):
            page, at = self._page(number), -1
            while (at := page.find(MARKER, at + 1)) >= 0:
                yield number * PAGE + at

    def body(self, start: int) -> bytes:
        """The body that begins there. Only its checksums can tell whether these are its bytes."""
        number, at = divmod(start, PAGE)
        page = self._page(number)[at:]
        size = stated_size(page)
        if size > self._count * PAGE:
            return b""
        kept = _bytes_in_leaf(size)
        parts, link = [page[:kept]], page[kept : kept + _LINK]
        for _ in range(kept, size, PAGE - _LINK):
            following = int.from_bytes(link, "big") - 1
            number = following if 0 < following < self._count else number + 1  # most chains run straight on
            page = self._page(number)
            link = page[:_LINK]
            parts.append(page[_LINK:])
        return b"".join(parts)[:size]

    def _page(self, number: int) -> bytes:
        try:
            self._file.seek(number * PAGE)
            return self._file.read(PAGE).ljust(PAGE, b"\0")
        except OSError:
            return bytes(PAGE)


def _bytes_in_leaf(size: int) -> int:
    """How much of a body of this size stays in the leaf, by the rule of SQLite's file format."""
    # Before the body, a row has its header's length, a null for the id, and the body's type, 7 bits a byte.
    before = 2 + -(-(2 * size + 12).bit_length() // 7)
    if before + size <= _MOST_IN_LEAF:
        return size
    filling = _LEAST_IN_LEAF + (before + size - _LEAST_IN_LEAF) % (PAGE - _LINK)
    return (filling if filling <= _MOST_IN_LEAF else _LEAST_IN_LEAF) - before
