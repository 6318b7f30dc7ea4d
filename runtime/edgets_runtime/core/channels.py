"""Match a sample's values to an engine's channels by name."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from fnmatch import fnmatchcase
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.units import split_name

Reading = tuple[NDArray[np.float64], NDArray[np.bool_]]


class ChannelIndex:
    """An exact name wins. Failing that, letter case and surrounding space do not count."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self._exact = {name: index for index, name in enumerate(names)}
        self._loose = {name.strip().casefold(): index for index, name in enumerate(names)}
        self._pick: Callable[[Any], Any] = (
            itemgetter(*names) if len(names) > 1 else lambda values: map(values.__getitem__, names)
        )
        self._all = np.ones(len(names), bool)

    def find(self, name: object) -> int | None:
        if not isinstance(name, str):
            return None
        return self._exact.get(name, self._loose.get(name.strip().casefold()))

    def find_typed(self, name: str) -> int | None:
        """Find a channel that a person named in an option or a rule, perhaps without its unit.

        >>> index = ChannelIndex(["Power [kW]", "Level (m)", "Level (%)"])
        >>> index.find_typed("power"), index.find_typed("level")
        (0, None)
        """
        if (found := self.find(name)) is not None:
            return found
        bare = name.strip().casefold()
        matches = [index for index, each in enumerate(self.names) if without_unit(each).casefold() == bare]
        return matches[0] if len(matches) == 1 else None

    def read(self, values: Mapping[str, Any]) -> Reading | None:
        """Return the values in channel order, and which of them were sent. None if none was.

        A value that is null, NaN or infinite was sent, but is no reading.
        """
        try:
            return np.fromiter(self._pick(values), np.float64, len(self.names)), self._all
        except (KeyError, TypeError, ValueError, OverflowError):
            return self._read_one_by_one(values)

    def _read_one_by_one(self, values: Mapping[str, Any]) -> Reading | None:
        row, sent = np.full(len(self.names), np.nan), np.zeros(len(self.names), bool)
        for name, value in values.items():
            if (index := self.find(name)) is None or (name not in self._exact and sent[index]):
                continue
            row[index], sent[index] = number_of(self.names[index], value), True
        return (row, sent) if sent.any() else None


def matching(pattern: str, names: Sequence[str], option: str) -> list[str]:
    """The names that a person means by a name or a shell pattern. It raises `ConfigError` if there is none.

    >>> matching("*BEARING", ["DE bearing [°C]", "NDE bearing [°C]", "flow"], "--watch")
    ['DE bearing [°C]', 'NDE bearing [°C]']
    """
    if names and (found := ChannelIndex(names).find_typed(pattern)) is not None:
        return [names[found]]
    shell = pattern.strip().casefold().replace("[", "[[]")  # brackets hold a unit, and no set of characters
    matches = [
        name
        for name in names
        if fnmatchcase(name.casefold(), shell) or fnmatchcase(without_unit(name).casefold(), shell)
    ]
    if not matches:
        raise ConfigError(
            f"{option} {pattern!r:.80} is not a channel, and matches none. {likely(pattern, names)}"
        )
    return matches


def likely(name: str, names: Sequence[str]) -> str:
    """A sentence with those of `names` that may have been meant, or else with all of them.

    >>> likely("baering*", ["flow", "Bearing [°C]"])
    "Did you mean 'Bearing [°C]'?"
    """
    typed = without_unit(name).strip("*? ").casefold()[:200]
    bare = {each: without_unit(each).casefold() for each in names}
    close = get_close_matches(typed, list(bare.values()))
    meant = [each for each, own in bare.items() if own in close or (typed and typed in own)]
    if meant:
        return f"Did you mean {' or '.join(map(repr, meant[:5]))}?"
    return f"The names are: {', '.join(names):.800}."


def without_unit(name: str) -> str:
    return split_name(name)[0]


def number_of(channel: str, value: Any) -> float:
    try:
        return np.nan if value is None else float(value)
    except (TypeError, ValueError, OverflowError):
        raise DataError(f"{channel} is {value!r:.40}, not a number; send null for a bad reading") from None
