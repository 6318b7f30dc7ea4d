"""Run a step graph in the examples that need no Python, and compare their alarms with those of edgets.

    python .ci/compare_gateways.py FOLDER c PROGRAM
    python .ci/compare_gateways.py FOLDER node COPY_OF_THE_EXAMPLE

The second runs the example alone, and then in a function node of the Node-RED that is installed beside it.
"""

import json
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

import edgets
from benchmarks.resilience._parts import Process, eventually, free_port
from tests.signals.fan import LATER, fan, samples_of

OPTIONS = {
    "angle": "wind direction",
    "calendar": True,
    "categorical": "cooler",
    "condition": "wind direction",
    "counter": "energy",
    "timezone": "Europe/Berlin",
}
RULES = {"high": {"pressure": 20}}
Alarms = list[set[str]]  # the subjects in alarm after each row


def trained(folder: Path) -> Path:
    """The run of a simulated fan, with a calendar, a mode, an angle and a counter."""
    if not (run := folder / "fan").exists():
        edgets.train("linear", fan(21, seed=0), out=run, window=8, progress=False, **OPTIONS)
        edgets.export(run=run, out=run / "fan.onnx")
        edgets.export(run=run, out=run / "fan.step.onnx", format="step", rules=RULES)
    return run


def troubled() -> pd.DataFrame:
    """Two days in which a bearing runs hot, a sensor drops out, and the pressure passes its limit."""
    frame = fan(2, seed=1, start=LATER)
    frame.loc[60:100, "bearing"] += 15
    frame.loc[130:150, "flow"] = np.nan
    frame.loc[250:, "pressure"] = 25
    return frame


def served(run: Path) -> Alarms:
    monitor, alarms = edgets.Monitor(run / "fan.onnx", rules=RULES | {"average": False}), []
    for sample in samples_of(troubled()):
        monitor.push(sample)
        events = monitor.runners[0].streams["fan"].open.values()
        alarms.append({each.subject for each in events if each.kind in ("anomaly", "limit")})
    assert (alarms[50], alarms[100]) == (set(), {"bearing"})
    assert "pressure" in alarms[-1]
    return alarms


def as_numbers(run: Path) -> pd.DataFrame:
    """The rows as the graph takes them, by their time in seconds."""
    frame = troubled().set_index("time")
    frame["cooler"] = frame["cooler"].map({"OFF": 1, "ON": 2})
    frame.index = frame.index.as_unit("s").asi8
    return frame[list(edgets.load_engine(run / "fan.onnx").manifest.input_names)]


def messages() -> list[dict]:
    """Two fans take turns. The second is in the same trouble."""
    rows = json.loads(troubled().drop(columns="time").to_json(orient="records"))
    times = troubled()["time"].dt.as_unit("ms").astype("int64")
    return [
        {"topic": topic, "time": time, "payload": row}
        for time, row in zip(times, rows, strict=True)
        for topic in ("fan.1", "fan.2")
    ]


def output_of(command: list[object], text: str) -> list[str]:
    done = subprocess.run([*map(str, command)], input=text, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout.splitlines()


def in_c(run: Path, program: Path) -> Alarms:
    rows = as_numbers(run)
    lines = [
        each.split(",", 2) for each in output_of([program, run / "fan.step.onnx"], rows.to_csv(header=False))
    ]
    assert [str(rows.index[130]), "unwatched", "flow"] in lines
    states = ({subject: word for at, word, subject in lines if int(at) <= time} for time in rows.index)
    return [{subject for subject, word in each.items() if word == "alarm"} for each in states]


def in_node(run: Path, example: Path) -> list[dict]:
    text = "\n".join(map(json.dumps, messages()))
    lines = output_of(["node", example / "run.js", run / "fan.step.onnx"], text)
    return [json.loads(line)["payload"] for line in lines]


def in_node_red(run: Path, example: Path) -> list[dict]:
    """All messages reach the function node at once, so it must keep them in order itself."""
    function = {
        "type": "function",
        "func": (example / "function.js").read_text(),
        "libs": [{"var": "ort", "module": "onnxruntime-node"}, {"var": "fs", "module": "fs"}],
    }
    unpack = "flow.set('res', msg.res); return [msg.payload];"
    chain = [
        {"type": "http in", "url": "/rows", "method": "post"},
        {"type": "function", "func": unpack},
        function,
        {"type": "join", "mode": "custom", "build": "array", "count": str(len(messages()))},
        {"type": "function", "func": "msg.res = flow.get('res'); return msg;"},
        {"type": "http response"},
    ]
    graph = {"name": "EDGETS_GRAPH", "value": str(run / "fan.step.onnx"), "type": "str"}
    nodes = [
        each | {"id": f"n{at}", "z": "tab", "wires": [[f"n{at + 1}"]] if at + 1 < len(chain) else []}
        for at, each in enumerate(chain)
    ]
    (example / "flows.json").write_text(json.dumps([{"id": "tab", "type": "tab", "env": [graph]}, *nodes]))
    port, log = free_port(), example / "node-red.log"
    settings = {
        "uiHost": "127.0.0.1",
        "uiPort": port,
        "httpAdminRoot": False,
        "telemetry": {"enabled": False},
    }
    (example / "settings.js").write_text(f"module.exports = {json.dumps(settings)};")
    log.write_text("")
    command = ["node", str(example / "node_modules/node-red/red.js"), "--userDir", str(example), "flows.json"]
    server = Process(command, port, log)
    try:
        eventually(lambda: "Started flows" in log.read_text())
        return httpx.post(f"http://127.0.0.1:{port}/rows", json=messages(), timeout=120).json()
    finally:
        server.stop()


def main(folder: Path, kind: str, example: Path) -> None:
    run = trained(folder)
    wanted = served(run)
    if kind == "c":
        found = {"C": in_c(run, example)}
    else:
        replies = {"Node": in_node(run, example), "Node-RED": in_node_red(run, example)}
        assert all(each[::2] == each[1::2] for each in replies.values())
        found = {name: [set(reply["alarms"]) for reply in each[::2]] for name, each in replies.items()}
    for name, alarms in found.items():
        assert alarms == wanted, name
        print(f"{name}: the alarms agree with edgets on all {len(wanted)} rows.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], Path(sys.argv[3]))
