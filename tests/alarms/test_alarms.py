import dataclasses

import msgspec
import pytest

import edgets
from edgets_runtime.alarms import events
from tests.support import BEARING, FakeClock, at, events_of, pump_samples


def watch(detector, samples=None, **rules):
    monitor = edgets.Monitor(detector, rules=rules)
    replies = monitor.push(samples or pump_samples(300, faults=[BEARING]))
    return monitor, [
        row for row, reply in enumerate(replies) if reply.results and reply.results["linear"]["alarm"]
    ]


def test_a_fault_gives_one_event_that_names_its_sensor(detector):
    monitor, alarmed = watch(detector)
    [event] = monitor.events()[0]
    assert (event.kind, event.stream, event.start, event.channels) == (
        "anomaly",
        "pump",
        at(100),
        ("vibration",),
    )
    assert at(160) <= event.end <= at(195)
    assert event.peak > detector.manifest.thresholds.score
    assert event.engine_hash == detector.sha256
    assert alarmed[0] == 102


def test_a_replay_gives_the_same_id_and_another_stream_does_not(detector):
    first, again = (watch(detector)[0].events()[0][0].id for _ in range(2))
    other = watch(detector, pump_samples(300, stream="other", faults=[BEARING]))[0].events()[0][0].id
    assert first == again != other


def test_delays(detector):
    _, prompt = watch(detector, on_delay=0, off_delay=0)
    _, delayed = watch(detector, on_delay=20, off_delay=30)
    assert (prompt[0], delayed[0], delayed[-1]) == (100, 120, prompt[-1] + 30)
    assert watch(detector, on_delay=150)[1] == []


def test_the_deadband_stops_chatter(detector):
    rules = {"threshold": detector.manifest.thresholds.tail.start, "on_delay": 0, "off_delay": 0}
    alarmed = (watch(detector, pump_samples(600), deadband=band, **rules)[1] for band in (0, 0.4))
    chatter, calm = (sum(row - 1 not in rows for row in rows) for rows in alarmed)
    assert chatter > 1.5 * calm > 0


def test_a_latched_alarm_waits_for_acknowledgement(detector):
    monitor, alarmed = watch(detector, latching=True)
    [event] = monitor.events()[0]
    assert (alarmed[-1], event.end) == (299, None)
    released = monitor.acknowledge(event.id)
    assert (released.acknowledged, released.end) == (True, at(299))
    assert monitor.streams()[0]["state"] == "ok"


def test_acknowledging_does_not_clear_a_live_fault(detector):
    monitor, _ = watch(detector, pump_samples(300, faults=[BEARING])[:130], latching=True)
    assert monitor.acknowledge(monitor.events()[0][0].id).end is None
    assert monitor.streams()[0]["state"] == "alarm"


def test_shelving_marks_events_and_runs_out(detector):
    clock, heard = FakeClock(), []
    monitor = edgets.Monitor(detector, clock=clock, on_event=heard.append)
    samples = pump_samples(300, faults=[BEARING])
    monitor.push(samples[:50])
    monitor.shelve("pump", 20)
    result = monitor.push(samples[50:130])[-1].results["linear"]
    assert (result["alarm"], result["shelved"]) == (True, True)
    clock.now = 21
    monitor.tick()
    assert [(event.kind, event.shelved) for event in heard] == [("anomaly", True), ("anomaly", False)]


@pytest.mark.parametrize("mode", ["channel", "drifting"])
def test_each_threshold_mode_keeps_a_lasting_fault_in_alarm(detector, mode):
    lasting = dataclasses.replace(BEARING, length=2900)
    _, alarmed = watch(detector, pump_samples(3000, faults=[lasting]), threshold_mode=mode)
    assert alarmed == list(range(102, 3000))


@pytest.mark.parametrize("value", [7e4, -1e12])
def test_a_huge_value_alarms(detector, value):
    samples = pump_samples(60)
    for sample in samples[50:]:
        sample["values"]["flow"] = value
    monitor, alarmed = watch(detector, samples)
    assert alarmed == list(range(52, 60))
    assert events_of(monitor, "anomaly")[0].channels[0] == "flow"


def test_an_alarm_outlasts_a_gap(detector):
    samples = pump_samples(300, faults=[BEARING])
    monitor, _ = watch(detector, samples[:120] + samples[150:155])
    assert monitor.streams()[0]["state"] == "alarm"


def test_a_cursor_sees_the_start_and_then_the_end(detector):
    monitor, samples = edgets.Monitor(detector), pump_samples(300, faults=[BEARING])
    monitor.push(samples[:130])
    [started], cursor = monitor.events()
    assert monitor.events(cursor) == ([], cursor)
    monitor.push(samples[130:])
    [ended], _ = monitor.events(cursor)
    assert (ended.id, started.end) == (started.id, None)
    assert ended.end is not None


def test_the_log_drops_only_ended_events(detector, monkeypatch):
    monkeypatch.setattr(events, "MAX_ENDED", 2)
    monitor = edgets.Monitor(detector)
    monitor.push(pump_samples(300, stream="open", faults=[BEARING])[:130])
    for stream in "abc":
        monitor.push(pump_samples(300, stream=stream, faults=[BEARING]))
    assert [event.stream for event in monitor.events()[0]] == ["open", "b", "c"]


@pytest.mark.parametrize("rules", [{"on_dealy": 1}, {"deadband": 2}, {"on_delay": float("nan")}])
def test_a_bad_rule_is_refused(detector, rules):
    with pytest.raises(edgets.ConfigError, match=next(iter(rules))):
        edgets.Monitor(detector, rules=rules)


def test_an_events_line_names_its_cause_once_and_rounds_its_numbers():
    details = {"summary": "flow 93, expected 104", "velocity": 0.005392090888568741, "seconds": 1211970}
    event = events.Event(
        id="a", stream="pump", kind="anomaly", start=at(0), channels=("flow",), engine="e", engine_hash="h"
    )
    assert events.describe_event(event).endswith("ongoing  flow  [e]")
    assert events.describe_event(msgspec.structs.replace(event, details=details)).endswith(
        "ongoing  flow 93, expected 104  velocity 0.00539209  seconds 1211970  [e]"
    )
    details = {"summary": "oil 91 is above 90", "actual": 91.0, "limit": 90.0, "time_to_limit": 7200}
    assert events.describe_event(msgspec.structs.replace(event, details=details)).endswith(
        "ongoing  oil 91 is above 90  time_to_limit 7200 s  [e]"
    )
