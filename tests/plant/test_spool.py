"""Large records of the journal lie in a file of their own, and are as safe there."""

import os
import sqlite3
from contextlib import closing

import pytest

import edgets
from edgets_runtime.monitor import Assignment
from edgets_runtime.station import Station
from edgets_runtime.store import keeper
from tests.support import pump_samples, statuses

STREAMS = 400
SCANS = [[sample | {"stream": f"p{number}"} for number in range(STREAMS)] for sample in pump_samples(12)]


@pytest.fixture
def spool(tmp_path):
    return tmp_path / "edgets.spool"


@pytest.fixture
def station(engine_of, tmp_path):
    """Each call kills the one before it."""
    running = []

    def start(*scans):
        while running:
            running.pop()._keeper.database.close()
        running.append(Station([Assignment(edgets.load_engine(engine_of("linear")))], state_dir=tmp_path))
        for scan in scans:
            running[0].push(scan)
        return running[0]

    return start


def known(station):
    """How many scans every stream has taken."""
    [lane] = station.lanes
    for stream in lane.watches:
        lane.settle(stream)
    [count] = {watch.ring.count for watch in lane.watches.values()}
    assert len(lane.watches) == STREAMS
    return count


def notices(station):
    return [event.kind for event in station.status()["notices"]]


def test_spooled_scans_survive_a_kill(station, spool):
    station(*SCANS[:6])
    assert spool.stat().st_size > 6 * STREAMS * 8 * len(SCANS[0][0]["values"])
    again = station()
    assert (known(again), set(statuses(again.push(SCANS[5])))) == (6, {"duplicate"})


def test_a_checkpoint_frees_the_spool(station, spool, monkeypatch):
    monkeypatch.setattr(keeper, "_JOURNAL_CHECKPOINTS", 0)
    monkeypatch.setattr(keeper, "_LEAST_BYTES", 100_000)
    station(*SCANS)
    assert 0 < spool.stat().st_size <= 100_000
    assert known(station()) == len(SCANS)


@pytest.mark.parametrize("left", ["nothing", "zeros", "the record before"])
def test_a_power_cut_takes_only_what_was_not_synced(station, spool, left):
    running = station(*SCANS[:4])
    running.tick()
    synced = spool.read_bytes()
    running.push(SCANS[4])
    size = spool.stat().st_size - len(synced)
    spool.write_bytes(
        synced + {"nothing": b"", "zeros": bytes(size), "the record before": synced[-size:]}[left]
    )
    again = station()
    assert (known(again), notices(again)) == (4, [])


@pytest.mark.parametrize("damage", ["changed", "deleted"])
def test_damage_to_what_was_synced_is_told(station, spool, tmp_path, damage):
    station(*SCANS[:4]).tick()
    spool.write_bytes(spool.read_bytes().replace(b"p399", b"p398"))
    if damage == "deleted":
        spool.unlink()
    assert notices(station()) == ["damaged"]
    assert len([*tmp_path.glob("damaged-*/edgets.spool")]) == (damage == "changed")
    station(*SCANS[:3])
    assert known(station()) == 3


def test_a_sources_mark_waits_for_the_samples_that_it_counts(station, monkeypatch):
    running, steps = station(*SCANS[:3]), []
    monkeypatch.setattr(os, "fsync", lambda file: steps.append("spool synced"))
    running._keeper.database._connection.set_trace_callback(steps.append)
    running.push(SCANS[3])
    assert "spool synced" not in steps
    running.push([], {"source": 4})
    assert [step for step in steps if step in ("spool synced", "COMMIT")] == [
        "COMMIT",
        "spool synced",
        "COMMIT",
    ]


def test_a_spool_that_cannot_be_written_loses_nothing(station, spool, monkeypatch):
    monkeypatch.setattr(keeper, "_RETRY_SECONDS", 0)
    running = station(*SCANS[:3])
    spool.unlink()
    spool.mkdir()
    failures = []
    monkeypatch.setattr(keeper.log, "error", lambda message, error: failures.append(str(error)))
    assert len(running.push(SCANS[3])) == STREAMS
    assert failures == ["edgets.spool: Is a directory"]
    spool.rmdir()
    running.push(SCANS[4])
    assert (notices(running), known(station())) == ([], 5)


def test_a_store_of_version_1_gains_a_spool(station, tmp_path, spool):
    station(*SCANS[:2]).close()
    with closing(sqlite3.connect(tmp_path / "edgets.db")) as connection:
        connection.executescript("DROP TABLE spool; PRAGMA user_version = 1")
    station(*SCANS[2:5]).tick()
    assert (known(station()), spool.exists()) == (5, True)
