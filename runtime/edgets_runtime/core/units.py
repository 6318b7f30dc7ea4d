"""Units of measurement: which spellings mean the same, and how to convert between the common ones."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_IN_BRACKETS = re.compile(r"(?<!\s)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))\s*$")
_PSI, _INCH, _FOOT, _GALLON, _POUND = 6894.757293168, 0.0254, 0.3048, 3.785411784e-3, 0.45359237


class Unit(NamedTuple):
    """A reading times `size`, plus `zero`, is in SI. `datum` is "g" or "a" for gauge or absolute pressure."""

    quantity: str
    size: float
    zero: float = 0.0
    datum: str = ""


class Conversion(NamedTuple):
    """A reading times `factor`, plus `shift`, is in the other unit."""

    factor: float = 1.0
    shift: float = 0.0


SAME = Conversion()

# By quantity: the spellings of each unit, with its size in SI.
_SIZES: dict[str, dict[str, float]] = {
    "pressure": {
        "Pa": 1,
        "hPa": 100,
        "kPa": 1e3,
        "MPa": 1e6,
        "mbar": 100,
        "bar": 1e5,
        "psi": _PSI,
        "atm": 101_325,
        "mmHg": 133.322387415,
        "inHg": 3386.389,
        "mmH2O": 9.80665,
        "mH2O": 9806.65,
        "inH2O": 249.08891,
        "kgf/cm2 kg/cm2": 98_066.5,
    },
    "length": {
        "um micron": 1e-6,
        "mm": 1e-3,
        "cm": 0.01,
        "m meter meters metre metres": 1,
        "km": 1e3,
        "in inch inches": _INCH,
        "ft feet": _FOOT,
        "mil mils": _INCH / 1000,
    },
    "volume": {"m3": 1, "L l litre litres liter liters": 1e-3, "ML Ml": 1e3, "mL ml": 1e-6, "gal": _GALLON},
    "mass": {"g": 1e-3, "kg": 1, "t tonne tonnes": 1e3, "lb lbs": _POUND},
    "volume flow": {
        "gpm": _GALLON / 60,
        "lpm": 1e-3 / 60,
        "lps": 1e-3,
        "cfm": _FOOT**3 / 60,
        "cfs": _FOOT**3,
    },
    "mass flow": {"tph": 1e3 / 3600},
    "speed": {"mph": 0.44704, "kph kmh": 1 / 3.6},
    "power": {"mW": 1e-3, "W watt watts": 1, "kW": 1e3, "MW": 1e6, "hp": 745.69987158227},
    "energy": {"Wh": 3600, "kWh": 3.6e6, "MWh": 3.6e9, "J": 1, "kJ": 1e3, "MJ": 1e6, "GJ": 1e9},
    "current": {"mA": 1e-3, "A amp amps": 1, "kA": 1e3},
    "voltage": {"mV": 1e-3, "V volt volts": 1, "kV": 1e3},
    "rotation": {"rpm 1/min r/min rev/min U/min": 1},
    "share": {"% pct percent %RH": 1},
    "angle": {"° deg degree degrees": 1, "rad": 180 / math.pi},
}
_TEMPERATURES = {
    "°C C degC oC degreesC celsius": Unit("temperature", 1, 273.15),
    "°F F degF oF degreesF fahrenheit": Unit("temperature", 5 / 9, 459.67 * 5 / 9),
    "K °K degK kelvin": Unit("temperature", 1),
}
_PER = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86_400, "day": 86_400}
_RATES = {"volume": "volume flow", "mass": "mass flow", "length": "speed"}


def _known_units() -> dict[str, Unit]:
    groups = {names: Unit(quantity, size) for quantity, own in _SIZES.items() for names, size in own.items()}
    units = {name: unit for names, unit in (groups | _TEMPERATURES).items() for name in names.split()}
    for name, unit in list(units.items()):
        if unit.quantity in _RATES:
            units |= {f"{name}/{per}": Unit(_RATES[unit.quantity], unit.size / n) for per, n in _PER.items()}
        elif name in ("bar", "mbar", "psi", "kPa", "MPa"):
            units |= {
                form.format(name, d): unit._replace(datum=d) for d in "ga" for form in ("{}{}", "{}({})")
            }
    return units


_UNITS = _known_units()
# Letter case tells mW from MW, so those two are known only as they are spelt.
_CASELESS = {
    name.casefold(): unit
    for name, unit in _UNITS.items()
    if not name.casefold().startswith(("mw", "ml")) or name == "MWh"
}


def _spelling(unit: str) -> str:
    plain = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("μ", "u")
    return re.sub(r"[\s^._\[\]]", "", plain)


@lru_cache(1024)
def find_unit(unit: str) -> Unit | None:
    """Look a unit up by its spelling. None if it cannot be converted."""
    return _UNITS.get(_spelling(unit)) or _CASELESS.get(_spelling(unit).casefold())


@lru_cache(1024)
def conversion(stated: str | None, wanted: str | None) -> Conversion | None:
    """How to turn readings in one unit into another, or None if that is not known. No unit fits any.

    >>> conversion("kPa", "bar"), conversion("deg C", "°C") == SAME, conversion("barg", "psia")
    (Conversion(factor=0.01, shift=0.0), True, None)
    """
    if {stated, wanted} & {None, "", "-"}:
        return SAME
    old, new = find_unit(stated), find_unit(wanted)
    if old is None or new is None:
        return SAME if _spelling(stated or "").casefold() == _spelling(wanted or "").casefold() else None
    if old.quantity != new.quantity or {old.datum, new.datum} == {"g", "a"}:
        return None
    return Conversion(old.size / new.size, (old.zero - new.zero) / new.size)


def split_name(name: str) -> tuple[str, str]:
    """A name without the brackets at its end, and what they hold.

    >>> split_name("Level [m]"), split_name("Level")
    (('Level', 'm'), ('Level', ''))
    """
    found = _IN_BRACKETS.search(name)
    return (name[: found.start()], (found[1] or found[2] or "").strip()) if found else (name, "")


def with_unit(value: object, unit: object) -> object:
    """A number as the text that states its unit, which is how a sample carries one. Other values stay.

    >>> with_unit(512.5, "kPa"), with_unit(None, "kPa")
    ('512.5 [kPa]', None)
    """
    if not (isinstance(unit, str) and 0 < len(unit) < 60) or isinstance(value, bool):
        return value
    if isinstance(value, str) and len(value) < 100:
        return f"{value} [{unit}]" if re.fullmatch(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", value) else value
    return f"{value} [{unit}]" if isinstance(value, int | float) and abs(value) < 1e300 else value
