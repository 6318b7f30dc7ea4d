"""One alarm for each fault, on its sensor or its part, and nothing that reads as well when it is not."""

import logging

import numpy as np
import pandas as pd
import pytest

import edgets
from edgets.demo.pump import Fault, simulate
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.tables.standstill import suggest_running
from tests.detect.plant import BEARING, DAY, OIL, WINDING, gearbox, samples, with_stop
from tests.detect.support import HEALTHY, HISTORY, alarms, changed, kinds, state, trained, watch
from tests.support import events_of

WEEK = HEALTHY[: 7 * DAY]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """No condition is named, so only the other sensors explain each one."""
    return trained(tmp_path_factory.mktemp("plain"), gearbox(70, seed=0))


@pytest.mark.parametrize("rise", [0.001, 2])
def test_a_part_that_moves_together_is_one_alarm(engine, rise):
    monitor, _ = watch(engine, changed(WEEK, (BEARING, 12, 1, rise), (OIL, 18, 1, rise)))
    [event] = events_of(monitor, "anomaly")
    assert (event.subject, event.channels, event.end) == ("drive", (OIL, BEARING), None)
    assert monitor.runners[0].parts["drive"] == [BEARING, OIL]


@pytest.mark.parametrize(("bearing", "oil"), [(120, 12), (25, -25)], ids=["unequal", "opposed"])
def test_a_named_part_is_the_subject_though_its_sensors_do_not_move_alike(engine, bearing, oil):
    monitor, _ = watch(engine, changed(WEEK[: 2 * DAY], (BEARING, bearing, 1), (OIL, oil, 1)))
    [event] = events_of(monitor, "anomaly")
    assert (event.subject, set(event.channels)) == ("drive", {BEARING, OIL})


def test_a_part_is_learned_from_what_its_sensors_share(tmp_path):
    def with_fan(frame, seed):
        fan = pd.Series(np.random.default_rng(seed).normal(0, 8, len(frame))).ewm(span=30).mean().to_numpy()
        return frame.assign(**{name: frame[name] + fan for name in (BEARING, OIL)})

    engine = trained(tmp_path, with_fan(gearbox(40, 0), 0), condition=["load", "air"])
    monitor, _ = watch(engine, changed(with_fan(WEEK, 1), (BEARING, 20, 1, 3), (OIL, 18, 1, 3)))
    assert alarms(monitor) == [(f"{BEARING} + {OIL}", True)]


@pytest.mark.parametrize("name", ["engine", "plain"])
def test_a_second_fault_is_a_new_alarm_and_each_ends_by_itself(request, name):
    frame = changed(WEEK, (WINDING, 15, 1), (BEARING, 30, 3), (BEARING, -30, 4))
    monitor, _ = watch(request.getfixturevalue(name), frame[: 2 * DAY])
    monitor.acknowledge(events_of(monitor, "anomaly")[0].id)
    replies = monitor.push(samples(frame[2 * DAY :]))
    assert alarms(monitor) == [(WINDING, True), (BEARING, False)]
    [second] = (each for each in events_of(monitor, "anomaly") if each.subject == BEARING)
    assert not second.acknowledged
    assert (
        second.start
        < frame.index[3 * DAY + 6]
        < frame.index[4 * DAY]
        < second.end
        < frame.index[4 * DAY + 36]
    )
    assert all(reply.results["gearbox"]["alarm"] for reply in replies)


def test_a_sensor_that_runs_away_from_its_part_in_alarm_is_a_second_fault(engine):
    monitor, _ = watch(engine, changed(WEEK, (BEARING, 12, 1), (OIL, 12, 1), (BEARING, 70, 3)))
    assert alarms(monitor) == [("drive", True), (BEARING, True)]


def test_accepting_covers_one_subject_and_a_dry_run_changes_nothing(engine):
    frame = changed(WEEK, (WINDING, 8, 1), (BEARING, 30, 2))
    monitor, _ = watch(engine, frame[: 3 * DAY])
    [first] = (each for each in events_of(monitor, "anomaly") if each.subject == WINDING)
    before, proposal = monitor.events(), monitor.preview_acceptance(first.id)
    assert (proposal.shifts, proposal.units) == ({WINDING: pytest.approx(8, abs=0.3)}, {WINDING: "°C"})
    assert (monitor.events(), monitor.acceptances()) == (before, [])
    monitor.accept(first.id)
    monitor.push(samples(frame[3 * DAY :]))
    assert [(each.subject, each.shifts) for each in monitor.acceptances()] == [(WINDING, proposal.shifts)]
    assert alarms(monitor) == [(WINDING, False), (BEARING, True)]


def test_a_second_dead_sensor_is_a_new_event(engine):
    frame = HEALTHY[:400].copy()
    frame.loc[frame.index[100:300], OIL] = frame.loc[frame.index[200:], WINDING] = np.nan
    assert alarms(watch(engine, frame)[0], "missing") == [(OIL, False), (WINDING, True)]


@pytest.mark.parametrize(("nulls", "of"), [(3, 30), (1, 2)])
def test_a_hot_bearing_alarms_though_some_of_its_readings_are_null(engine, nulls, of):
    frame = changed(HEALTHY[: 2 * DAY], (BEARING, 40, 1))
    frame.loc[np.arange(len(frame)) % of < nulls, BEARING] = np.nan
    assert alarms(watch(engine, frame)[0]) == [(BEARING, True)]


def test_a_machine_that_runs_for_five_hours_at_a_time_is_watched(engine):
    frame = changed(WEEK, (BEARING, 20, 5))
    for start in range(30, len(frame), 48):
        frame = with_stop(frame, start, start + 18)
    monitor, replies = watch(engine, frame)
    assert [reply.status for reply in replies[96:126]] == ["warming_up"] * 2 + ["ok"] * 28
    assert alarms(monitor) == [(BEARING, True)]


def test_a_standstill_that_the_other_channels_deny_is_a_fault(tmp_path):
    engine = trained(tmp_path, HISTORY[:5000], running="current > 20")
    frame = HEALTHY[:200].copy()
    assert kinds(watch(engine, with_stop(frame, 100, 200))[0]) == []
    frame.loc[frame.index[100:], "current"] = np.random.default_rng(0).normal(8, 0.3, 100)
    monitor, _ = watch(engine, frame)
    assert (alarms(monitor), state(monitor)) == ([("current", True)], "alarm")


def test_an_alarm_outlives_the_pegging_of_its_transmitter(engine):
    frame = changed(WEEK, (BEARING, 150, 1, 2))
    monitor, _ = watch(engine, frame.assign(**{BEARING: frame[BEARING].clip(upper=110)}))
    assert (alarms(monitor), alarms(monitor, "stuck")) == ([(BEARING, True)], [(BEARING, True)])


def test_a_jump_to_an_impossible_constant_makes_the_sensor_suspect_at_once(engine):
    frame = HEALTHY[:104].copy()
    frame.loc[frame.index[100:], BEARING] = 850
    [event] = events_of(watch(engine, frame)[0], "stuck")
    assert (event.subject, event.details["suspect"]) == (BEARING, True)


@pytest.mark.parametrize("learned", [False, True])
def test_a_slow_alarm_outlives_a_new_engine_unless_that_has_learned_it(engine, tmp_path, learned):
    monitor = DurableMonitor(
        [engine.path], rules={"tolerance": {BEARING: 0.25}}, state_dir=tmp_path / "state"
    )
    small = samples(changed(HEALTHY, (BEARING, 0.5, 0)))
    assert monitor.push(small[:1000])[-1].results["gearbox"]["alarm"]
    history = changed(HISTORY, (BEARING, 0.5 * learned, -1))
    monitor.replace_engine(trained(tmp_path, history, condition=["load", "air"], running="load > 10", seed=1))
    replies, [event] = monitor.push(small[1000:]), events_of(monitor, "anomaly")
    monitor.close()
    assert all(reply.results["gearbox"]["alarm"] for reply in replies) != learned
    assert event.details.get("ended_by") == ("a new engine" if learned else None)


@pytest.mark.parametrize(
    ("rules", "changes"),
    [
        ({"tolerance": {WINDING: 50}}, [(WINDING, 30, 1), (BEARING, 4, 2)]),
        ({"direction": {WINDING: "high"}}, [(WINDING, -30, 1), (BEARING, 4, 2)]),
        ({"tolerance": {BEARING: 2}, "threshold": 1000}, [(BEARING, 3, 1)]),
        ({"threshold_mode": "drifting"}, [(BEARING, 2.5, 0, 4)]),
    ],
)
def test_no_rule_hides_a_fault_that_it_is_not_about(engine, rules, changes):
    assert alarms(watch(engine, changed(WEEK, *changes), rules=rules)[0]) == [(BEARING, True)]


def test_one_count_of_a_coarse_sensor_is_no_evidence(tmp_path):
    engine = trained(tmp_path, HISTORY[:3000].assign(sump=41))
    live = WEEK.assign(sump=41)
    assert alarms(watch(engine, changed(live, ("sump", 1, 1)))[0]) == []
    assert alarms(watch(engine, changed(live, ("sump", 6, 1)))[0]) == [("sump", True)]


def test_only_the_watched_channels_alarm_and_no_expected_value_runs_away(tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        engine = trained(tmp_path, gearbox(5, 0), watch="bear*")
    assert "fit only for large faults" in caplog.text
    assert "never blamed: --condition load" in caplog.text
    live = gearbox(5, 0)[: 3 * DAY]
    assert alarms(watch(engine, changed(live, (OIL, 40, 1)))[0]) == []
    assert alarms(watch(engine, changed(live, (OIL, 40, 1), (BEARING, 40, 2)))[0]) == [(BEARING, True)]
    wild = live * np.where(live.columns == BEARING, 1, 1000)
    served = edgets.score(engine, wild, explain=True)[f"expected_{BEARING}"].max()
    in_graph = engine.run(wild.to_numpy()[None, -engine.manifest.window :])["expected"][0, 2]
    assert max(served, in_graph) < 2 * live[BEARING].max()


def test_a_fault_on_a_source_of_a_computed_channel_is_seen(tmp_path):
    engine = trained(tmp_path, HISTORY[:3000], condition=["load", "air"], compute="spread = bearing - oil")
    assert (BEARING, True) in alarms(watch(engine, changed(WEEK, (BEARING, 10, 1, 2)))[0])


def duty_and_standby(days, seed):
    """Two simulated pumps, which change over every three days."""
    frame, random = gearbox(days, seed), np.random.default_rng(seed)
    duty = np.arange(len(frame)) // (3 * DAY) % 2 == 0
    for name, on in (("A", duty), ("B", ~duty)):
        warm = pd.Series(on).ewm(alpha=0.5).mean().to_numpy()
        frame[f"{name} current"] = frame["current"] * on
        frame[f"{name} bearing"] = 20 + warm * (frame[BEARING] - 20) + random.normal(0, 0.2, len(frame))
    return frame.drop(columns=[BEARING, WINDING, "current"])


@pytest.mark.parametrize("part", [(), ("pump A=A *", "pump B=B *")])
def test_a_standby_pump_is_neither_stuck_nor_an_anomaly(tmp_path, part):
    running, live = ["pump A: A current > 5", "pump B: B current > 5"], duty_and_standby(12, 1)
    engine = trained(tmp_path, duty_and_standby(30, 0), condition=["load", "air"], running=running, part=part)
    monitor, _ = watch(engine, live)
    assert (kinds(monitor), monitor.runners[0].parts["pump B"]) == ([], ["B current", "B bearing"])
    assert alarms(watch(engine, changed(live, ("B bearing", 25, 4)))[0]) == [("B bearing", True)]


@pytest.mark.parametrize(("later", "events"), [(0.1, [{BEARING, OIL}]), (2, [{BEARING}, {OIL}])])
def test_a_sensor_joins_its_part_s_alarm_only_if_it_follows_at_once(engine, later, events):
    monitor, _ = watch(engine, changed(HEALTHY[: 5 * DAY], (BEARING, 40, 1), (OIL, 12, 1 + later)))
    found = sorted(events_of(monitor, "anomaly"), key=lambda each: each.start)
    assert [set(each.channels) for each in found] == events


def test_a_pump_that_takes_hours_to_warm_up_is_no_anomaly_at_a_changeover(tmp_path):
    def slow(frame):
        return frame.assign(
            **{name: frame[name].ewm(alpha=0.2).mean() for name in ("A bearing", "B bearing")}
        )

    history = slow(duty_and_standby(30, 0))
    assert "duty and standby" in suggest_running(edgets.read_table(history))
    running = ["pump A: A current > 5", "pump B: B current > 5"]
    engine = trained(tmp_path, history, condition=["load", "air"], running=running)
    assert 10 <= engine.manifest.details["settle"] <= 36
    assert kinds(watch(engine, slow(duty_and_standby(12, 1)))[0]) == []


def test_a_slow_fault_of_a_named_part_is_one_alarm_after_a_short_history(tmp_path):
    def pump(seconds, seed, *faults):
        return pd.DataFrame(simulate(seconds, seed, faults), pd.date_range("2026", periods=seconds, freq="s"))

    engine = trained(tmp_path, pump(4 * 3600, 0), condition="speed", part="inlet=suction_pressure,flow")
    frame = pump(1500, 1, Fault("strainer", 300, 1200, 3600, {"suction_pressure": -0.4, "flow": -12}))
    monitor, _ = watch(engine, frame[:620])
    monitor.acknowledge(events_of(monitor, "anomaly")[0].id)
    monitor.push(samples(frame[620:]))
    [event] = events_of(monitor, "anomaly")
    assert (event.channels, event.end, event.acknowledged) == (("suction_pressure", "flow"), None, False)


def test_noise_on_a_watched_sensor_is_seen_although_another_is_wild(tmp_path):
    def with_spare(frame, wild):
        spare = np.zeros(len(frame))
        spare[wild] = np.random.default_rng(0).normal(0, 1e3, len(spare[wild]))
        return frame.assign(spare=spare)

    history = with_spare(gearbox(20, 0), slice(-200, -160))
    engine = trained(tmp_path, history, condition=["load", "air"], watch="oil")
    frame = with_spare(WEEK[: 2 * DAY], slice(0))
    frame.iloc[DAY:, 3] += 12 * (-1) ** np.arange(DAY)
    assert alarms(watch(engine, frame)[0]) == [(OIL, True)]
