"""One engine for like machines, and the commissioning of one that it has not seen."""

import logging
import shutil
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import edgets
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.recorder import History
from edgets_runtime.tasks.dispatch import Assignment
from tests.detect.plant import BEARING, DAY, OIL, WINDING, gearbox, samples, with_stop
from tests.detect.support import alarms, changed, state, trained, watch
from tests.support import cli, events_of, restarted, served_through_a_kill

OFFSETS = {"A": {OIL: -6}, "B": {OIL: 6, BEARING: 3}, "C": {}}
needs_torch = pytest.mark.skipif(not find_spec("torch"), reason="it trains in this process")
OPTIONS = {"sisters": True, "stream_column": "machine", "condition": ["load", "air"]}


def machine(days, seed, offsets):
    frame = gearbox(days, seed)
    return frame.assign(**{name: frame[name] + size for name, size in offsets.items()})


def history(days=60):
    frames = [
        machine(days, 10 + at, each).assign(machine=name) for at, (name, each) in enumerate(OFFSETS.items())
    ]
    return pd.concat(frames).sort_index(kind="stable")


@pytest.fixture(scope="module")
def sisters(tmp_path_factory):
    options = {"running": "load > 10", "part": "drive=bear*,oil", "settings": {"commissioning_days": 3}}
    return trained(tmp_path_factory.mktemp("sisters"), history(), **OPTIONS, **options)


NEW = machine(9, 1, {OIL: 5, BEARING: 2})


@pytest.mark.parametrize("name", OFFSETS)
def test_each_known_machine_has_its_own_normal(sisters, name):
    monitor, frame = edgets.Monitor(sisters, explain=True), machine(4, 2, OFFSETS[name])
    result = monitor.push(samples(frame, name))[-1].results["gearbox"]
    assert (monitor.events()[0], state(monitor)) == ([], "ok")
    assert result["expected"][OIL] == pytest.approx(frame[OIL].iloc[-1], abs=1.5)


def test_a_known_machine_with_the_levels_of_another_is_in_alarm(sisters):
    monitor = edgets.Monitor(sisters)
    monitor.push(samples(machine(3, 2, {OIL: 6}), "A"))
    assert alarms(monitor) == [(OIL, True)]


def test_a_new_machine_commissions_itself_and_is_then_watched_closely(sisters):
    frame = with_stop(changed(NEW, (WINDING, 12, 5, 1)), DAY, 2 * DAY)
    monitor, replies = watch(sisters, frame[: 7 * DAY // 2])
    [stream] = monitor.streams()
    assert (stream["state"], stream["watched"]) == ("commissioning", True)
    progress = stream["engines"]["gearbox"]["commissioning"]
    assert (progress["done"] / 86_400, progress["of"] / 86_400) == (pytest.approx(2.5, abs=0.1), 3)
    assert "commissioning" in replies[-1].results["gearbox"]["quality"]

    monitor.push(samples(frame[7 * DAY // 2 : 5 * DAY]))
    [event] = events_of(monitor, "commissioning")
    found = {each["name"]: each["difference"] for each in event.details["differences"]}
    assert found == pytest.approx({OIL: 5, BEARING: 1, WINDING: 0, "current": 0}, abs=0.4)
    assert (state(monitor), alarms(monitor)) == ("ok", [])
    monitor.push(samples(frame[5 * DAY :]))
    assert alarms(monitor) == [(WINDING, True)]


def test_a_gross_fault_and_a_limit_alarm_meanwhile_and_the_fault_is_not_learned(sisters):
    monitor, _ = watch(sisters, changed(NEW[: 6 * DAY], (WINDING, 70, 2)), rules={"high": {WINDING: 120}})
    [fault], [report] = events_of(monitor, "anomaly"), events_of(monitor, "commissioning")
    assert (fault.subject, fault.end) == (WINDING, None)
    assert max(fault.start, events_of(monitor, "limit")[0].start) < report.end
    assert report.details["summary"].endswith(f"in alarm: {WINDING}.")
    first = report.details["differences"][0]
    assert (first["name"], first["unusual"], first["learned"]) == (WINDING, True, False)
    assert first["difference"] == pytest.approx(70, abs=5)


def test_a_difference_that_no_sister_has_is_an_alarm_until_it_is_seen(sisters):
    monitor, _ = watch(sisters, machine(4, 1, {OIL: 5, WINDING: 14}))
    [event] = events_of(monitor, "unlike_sisters")
    assert (event.channels, event.priority, state(monitor)) == ((WINDING,), "medium", "alarm")
    assert f"{WINDING} +1" in event.details["summary"]
    assert monitor.acknowledge(event.id).details["ended_by"] == "acknowledged"
    assert state(monitor) == "ok"


def test_batches_and_restarts_change_nothing(sisters):
    rows = samples(changed(NEW[: 5 * DAY], (WINDING, 20, 3.2)))
    whole, cut, replies = edgets.Monitor(sisters), edgets.Monitor(sisters), []
    expected = whole.push(rows)
    for part in np.split(np.array(rows), [100, 3 * DAY - 1, 3 * DAY, 3 * DAY + 1, 3 * DAY + 9]):
        cut = restarted(cut)
        replies += cut.push(list(part))
    scores = ([each.results["gearbox"]["score"] for each in found[40:]] for found in (replies, expected))
    assert next(scores) == pytest.approx(next(scores), rel=1e-4)
    assert cut.streams()[0]["engines"]["gearbox"]["events"][0].id == events_of(whole, "anomaly")[0].id


def test_it_goes_on_through_a_kill_of_the_server(sisters, tmp_path):
    events = served_through_a_kill(sisters.path, samples(NEW[: 4 * DAY]), tmp_path)
    assert [(each["kind"], each["end"] is None) for each in events] == [("commissioning", False)]


def test_a_person_starts_it_again_and_an_open_alarm_stands(sisters, tmp_path):
    frame = changed(machine(9, 2, OFFSETS["A"]), (WINDING, 15, 0.5), (OIL, 7, 3))
    monitor = DurableMonitor([Assignment(edgets.load_engine(sisters.path))], state_dir=tmp_path)
    monitor.push(samples(frame[: 3 * DAY], "A"))
    event = monitor.commission("A", by="day shift", comment="new oil cooler")
    monitor.close()
    monitor = DurableMonitor([Assignment(edgets.load_engine(sisters.path))], state_dir=tmp_path)
    monitor.push(samples(frame[3 * DAY :], "A"))
    [report] = events_of(monitor, "commissioning")
    assert (report.id, report.actions[0].comment) == (event.id, "new oil cooler")
    assert {each["name"]: each["difference"] for each in report.details["differences"]}[OIL] == pytest.approx(
        1, abs=0.5
    )
    assert WINDING in report.details["summary"].partition("No level was learned")[2]
    assert alarms(monitor) == [(WINDING, True)]
    monitor.close()


def test_an_ordinary_engine_ends_a_commissioning_and_cannot_start_one(sisters, engine):
    monitor = DurableMonitor([Assignment(edgets.load_engine(sisters.path))])
    monitor.push(samples(NEW[:DAY]))
    monitor.replace_engine(edgets.load_engine(engine.path))
    assert events_of(monitor, "commissioning")[0].details["ended_by"] == "a new engine"
    with pytest.raises(edgets.ConfigError, match="not trained with --sisters"):
        monitor.commission("gearbox")
    monitor.close()


@pytest.mark.parametrize(("moved", "told"), [("ABC", {"alike": 2, "of": 2}), ("A", None)])
def test_an_alarm_says_when_its_sisters_moved_alike(sisters, moved, told):
    frames = {
        name: changed(machine(5, 2, offsets), (WINDING, 12 * (name in moved), 1, 3))
        for name, offsets in OFFSETS.items()
    }
    rows = sorted(
        (row for name, each in frames.items() for row in samples(each, name)), key=lambda row: row["time"]
    )
    monitor = edgets.Monitor(sisters)
    monitor.push(rows)
    [event] = (each for each in events_of(monitor, "anomaly") if each.stream == "A")
    assert event.details.get("sisters") == told
    assert ("2 of 2 sisters moved alike" in event.details["summary"]) == bool(told)


@needs_torch
def test_train_names_a_machine_that_fits_badly_and_sees_one_s_stuck_sensor(tmp_path, caplog):
    frame = history(15)
    odd = frame["machine"] == "B"
    frame.loc[odd, WINDING] += 40 * np.sin(np.arange(odd.sum()) / 100)
    frame.loc[(frame["machine"] == "C") & (frame.index.day == 5), OIL] = 50.0
    with caplog.at_level(logging.WARNING):
        edgets.train("linear", frame, out=tmp_path, progress=False, **OPTIONS)
    assert [each.split(":")[0] for each in caplog.messages if "badly" in each] == ["B fits its sisters badly"]
    assert f"{OIL} was stuck for 14" in caplog.text


@needs_torch
def test_sisters_need_a_stream_column(tmp_path):
    with pytest.raises(edgets.ConfigError, match="--stream-column"):
        edgets.train("linear", gearbox(3, 0), out=tmp_path, sisters=True)


@needs_torch
def test_retrain_makes_a_commissioned_machine_one_of_the_sisters(sisters, tmp_path):
    path = shutil.copy(sisters.path, tmp_path)
    monitor = DurableMonitor([Assignment(edgets.load_engine(path))], state_dir=tmp_path / "state")
    with closing(monitor), closing(History(tmp_path / "state")) as kept:
        monitor.on_results.append(kept.record)
        monitor.push(samples(NEW, "D") + samples(machine(9, 2, OFFSETS["A"]), "A"))
    cli("retrain", "--engine", path, "--state-dir", tmp_path / "state", "--out", tmp_path / "new.onnx")
    machines = edgets.load_engine(tmp_path / "new.onnx").manifest.details["sisters"]["machines"]
    assert {each["name"]: each["offsets"][3] for each in machines} == pytest.approx(
        {"A": -5.5, "D": 5.5}, abs=0.5
    )


def test_a_brief_commissioning_ends_with_no_alarm(sisters):
    monitor, _ = watch(sisters, NEW[: 2 * DAY], rules={"commissioning_days": 0.5})
    assert [(each.kind, each.end is None) for each in monitor.events()[0]] == [("commissioning", False)]
