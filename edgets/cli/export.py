from typing import Any

import click

import edgets
from edgets.cli._options import PATH, pairs_option
from edgets.models import AUTO, NAMES


@click.command("export")
@click.option("--model", type=click.Choice([*NAMES, AUTO]))
@click.option("--run", type=PATH, help="The run's folder. [runs/MODEL]")
@click.option(
    "--out", type=PATH, help="[MODEL.onnx, MODEL.plan, MODEL.step.onnx, or for Triton model_repository]"
)
@click.option(
    "--format",
    type=click.Choice(["onnx", "plan", "step", "triton"]),
    default="onnx",
    help="A step graph is a whole detector, for a gateway with no Python.",
)
@click.option("--step", is_flag=True, help="With --format triton: the step graph, as a sequence model.")
@click.option("--sister", metavar="NAME", help="The machine that a sister engine's step graph is for.")
@pairs_option("--rule", "rules", "An alarm rule to build into a step graph, such as on_delay=30.")
@click.option(
    "--precision",
    type=click.Choice(["fp32", "fp16", "int8"]),
    default="fp32",
    help="Of the network's products. Scaling and scores stay fp32.",
)
def command(**options: Any) -> None:
    """Turn a run into an engine, checked against PyTorch."""
    click.echo(edgets.export(**options))
