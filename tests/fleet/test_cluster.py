"""The commands on a real cluster of two nodes. The tests share one job, so its workers stay warm."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import edgets
from edgets.fleet.cluster import ATTEMPTS, Cluster, Lost
from edgets.fleet.naming import file_stem
from edgets_runtime.monitor import Monitor
from edgets_runtime.server.checking import check_site
from edgets_runtime.site.parsing import read_site
from tests.fleet.support import fleet_process, read, readings, summary, write, write_together
from tests.support import cli

ODD = '../Pump "[1]*" é'
PLANT = {
    "tank": readings(seed=1),
    "Tank": readings(seed=2, centre=50),
    ODD: readings(seed=3, channels=("flow", "current")),
    "=cmd()": readings(rows=30),
}


@pytest.fixture(scope="module")
def ray_cluster():
    script = [sys.executable, Path(__file__).with_name("nodes.py")]
    with (
        subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as nodes,
        pytest.MonkeyPatch.context() as patch,
    ):
        address, token, second = nodes.stdout.readline().split()
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", token)
        with Cluster(address) as cluster:
            cluster.start()
            yield SimpleNamespace(address=address, second=second, map=cluster.map)


@pytest.fixture(scope="module")
def run(ray_cluster):
    def run(command, data, out, *options, fails=False):
        options = ("--model", "linear", *options) if command == "train" else options
        where = ("--data", data, "--out", out, "--address", ray_cluster.address)
        return cli("fleet", command, *where, *options, fails=fails)

    return run


@pytest.fixture(scope="module")
def first(run, tmp_path_factory):
    """`PLANT` is trained, and the first worker to get `tank` is killed."""
    from edgets.fleet.worker import train_asset

    folder = tmp_path_factory.mktemp("first")

    def watched(scratch, readings, options):
        import ray

        (folder / f"node-{ray.get_runtime_context().get_node_id()}").touch()
        if readings.table().streams[0] == "tank" and not (folder / "killed").exists():
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return train_asset(scratch, readings, options)

    data = write_together(folder / "plant.csv", PLANT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("edgets.fleet.training.train_asset", watched)
        result = run("train", data, folder / "fleet", "--stream-column", "unit", "--triton", fails=True)
    return SimpleNamespace(folder=folder, data=data, fleet=folder / "fleet", result=result)


@pytest.fixture
def fleet(first, tmp_path):
    return shutil.copytree(first.fleet, tmp_path / "fleet")


def routes(fleet):
    return {entry.path.stem for entry in read_site(fleet / "site.toml", []).engines}


def test_both_nodes_work_and_neither_a_death_nor_a_bad_asset_stops_the_rest(first):
    assert len(list(first.folder.glob("node-*"))) == 2
    assert "The worker for tank was lost" in first.result.stderr
    assert summary(first.fleet) == {"tank": "trained", "Tank": "trained", ODD: "trained", "'=cmd()": "failed"}
    assert summary(first.fleet, "channel_names")[ODD] == "flow;current"
    assert "at least 200 usable rows" in first.result.stdout.splitlines()[-1]
    assert "3 trained, 1 failed" in first.result.stderr


def test_the_site_routes_each_stream_to_its_own_engine(fleet, monkeypatch):
    monkeypatch.chdir(fleet / "records")
    assert cli("serve", "--config", "../site.toml", "--check").stdout == "No mistakes.\n"
    monitor = Monitor(check_site(read_site(fleet / "site.toml", []), []))
    for asset in ("tank", "Tank", ODD):
        samples = [
            {"stream": asset, "time": row["time"], "values": {key: row[key] for key in row.keys() - {"time"}}}
            for row in PLANT[asset][:60]
        ]
        [(engine, result)] = monitor.push(samples)[-1].results.items()
        assert (engine, result["alarm"]) == (file_stem(asset), False)
    for stranger in ('../Pump "1x" é', "=cmd()", "TANK"):
        assert monitor.push({"stream": stranger, "values": {"flow": 1}})[0].status == "rejected"


def test_a_rerun_does_only_what_changed_or_failed(run, fleet, tmp_path):
    site = fleet / "site.toml"
    site.write_text(f'state_dir = "state"\n{site.read_text()}\n[rules]\non_delay = 3\n')
    (fleet / "engines" / f"{file_stem('Tank')}.onnx").write_bytes(b"damaged")
    mended = PLANT | {"=cmd()": readings(channels=("level", "a new sensor"))}
    run("train", write_together(tmp_path / "plant.csv", mended), fleet, "--stream-column", "unit")
    assert summary(fleet) == {"tank": "unchanged", "Tank": "trained", ODD: "unchanged", "'=cmd()": "trained"}
    assert routes(fleet) == set(map(file_stem, PLANT))
    after = read_site(site, [])
    assert (after.state_dir.name, after.rules) == ("state", {"on_delay": 3})
    for engine in (fleet / "engines").iterdir():
        assert (fleet / "model_repository" / engine.stem / "1/model.onnx").read_bytes() == engine.read_bytes()


def test_a_failed_retraining_takes_the_old_engine_out_of_use(run, fleet, tmp_path):
    data, by_unit = (
        write_together(tmp_path / "tank.csv", {"tank": PLANT["tank"]}),
        ("--stream-column", "unit"),
    )
    run("train", data, fleet, *by_unit, "--window", 250, fails=True)
    assert summary(fleet) == {"tank": "failed", "Tank": "kept", ODD: "kept", "'=cmd()": "failed earlier"}
    assert routes(fleet) == {file_stem("Tank"), file_stem(ODD)}
    assert {model.name for model in (fleet / "model_repository").iterdir()} == routes(fleet)
    refusal = run("score", data, tmp_path / "scores", "--fleet", fleet, fails=True)
    assert "no engine, since its training failed" in refusal.stdout

    run("train", data, fleet, *by_unit)
    assert summary(fleet)["tank"] == "unchanged"
    assert "tank" in routes(fleet)


def test_each_file_is_an_asset_and_a_bad_one_fails_alone(run, tmp_path):
    data, fleet = tmp_path / "data", tmp_path / "fleet"
    write(data / "good.csv", [row | {"dead": ""} for row in readings()])
    write(data / "january" / "twice.csv", readings())
    write(data / "february" / "twice.csv", readings())
    write(data / "mixed.csv", [row | {"asset": name} for row in readings() for name in "ab"])
    (data / "page.csv").write_text("<html>Session expired</html>")
    run("train", data, fleet, fails=True)
    notes = summary(fleet, "note")
    assert routes(fleet) == {"good"}
    assert "'dead' is not a channel" in notes["good"]
    assert "Several files" in notes["twice"]
    assert "--stream-column 'asset'" in notes["mixed"]
    assert notes["page"].startswith(f"{data / 'page.csv'} is HTML")

    run("train", data / "good.csv", fleet)
    assert summary(fleet)["good"] == "unchanged"
    before = (fleet / "engines/good.onnx").read_bytes()
    run("train", write(data / "good.csv", readings(seed=9)), fleet)
    assert summary(fleet)["good"] == "trained"
    assert (fleet / "engines/good.onnx").read_bytes() != before


def test_a_group_of_sisters_shares_an_engine_that_takes_new_ones_too(run, fleet, tmp_path):
    data = tmp_path / "tanks"
    for seed, name in enumerate(("tank", "tank 2", "tank 3")):
        write(data / f"{name}.csv", readings(seed=seed, centre=10 + seed))
    told = run("train", data, fleet, "--group", "tanks=tank*").stderr
    assert "The engine of tank is retired" in told
    assert summary(fleet).items() >= {"tanks": "trained", "Tank": "kept"}.items()
    assert edgets.load_engine(fleet / "engines" / "tanks.onnx").manifest.provenance["options"]["sisters"]
    site = (fleet / "site.toml").read_text()
    assert 'path = "engines/tanks.onnx"\nstreams = ["tank*"]' in site
    assert "engines/tank.onnx" not in site
    assert 'Repeat --group "tanks=tank*"' in run("train", data, fleet, fails=True).output

    write(data / "tank 4.csv", readings(seed=4))
    run("score", data, tmp_path / "scores", "--fleet", fleet)
    assert set(summary(tmp_path / "scores").values()) == {"scored"}
    assert summary(tmp_path / "scores", "rows")["tank 4"] == "260"


def test_scores_are_those_of_edgets_score(run, first, tmp_path):
    today = {asset: [dict(row) for row in PLANT[asset]] for asset in ("tank", ODD)} | {"new": readings()}
    for row in today["tank"][100:130]:
        row["level"] += 20
    data, out = write_together(tmp_path / "today.csv", today), tmp_path / "scores"
    options = ("--fleet", first.fleet, "--rule", "on_delay=2")
    result = run("score", data, out, *options, fails=True)
    assert summary(out) == {"tank": "scored", ODD: "scored", "new": "failed"}
    assert "has no engine for this asset" in summary(out, "note")["new"]
    assert "no rows in this data: Tank" in result.stderr
    assert summary(out, "events")["tank"] == "1 anomaly"
    for asset in ("tank", ODD):
        own = write_together(tmp_path / "own.csv", {asset: today[asset]})
        engine = first.fleet / summary(first.fleet, "file")[asset]
        alone = cli("score", "--engine", engine, "--data", own, "--rule", "on_delay=2")
        assert (out / summary(out, "file")[asset]).read_text("utf-8") == alone.stdout

    run("score", data, out, *options, fails=True)
    assert summary(out)["tank"] == "unchanged"
    run("score", data, out, "--fleet", first.fleet, fails=True)
    assert summary(out)["tank"] == "scored"

    run("score", write(tmp_path / "tank.csv", readings(channels=("level",))), out, *options, fails=True)
    assert "lacks: flow" in summary(out, "note")["tank"]
    assert not (out / "scores/tank.csv").exists()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_driver_that_is_ended_keeps_what_finished(run, ray_cluster, first, tmp_path, ending):
    long = {"Tank": readings(40), "tank": readings(10_000)}
    data, out = write_together(tmp_path / "today.csv", long), tmp_path / "scores"
    where = ("--data", data, "--out", out, "--fleet", first.fleet, "--address", ray_cluster.address)
    with fleet_process("score", *where, "--workers", 1) as driver:
        assert any(line.startswith("[1/2] Tank: scored") for line in driver.stderr)
        driver.send_signal(ending)
        assert "Traceback" not in driver.stderr.read()
    assert driver.returncode == (130 if ending == signal.SIGINT else -signal.SIGKILL)
    assert summary(out)["tank"] == "failed"

    run("score", data, out, "--fleet", first.fleet)
    assert summary(out) == {"Tank": "unchanged", "tank": "scored"}
    assert len(read(out / "scores/tank.csv")) == 10_000


def test_a_worker_has_one_thread_and_reports_to_no_one(ray_cluster):
    def work():
        import edgets  # noqa: F401

        return os.environ["OMP_NUM_THREADS"], os.environ["ORT_DISABLE_TELEMETRY"]

    assert list(ray_cluster.map(work, [("any", ())])) == [("any", ("1", "1"))]


def test_few_assets_are_in_flight(ray_cluster):
    drawn = []
    calls = (drawn.append(number) or (str(number), (-number,)) for number in range(20))
    for finished, (name, answer) in enumerate(ray_cluster.map(lambda number: -number, calls)):
        assert answer == int(name)
        assert len(drawn) - finished <= 3
    assert len(drawn) == 20


def test_an_asset_that_kills_every_worker_is_given_up(ray_cluster):
    def work(deadly):
        return os.kill(os.getpid(), signal.SIGKILL) if deadly else "done"

    answers = dict(ray_cluster.map(work, [("deadly", (True,)), ("sound", (False,))]))
    assert answers["sound"] == "done"
    assert isinstance(answers["deadly"], Lost)
    assert f"lost {ATTEMPTS} times" in answers["deadly"].reason


def test_the_work_of_a_node_that_dies_moves_to_the_other(ray_cluster, tmp_path):
    """Last, since it leaves one node."""
    second, killed = ray_cluster.second, tmp_path / "killed"

    def work():
        import time

        import ray

        node = ray.get_runtime_context().get_node_id()
        if node == second:
            killed.touch()
            os.kill(os.getppid(), signal.SIGKILL)  # the node's raylet
            os.kill(os.getpid(), signal.SIGKILL)
        for _ in range(600):  # keeps the head busy, so that the second node gets work
            if not killed.exists():
                time.sleep(0.1)
        return node

    answers = dict(ray_cluster.map(work, [(name, ()) for name in "abc"]))
    assert killed.exists()
    assert answers.keys() == set("abc")
    assert all(isinstance(node, str) and node != second for node in answers.values())
