from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edgets.cli._options import PATH, DataCommand, data_option, model_options, roles_options, rules_option
from edgets.fleet.cluster import Cluster
from edgets_runtime.core.extras import needs_extra
from edgets_runtime.core.roles import Roles

if TYPE_CHECKING:
    from edgets.fleet.summary import Summary

_address_option = click.option(
    "--address", metavar="HOST:PORT", help="The head of a Ray cluster. [this machine alone]"
)
_workers_option = click.option(
    "--workers", type=click.IntRange(1, 100_000), help="The most assets at once. [one for each CPU]"
)


@click.group("fleet")
def command() -> None:
    """Train and score a model for each of many assets.

    Each name in --stream-column is an asset. With no such column, each file is one.
    """


@command.command(cls=DataCommand)
@model_options
@data_option
@click.option("--out", type=PATH, default="fleet", help="The fleet's folder.")
@click.option("--sisters", is_flag=True, help="All assets are like machines, which share one detector.")
@click.option(
    "--group", multiple=True, metavar="NAME=ASSETS", help='Only these are sisters, as in "pumps=P-*,spare".'
)
@click.option("--triton", is_flag=True, help="Also write a Triton model repository there.")
@_address_option
@_workers_option
@roles_options
def train(
    data: list[Path],
    out: Path,
    sisters: bool,
    group: tuple[str, ...],
    triton: bool,
    address: str | None,
    workers: int | None,
    roles: Roles,
    **options: Any,
) -> None:
    """Train and export an engine for each asset or group of sisters, and write a site.toml."""
    with _interruptible(), Cluster(address, workers) as cluster:
        with needs_extra("train", "Training"):
            from edgets.fleet.groups import parse_groups
            from edgets.fleet.training import train_fleet

        summary = train_fleet(data, roles, options, out, cluster, triton, parse_groups(group, sisters))
    _finish(summary, out)


@command.command(cls=DataCommand)
@click.option("--fleet", type=PATH, default="fleet", help="The folder that `fleet train` wrote.")
@data_option
@click.option("--out", type=PATH, default="fleet-scores", help="The folder for the scores.")
@rules_option
@_address_option
@_workers_option
@roles_options
def score(
    fleet: Path,
    data: list[Path],
    out: Path,
    rules: dict[str, str],
    address: str | None,
    workers: int | None,
    roles: Roles,
) -> None:
    """Run each asset's data through its own engine."""
    with _interruptible(), Cluster(address, workers) as cluster:
        from edgets.fleet.scoring import score_fleet

        summary = score_fleet(fleet, data, roles, rules, out, cluster)
    _finish(summary, out)


@contextmanager
def _interruptible() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        click.echo("\nInterrupted. What finished is kept. Repeat the command to go on.", err=True)
        raise SystemExit(130) from None


def _finish(summary: "Summary", out: Path) -> None:
    from edgets_runtime.offline.feeding import tally

    click.echo(summary.text())
    counts = summary.counts()
    outcome = f"Assets: {tally(counts)}. See {out / 'summary.csv'}."
    if counts["failed"]:
        raise click.ClickException(f"{outcome} A rerun tries the failed ones again.")
    click.echo(outcome, err=True)
