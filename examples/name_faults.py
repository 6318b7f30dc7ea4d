"""Name the faults of two simulated pumps, beginning with a detector alone and no labels.

$ python examples/name_faults.py
With no classifier, on a sister of the pump whose alarms were labelled:
  worn bearing: like the alarm of 2026-03-12 on pump-7, worn bearing: Replaced the bearing
  blocked strainer: like the alarm of 2026-03-12 on pump-7, blocked strainer: Cleaned the strainer
  leaking seal: like no earlier alarm
With proto, trained on the box's labels and history:
  worn bearing: named worn bearing, confidence 0.9993
  blocked strainer: named blocked strainer, confidence 0.9993
  leaking seal: named unknown, confidence None
After labelling the last, which is lesson 1:
  leaking seal: named leaking seal, confidence 0.9984
"""

import json
import tempfile
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import edgets
from edgets.demo.pump import Fault, simulate, write_csv
from edgets.demo.serving import serving

START = datetime(2026, 3, 12, tzinfo=timezone.utc)
QUIET, LENGTH = 200, 150  # seconds before each fault, and in it
EFFECTS = {
    "worn bearing": {"vibration": 1.2, "bearing_temperature": 5.0},
    "blocked strainer": {"suction_pressure": -0.3, "flow": -7.0},
    "leaking seal": {"discharge_pressure": -0.6, "current": 3.0},
}


def call(url: str, body: object = None) -> Any:
    content = None if body is None else json.dumps(body).encode()
    with build_opener(ProxyHandler({})).open(url, content) as reply:
        return json.load(reply)


def run_day(url: str, pump: str, day: int, names: Sequence[str]) -> list[tuple[str, dict[str, Any]]]:
    """Send a row a second with these faults in turn. Return each fault's name and its first alarm."""
    faults = [
        Fault(name, QUIET + (QUIET + LENGTH) * turn, LENGTH, 5, EFFECTS[name])
        for turn, name in enumerate(names)
    ]
    seconds, midnight = faults[-1].start + LENGTH + QUIET, START + timedelta(days=day)
    channels = simulate(seconds, seed=day + 1, faults=faults)
    rows = [{name: values[second] for name, values in channels.items()} for second in range(seconds)]
    first = midnight.timestamp()
    call(
        f"{url}/v1/samples",
        [{"stream": pump, "time": first + at, "values": row} for at, row in enumerate(rows)],
    )

    events = sorted(call(f"{url}/v1/events")["events"], key=lambda event: event["start"])
    alarms = [event for event in events if event["kind"] == "anomaly"]
    onsets = [f"{midnight + timedelta(seconds=fault.start):%Y-%m-%dT%H:%M:%S}" for fault in faults]
    return [
        (name, next(alarm for alarm in alarms if alarm["start"] >= onset))
        for name, onset in zip(names, onsets, strict=True)
    ]


def label(url: str, alarm: dict[str, Any], name: str, comment: str | None = None) -> Any:
    return call(f"{url}/v1/events/{alarm['id']}/label", {"label": name, "comment": comment})


def show_names(url: str, day: int, names: Sequence[str]) -> dict[str, Any]:
    for name, alarm in run_day(url, "pump-8", day, names):
        print(f"  {name}: named {alarm['label']}, confidence {alarm['confidence']}")
    return alarm


with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    state, detector, classifier = folder / "state", folder / "pump.onnx", folder / "proto.onnx"
    write_csv(folder / "history.csv", simulate(4000, seed=0), START - timedelta(days=1))
    edgets.export(run=edgets.train("linear", folder / "history.csv", out=folder / "linear"), out=detector)

    with serving("--engine", detector, "--state-dir", state) as url:
        repairs = {"worn bearing": "Replaced the bearing", "blocked strainer": "Cleaned the strainer"}
        for name, alarm in run_day(url, "pump-7", 0, [*repairs] * 3):
            label(url, alarm, name, repairs[name])
        print("With no classifier, on a sister of the pump whose alarms were labelled:")
        for name, alarm in run_day(url, "pump-8", 1, [*EFFECTS]):
            words = "like no earlier alarm"
            for like in call(f"{url}/v1/events/{alarm['id']}/similar")["similar"][:1]:
                when, where = like["event"]["start"][:10], like["event"]["stream"]
                words = f"like the alarm of {when} on {where}, {like['label']}: {like['comments'][0]}"
            print(f"  {name}: {words}")
        edgets.export(run=edgets.train("proto", state_dir=state, out=folder / "proto"), out=classifier)

    with serving("--engine", detector, "--engine", classifier, "--state-dir", state) as url:
        print("With proto, trained on the box's labels and history:")
        stranger = show_names(url, 2, [*EFFECTS])
        print(f"After labelling the last, which is lesson {label(url, stranger, 'leaking seal')['lesson']}:")
        show_names(url, 3, ["leaking seal"])
