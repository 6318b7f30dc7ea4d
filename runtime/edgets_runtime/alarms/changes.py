"""Changes to events, put off until a whole batch has been through every stage."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any


class Changes:
    """Collects a batch's changes to events, to apply them in the order of the samples.

    A stage sees all rows before the next stage sees any. Events must still be announced in the order of the
    samples that caused them, however those were batched. So stages note their changes here.

    >>> changes = Changes()
    >>> changes.add(7, print, "later"), changes.add(2, print, "earlier"), changes.apply()
    earlier
    later
    (None, None, None)
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[float, Callable[[], object]]] = []

    def add(self, order: float, change: Callable[..., object], /, *arguments: Any, **fields: Any) -> None:
        """Put a change off.

        `order` is that of the row behind the change. Changes of one row stay in the order of adding.
        """
        self._waiting.append((order, partial(change, *arguments, **fields)))

    def apply(self) -> None:
        waiting, self._waiting = self._waiting, []
        for _, change in sorted(waiting, key=itemgetter(0)):
            change()
