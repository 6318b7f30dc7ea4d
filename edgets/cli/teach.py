import dataclasses
from collections.abc import Iterable
from pathlib import Path

import click
import numpy as np

from edgets.cli._options import PATH, DataCommand, device_option, roles_options
from edgets_runtime.core.clock import to_text
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.core.labels import checked_label
from edgets_runtime.core.roles import Roles
from edgets_runtime.engines.engine import load_engine
from edgets_runtime.engines.plan_file import read_engine
from edgets_runtime.tasks.classify.lesson_store import LessonStore
from edgets_runtime.tasks.classify.lessons import Lesson
from edgets_runtime.tasks.classify.prototypes import Classes

_NEWEST = "newest"


@click.command("teach", cls=DataCommand)
@click.option("--engine", type=PATH, required=True, help="A classifier, such as proto.onnx.")
@click.option("--data", type=PATH, multiple=True, help="Files or folders of labelled readings.")
@click.argument("more_data", type=PATH, nargs=-1, metavar="")
@click.option("--label", metavar="FAULT", help="What all the rows are, if no column says.")
@click.option("--list", "listing", is_flag=True, help="Show what has been taught.")
@click.option(
    "--undo",
    is_flag=False,
    flag_value=_NEWEST,
    metavar="[LESSON]",
    help="Forget the newest lesson, or this one.",
)
@device_option
@roles_options
def command(
    engine: Path,
    data: tuple[Path, ...],
    more_data: tuple[Path, ...],
    label: str | None,
    listing: bool,
    undo: str | None,
    device: str,
    roles: Roles,
) -> None:
    """Add or refine fault classes from a few labelled windows, with no new export."""
    if [bool(data), listing, undo is not None].count(True) != 1 or (
        not data and (more_data or label is not None)
    ):
        raise ConfigError("Give one of --data, --list and --undo. --label goes with --data.")
    if undo not in (None, _NEWEST) and not (undo.isdecimal() and len(undo) < 10):
        raise ConfigError(f"--undo takes a lesson's number, as --list shows it, not {undo!r}.")
    if data:
        _show(_teach(engine, [*data, *more_data], label, device, roles))
        return

    lesson_store = LessonStore(load_engine(read_engine(engine)[0].path, device="cpu"))
    if undo is not None:
        lesson = lesson_store.undo(None if undo == _NEWEST else int(undo))
        click.echo(f"Undid lesson {lesson.number}: {lesson.label}, from {lesson.source}.")
    else:
        click.echo(f"Trained: {', '.join(each.label for each in lesson_store.classes.prototypes)}")
        if not lesson_store.lessons:
            click.echo("Nothing has been taught.")
        _show(lesson_store.lessons)


def _teach(path: Path, data: list[Path], label: str | None, device: str, roles: Roles) -> list[Lesson]:
    from edgets.tasks.classify.teaching import teach
    from edgets_runtime.offline.feeding import read_for

    engine = load_engine(path, device=device)
    Classes.of(engine.manifest)  # a wrong engine is refused before the data is blamed
    table = read_for(engine, data, roles)
    for note in table.notes:
        click.echo(f"Warning: {note}", err=True)
    if label is None and table.labels is None:
        raise DataError("No column names each row's fault. Give --label-column, or --label for all the rows.")
    if label is not None:
        if table.labels is not None and any(table.labels):
            column = table.roles.label_column
            raise ConfigError(
                f"{column} labels these rows already. Leave out --label, or add --ignore {column}."
            )
        table = dataclasses.replace(table, labels=np.full(len(table), checked_label(label, ()), object))
    return teach(engine, table, ", ".join(each.name for each in data))


def _show(lessons: Iterable[Lesson]) -> None:
    for lesson in lessons:
        click.echo(
            f"Lesson {lesson.number}: {lesson.label}, {lesson.windows} windows, "
            f"from {lesson.source}, {to_text(lesson.time)}"
        )
