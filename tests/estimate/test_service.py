"""A soft sensor in a monitor."""

import copy
from datetime import timedelta

import msgspec
import numpy as np
import pytest

import edgets
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.store.checkpoint import copy_state
from tests.estimate.line import CHANNELS, LATE, OPTIONS, future, lab, live, past, results
from tests.support import FakeClock, events_of, restarted, statuses


def time_of(row):
    return future(row + 1).time[row].to_pydatetime()


@pytest.fixture
def served(grade):
    """A monitor that has had 300 rows, and the rows that follow, with no further lab values."""
    monitor = edgets.Monitor(grade)
    monitor.push(live(future(300)))
    return monitor, live(future(420)[300:], labs=False)


def test_the_interval_holds_the_lab_values(grade):
    table = future(2400)
    replies = edgets.Monitor(grade).push(live(table))
    lower, upper, prediction = (results(replies, key) for key in ("lower", "upper", "prediction"))
    labs, truth = table.silica[9:].to_numpy(), table.grade[9:].to_numpy()
    assert set(statuses(replies[9:])) == {"ok"}
    assert ((lower <= labs) & (labs <= upper))[~np.isnan(labs)].mean() == pytest.approx(0.9, abs=0.07)
    assert np.abs(prediction - truth).mean() < 0.1


def test_a_file_gives_what_late_lab_values_do_however_they_are_batched(grade):
    table = future(200)
    samples, one_by_one = live(table), edgets.Monitor(grade)
    whole = results(edgets.Monitor(grade).push(samples))
    single = results([reply for sample in samples for reply in one_by_one.push(sample)])
    pairs = zip(samples, live(table, "other"), strict=True)
    mixed = results(edgets.Monitor(grade).push([each for pair in pairs for each in pair]))
    for key in ("prediction", "lower", "bias", "last_lab"):
        expected = pytest.approx(np.array([each[key] for each in whole], float), abs=1e-5, nan_ok=True)
        for other in (single, mixed[::2], mixed[1::2]):
            assert np.array([each[key] for each in other], float) == expected
        for data in (table, table.assign(silica=table.silica.ffill())):
            assert edgets.score(grade, data)[key][9:].to_numpy(float) == expected


def test_a_code_among_readings_is_no_lab_value(grade):
    monitor = edgets.Monitor(grade)
    monitor.push([each | {"values": each["values"] | {"silica": -9999}} for each in live(future(20))])
    assert monitor.events()[0] == []


def test_no_estimate_uses_a_lab_value_before_it_has_come(grade):
    table, changed = future(200), future(200)
    changed.loc[120, "silica"] += 0.3
    for rules, rows in (({}, LATE), ({"lab_delay": 3600}, 6), ({"lab_delay": 0}, 1)):
        before, after = (edgets.score(grade, each, rules=rules).upper.fillna(0) for each in (table, changed))
        assert np.flatnonzero(before != after)[0] == 120 + rows


@pytest.mark.parametrize("jump", [0.4, 5])
def test_lab_values_correct_a_new_bias(grade, jump):
    table = future(900)
    table.loc[300:, ["silica", "grade"]] += jump
    monitor = edgets.Monitor(grade)
    errors = results(monitor.push(live(table)), "prediction") - table.grade[9:].to_numpy()
    assert errors[295:315].mean() == pytest.approx(-jump, abs=0.15)
    assert np.abs(errors[400:]).mean() < 0.12
    assert [event.end is not None for event in events_of(monitor, "lab_wild")] == [True] * (jump > 1)


def test_a_resend_counts_once_and_a_correction_replaces_it(served):
    monitor, rest = served
    once, corrected, reversed_ = (restarted(monitor) for _ in range(3))
    first, second = (lab(time_of(row), future().silica[row] + 0.2) for row in (276, 288))
    wrong, newest = lab(first["time"], 3.9), monitor.streams()[0]["engines"]["grade"]["result"]

    assert statuses(once.push([first, second])) == ["ok", "ok"]
    assert once.streams()[0]["engines"]["grade"]["result"] == newest
    assert statuses(corrected.push([wrong, second, first, first, second]))[2:] == ["ok", *["duplicate"] * 2]
    reversed_.push([second, first])
    expected = results(once.push(rest))
    assert results(corrected.push(rest)) == expected == results(reversed_.push(rest))
    assert expected[0]["bias"] > results(monitor.push(rest))[0]["bias"]


@pytest.mark.parametrize("wild", [35.0, -9999])
def test_a_wild_value_is_set_aside_until_it_is_corrected(served, wild):
    monitor, rest = served
    untouched = restarted(monitor)
    monitor.push([lab(time_of(276), wild)] * 2)
    [event] = events_of(monitor, "lab_wild")
    assert (event.start, event.end, event.channels) == (time_of(276), None, ("silica",))
    assert monitor.streams()[0]["state"] == "bad_data"
    assert results(monitor.push(rest[:5])) == results(untouched.push(rest[:5]))

    for each in (monitor, untouched):
        each.push(lab(time_of(276), future().silica[276]))
    assert monitor.streams()[0]["state"] == "ok"
    assert results(monitor.push(rest[5:])) == results(untouched.push(rest[5:]))


def test_overdue_labs_widen_the_interval_and_raise_an_event(served):
    monitor, rest = served
    found = results(monitor.push(rest))
    widths = np.array([each["upper"] - each["lower"] for each in found])
    [event] = events_of(monitor, "lab_overdue")
    assert event.start == time_of(264) + timedelta(hours=8, minutes=10)
    assert ["quality" in each for each in found] == [False] * 13 + [True] * 107
    assert found[-1]["quality"] == ["lab_overdue"]
    assert (np.diff(widths) > 0).all()
    assert widths[-1] > 2 * widths[0]

    monitor.push(lab(time_of(300), future().silica[300]))  # itself too old to end it
    assert events_of(monitor, "lab_overdue")[0].end is None
    monitor.push(lab(time_of(396), future().silica[396]))
    assert events_of(monitor, "lab_overdue")[0].end == time_of(419)
    [after] = results(monitor.push(live(future()[420:421])))
    assert after["upper"] - after["lower"] < 0.7 * widths[-1]


def test_a_value_that_a_gateway_keeps_sending_is_one_lab_value(served):
    monitor, rest = served
    replies = monitor.push([each for row in rest for each in (row, lab(row["time"], 3.3))])
    assert statuses(replies[1::2]) == ["pending", *["duplicate"] * 119]
    assert events_of(monitor, "lab_overdue")[-1].end is None


def test_a_stop_has_no_estimate_and_makes_no_lab_overdue(grade):
    table, clock = future(400), FakeClock()
    table.loc[100:299, "feed"] = np.linspace(0, 1, 200)
    table.loc[100:299, "silica"] = np.nan
    monitor = edgets.Monitor(grade, clock=clock)
    samples = live(table[:300])
    assert statuses(monitor.push(samples))[-150:] == ["stopped"] * 150
    for clock.now in (1, 100):
        monitor.tick()
    assert monitor.streams()[0]["state"] == "stopped"
    assert results(monitor.push(live(table[300:320])))[-1].get("quality") is None
    assert monitor.events()[0] == []


def test_limits_apply_to_the_estimate(grade):
    table = future(200)
    table.loc[120:, "silica"] += 5  # which no reading shows
    monitor = edgets.Monitor(grade, rules={"high": {"silica": 6}, "low": {"Silica": 0}})
    found = results(monitor.push(live(table)))
    [event] = events_of(monitor, "limit")
    assert (event.start, event.subject, event.details["direction"]) == (time_of(132 + LATE), "silica", "high")
    assert [each["alarm"] for each in found].index(True) + 9 == 132 + LATE + 2

    low = edgets.Monitor(grade, rules={"low": {"silica": 9}})
    low.push(live(table[:20]))
    assert events_of(low, "limit")[0].details["direction"] == "low"
    with pytest.raises(ConfigError, match="They are silica"):
        edgets.Monitor(grade, rules={"high": {"feed": 1}})


def test_a_restart_at_any_point_changes_nothing(grade):
    table = future(260)
    table.loc[60, "silica"], table.loc[100:190, "silica"] = 40, np.nan
    samples, rules = [lab(time_of(6 * 12 + 1), 3.0), *live(table)], {"high": {"silica": 3.5}}
    whole, monitor, found = edgets.Monitor(grade, rules=rules), edgets.Monitor(grade, rules=rules), []
    events = {}
    for first in range(0, len(samples), 7):
        found += monitor.push(samples[first : first + 7])
        events |= {event.id: (event.kind, event.end) for event in monitor.events()[0]}
        monitor = restarted(monitor, rules=rules)
    assert results(found, "upper") == pytest.approx(results(whole.push(samples), "upper"), abs=1e-5)
    assert events == {event.id: (event.kind, event.end) for event in whole.events()[0]}
    assert {kind for kind, _ in events.values()} == {"lab_overdue", "lab_wild", "limit"}


def test_a_new_model_does_not_inherit_the_bias(served, grade):
    monitor, rest = served
    retrained = copy.copy(grade)
    details = grade.manifest.details | {"learned_until": 1.0}
    retrained.manifest = msgspec.structs.replace(grade.manifest, details=details)
    heir = edgets.Monitor(retrained)
    copy_state(monitor.runners[0], heir.runners[0])
    replies = heir.push([lab(time_of(264), future().silica[264]), lab(time_of(276), 3.0), rest[0]])
    assert statuses(replies) == ["duplicate", "ok", "ok"]
    assert results(replies)[0]["bias"] == 0 != results(monitor.push(rest[0]))[0]["bias"]


def test_lab_values_that_cannot_be_used(grade):
    clock = FakeClock()
    monitor = edgets.Monitor(grade, clock=clock)
    monitor.push(live(future(900)))
    dated = {"stream": "line", "values": {"silica": 3.0, "silica_drawn_at": "soon"}}
    replies = monitor.push(
        [lab(time_of(12), 3.0), lab("2999-01-01T00:00:00Z", 3.0), lab(time_of(880), "n/a"), dated]
    )
    assert statuses(replies) == ["late", "rejected", "rejected", "rejected"]
    for reply, cause in zip(replies[1:], ("future", "no number", "silica_drawn_at"), strict=True):
        assert cause in reply.error

    assert statuses(monitor.push(lab(time_of(880), 3.0, "misspelt"))) == ["pending"]
    clock.now = 1e5
    monitor.tick()
    assert {event.stream for event in events_of(monitor, "silent")} == {"line", "misspelt"}


def test_a_lab_value_is_converted_like_a_reading(tmp_path):
    run = edgets.train(
        "linear", past()[:600], out=tmp_path, unit="silica=kg/h", compute="both=feed+air", **OPTIONS
    )
    monitor = edgets.Monitor(edgets.export(run=run, out=tmp_path / "grade.onnx"))
    rows = live(future(41)[["time", *CHANNELS]], labs=False)
    replies = monitor.push([*rows[:40], lab(time_of(20), "0.0035 t/h"), rows[40]])
    assert results(replies)[-1]["last_lab"] == pytest.approx(3.5)
