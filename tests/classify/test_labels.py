"""Labels and similar alarms with no classifier, and what the commands make of a box's labels."""

import json
import shutil
from contextlib import closing
from datetime import timedelta

import pytest

import edgets
from edgets_runtime.alarms import events
from edgets_runtime.core.errors import NotFoundError
from edgets_runtime.monitor import Assignment
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.recorder import History
from edgets_runtime.store.state_store import Retention
from tests.classify.faults import STRANGER, TRAINED, alarms, faulty, labels, write
from tests.console.stand_ins import change_finder
from tests.server.test_actions import JUMP
from tests.support import cli, events_of

QUICK = ("--set", "network=false", "--set", "epochs=1")


def later(samples, days):
    return [each | {"time": each["time"] + timedelta(days=days)} for each in samples]


def served(path, state, **options):
    return closing(DurableMonitor([Assignment(edgets.load_engine(path))], state_dir=state, **options))


def test_any_alarm_takes_a_label_and_nothing_else_does(detector):
    monitor = edgets.Monitor([detector, change_finder("x")], rules={"high": {"discharge_pressure": 5.5}})
    monitor.push([*JUMP, *faulty(["high pressure"])[:150], *later(faulty([])[:5], 1)])
    for kind, label in (("anomaly", " Stuck valve"), ("limit", "stuck VALVE"), ("change", "Sensor_Fault")):
        assert monitor.label(events_of(monitor, kind)[0].id, label, by="Ana")["lesson"] is None
    assert sorted(each.label for each in monitor.labels()) == ["Stuck valve", "Stuck valve", "sensor fault"]
    assert len(monitor.labels("pump")) == 2

    [anomaly] = events_of(monitor, "anomaly")
    for _ in range(110):  # more than a trail holds
        monitor.acknowledge(anomaly.id)
    assert len(monitor.labels()) == 3
    monitor.retire("pump", by="Ana")
    with pytest.raises(edgets.DataError, match="Only an alarm"):
        monitor.label(events_of(monitor, "retired")[0].id, "worn")


def test_a_long_ended_alarm_is_labelled_and_outlives_retention_and_its_engine(
    engine_of, tmp_path, monkeypatch
):
    monkeypatch.setattr(events, "MAX_ENDED", 1)
    monkeypatch.setattr(events, "MAX_ANOMALIES", 1)
    state, path = tmp_path / "state", engine_of("linear")
    with served(path, state) as monitor:
        monitor.push(faulty(["high pressure"] * 8))
        first, second, *_ = alarms(monitor)
        assert not monitor.find_events([first.id])
        monitor.label(first.id, "stuck valve", comment="Freed it")
        monitor.push(later(faulty(["low pressure"] * 8), 1))
    other = shutil.copy(path, tmp_path / "other.onnx")
    for _ in range(2):
        with served(other, state, retention=Retention(events=10)) as monitor:
            assert [(each.event, each.label) for each in monitor.labels()] == [(first.id, "stuck valve")]
    with served(other, state) as monitor:
        with pytest.raises(NotFoundError):
            monitor.label(second.id, "pruned")
        monitor.push(later(faulty(["high pressure"]), 2))
        best = monitor.similar(alarms(monitor)[-1].id)[0]
        assert (best.event.id, best.label, best.comments) == (first.id, "stuck valve", ["Freed it"])


def test_similar_alarms_are_earlier_ones_of_the_same_pattern_on_any_sister(detector):
    monitor, names = edgets.Monitor(detector), [*TRAINED, STRANGER]
    monitor.push(faulty(names, stream="a"))
    for event, name in zip(alarms(monitor), names, strict=True):
        monitor.label(event.id, name)
        assert monitor.similar(event.id) == []
    monitor.push(later(faulty(["high pressure"] * 7 + names, stream="b", seed=8), 1))
    found = [monitor.similar(each.id) for each in alarms(monitor)[-4:]]
    assert [[each.label for each in own if each.label] for own in found] == [[name] for name in names]
    assert [len(own) for own in found] == [5, 1, 1, 1]  # a fault with two alarms is shown once
    assert all(each.similarity > 0.95 for own in found for each in own)


def test_a_stream_of_another_engine_is_no_sister(detector, engine_of, tmp_path):
    twin = edgets.load_engine(shutil.copy(engine_of("linear"), tmp_path / "twin.onnx"))
    monitor = edgets.Monitor([Assignment(detector, streams=["a"]), Assignment(twin, streams=["b"])])
    monitor.push([*faulty(TRAINED[:1], stream="a"), *later(faulty(TRAINED[:1], stream="b"), 1)])
    assert [monitor.similar(each.id) for each in alarms(monitor)] == [[], []]


@pytest.fixture(scope="module")
def box(engine_of, tmp_path_factory):
    """A folder with `state`, in which all alarms have labels but the stranger's, and with `readings.csv`."""
    folder, names = tmp_path_factory.mktemp("box"), [*TRAINED * 3, STRANGER, STRANGER]
    samples = faulty(names, seed=2)
    write(folder / "readings.csv", samples, without=["fault"])
    with (
        served(engine_of("linear"), folder / "state") as monitor,
        closing(History(folder / "state")) as history,
    ):
        monitor.on_results.append(history.record)
        monitor.push(samples)
        for event, name in zip(alarms(monitor), [*names[:-2], "sensor fault"], strict=False):
            monitor.label(event.id, name, comment="=1+1")
    return folder


def test_the_exported_log_is_what_evaluate_takes_from_the_box(box, engine_of):
    cli("history", "--state-dir", box / "state", "--labels", "--out", box / "log.csv")
    lines = (box / "log.csv").read_text().splitlines()
    assert (len(lines), lines[0]) == (11, "start,end,stream,label,part,comment,by,labelled,event")
    assert ",pump,high pressure,discharge_pressure,'=1+1,," in lines[1]
    (box / "log.csv").write_text("\n".join([*lines, lines[1].replace("high pressure", "false alarm")]))
    state, data = ("--state-dir", box / "state"), ("--data", box / "readings.csv")
    found = [
        json.loads(cli("evaluate", "--engine", engine_of("linear"), "--json", *options).stdout)
        for options in (state, (*state, *data), (*data, "--labels", box / "log.csv"))
    ]
    assert [[each["label"] for each in own["tables"]["faults"]] for own in found] == [
        [*TRAINED * 3, "sensor fault"]
    ] * 3


def test_proto_learns_from_the_box_alone(box, detector, tmp_path):
    cli("train", "--model", "proto", "--state-dir", box / "state", "--out", tmp_path, *QUICK)
    monitor = edgets.Monitor([detector, edgets.export(run=tmp_path, out=tmp_path / "proto.onnx")])
    monitor.push(faulty([*TRAINED, STRANGER]))
    assert labels(monitor) == [*TRAINED, "unknown"]


@pytest.mark.parametrize("from_engine", [False, True])
def test_proto_learns_from_a_log(box, engine_of, tmp_path, from_engine):
    cli("history", "--state-dir", box / "state", "--labels", "--out", tmp_path / "log.csv")
    lines = (box / "readings.csv").read_text().splitlines()
    (tmp_path / "wider.csv").write_text(
        "\n".join(f"{each},{row % 7 if row else 'more'}" for row, each in enumerate(lines))
    )
    options = ("--data", tmp_path / "wider.csv", "--labels", tmp_path / "log.csv", "--out", tmp_path, *QUICK)
    cli("train", "--model", "proto", *options, *("--from", engine_of("linear")) * from_engine)
    manifest = json.loads((tmp_path / "run.json").read_text())["manifest"]
    assert {each["label"] for each in manifest["details"]["prototypes"]} == {*TRAINED, "normal"}
    assert len(manifest["channels"]) == (7 if from_engine else 8)


def test_mistakes_are_named(box, engine_of, tmp_path):
    with served(engine_of("linear"), tmp_path / "state"):
        pass
    (tmp_path / "log.csv").write_text("start,end,label\n2001-01-01,2001-01-02,worn\n")
    proto, data = ("train", "--model", "proto", "--out", tmp_path / "run"), ("--data", box / "readings.csv")
    for arguments, words in {
        proto: "Missing option '--data'",
        (*proto, "--state-dir", tmp_path): "has no edgets.db",
        (*proto, *data, "--labels", tmp_path / "log.csv"): "No labelled fault falls within",
        (*proto, *data, "--from", box / "readings.csv"): "readings.csv",
        (*proto, "--state-dir", box / "state", "--compute", "a = flow"): "Leave out --compute",
        ("train", "--model", "linear", "--state-dir", box / "state"): "`edgets retrain`",
        ("history", "--labels", "--state-dir", tmp_path / "state"): "has no labels yet",
    }.items():
        assert words in cli(*arguments, fails=True).output
