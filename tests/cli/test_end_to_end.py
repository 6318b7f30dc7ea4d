import re

import numpy as np
import pytest

import edgets
from edgets.demo.serving import serving
from tests.support import cli


def test_the_demo_catches_its_faults():
    output = cli("demo").stdout
    assert "simulated" in output
    slow, quick = re.findall(
        r"(\S+)  ALARM on (.+?) \(\w+\) after \d+ (s|min): (\w+) [\d.]+ \S+, expected", output
    )
    assert slow[1:] == ("bearing_temperature", "min", "bearing_temperature")
    assert quick[1:] == ("suction side", "s", "suction_pressure")  # while the first alarm stands
    assert slow[0] < min("11:00", re.search(r"would trip at (\S+)", output)[1])  # the sensor is still dead
    assert "1,200 rows had the status `stopped`" in output
    assert "`missing`: current" in output
    assert "Other events: 0." in output
    assert "missed" not in output


def test_on_the_real_rig_the_alarm_comes_with_the_fault(shared_data, tmp_path, monkeypatch):
    pytest.importorskip("tensorrt_rtx")
    monkeypatch.chdir(tmp_path)
    faulty = shared_data / "skab/other/6.csv"
    healthy = shared_data / "skab/anomaly-free/anomaly-free.csv"
    cli("train", "--model", "gin", "--data", healthy, "--part", "rotor=Accelerometer*", "--set", "epochs=1")
    cli("export", "--model", "gin", "--format", "plan")
    with serving("--engine", "gin.plan") as url:
        output = cli("replay", "--data", faulty, "--url", url).stdout

    table = edgets.read_table(faulty)
    onset = table.times[table.labels == "1"][0]
    starts = {np.datetime64(start) for start in re.findall(r"anomaly on 6  (\S+)Z", output)}
    assert [0 <= (start - onset) / np.timedelta64(1, "s") < 30 for start in starts] == [True]
    assert "Accelerometer" in output
