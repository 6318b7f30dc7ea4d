"""Arithmetic on channels, as `--compute` takes it. It is parsed, and never run as code."""

import re
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, NoReturn

import numpy as np

from edgets_runtime.core.arrays import Floats
from edgets_runtime.core.channels import ChannelIndex, likely
from edgets_runtime.core.errors import ConfigError

_LONGEST, _DEEPEST = 2000, 32  # characters, and brackets or signs within each other
_LARGEST = 1e30
_TOKEN = re.compile(
    r"""(?P<number>(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])"""
    r"""|(?P<name>\w[\w.]*)|(?P<quoted>"[^"]+"|'[^']+'|`[^`]+`)|(?P<sign>\*\*|\S)"""
)
_TYPESET = {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00f7": "/"}  # as a word processor writes them
_SIGNS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "**": np.power}
_OF_ONE = {"abs": np.abs, "sqrt": np.sqrt, "log": np.log, "log10": np.log10, "exp": np.exp}
_OF_MANY: dict[str, Callable[..., Floats]] = {
    "min": lambda *terms: reduce(np.minimum, terms),
    "max": lambda *terms: reduce(np.maximum, terms),
    "sum": lambda *terms: reduce(np.add, terms),
    "mean": lambda *terms: reduce(np.add, terms) / len(terms),
}


class _Call(NamedTuple):
    function: Callable[..., Floats]
    terms: int


def split_definition(text: str) -> tuple[str, str]:
    """The name and the formula.

    >>> split_definition('"bearing spread" = rear - front')
    ('bearing spread', 'rear - front')
    """
    name, _, formula = text.partition("=")
    name = name.strip().strip("\"'`").strip()
    if not (name and name.isprintable() and formula.strip()):
        raise ConfigError(
            f'--compute takes a name and a formula, as in "spread = rear - front", not {text!r:.80}.'
        )
    return name, formula.strip()


def names_in(formula: str) -> list[str]:
    """The names of the channels and functions that a formula mentions."""
    return [
        each["name"] or each["quoted"][1:-1]
        for each in _TOKEN.finditer(formula)
        if each["name"] or each["quoted"]
    ]


class Formula:
    """A formula over the columns that `names` lists. `sources` are the numbers of those that it reads.

    >>> formula = Formula("max(rear, 'front left') / (rear - 1)", ["rear", "front left"])
    >>> formula(np.array([[3.0, 5], [1, 5], [3, np.nan]])).tolist()
    [2.5, nan, nan]
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, self._names = text, names
        if len(text) > _LONGEST:
            self._refuse(f"is over {_LONGEST} characters long")
        self._tokens = [
            (str(each.lastgroup), _TYPESET.get(each[0], each[0])) for each in _TOKEN.finditer(text)
        ][::-1]
        self._program: list[_Call | np.float64 | int] = []  # in postfix order. An int is a column
        self._sum(0)
        if self._tokens:
            self._unexpected()
        self.sources = sorted({step for step in self._program if isinstance(step, int)})
        if not self.sources:
            self._refuse("reads no channel")

    def __call__(self, values: Floats) -> Floats:
        """Work it out: [rows] from [rows, names]. NaN where a source is, and for a result such as 1 / 0."""
        stack: list[Floats | np.float64] = []
        good = ~np.isnan(values[:, self.sources]).any(axis=1)
        with np.errstate(all="ignore"):
            for step in self._program:
                if isinstance(step, _Call):
                    stack[-step.terms :] = [step.function(*stack[-step.terms :])]
                    good &= np.abs(stack[-1]) < _LARGEST  # now, since min() or a division could hide it
                else:
                    stack.append(values[:, step] if isinstance(step, int) else step)
        return np.where(good, stack[0], np.nan)

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while sign := self._take("+", "-"):
            self._product(depth)
            self._program.append(_Call(_SIGNS[sign], 2))

    def _product(self, depth: int) -> None:
        self._power(depth)
        while sign := self._take("*", "/"):
            self._power(depth)
            self._program.append(_Call(_SIGNS[sign], 2))

    def _power(self, depth: int) -> None:
        if depth > _DEEPEST:
            self._refuse(f"is nested more than {_DEEPEST} deep")
        if sign := self._take("+", "-"):
            self._power(depth + 1)
            self._program.append(_Call(np.negative if sign == "-" else np.positive, 1))
            return
        self._term(depth)
        if self._take("^", "**"):
            self._power(depth + 1)
            self._program.append(_Call(np.power, 2))

    def _term(self, depth: int) -> None:
        if self._take("("):
            self._sum(depth + 1)
            self._close()
            return
        if not self._tokens or self._tokens[-1][0] == "sign":
            self._unexpected()
        kind, text = self._tokens.pop()
        if kind == "number":
            self._program.append(np.float64(text))
        elif kind == "name" and self._take("("):
            self._function(text.lower(), depth)
        else:
            name = text[1:-1] if kind == "quoted" else text
            if (column := ChannelIndex(self._names).find_typed(name)) is None:
                raise ConfigError(
                    f"--compute {self._text!r:.80} reads {name!r}, which is not a channel. "
                    f"{likely(name, self._names)} Put quotes round a name that has spaces or signs."
                )
            self._program.append(column)

    def _function(self, name: str, depth: int) -> None:
        if name not in _OF_ONE and name not in _OF_MANY:
            self._refuse(f"calls {name!r:.40}, but the functions are {', '.join([*_OF_ONE, *_OF_MANY])}")
        terms = 0
        while not terms or self._take(","):
            self._sum(depth + 1)
            terms += 1
        self._close()
        if (terms == 1) != (name in _OF_ONE):
            self._refuse(f"must give {name} {'one term' if name in _OF_ONE else 'two terms or more'}")
        self._program.append(_Call(_OF_ONE.get(name) or _OF_MANY[name], terms))

    def _take(self, *signs: str) -> str | None:
        """The next token, if it is one of these."""
        return self._tokens.pop()[1] if self._tokens and self._tokens[-1][1] in signs else None

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected()

    def _unexpected(self) -> NoReturn:
        if not self._tokens:
            self._refuse("ends too soon")
        self._refuse(
            f"has {self._tokens[-1][1]!r:.40} where it cannot stand. Quote a name with spaces or signs"
        )

    def _refuse(self, problem: str) -> NoReturn:
        raise ConfigError(f"--compute {self._text!r:.80} {problem}.")
