"""What a sample holds for a slope."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from edgets_runtime.core.channels import ChannelIndex, number_of
from edgets_runtime.core.errors import ConfigError, DataError, EngineError
from edgets_runtime.engines.engine import LARGEST, Engine
from edgets_runtime.tables.names import key, listed
from edgets_runtime.tasks.risk.columns import DISPLACEMENT, Columns, Wanted, check_position, find_columns
from edgets_runtime.tasks.risk.rules import RiskRules, parse_names


class Details(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The risk task's part of a manifest.

    Attributes:
        target: The channel of displacement, or the first of `position`.
        position: The channels of easting, northing and height, if the network was trained on those.
        sigma_normal, sigma_failure: The sigmas at which the probability is 0 and 1.
    """

    target: str
    position: tuple[str, ...] = ()
    sigma_normal: float
    sigma_failure: float


class Inputs(NamedTuple):
    """A sample's readings, and which is which.

    `values` has the channels that are read, with NaN for a bad reading.
    """

    values: dict[str, float]
    columns: Columns


def wanted_by(engine: Engine, rules: RiskRules) -> Wanted:
    position = parse_names(rules.position)
    check_position(position)
    wanted = Wanted(rules.target, position, rules.rain_channel, rules.pore_pressure_channel)
    if engine.builtin:
        return wanted
    try:
        details = msgspec.convert(engine.manifest.details, Details)
        engine.manifest.names.index(details.target)
    except ValueError:
        raise EngineError(f"{engine.name} does not name its displacement. Export it again.") from None
    trained = details.position or (details.target,)
    asked = position if details.position and not rules.target else (rules.target or details.target,)
    if asked and list(map(key, asked)) != list(map(key, trained)):
        raise ConfigError(
            f"{engine.name} was trained on {listed(trained)}, so it cannot watch {listed(asked)}."
        )
    if details.position:
        return wanted._replace(position=details.position)
    return wanted._replace(target=details.target)


class DisplacementIndex(ChannelIndex):
    """The one channel of `builtin:slope`, under whatever name it comes, so that the history keeps it."""

    def __init__(self, wanted: Wanted) -> None:
        super().__init__([DISPLACEMENT])
        self._wanted = wanted

    def find(self, name: object) -> int | None:
        columns = find_columns([str(name)], self._wanted)
        return 0 if columns.displacement and not (columns.guessed or columns.axes) else None


class InputReader:
    """Finds a slope's channels in a sample's values, by their names."""

    def __init__(self, wanted: Wanted, weather: ChannelIndex | None, rain: bool, pore_pressure: bool) -> None:
        """`weather` are the network's channels. Rain and pore pressure are otherwise read only for limits."""
        self.wanted, self._weather, self._rain, self._pore_pressure = wanted, weather, rain, pore_pressure
        self._find = lru_cache(256)(self._find_columns)
        self.measured = lru_cache(256)(self._measured)

    def reads(self, name: str) -> bool:
        # Only the other names can show that one is not alone, so an engine that may guess sees them all.
        return not (self.wanted.target or self.wanted.position) or bool(self._find((name,))[1])

    def read(self, values: Mapping[str, Any]) -> Inputs | None:
        columns, names = self._find(tuple(values))
        if columns.guessed or len(columns.displacement) != 1:  # words and flags are no candidates
            plain = {name: each for name, each in values.items() if not isinstance(each, str | bool)}
            found = self._find(tuple(plain))
            if found[0].displacement or columns.guessed:
                columns, names = found
        if not names:
            return None
        numbers = {}
        for name in names:
            number = values[name] if type(values[name]) is float else number_of(name, values[name])
            numbers[name] = number if abs(number) <= LARGEST else math.nan
        if len(columns.rain) > 1 or len(columns.pore_pressure) > 1:
            measure = "rain" if len(columns.rain) > 1 else "pore_pressure"
            rivals = listed(getattr(columns, measure))
            raise DataError(f"{rivals} could each be the {measure}; set the rule {measure}_channel")
        return Inputs(numbers, columns)

    def _measured(
        self, columns: Columns, known: tuple[str, ...], pieced: bool
    ) -> tuple[tuple[str, ...], bool]:
        """The channels of a point's displacement or position, and whether no axis is absent.

        Args:
            known: Those that the point has been read by so far.
            pieced: The columns come from several samples, so a height may be yet to come.
        """
        placed = bool(columns.axes) and self.wanted.target is None
        if len(known) > 1 or (placed and not known and len(columns.displacement) != 1):
            count = len(known or self.wanted.position) or (3 if pieced or columns.position[2] else 2)
            axes = columns.position[:count] if placed else ()
            return tuple(filter(None, axes)), None not in axes
        if len(columns.displacement) > 1:
            raise DataError(
                f"{listed(columns.displacement)} could each be the displacement; set the rule target"
            )
        other = columns.guessed and known not in ((), columns.displacement)
        return () if other else columns.displacement, True

    def _find_columns(self, names: tuple[str, ...]) -> tuple[Columns, tuple[str, ...]]:
        columns = find_columns(names, self.wanted)
        columns = columns._replace(
            rain=columns.rain if self._rain else (),
            pore_pressure=columns.pore_pressure if self._pore_pressure else (),
        )
        used = {*columns.displacement, *columns.axes, *columns.rain, *columns.pore_pressure}
        weather = self._weather
        return columns, tuple(
            name for name in names if name in used or (weather and weather.find(name) is not None)
        )
