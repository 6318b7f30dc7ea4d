import logging
from pathlib import Path
from typing import NamedTuple

import click
import msgspec

from edgets.cli._options import PATH
from edgets_runtime.core.errors import ExportError
from edgets_runtime.core.files import write_whole
from edgets_runtime.engines.backends import MAX_BATCH
from edgets_runtime.engines.builder import build_plan, find_builder, write_plan
from edgets_runtime.engines.onnx_file import STEP_KEY, read_bytes, read_onnx, read_parts
from edgets_runtime.engines.plan_file import WORKSPACE_MIB

log = logging.getLogger(__name__)


class _File(NamedTuple):
    path: Path
    content: bytes


@click.command("build")
@click.argument("engine", type=PATH)
@click.option(
    "--max-batch", type=click.IntRange(1, 65536), default=MAX_BATCH, help="Larger batches are split."
)
@click.option(
    "--workspace",
    type=click.IntRange(1, 1 << 20),
    default=WORKSPACE_MIB,
    metavar="MIB",
    help="The most scratch memory that a layer may use.",
)
def command(engine: Path, max_batch: int, workspace: int) -> None:
    """Build the TensorRT plan of an ONNX engine or step graph, on the box that will run it."""
    if engine.suffix.lower() == ".plan":
        raise click.BadParameter(f"Name the ONNX engine, {engine.with_suffix('.onnx')}.", param_hint="ENGINE")
    plan, file = engine.with_suffix(".plan"), _File(engine, read_bytes(engine))
    if (step := read_parts(*file)[1].get(STEP_KEY)) is None:
        write_plan(read_onnx(engine), plan, max_batch, workspace)
    elif msgspec.json.decode(step)["dtype"] != "float32":
        raise ExportError(f"{engine} needs float64, which TensorRT lacks. Run it in onnxruntime.")
    else:
        write_whole(plan, build_plan(find_builder(), file, max_batch, workspace))
        log.warning("A step graph's plan has no self-test. Compare its alarms with those of %s.", engine)
    click.echo(plan)
