"""A point's or a zone's state from a state directory of an earlier release, brought up to date."""

import math
from typing import Any

import numpy as np

from edgets_runtime.core.arrays import Array, Floats
from edgets_runtime.core.codec import pack, unpack
from edgets_runtime.tasks.risk.jumps import Jumps
from edgets_runtime.tasks.risk.weather import Weather

State = dict[str, Any]


def to_version_3(state: State, target: int, name: str) -> State:
    """Bring a state up to version 3.

    `target` and `name` are those of the displacement's channel, the only kind of reading there was.
    """
    if "point" not in state:
        return state | {"weather": [{}, {}, {}]}
    clock, point = state["clock"] | {"strays": 0, "began": (0, 0.0)}, _point(state["point"], target)
    missing = state["missing"]
    if clock["before"]:
        clock = clock | {"before": pack(_point(unpack(clock["before"]), target))}
    return state | {
        "point": point,
        "clock": clock,
        "recovered": [] if missing["lasted"] is None else [missing["since"]] * (missing["lasted"] + 1),
        "weather": unpack(pack(Weather())),
        "by_movement": state["trigger"],
        "by_weather": {"live": 0, "lower": []},
        "channels": [name] if point["times"] else [],
        "location": None,
        "pieces": None,
        "waiting": None,
        "correction": [],
        "estimate": None,
        "blasts": [],
    }


def to_version_4(name: str, state: State) -> State:
    """Version 3 had a part for each stream, with lists in each point. Now a part has streams, and arrays."""
    axes: list[State] = []
    if "point" in state:
        point, before = _without_axes(state["point"], axes), state["clock"]["before"]
        clock = state["clock"] | {"before": _without_axes(unpack(before), axes) if before else None}
        state = state | {"point": point, "clock": clock, "unit": None, "records": []}
        state["weather"] = state["weather"] | {"rain": state["weather"]["rain"] | {"last": 0.0, "rising": 0}}
        state["estimates"] = {"failures": [], "agree": False, "slipping": False}
        for key in ("by_movement", "by_weather"):  # each held one level for all of its measures
            level, lower = state[key]["live"], state[key]["lower"]
            state[key] = {"held": {"earlier": [level, *lower]} if level else {}}
    return {"streams": {name: state}, "axes": _stacked(axes) if axes else {}}


def _without_axes(point: State, axes: list[State]) -> State:
    """A point's state, with its axes moved out into `axes`."""
    for axis, (origin, error) in zip(point["screen"]["axes"], point["origin"], strict=True):
        scales = axis["history"]["scales"]
        history = {
            **{key: _blocks([scale[key] for scale in scales]) for key in ("times", "positions")},
            **{
                key: _padded([scale[key] for scale in scales], 14, absent)
                for key, absent in (("count", 0), ("noise", math.inf), ("reading_noise", math.inf))
            },
            "start": axis["history"]["start"],
        }
        axes.append(
            {
                **{key: axis[key] for key in ("offset", "noise", "least_change", "repeats")},
                **{key: _padded(axis[key][::-1], 3, math.nan)[::-1] for key in ("times", "values")},
                "history": history,
                "origin": origin,
                "origin_error": error,
                "kinks": _padded(axis["kinks"], 64, math.inf),
                "kink_count": len(axis["kinks"]),
                "changes": _padded(axis["changes"], 32, math.inf),
                "change_count": len(axis["changes"]),
            }
        )
    return point | {"screen": point["screen"] | {"axes": len(point["screen"]["axes"])}}


def _blocks(scales: list[Floats]) -> Floats:
    blocks = np.full((14, 24), math.nan)
    for row, scale in zip(blocks, scales, strict=False):
        row[24 - len(scale) :] = scale
    return blocks


def _padded(values: Any, size: int, absent: float) -> Array:
    padded = np.full(size, absent)
    padded[: len(values)] = values
    return padded


def _stacked(states: list[State]) -> State:
    columns = {key: [state[key] for state in states] for key in states[0]}
    return {key: _stacked(each) if key == "history" else np.array(each) for key, each in columns.items()}


def _point(old: State, target: int) -> State:
    """Steps that were taken off then stay off, and displacement counts from the first reading."""
    screen, read = old["screen"], bool(old["times"])
    least = screen["least_change"]
    axis = screen | {"changes": np.full(3 if least < math.inf else 0, least)}
    held = [(time, [value]) for time, value in screen["held"]]
    return old | {
        "screen": screen | {"axes": [axis] if read else [], "held": held},
        "jumps": Jumps().state(),
        "network": {key: old[key] for key in ("trace", "values", "read_at")},
        "value": [float(old["values"][target])] if read else [],
        "longest_rest": 0,
        "baseline": None,
        "origin": [(0.0, 0.0)] if read else [],
    }
