"""The whole job, on a simulated pump."""

import os
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any

from msgspec.structs import replace as replace_fields

import edgets
from edgets.demo import pump_export
from edgets.demo.pump import FAULTS, Fault, simulate
from edgets.demo.pump_export import (
    BLOCKAGE,
    DEAD,
    DEAD_SENSOR,
    HOUR,
    MINUTE,
    SHIFT,
    STANDSTILL,
    UNITS,
    WEAR,
    at,
)
from edgets.demo.serving import end_on_console, serving
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.roles import Roles
from edgets_runtime.offline.client import TOKEN_VARIABLE, Client
from edgets_runtime.offline.replay import replay

_RUNNING = "speed > 300"
_PART = "suction side=suction_pressure,flow"
_PUMPS = 8
_CYCLE = 3000  # seconds, in which a pump goes through all the faults
_RUN = 8 * _CYCLE  # seconds, between stops of a minute
_PUSH = 3  # seconds of readings


def run(folder: Path, say: Callable[[str], None]) -> None:
    say("All data in this demo is simulated.\n")
    files = pump_export.write_exports(folder)

    hours = pump_export.HISTORY // HOUR
    say(f"1. Training linear on {hours} hours of a healthy pump")
    say(f'   --condition speed --running "{_RUNNING}" --part "{_PART}"')
    trained = edgets.train(
        "linear",
        files.history,
        out=folder / "run",
        condition="speed",
        running=_RUNNING,
        part=_PART,
        settings={"settle": 5 * MINUTE},  # the bearing takes that long to warm up
    )
    say("2. Exporting the engine")
    engine = edgets.export(run=trained, out=folder / "pump.onnx")

    say(f"3. Serving it, and streaming {SHIFT // HOUR} hours of changing load\n")
    events: dict[str, Event] = {}

    def keep(event: Event) -> None:
        """Record an event's newest state, with the details that it had when the alarm first came."""
        events[event.id] = replace_fields(event, details=events.get(event.id, event).details)

    with (
        serving("--engine", engine) as url,
        closing(Client(url, os.environ.get(TOKEN_VARIABLE))) as client,
    ):
        statuses = replay(client, [files.shift], Roles(), stream="pump-7", speed=None, on_event=keep)
        _tell(list(events.values()), statuses["stopped"], say)
        end_on_console(url, pump_house(at(SHIFT)), say)


def pump_house(start: datetime) -> Iterator[list[dict[str, Any]]]:
    """Readings of all the pumps, without end. Two of them go through the faults again and again."""
    for turn in count():
        start += timedelta(minutes=1)
        pumps = {}
        for number in range(1, _PUMPS + 1):
            head_start = {7: 450, 3: 0}.get(number)
            cycles = () if head_start is None else range(-head_start, _RUN - _CYCLE, _CYCLE)
            faults = [replace(fault, start=fault.start + cycle) for cycle in cycles for fault in FAULTS]
            pumps[f"pump-{number}"] = simulate(_RUN, 2 + turn * _PUMPS + number, faults)
        for first in range(0, _RUN, _PUSH):
            yield [
                {
                    "stream": stream,
                    "time": start + timedelta(seconds=second),
                    "values": {name: float(values[second]) for name, values in channels.items()},
                }
                for second in range(first, first + _PUSH)
                for stream, channels in pumps.items()
            ]
        start += timedelta(seconds=_RUN)


def _tell(events: list[Event], stopped_rows: int, say: Callable[[str], None]) -> None:
    """Each thing that was simulated, and below it the events that the server raised for it."""

    def scene(during: range, text: str, *kinds: str, on: Collection[str] = UNITS) -> list[Event]:
        say(f"{at(during.start):%H:%M:%S}  simulated: {text}")
        start, end = at(during.start), at(during.stop)
        found = [
            each
            for each in events
            if each.kind in kinds and start <= each.start <= end and each.channels[0] in on
        ]
        for event in found:
            events.remove(event)
            say(_line(event, f" after {_length(event.start - start)}" if event.start > start else ""))
        return found

    def fault_scene(fault: Fault, text: str) -> None:
        found = scene(
            range(fault.start, fault.start + fault.length), text, "anomaly", "drift", on=fault.effects
        )
        if not any(event.kind == "anomaly" for event in found):
            say("          missed")

    scene(STANDSTILL, f"a standstill of {len(STANDSTILL) // MINUTE} min")
    say(f"          {stopped_rows:,} rows had the status `stopped`\n")
    scene(DEAD, f"the {DEAD_SENSOR} sensor is dead until {at(DEAD.stop):%H:%M}", "missing")
    say("")
    [(channel, rise)] = WEAR.effects.items()
    fault_scene(WEAR, f"a {WEAR.name} warms by {rise * HOUR / WEAR.growth:g} °C an hour")
    say(_high_limit(channel))
    say("")
    fault_scene(BLOCKAGE, f"a {BLOCKAGE.name} too, for {BLOCKAGE.length // MINUTE} min")
    say("")
    for event in events:
        say(_line(event, " with no simulated cause"))
    say(f"Other events: {len(events)}. All data was simulated.")


def _line(event: Event, when: str) -> str:
    what = (
        f"ALARM on {event.subject} ({event.priority})"
        if event.kind == "anomaly"
        else f"data-quality event `{event.kind}`"
    )
    return (
        f"{event.start:%H:%M:%S}  {what}{when}: {event.details.get('summary') or ', '.join(event.channels)}"
    )


def _high_limit(channel: str) -> str:
    """When a plain limit, at the highest reading of the history, would have seen the slow fault."""
    limit = pump_export.healthy_history()[channel].max()
    over = (pump_export.troubled_shift()[channel][WEAR.start :] > limit).nonzero()[0]
    when = f"trip at {at(WEAR.start + int(over[0])):%H:%M}" if len(over) else "never trip"
    return f"          A limit at the history's highest reading, {limit:.1f} °C, would {when}"


def _length(delay: timedelta) -> str:
    seconds = delay.total_seconds()
    return f"{seconds:.0f} s" if seconds < 2 * MINUTE else f"{seconds / MINUTE:.0f} min"
