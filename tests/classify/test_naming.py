"""The classifier beside a detector."""

import shutil
from datetime import timedelta

import numpy as np
import pytest

import edgets
from edgets_runtime.store.durable import DurableMonitor
from tests.classify.faults import STRANGER, TRAINED, alarms, faulty, labels
from tests.support import FakeClock, events_of, restarted, statuses


@pytest.fixture(scope="module")
def classifier(exported):
    return edgets.load_engine(exported.with_suffix(".onnx"))


def tag_by_tag(samples):
    """Two tags a sample, in any order, with a few lost."""
    random = np.random.default_rng(0)
    return [
        sample | {"values": {name: sample["values"][name] for name in names}}
        for sample in samples
        for names in np.array_split(random.permutation(list(sample["values"])), 4)
        if random.random() > 0.01
    ]


def run(engines, samples, size, *, restarting=False):
    """Every announcement of an alarm, and the classifier's result for each sample."""
    heard, replies = [], []
    monitor = edgets.Monitor(engines, on_event=heard.append)
    for start in range(0, len(samples), size):
        replies += monitor.push(samples[start : start + size])
        monitor = restarted(monitor, on_event=heard.append) if restarting else monitor
    announced = [(each.id, each.end, each.label, each.confidence) for each in heard if each.kind == "anomaly"]
    return announced, [(reply.status, reply.results.get("proto")) for reply in replies]


def test_events_are_named_and_a_stranger_is_unknown(detector, classifier):
    monitor = edgets.Monitor([detector, classifier])
    monitor.push(faulty([*TRAINED, STRANGER]))
    assert labels(monitor) == [*TRAINED, "unknown"]
    *known, stranger = alarms(monitor)
    assert all(0.8 < event.confidence <= 1 for event in known)
    assert stranger.confidence is None
    assert monitor.streams()[0]["state"] == "ok"


def test_it_runs_on_alarmed_windows_only(detector, classifier, monkeypatch):
    windows, original = [], classifier.run_narrowed
    monkeypatch.setattr(classifier, "run_narrowed", lambda batch: windows.extend(batch) or original(batch))
    samples = faulty(["worn bearing"])
    replies = edgets.Monitor([detector, classifier]).push(samples)
    named = [reply for reply in replies if "proto" in reply.results]
    assert len(windows) < 15 < 90 < len(named)
    assert named[60].results["proto"]["label"] == "worn bearing"
    windows.clear()
    edgets.Monitor([detector, classifier], rules={"every_window": "true"}).push(samples)
    assert len(windows) >= len(named)
    assert all(reply.results["linear"]["alarm"] for reply in named)
    assert statuses(replies) == statuses(edgets.Monitor(detector).push(samples))


def test_the_streams_of_a_flood_are_classified_together(detector, classifier, monkeypatch):
    sizes, original = [], classifier.run_narrowed
    monkeypatch.setattr(classifier, "run_narrowed", lambda batch: sizes.append(len(batch)) or original(batch))
    monitor = edgets.Monitor([detector, classifier])
    for sample in faulty(["low pressure"])[:170]:
        monitor.push([sample | {"stream": str(number)} for number in range(20)])
    assert (set(sizes), labels(monitor)) == ({20}, ["low pressure"] * 20)


@pytest.mark.parametrize("form", [list, tag_by_tag])
def test_order_batching_and_restarts_change_nothing(detector, classifier, form):
    pumps = faulty(["worn bearing"], stream="a"), faulty(["low pressure"], stream="b", seed=8)
    samples = form([sample for pair in zip(*pumps, strict=True) for sample in pair])
    expected = run([detector, classifier], samples, 1)
    assert {label for _, end, label, _ in expected[0] if end} == {"worn bearing", "low pressure"}
    assert run([classifier, detector], samples, len(samples)) == expected
    assert run([detector, classifier], samples, len(samples)) == expected
    assert run([classifier, detector], samples, 37, restarting=True) == expected


def test_each_of_two_detectors_has_its_events_named(detector, classifier, engine_of, tmp_path):
    monitor = edgets.Monitor([detector, classifier, shutil.copy(engine_of("linear"), tmp_path / "twin.onnx")])
    monitor.push(faulty(["low pressure"]))
    first, second = alarms(monitor)
    assert (first.label, first.confidence) == ("low pressure", second.confidence)


def test_the_first_of_two_classifiers_names_the_event(detector, classifier, proto):
    rival = proto.rename(proto.with_name("rival.onnx"))
    samples = faulty(["low pressure"])
    assert run([detector, classifier, rival], samples, 50) == run([detector, classifier], samples, 50)


def test_a_latched_alarm_keeps_its_name(detector, classifier):
    monitor = edgets.Monitor([detector, classifier], rules={"latching": True})
    monitor.push(faulty(["worn bearing"], length=60))
    [event] = alarms(monitor)
    assert (event.end, event.label) == (None, "worn bearing")


def test_the_reach_rule_sets_how_far_is_unknown(detector, classifier):
    monitor = edgets.Monitor([detector, classifier], rules={"reach": "0.1"})
    monitor.push(faulty(["worn bearing"]))
    assert labels(monitor) == ["unknown"]


@pytest.mark.parametrize("days", [-1, 1])
def test_naming_goes_on_after_the_clock_jumps(detector, classifier, days):
    later = [
        each | {"time": each["time"] + timedelta(days=days)} for each in faulty(["low pressure"], length=60)
    ]
    clock = FakeClock()
    monitor = edgets.Monitor([classifier, detector], rules={"silence": 5}, clock=clock)
    monitor.push(faulty([]))
    for clock.now, sample in enumerate(later):  # a clock that went back is followed only in real time
        monitor.push(sample)
    assert labels(monitor) == ["low pressure"]
    assert all(event.end for event in monitor.events()[0])


def test_a_silent_stream_is_reported(detector, classifier):
    clock = FakeClock()
    monitor = edgets.Monitor([classifier, detector], clock=clock)
    monitor.push(faulty([]))
    clock.now = 1000
    monitor.tick()
    assert {event.engine for event in events_of(monitor, "silent")} == {"proto", "linear"}


@pytest.mark.parametrize("replaced", [0, 1])
def test_naming_goes_on_when_an_engine_is_replaced(engine_of, proto, replaced):
    paths, samples = [engine_of("linear"), proto], faulty(["worn bearing", "low pressure"])
    monitor, unbroken = DurableMonitor(list(map(edgets.load_engine, paths))), edgets.Monitor(paths)
    monitor.push(samples[:150])
    monitor.replace_engine(edgets.load_engine(paths[replaced]))
    monitor.push(samples[150:])
    unbroken.push(samples)
    assert alarms(monitor) == alarms(unbroken)
    monitor.close()
