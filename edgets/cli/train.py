from pathlib import Path
from typing import Any

import click
import msgspec

import edgets
from edgets.cli._options import PATH, DataCommand, device_option, model_options, roles_options
from edgets_runtime.core.roles import Roles


@click.command("train", cls=DataCommand)
@model_options
@click.option("--data", type=PATH, multiple=True, help="Files or folders of readings.")
@click.argument("more_data", type=PATH, nargs=-1, metavar="")
@click.option(
    "--labels-for", metavar="NAME", help="What --labels calls the data's machine. [its file's name]"
)
@click.option("--sisters", is_flag=True, help="The streams are like machines, which share one detector.")
@click.option("--lab-delay", metavar="TIME", help="For --task estimate: how late lab values come, as in 4h.")
@click.option("--state-dir", type=PATH, help="For proto: learn from this server's labels and history.")
@click.option("--out", type=PATH, help="The run's folder. [runs/MODEL]")
@click.option("--from", "from_run", type=PATH, help="Start from this run, or for proto from an engine file.")
@device_option
@click.option("--resume", is_flag=True, help="Go on from the last whole epoch of an interrupted run.")
@roles_options
def command(model: str, data: list[Path], more_data: list[Path], roles: Roles, **options: Any) -> None:
    """Train a model on history, and write its run."""
    if not data and (more_data or not options["state_dir"]):
        raise click.UsageError("Missing option '--data'.")
    try:
        click.echo(edgets.train(model, [*data, *more_data] or None, **options, **msgspec.to_builtins(roles)))
    except KeyboardInterrupt:
        click.echo("\nInterrupted. Repeat the command with --resume to go on.", err=True)
        raise SystemExit(130) from None
