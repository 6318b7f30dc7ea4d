"""Who did what, when and why."""

from datetime import datetime, timezone

import httpx
import pytest

import edgets
from edgets_runtime.alarms.actions import MAX_ACTIONS
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.monitor import Assignment
from edgets_runtime.store.durable import DurableMonitor
from tests.console.conftest import pump_engine, serve  # noqa: F401
from tests.console.stand_ins import change_finder, classifier
from tests.support import BEARING, at, events_of, pump_samples

JUMP = [
    {"stream": "s", "time": at(row), "values": {"x": value}} for row, value in enumerate([1] * 12 + [9] * 3)
]


def trail(actions):
    return [(each.action, each.by, each.comment, each.details) for each in actions]


@pytest.mark.parametrize("killed", [True, False])
def test_the_trail_is_announced_once_and_outlives_a_restart(tmp_path, killed):
    heard, began = [], datetime.now(timezone.utc)
    monitor = DurableMonitor([Assignment(change_finder("x"))], state_dir=tmp_path, on_event=heard.append)
    monitor.push([*JUMP, JUMP[0] | {"stream": "quiet"}])
    monitor.acknowledge(heard[0].id, by=" Ana ", comment="Called the fitter")
    monitor.shelve("s", 60, by="Bo")
    monitor.shelve("s", 900, comment="Still waiting")
    monitor.shelve("quiet", 60, by="Cy", comment="Overhaul")
    assert [len(each.actions) for each in heard] == [0, 1, 2, 3]
    assert trail(heard[-1].actions) == [
        ("acknowledge", "Ana", "Called the fitter", {}),
        ("shelve", "Bo", None, {"seconds": 60}),
        ("shelve", None, "Still waiting", {"seconds": 900}),
    ]
    assert all(began <= each.time <= datetime.now(timezone.utc) for each in heard[-1].actions)
    before = [each["actions"] for each in monitor.streams()]
    assert trail(before[0]) == [("shelve", "Cy", "Overhaul", {"seconds": 60})]
    monitor._store.database.close() if killed else monitor.close()

    monitor = DurableMonitor([Assignment(change_finder("x"))], state_dir=tmp_path)
    assert [each["actions"] for each in monitor.streams()] == before
    monitor.shelve("s", 0, by="Di")
    [event] = events_of(monitor, "change")
    assert (event.actions[:3], trail(event.actions[3:])) == (
        heard[-1].actions,
        [("unshelve", "Di", None, {})],
    )
    monitor.close()


def test_a_refused_action_leaves_no_trace_and_a_trail_is_bounded():
    monitor = edgets.Monitor(change_finder("x"))
    monitor.push(JUMP)
    [event] = monitor.events()[0]
    for refused in (
        lambda: monitor.acknowledge(event.id, by="x" * 101),
        lambda: monitor.shelve("s", 5, comment=7),
        lambda: monitor.label(event.id, "worn", by=7),
    ):
        with pytest.raises(ConfigError):
            refused()
    assert monitor.events()[0] == [event]
    for number in range(150):
        actions = monitor.acknowledge(event.id, by=str(number)).actions
    assert (len(actions), actions[0].by, actions[1].by, actions[-1].by) == (MAX_ACTIONS, "0", "51", "149")


def test_the_routes_keep_who_and_why_and_name_what_they_do_not_know(serve, pump_engine, tmp_path):  # noqa: F811
    served = serve(pump_engine, classifier(tmp_path))
    served.monitor.push(pump_samples(200, faults=[BEARING])[:150])
    path, signed = (
        f"/v1/events/{events_of(served.monitor, 'anomaly')[0].id}",
        {"by": "Zoë", "comment": "a\nb"},
    )
    with httpx.Client(base_url=served.url, trust_env=False) as client:
        for route, body in {
            f"{path}/acknowledge": {},
            f"{path}/label": {"label": "worn"},
            "/v1/shelve": {"stream": "pump", "seconds": 60},
        }.items():
            assert client.post(route, json=body | signed | {"by": 5}).status_code == 400
            assert client.post(route, json=body | signed | {"user": "x"}).json()["ignored"] == ["user"]
        [event] = client.get("/v1/events").json()["events"]
        assert [each["action"] for each in event["actions"]] == ["acknowledge", "label", "shelve"]
        assert all(each.items() >= signed.items() for each in event["actions"])

        plain = {"stream": "pump", "seconds": 0}
        assert client.post("/v1/shelve", json=plain).json() == plain
        assert "ignored" not in client.post(f"{path}/acknowledge").raise_for_status().json()
        assert (
            "not a JSON object" in client.post(f"{path}/acknowledge", content="by=Ana").json()["ignored"][0]
        )
