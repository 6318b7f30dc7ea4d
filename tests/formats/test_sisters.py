"""`v5/sisters` has a sister engine of three simulated gearboxes, and a state directory.

That was closed after the samples `BEFORE`, with one machine known and one halfway through its commissioning.
"""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from edgets_runtime.store.durable import DurableMonitor
from tests.detect.plant import DAY, OIL, gearbox, samples
from tests.support import events_of

STORED = Path(__file__).with_name("v5") / "sisters"
ROWS = gearbox(4, seed=1)
KNOWN, NEW = (samples(ROWS.assign(**{OIL: ROWS[OIL] + size}), name) for name, size in (("A", -6), ("D", 5)))
BEFORE, AFTER = KNOWN[:DAY] + NEW[:DAY], KNOWN[DAY:] + NEW[DAY:]


def test_a_commissioning_goes_on_from_where_it_was(tmp_path):
    state = shutil.copytree(STORED / "state", tmp_path / "state")
    with closing(DurableMonitor([STORED / "gearbox.onnx"], state_dir=state)) as monitor:
        assert [each["state"] for each in monitor.streams()] == ["ok", "commissioning"]
        monitor.push(AFTER)
        assert [each["state"] for each in monitor.streams()] == ["ok", "ok"]
        [event] = events_of(monitor, "commissioning")
    assert event.end == ROWS.index[2 * DAY - 1]
    assert event.details["differences"][0]["difference"] == pytest.approx(5, abs=0.2)
