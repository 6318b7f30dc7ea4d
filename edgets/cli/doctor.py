"""`edgets doctor`."""

import faulthandler
import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TextIO

import click

from edgets.cli._options import PATH
from edgets_runtime.engines.doctor import Finding, examine_box, examine_engine
from edgets_runtime.engines.packages import is_installed
from edgets_runtime.engines.proof.cuda import prove_cuda
from edgets_runtime.engines.proof.engines import prove_engines

_REPORT = Path("edgets-doctor.txt")


@click.command("doctor")
@click.option("--engine", "engines", type=PATH, multiple=True, help="Test it on every back end present.")
@click.option("--full", is_flag=True, help="Also run and train small models of every task. It takes minutes.")
@click.option("--report", type=PATH, help=f"Write the findings here too. With --full: {_REPORT}.")
def command(engines: tuple[Path, ...], full: bool, report: Path | None) -> None:
    """Check this box, and name the mend for whatever is wrong."""
    findings = chain(examine_box(), *map(examine_engine, engines), _proof() if full else ())
    if report := report or (_REPORT if full else None):
        with _opened(report) as file:
            problems = _show(findings, file)
        click.echo(f"The report is in {report}.", err=True)
    else:
        problems = _show(findings, None)
    if problems:
        raise click.ClickException(f"Found {problems} problem{'s' * (problems > 1)}.")


def _show(findings: Iterable[Finding], report: TextIO | None) -> int:
    """Return the number of problems."""
    problems = 0
    for finding in findings:
        click.echo(finding)
        if report:
            click.echo(finding, report)
        problems += finding.mend is not None
    return problems


@contextmanager
def _opened(path: Path) -> Iterator[TextIO]:
    """Open the report's file, and send the trace of any crash there too.

    A GPU library may crash the process. The report then has all lines so far, and where it happened.
    """
    with path.open("w", encoding="utf-8", errors="replace") as file:
        if ours := not faulthandler.is_enabled():
            faulthandler.enable(file)
        try:
            yield file
        finally:
            if ours:
                faulthandler.disable()


def _proof() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        yield from prove_cuda()
        yield from prove_engines(Path(folder))
        yield from _training(Path(folder))


def _training(folder: Path) -> Iterator[Finding]:
    if not is_installed("torch"):
        yield Finding("PyTorch", "not installed, so training is not tried")
        return
    try:
        from edgets.demo.miniatures import prove_training
    except (ImportError, OSError) as error:
        yield Finding("PyTorch", f'training is not tried: {error}. It needs the extra "train"')
        return
    logging.disable(logging.WARNING)  # what training says of these toy models would bury the findings
    try:
        yield from prove_training(folder)
    finally:
        logging.disable(logging.NOTSET)
