"""Estimate the silica in a simulated flotation line's concentrate, whose lab values come four hours late."""

import tempfile
from datetime import datetime, timedelta, timezone
from pathlib import Path

import edgets
from edgets.demo import flotation
from edgets_runtime.alarms.events import Event

LAB_DELAY = timedelta(hours=4)
line = flotation.simulate(31 * 144, seed=0, start=datetime(2026, 1, 1, tzinfo=timezone.utc))
history, today = line[:-144].drop(columns="grade"), line[-144:]

with tempfile.TemporaryDirectory() as temporary:
    folder = Path(temporary)
    run = edgets.train(
        "linear", history, task="estimate", target="silica", lab_delay="4h", out=folder / "run"
    )
    events: list[Event] = []
    monitor = edgets.Monitor(edgets.export(run=run, out=folder / "grade.onnx"), on_event=events.append)

for channel, response in monitor.engines[0].manifest.details["responses"].items():
    print(f"{channel}: dead time {response['dead_time'] / 60:.0f} min")

rows = today.to_dict("records")
labs = {row["time"]: row["silica"] for row in rows[:: flotation.LAB_EVERY]}
labs[rows[48]["time"]] *= 10  # somebody slips a decimal point
for row in rows:
    time, drawn = row["time"], row["time"] - LAB_DELAY
    if drawn in labs:
        monitor.push({"stream": "line-1", "time": drawn, "values": {"silica": labs[drawn]}})
    readings = {name: row[name] for name in ("feed", "amine", "air", "level")}
    [reply] = monitor.push({"stream": "line-1", "time": time, "values": readings})
    result = reply.results.get("grade")
    if result and result["last_lab"] and time.minute == time.hour % 4 == 0:
        print(
            f"{time:%H:%M}  {result['prediction']:.2f} ({result['lower']:.2f} to {result['upper']:.2f}), "
            f"truly {row['grade']:.2f}; the last lab value is {result['last_lab']:.2f}"
        )
    while events:
        if (event := events.pop(0)).end is None:
            print(f"{time:%H:%M}  {event.details.get('summary', event.kind)}")
