"""`edgets retrain`, on the state directory of a monitor that is still running."""

import shlex
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import edgets
from edgets.demo.pump import Fault, simulate, write_csv
from edgets.retraining.box import read_box
from edgets.retraining.comparison import compare
from edgets.retraining.run import training_options
from edgets.retraining.sorting import sort_rows
from edgets_runtime.core.clock import to_text
from edgets_runtime.monitor import Assignment
from edgets_runtime.store.durable import DurableMonitor
from edgets_runtime.store.history.reader import EARLIEST
from edgets_runtime.store.history.recorder import History
from tests.detect.plant import BEARING, DAY, gearbox, samples, with_ramp, with_stop
from tests.support import at, cli, events_of, pump_samples

ROWS, HOT = 4000, "bearing_temperature"
SHAKING = Fault("shaking", 600, 150, 1, {"vibration": 1.5})


@pytest.fixture
def box(engine_of, tmp_path, request):
    """Serves `tmp_path / "pump.onnx"` from `tmp_path / "state"`."""

    def box(engine=None):
        path = shutil.copy(engine or engine_of("linear"), tmp_path / "pump.onnx")
        monitor = DurableMonitor([Assignment(edgets.load_engine(path))], state_dir=tmp_path / "state")
        history = History(tmp_path / "state")
        monitor.on_results.append(history.record)
        request.addfinalizer(monitor.close)
        request.addfinalizer(history.close)
        return monitor

    return box


def retrain(folder, *options, fails=False):
    return cli(
        "retrain", "--engine", folder / "pump.onnx", "--state-dir", folder / "state", *options, fails=fails
    ).output


def figure(output, name):
    [line] = [line for line in output.splitlines() if line.startswith(name)]
    return " ".join(line.removeprefix(name).split())


def accept(monitor):
    return monitor.accept(events_of(monitor, "anomaly")[-1].id)


def sorted_rows(folder):
    engine = edgets.load_engine(folder / "pump.onnx")
    [readings] = read_box(folder / "state", engine, EARLIEST).streams
    return engine, sort_rows(readings, np.zeros(len(readings.times), bool), engine)


def test_it_learns_what_was_accepted_and_no_fault_and_can_be_taken_back(box, tmp_path):
    monitor, path, log = box(), tmp_path / "pump.onnx", tmp_path / "log.csv"
    pump = pump_samples(ROWS + 400, faults=[SHAKING, Fault("overhaul", 3200, 1200, 200, {HOT: 5})])
    monitor.push(pump[:3700])
    accept(monitor)
    monitor.push(pump[3700:ROWS])
    log.write_text(f"start,end,label\n{to_text(at(600))},{to_text(at(750))},loose foot\n")
    before, old = path.read_bytes(), monitor.engines[0].manifest

    output = retrain(tmp_path, "--labels", log, "--promote")
    assert figure(output, "Confirmed faults caught") == "1 of 1 1 of 1"
    assert figure(output, "Planted faults caught") == "14 of 14 14 of 14"
    new = edgets.load_engine(path)
    assert new.manifest.provenance["retrained_from"] == monitor.engines[0].sha256
    assert (new.manifest.roles, new.manifest.window) == (old.roles, old.window)
    assert new.manifest.details["scale"][-1] < 1.2 * old.details["scale"][-1]  # one normal, not both

    count = len(events_of(monitor, "anomaly"))
    monitor.replace_engine(new)
    assert {each.status for each in monitor.push(pump[ROWS : ROWS + 200])} == {"ok"}
    assert (len(events_of(monitor, "anomaly")), monitor.acceptances()[0].state) == (count, "superseded")
    _, again = sorted_rows(tmp_path)  # a second retraining still knows that the early rows are from before
    assert (again.values - again.readings.values)[0, -1] == pytest.approx(5, abs=0.5)
    assert np.array_equal(again.values_for(new), again.values)

    _, kept, target = shlex.split(output.splitlines()[-1])
    assert (Path(kept).read_bytes(), Path(target)) == (before, path)
    monitor.replace_engine(edgets.load_engine(shutil.copy(kept, target)))
    monitor.push(pump[ROWS + 200 :])
    assert (len(events_of(monitor, "anomaly")), monitor.acceptances()[0].state) == (count, "in_force")


def test_a_blunter_engine_is_not_promoted(box, tmp_path):
    box().push(pump_samples(ROWS))
    noisy, before = simulate(ROWS, seed=5), (tmp_path / "pump.onnx").read_bytes()
    noisy["vibration"] += 3 * np.sin(np.arange(ROWS) / 70)
    write_csv(tmp_path / "more.csv", noisy, at(-2 * ROWS))
    output = retrain(tmp_path, "--data", tmp_path / "more.csv", "--promote", fails=True)
    assert f"Rows: {ROWS} from the box and {ROWS} from --data. Streams: 1." in output
    assert figure(output, "Planted faults caught").endswith("worse")
    assert (tmp_path / "pump.onnx").read_bytes() == before


def test_streams_that_share_an_engine_keep_their_own_acceptances(box, tmp_path):
    run = edgets.train(
        "linear",
        gearbox(20, 0).assign(mode="a"),
        out=tmp_path,
        progress=False,
        condition=["load", "air"],
        running="load > 10",
        categorical="mode",
        seed=3,
        settings={"smoothing": 8},
    )
    monitor = box(edgets.export(run=run, out=tmp_path / "trained.onnx"))
    changed = with_ramp(gearbox(11, 1), BEARING, 12, 8, 0.01).assign(mode="a")
    monitor.push(samples(with_stop(gearbox(10, 2), 100, 200).assign(mode="a"), "other"))
    monitor.push(samples(changed[: 10 * DAY]))
    accept(monitor)
    before, old = (tmp_path / "pump.onnx").read_bytes(), monitor.engines[0].manifest
    assert "Streams: 2." in retrain(tmp_path, "--out", tmp_path / "next.onnx")
    assert (tmp_path / "pump.onnx").read_bytes() == before

    new = edgets.load_engine(shutil.copy(tmp_path / "next.onnx", tmp_path / "pump.onnx"))
    assert (new.manifest.channels[2].unit, new.manifest.names) == ("°C", old.names)
    assert new.manifest.provenance["options"] == old.provenance["options"] | {"window": old.window}
    assert new.manifest.provenance["seed"] == 3
    monitor.replace_engine(new)
    monitor.push(samples(changed[10 * DAY :]))
    assert (monitor.acceptances()[0].state, monitor.streams(["gearbox"])[0]["state"]) == ("in_force", "ok")


@pytest.mark.parametrize("growth", [1, 60, 400])
def test_an_accepted_change_is_levelled_and_an_undone_one_is_left_out(box, tmp_path, growth):
    monitor, pump = (
        box(),
        pump_samples(ROWS, faults=[SHAKING, Fault("overhaul", 3200, 800, growth, {HOT: 5})]),
    )
    monitor.push(pump[:3800])
    event = accept(monitor)
    monitor.push(pump[3800:])
    _, rows = sorted_rows(tmp_path)
    assert not rows.normal[600:750].any()
    assert rows.normal[3000:].all()
    healthy = simulate(ROWS, 1)[HOT]
    # The growth is read from the residuals, so their usual wander of about 1 is in the result.
    assert np.abs(rows.values[:, -1] - healthy - 5)[rows.normal].max() < 1.25
    monitor.undo_acceptance(event.id)
    _, rows = sorted_rows(tmp_path)
    assert not rows.normal[3300:].any()
    assert np.array_equal(rows.values, rows.readings.values)


def test_a_false_alarm_is_learned_and_a_labelled_fault_is_not(box, tmp_path):
    monitor = box()
    monitor.push(pump_samples(2000, faults=[SHAKING, Fault("hot", 1300, 700, 1, {HOT: 5})]))
    for event, label in zip(events_of(monitor, "anomaly"), ("sensor fault", "false alarm"), strict=True):
        monitor.label(event.id, label)
    engine, rows = sorted_rows(tmp_path)
    assert not rows.held_out[1300:].any()
    assert (rows.normal[1000:].all(), rows.confirmed[610:750].all(), rows.standing) == (True, True, [])
    assert (
        figure("\n".join(compare(engine, engine, [rows], {}).lines()), "False alarms repeated")
        == "1 of 1 1 of 1"
    )


def test_an_engine_that_drops_an_open_alarm_is_worse(box, tmp_path):
    box().push(pump_samples(1200, faults=[Fault("hot", 1000, 200, 1, {HOT: 5})]))
    engine, rows = sorted_rows(tmp_path)
    assert not rows.normal[1000:].any()
    deaf = edgets.load_engine(engine.path)
    deaf.run_narrowed = lambda windows: {
        name: windows[:, -1].copy() if name == "expected" else each * 0
        for name, each in engine.run_narrowed(windows).items()
    }
    assert compare(engine, deaf, [rows], {}).objections == [
        "it is worse in planted faults caught",
        "it is worse in open alarms kept",
    ]


def test_a_counter_that_the_old_engine_reads_stays(box, tmp_path):
    plant = gearbox(20, seed=0).assign(hours=np.arange(20 * DAY) // 6)
    run = edgets.train("linear", plant[: 6 * DAY], out=tmp_path / "run", progress=False)  # too short to tell
    box(edgets.export(run=run, out=tmp_path / "first.onnx")).push(samples(plant[6 * DAY : 7 * DAY]))
    plant[: 6 * DAY].to_csv(tmp_path / "early.csv")
    plant[7 * DAY :].to_csv(tmp_path / "late.csv")
    retrain(tmp_path, "--data", tmp_path / "early.csv", tmp_path / "late.csv")
    assert edgets.load_engine(tmp_path / "pump-new.onnx").manifest.names == tuple(plant.columns)


def test_an_engine_of_the_first_release_has_its_settings_found():
    with closing(edgets.load_engine(Path(__file__).parents[1] / "formats/v1/tank.onnx")) as engine:
        options, provenance = training_options(engine), engine.manifest.provenance
    assert (options["model"], options["window"]) == (provenance["model"], engine.manifest.window)
    assert options["settings"].items() <= provenance["settings"].items()
    assert "false_alarm_rate" not in options["settings"]


def test_mistakes_are_named(box, tmp_path):
    monitor = box()
    assert "no rows of pump" in retrain(tmp_path, fails=True)
    monitor.push(pump_samples(100))
    (tmp_path / "few.csv").write_text("time,flow\n2025-01-01T00:00:00Z,1\n2025-01-01T00:00:01Z,2\n")
    for options, words in {
        (): "rows are left to train on",
        ("--start", "2027-01-01"): "no rows of pump",
        ("--out", tmp_path / "pump.onnx"): "only --promote replaces",
        ("--state-dir", tmp_path): "has no edgets.db",
        ("--data", tmp_path / "few.csv"): "channels that the data lacks",
        ("--timezone", "+08:00"): "go with --data",
        (
            "--engine",
            Path(__file__).parents[1] / "formats/v1/tank.onnx",
            "--out",
            tmp_path / "a.onnx",
        ): "is not served",
    }.items():
        assert words in retrain(tmp_path, *options, fails=True)
    (tmp_path / "pump.plan").touch()
    assert "would stop loading" in retrain(tmp_path, "--promote", fails=True)
