"""Each source delivers a late lab value with the time at which it was drawn, and delivers it once."""

import math
import struct
from datetime import datetime, timedelta, timezone

import msgspec
import pytest
from pymodbus.server import ModbusTcpServer

from benchmarks.resilience._parts import eventually, free_port
from edgets_runtime.connectors.opcua import source as opcua
from edgets_runtime.store.history.layout import Column
from tests.connectors.test_modbus import Plc as ModbusPlc
from tests.connectors.test_opcua_servers import Plc as OpcUaPlc
from tests.connectors.test_sparkplug import tahu  # noqa: F401
from tests.estimate.line import CHANNELS, future, lab, live

ROWS = 40


class Line:
    """A site whose readings have reached the present. `drawn` is four hours ago."""

    def __init__(self, site, engine, source):
        table = future(ROWS + 1)
        table["time"] += datetime.now(timezone.utc).replace(microsecond=0) - table.time[ROWS]
        self.rows, self.drawn = live(table, labs=False), table.time[ROWS - 24].to_pydatetime()
        self.value = round(float(table.grade[ROWS - 24]), 2)
        self.start = lambda: site(f'[[sources]]\nname = "line"\n{source}', engine)
        first = site("", engine)
        first.monitor.push(self.rows[:-1])
        first.stop()

    def has(self, running, value):
        """The history must come to hold just this lab value."""

        def kept():
            rows = running.service.history.rows("line")
            return [
                (time, cell)
                for times, columns in rows
                for time, cell in zip(times / 1e6, columns.get(Column("reading", "silica"), ()), strict=False)
                if not math.isnan(cell)
            ]

        eventually(lambda: kept() == [(self.drawn.timestamp(), pytest.approx(value))])

    def uses(self, running, value):
        self.has(running, value)
        row = self.rows[-1] | {"time": self.rows[-1]["time"] + timedelta(minutes=20)}
        replies = running.monitor.push([row, row | {"time": row["time"] + timedelta(minutes=10)}])
        assert replies[-1].results["grade"]["last_lab"] == pytest.approx(value)
        assert running.refusals() == ""


@pytest.mark.parametrize("by_exception", ["false", "true"])
def test_mqtt(site, grade_path, broker, peer, by_exception):
    source = f'type = "mqtt"\nurl = "{broker.url}"\ntopic = "plant/#"\nreport_by_exception = {by_exception}'
    line = Line(site, grade_path, source)
    running = line.start().wait_until_connected()
    peer.send("plant/readings", msgspec.json.encode(line.rows[-1]))
    for value in (line.value, line.value, line.value + 0.1):
        peer.send("plant/lab", msgspec.json.encode(lab(line.drawn, value)))
    line.uses(running, line.value + 0.1)


def test_sparkplug(site, grade_path, broker, peer, tahu):  # noqa: F811
    tags = ", ".join(f'{name} = {{ channel = "{name}", stream = "line" }}' for name in (*CHANNELS, "silica"))
    line = Line(site, grade_path, f'type = "sparkplug"\nurl = "{broker.url}"\ntags = {{ {tags} }}')
    running, now = line.start().wait_until_connected(), 1000 * int(line.rows[-1]["time"].timestamp())
    readings = [
        {"name": name, "type": "Double", "value": each} for name, each in line.rows[-1]["values"].items()
    ]

    def send(kind, sequence, value, stamp, others=()):
        metric = {"name": "silica", "type": "Double", "value": value, "timestamp": stamp}
        peer.send(
            f"spBv1.0/mine/{kind}/plc",
            tahu({"timestamp": now, "seq": sequence, "metrics": [metric, *others]}),
        )

    drawn = 1000 * int(line.drawn.timestamp())
    send("NBIRTH", 0, 7.0, now, readings)  # a value of unknown age
    send("NBIRTH", 0, line.value, drawn, readings)
    line.has(running, line.value)
    send("NDATA", 1, line.value + 0.1, drawn)
    line.uses(running, line.value + 0.1)


def test_opcua(site, grade_path, monkeypatch, request):
    monkeypatch.setattr(opcua, "_REORDER_SECONDS", 0.2)
    plc = OpcUaPlc()
    request.addfinalizer(lambda: plc.run(plc.server.stop()))
    tags = "\n".join(f'"ns=2;s=line.{name}" = "{name}"' for name in (*CHANNELS, "silica"))
    line = Line(site, grade_path, f'type = "opcua"\nurl = "{plc.url}"\nperiod = 1\n[sources.tags]\n{tags}')
    plc.add("line", line.rows[-1]["values"] | {"silica": 0.0})
    plc.write("line", {"silica": line.value}, line.drawn, datetime.now(timezone.utc))
    running = line.start()
    line.has(running, line.value)
    plc.write("line", {"silica": line.value + 0.1}, line.drawn, datetime.now(timezone.utc))
    line.uses(running, line.value + 0.1)


def test_modbus(site, grade_path, request):
    port = free_port()
    plc = ModbusPlc(lambda device: ModbusTcpServer(device, address=("127.0.0.1", port)))
    request.addfinalizer(plc.stop)
    registers = '{ channel = "silica", address = 4, type = "float32" }, '
    registers += '{ channel = "silica_drawn_at", address = 6, type = "uint32" }'
    source = f'type = "modbus"\nurl = "tcp://127.0.0.1:{port}"\nperiod = 0.05\nregisters = [{registers}]'
    line = Line(site, grade_path, source)
    running = line.start()
    eventually(lambda: running.samples)  # of registers that are still 0
    words = struct.unpack(">4H", struct.pack(">fI", line.value, int(line.drawn.timestamp())))
    plc._run(plc._server.async_setValues(1, 16, 4, list(words)))
    line.has(running, line.value)
    running.samples.clear()
    eventually(lambda: len(running.samples) > 2)
    line.uses(running, line.value)


def test_a_file(site, grade_path, tmp_path):
    (tmp_path / "drop").mkdir()
    line = Line(site, grade_path, 'type = "file"\nfolder = "drop"\nperiod = 0.02')
    running, path = line.start(), tmp_path / "drop" / "lab.csv"
    path.write_text(f"time,silica,analyst\n{line.drawn.isoformat()},{line.value},A\n")
    line.has(running, line.value)
    with path.open("a") as file:
        file.write(f"{line.drawn.isoformat()},{line.value + 0.1},B\n")
    line.uses(running, line.value + 0.1)
