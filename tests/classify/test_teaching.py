import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import httpx
import msgspec
import pytest

import edgets
from edgets.demo.serving import serving
from edgets_runtime.tasks.classify import runner as classify
from edgets_runtime.tasks.classify.lesson_store import LessonStore
from tests.classify.faults import STRANGER, alarms, faulty, labels, write
from tests.support import cli, restarted


@pytest.fixture
def few(tmp_path):
    """Five windows of a fault that training never saw, and some normal rows before them."""
    return write(tmp_path / "few.csv", faulty([STRANGER], seed=3)[60:136])


def named(detector, proto, faults=(STRANGER,)):
    monitor = edgets.Monitor([detector, proto])
    monitor.push(faulty(faults))
    return labels(monitor)


def after_an_event(detector, proto, rows=None, **options):
    monitor = edgets.Monitor([detector, proto])
    monitor.push(faulty([STRANGER], seed=3, **options)[:rows])
    return monitor, alarms(monitor)[0]


def test_teach_list_and_undo(detector, proto, few):
    engine = proto.read_bytes()
    assert "Nothing has been taught" in cli("teach", "--engine", proto, "--list").stdout
    assert (
        f"Lesson 1: {STRANGER}, 5 windows, from few.csv"
        in cli("teach", "--engine", proto, "--data", few).stdout
    )
    assert named(detector, proto, [STRANGER, "worn bearing"]) == [STRANGER, "worn bearing"]
    assert proto.read_bytes() == engine

    cli("teach", "--engine", proto, "--data", few)
    assert "Undid lesson 1" in cli("teach", "--engine", proto, "--undo", 1).stdout
    listed = cli("teach", "--engine", proto, "--list").stdout
    assert "Lesson 2" in listed
    assert "Lesson 1" not in listed
    assert "Undid lesson 2" in cli("teach", "--engine", proto, "--undo").stdout
    assert named(detector, proto) == ["unknown"]
    assert "Lesson 3" in cli("teach", "--engine", proto, "--data", few).stdout


def test_one_label_for_a_whole_file_takes_its_classs_spelling(proto, tmp_path):
    data = write(tmp_path / "plain.csv", faulty(["worn bearing"])[100:140], without=["fault"])
    assert "--label" in cli("teach", "--engine", proto, "--data", data, fails=True).stderr
    assert (
        "worn bearing, 9 windows"
        in cli("teach", "--engine", proto, "--data", data, "--label", " Worn Bearing").stdout
    )


def test_teach_needs_neither_torch_nor_onnx_and_a_plan_shares_its_lessons(proto, exported, few):
    script = "import sys; sys.modules.update(torch=None, onnx=None); from edgets.cli import main; main()"
    arguments = ["teach", "--engine", proto.with_suffix(exported.suffix), "--data", few]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True, capture_output=True)
    assert STRANGER in cli("teach", "--engine", proto, "--list").stdout


def test_mistakes_teach_nothing(proto, engine_of, few, tmp_path):
    samples = faulty([STRANGER])
    for arguments, message in (
        ([], "Give one of"),
        (["--list", "--data", few], "Give one of"),
        (["--undo"], "no lesson to undo"),
        (["--undo", "x"], "number"),
        (["--data", few, "--label", "x"], "--ignore fault"),
        (["--data", few, "--label", "unknown", "--ignore", "fault"], "names no fault"),
        (["--data", write(tmp_path / "short.csv", samples[:120])], "32 unbroken rows"),
        (["--data", write(tmp_path / "well.csv", samples[:90])], "nothing to teach"),
        (["--data", write(tmp_path / "fewer.csv", samples, without=["flow"])], "lacks: flow"),
    ):
        assert message in cli("teach", "--engine", proto, *arguments, fails=True).stderr
    assert "Only a classifier" in cli("teach", "--engine", engine_of("linear"), "--list", fails=True).stderr
    assert not list(tmp_path.glob("*.taught-*"))


def test_a_running_monitor_takes_up_lessons_and_outlives_a_damaged_file(proto, few, caplog):
    monitor, samples = edgets.Monitor(proto), iter(faulty([STRANGER])[140:])
    monitor.push([next(samples) for _ in range(32)])

    def name_now():
        monitor.tick()
        return monitor.push(next(samples))[0].results["proto"]["label"]

    assert name_now() == "unknown"
    cli("teach", "--engine", proto, "--data", few)
    assert name_now() == STRANGER
    [path] = proto.parent.glob("*.taught-*")
    path.write_text("{")
    assert name_now() == name_now() == STRANGER
    assert caplog.text.count("is damaged") == 1
    path.unlink()
    assert name_now() == "unknown"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"engine_hash": "0"}, "another engine"),
        ({"lessons": 1}, "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_kept(proto, few, change, message):
    cli("teach", "--engine", proto, "--data", few)
    [path] = proto.parent.glob("*.taught-*")
    path.write_text(text := json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(edgets.EngineError, match=message):
        edgets.Monitor(proto)
    cli("teach", "--engine", proto, "--data", few, fails=True)
    assert path.read_text() == text


def test_lessons_carry_over_to_another_export(detector, proto, few, labelled, tmp_path, caplog):
    cli("teach", "--engine", proto, "--data", few, "--label", "a slip", "--ignore", "fault")
    monitor, event = after_an_event(detector, proto)
    monitor.label(event.id, STRANGER)
    [first], old = proto.parent.glob("*.taught-*"), proto.read_bytes()
    content = json.loads(first.read_text())
    del content["lessons"][0]["examples"]  # as an earlier release taught it
    first.write_text(json.dumps(content))

    options = {"label_column": "fault", "window": 24, "settings": {"network": False, "epochs": 1}}
    run = edgets.train("proto", labelled, out=tmp_path / "run", progress=False, **options)
    edgets.export(run=run, out=proto)
    assert named(detector, proto, [STRANGER, "worn bearing"]) == [STRANGER, "worn bearing"]
    assert "Lesson 1 of another export, a slip, does not carry over" in caplog.text
    assert f"Undid lesson 2: {STRANGER}" in cli("teach", "--engine", proto, "--undo").stdout
    assert named(detector, proto) == ["unknown"]
    proto.write_bytes(old)
    assert len(LessonStore(edgets.load_engine(proto)).lessons) == 2


def test_writers_do_not_lose_each_others_lessons(proto, few):
    cli("teach", "--engine", proto, "--data", few)
    engine = edgets.load_engine(proto)
    notebooks = [LessonStore(engine) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda lesson_store: lesson_store.add(lesson_store.lessons), notebooks))
    notebooks[0].refresh()
    assert [lesson.number for lesson in notebooks[0].lessons] == list(range(1, 10))


@pytest.mark.parametrize("rows", [None, 170], ids=["ended", "open"])
def test_an_event_can_be_labelled_after_a_restart(detector, proto, rows):
    before, event = after_an_event(detector, proto, rows)
    monitor = restarted(before)
    monitor._log.revise(event)  # the store brings ended events back
    assert monitor.label(event.id, STRANGER)["lesson"] == 1
    monitor.push(faulty([STRANGER], seed=3)[170:])
    assert [(each.label, each.confidence) for each in alarms(monitor)] == [(STRANGER, None)]
    assert named(detector, proto, [STRANGER, "low pressure"]) == [STRANGER, "low pressure"]


def test_labelling_an_event_again_corrects_it(detector, proto):
    monitor, event = after_an_event(detector, proto)
    monitor.label(event.id, "a slip")
    monitor.runners[1]._ended.clear()  # as when 200 more have ended
    monitor.label(event.id, STRANGER)
    assert "a slip" not in cli("teach", "--engine", proto, "--list").stdout
    assert named(detector, proto) == [STRANGER]
    assert "not taught" in monitor.label(event.id, "false alarm")["not_taught"]
    assert named(detector, proto) == ["unknown"]


def test_a_label_stands_though_nothing_can_be_taught(detector, proto, monkeypatch):
    monitor, event = after_an_event(detector, proto, 108)
    assert "under half" in monitor.label(event.id, STRANGER)["not_taught"]
    monitor.push(faulty([STRANGER], seed=3)[108:])
    assert labels(monitor) == [STRANGER]

    monkeypatch.setattr(classify, "MAX_REMEMBERED", 1)
    monitor = edgets.Monitor([detector, proto])
    monitor.push(faulty([STRANGER, STRANGER], length=40))
    assert "no windows of this alarm" in monitor.label(alarms(monitor)[0].id, STRANGER)["not_taught"]
    assert not list(proto.parent.glob("*.taught-*"))


def test_labels_that_name_nothing_are_refused(detector, proto):
    monitor, event = after_an_event(detector, proto)
    for label in ("", "x" * 101, "a\nb", "Unknown", "normal"):
        with pytest.raises(edgets.DataError):
            monitor.label(event.id, label)


def test_over_http_an_event_stored_before_a_restart_is_taught(engine_of, proto, tmp_path):
    options = ("--engine", engine_of("linear"), "--engine", proto, "--state-dir", tmp_path / "state")

    def last_alarm(client, samples):
        client.post("/v1/samples", content=msgspec.json.encode(samples)).raise_for_status()
        return [each for each in client.get("/v1/events").json()["events"] if each["kind"] == "anomaly"][-1]

    with serving(*options) as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        event = last_alarm(client, faulty([STRANGER], seed=3))
        assert event["label"] == "unknown"
    with serving(*options) as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
        route = f"/v1/events/{event['id']}/label"
        assert client.post(route, json={"label": "normal"}).status_code == 400
        assert client.post(route, json={"label": STRANGER}).json()["label"] == STRANGER
        later = last_alarm(
            client, [each | {"time": each["time"] + timedelta(days=1)} for each in faulty([STRANGER])]
        )
        assert (later["label"], later["id"] != event["id"]) == (STRANGER, True)
