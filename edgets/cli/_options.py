"""Options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from edgets.models import AUTO, NAMES
from edgets_runtime.core.roles import OPTIONS, parse_roles
from edgets_runtime.engines.engine import DEVICES

Command = Callable[..., None]
PATH = click.Path(path_type=Path)


class _ReadingOption(click.Option):
    """An option of the table reader, which the help lists under a heading."""

    def __init__(self, *declarations: Any, heading: str, **settings: Any) -> None:
        super().__init__(*declarations, **settings)
        self.heading = heading


class DataCommand(click.Command):
    """A command that reads data. Its own options come first in the help."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                heading = option.heading if isinstance(option, _ReadingOption) else "Options"
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _under(heading: str) -> Callable[..., Any]:
    return functools.partial(click.option, cls=_ReadingOption, heading=heading)


_role, _file, _time, _tag, _value = map(
    _under,
    (
        "Roles of the columns",
        "Layout of the file (found by itself; `edgets inspect` shows it)",
        "Times",
        "Exports with a row for each reading",
        "Numbers",
    ),
)
_ROLES = (
    _role("--stream-column", metavar="NAME", help="Names each row's asset, point, run or batch."),
    _role("--label-column", metavar="NAME", help="Marks faults. It is never a channel."),
    _role("--target", metavar="NAME", help="The channel to predict or to watch."),
    _role("--position", metavar="E,N,H", multiple=True, help="The channels of a prism's coordinates."),
    _role("--static", metavar="NAME", multiple=True, help="A number that describes a whole batch."),
    _role("--categorical", metavar="NAME", multiple=True, help="A column of names, such as a recipe."),
    _role("--ignore", metavar="NAME", multiple=True, help="A column to leave out. Repeat for more."),
    _file("--separator", metavar="SIGN", help="One character, or tab or space."),
    _file("--header-row", type=int, metavar="N", help="The row of names, from 1. 0 for none."),
    _file("--skip-rows", type=int, metavar="N", help="Rows at the top that hold no readings."),
    _file("--comment", metavar="TEXT", help="What comment lines start with."),
    _file("--columns", metavar="A,B,...", multiple=True, help="A name for each column."),
    _file("--dates-across", is_flag=True, help="A column for each date, as in InSAR tables."),
    _file("--encoding", metavar="NAME", help="Of a text file that does not mark its own."),
    _file("--sheet", metavar="NAME", help="Of a workbook."),
    _time("--time-column", metavar="NAME", multiple=True, help="Repeat it if the time takes several."),
    _time("--time-format", metavar="FORMAT", help="As '%d.%m.%Y %H:%M', mjd or decimal-year."),
    _time("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="Settles 01/02/2024."),
    _time("--timezone", metavar="ZONE", help="Of times that name none, as in Australia/Perth. [UTC]"),
    _tag("--tag-column", metavar="NAME", help="Names each row's channel."),
    _tag("--value-column", metavar="NAME", multiple=True, help="Holds each row's reading."),
    _tag("--quality-column", metavar="NAME", help="Says whether a row is good."),
    _tag("--good-quality", metavar="TEXT", multiple=True, help="A quality that means good."),
    _value("--decimal", type=click.Choice(["point", "comma"]), help="Settles 1,234."),
    _value("--missing", metavar="TEXT", multiple=True, help="One more marker of a bad value."),
    _value("--valid-range", metavar="[NAME=]LOW:HIGH", multiple=True, help="Others are missing."),
    _value("--unit", metavar="NAME=UNIT", multiple=True, help="In the place of any that the file states."),
)


def roles_options(command: Command) -> Command:
    """Add the reading options, and pass them on as one `roles`. Give the command `cls=DataCommand`."""

    @functools.wraps(command)
    def with_roles(**options: Any) -> None:
        command(roles=parse_roles({name: options.pop(name) for name in OPTIONS}), **options)

    return functools.reduce(lambda inner, option: option(inner), reversed(_ROLES), with_roles)


def data_option(command: Command) -> Command:
    """Give a command `--data a.csv b.csv`, so that a shell's wildcard works.

    Click has no option with many values, so the later files arrive as arguments.
    """

    @functools.wraps(command)
    def with_data(data: tuple[Path, ...], more_data: tuple[Path, ...], **options: Any) -> None:
        command(data=[*data, *more_data], **options)

    option = click.option(
        "--data", type=PATH, multiple=True, required=True, help="Files or folders of readings."
    )
    return option(click.argument("more_data", type=PATH, nargs=-1, metavar="")(with_data))


def _pairs(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> dict[str, Any]:
    """As in TOML, `tolerance.oil=5` is the entry `oil` of the table `tolerance`."""
    if bad := [value for value in values if "=" not in value]:
        raise click.BadParameter(f"{bad[0]!r} is not KEY=VALUE.")
    pairs: dict[str, Any] = {}
    for key, _, value in (value.partition("=") for value in values):
        key, dot, entry = key.partition(".")
        key = key.strip().replace("-", "_")
        table = pairs[key] if isinstance(pairs.get(key), dict) else {}
        pairs[key] = table | {entry.strip(): value} if dot else value
    return pairs


def pairs_option(flag: str, name: str, help: str) -> Callable[[Command], Command]:
    return click.option(flag, name, metavar="KEY=VALUE", multiple=True, callback=_pairs, help=help)


_MODEL = (
    click.option("--model", type=click.Choice([*NAMES, AUTO]), required=True),
    click.option("--task", help="What the model is to do. [its first task]"),
    click.option("--window", type=int, help="Rows that the engine looks at. [fits the data]"),
    click.option("--horizon", type=int, help="Rows to forecast. [fits the data]"),
    click.option("--validation", type=float, default=0.2, help="The last share of each stream, held out."),
    click.option("--preset", type=click.Choice(["edge", "paper"]), default="edge"),
    pairs_option("--set", "settings", "A setting of the model, the task or the training loop."),
    click.option("--budget", type=float, metavar="SECONDS", help="For --model auto. [300]"),
    click.option("--condition", metavar="NAME", multiple=True, help="Load, speed, weather or a set point."),
    click.option("--running", metavar="RULE", multiple=True, help='As "flow > 20". Repeat: all must hold.'),
    click.option(
        "--part", metavar="NAME=A,B*", multiple=True, help="Sensors that share one alarm. [learned]"
    ),
    click.option("--watch", metavar="PATTERN", multiple=True, help="Channels that may alarm. [all]"),
    click.option("--labels", type=PATH, help="A log of faults. Detectors skip them; proto learns them."),
    click.option(
        "--compute", metavar="FORMULA", multiple=True, help='A channel, as "spread = rear - front".'
    ),
    click.option("--angle", metavar="NAME", multiple=True, help="A direction, which wraps at 360."),
    click.option("--counter", metavar="NAME", multiple=True, help="A total, to be watched as a rate."),
    click.option("--calendar", is_flag=True, help="The time of day and of the week are conditions."),
    click.option(
        "--sampling", type=click.Choice(["means", "snapshots"]), help="What the rows are. [guessed]"
    ),
    click.option("--asset", type=PATH, help="A TOML file of these options. See `inspect --draft-asset`."),
    click.option("--seed", type=int, default=0),
)


def model_options(command: Command) -> Command:
    """Add the options that shape a model."""
    return functools.reduce(lambda inner, option: option(inner), reversed(_MODEL), command)


rules_option = pairs_option("--rule", "rules", "An alarm rule, such as on_delay=30. See docs/runtime.md.")
device_option = click.option("--device", type=click.Choice(DEVICES), default="auto")
threads_option = click.option(
    "--threads", type=click.IntRange(1, 256), default=1, help="CPU threads an engine."
)
