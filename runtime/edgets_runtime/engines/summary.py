"""`edgets inspect` for an engine. It reads the file, and runs nothing."""

from pathlib import Path
from typing import Any

import msgspec

from edgets_runtime.engines.plan_file import read_engine

SUFFIXES = (".onnx", ".plan")


def summarise_engine(path: Path) -> dict[str, Any]:
    file, plan = read_engine(path)
    summary = {"name": path.stem, "hash": file.sha256, **msgspec.to_builtins(file.manifest)}
    del summary["reference"]
    if plan:
        summary["plan"] = {
            key: value for key, value in msgspec.to_builtins(plan.info).items() if key != "manifest"
        }
    return summary


def render_engine(summary: dict[str, Any]) -> str:
    step = f"{summary['step_seconds']:g} s" if summary["step_seconds"] else "no stated step"
    lines = [
        f"{summary['name']}: {summary['provenance'].get('model')}, {summary['task']}, {summary['precision']}",
        f"window     {summary['window']} rows at {step}",
        f"hash       {summary['hash']}",
    ]
    if summary["horizon"]:
        lines.append(f"horizon    {summary['horizon']} rows")
    if limits := summary["thresholds"]:
        lines.append(
            f"threshold  {limits['score']:.3g}, for a false-alarm rate of {limits['false_alarm_rate']:g}"
        )
    if plan := summary.get("plan"):
        lines.append(
            f"plan       {plan['flavour']} {plan['version']}, for {plan['gpu'] or 'any supported GPU'}"
        )
    width = max(len(channel["name"]) for channel in summary["channels"])
    lines.append("channels, with their range in training:")
    for channel in summary["channels"]:
        span = f"{channel['low']:.8g} to {channel['high']:.8g} {channel['unit'] or ''}"
        lines.append(f"  {channel['name']:{width}}  {span.rstrip()}")
    if summary["means"] is not None:
        way = "averaged over each step" if summary["means"] else "each judged as they come"
        lines.append(f"faster samples are {way}, unless the rule `average` says otherwise")
    if derived := summary["derived"]:
        lines.append("derived channels:")
        lines += (f"  {each['name']:{width}}  {each.get('formula', each['kind'])}" for each in derived)
    if lab := summary["lab"]:
        lines.append(f"estimates {lab['name']}, {summary['details']['delay']:g} s before the lab, from:")
        lines += (
            f"  {name:{width}}  dead time {each['dead_time']:g} s, time constant {each['time_constant']:g} s"
            for name, each in summary["details"]["responses"].items()
        )
    if rules := summary["rules"]:
        lines.append(f"rules, which a site can override: {msgspec.json.encode(rules).decode()}")
    if neighbours := summary["details"].get("neighbours"):
        lines.append("neighbours in the sensor graph, with their correlations:")
        lines += (f"  {name:{width}}  {describe_neighbours(each)}" for name, each in neighbours.items())
    return "\n".join(lines)


def describe_neighbours(neighbours: dict[str, float]) -> str:
    """One sensor's neighbours on a line, each with its correlation.

    >>> describe_neighbours({"power": 0.9, "speed": 0.45})
    'power 0.90, speed 0.45'
    """
    return ", ".join(f"{name} {correlation:.2f}" for name, correlation in neighbours.items()) or "none"
