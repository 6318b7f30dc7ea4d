"""Damage to the history's files is told, costs little, and is never served."""

import random
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from benchmarks.resilience.history_life import HistoryLife, harm, settled
from edgets_runtime.core.errors import DataError
from edgets_runtime.store.history import reader as reader_module
from edgets_runtime.store.history import recorder, tiers
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.store.history.recorder import History
from tests.store.damage_trials import trials
from tests.store.history_support import LEVEL, SECOND, START, batch, kept
from tests.support import cli

ROWS = 40_000  # in the archive, and as many again in the tail


@pytest.fixture
def state(tmp_path):
    """Each row's level is its number, and so tells its time."""
    for first in (0, ROWS):
        with closing(History(tmp_path)) as history:
            for numbers in np.split(first + np.arange(ROWS), 10):
                history.record(batch("a", START + SECOND * numbers, numbers))
    return tmp_path


def true_rows(history):
    times, levels = kept(history, "a")
    assert times == [START + SECOND * int(each) for each in levels]
    return len(times)


def overwrite(path, at, content):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(content)


@pytest.mark.parametrize(
    ("name", "at", "content", "most_lost"),
    [
        ("history.db", 30 * 16_384 + 4096, bytes(4096), 450),
        ("history.db", 30 * 16_384 + 4096, b"\x01", 150),
        ("history.db", 30 * 16_384, random.Random(0).randbytes(4096), 450),  # SQLite's link to the next page
        ("history-2.tail", 200_000, b"\x7f", 2800),
        ("history-2.tail", 0, bytes(4096), 2800),  # with the first copy of the layout
    ],
    ids=["zeros", "a byte", "a link", "a byte of the tail", "the tail's start"],
)
def test_all_that_is_whole_is_kept_and_the_loss_is_told_once(state, caplog, name, at, content, most_lost):
    overwrite(state / name, at, content)
    with closing(HistoryReader.open(state)) as reader:
        assert ROWS <= true_rows(reader) < 2 * ROWS
    assert "is not whole" in caplog.text
    for told in (True, False):
        with closing(History(state)) as history:
            assert (name in settled(history)) == told  # before anybody reads
            assert 0 < 2 * ROWS - true_rows(history) <= most_lost
            assert history.problem is None


@pytest.mark.parametrize("name", ["history.db", "history-2.tail"])
@pytest.mark.parametrize("kind", ["empty", "delete"])
def test_a_file_that_was_emptied_or_deleted_is_told(state, name, kind):
    harm(state / name, kind, random.Random(0))
    with closing(History(state)) as history:
        assert "lost" in settled(history)
        assert true_rows(history) == ROWS


def test_aimed_damage_serves_no_wrong_row_and_spares_the_other_chunks(tmp_path):
    outcomes = trials(tmp_path, 25, seed=1)
    assert outcomes["any loss"] > 0
    assert outcomes["wrong rows"] == outcomes["a silent loss"] == outcomes["over half lost"] == 0


@pytest.mark.parametrize(("right", "wrong"), [(b"pump-7", b"pump-8"), (b'["level"]', b'["bevel"]')])
def test_a_name_that_is_wrong_in_a_table_and_in_its_index_is_never_served(tmp_path, right, wrong):
    with closing(History(tmp_path)) as history:
        history.record(batch("pump-7", [START], [5]))
    History(tmp_path).close()
    path = tmp_path / "history.db"
    path.write_bytes(path.read_bytes().replace(right, wrong, 2))
    with closing(HistoryReader.open(tmp_path)) as reader:
        assert [*reader.rows("pump-7"), *reader.rows("pump-8")] == []
    with closing(History(tmp_path)) as history:
        assert "was damaged" in settled(history)
        assert ([*history.streams()], kept(history, "pump-7")) == (["pump-7"], ([START], [5]))


def test_with_all_of_sqlites_tables_gone_each_row_is_kept_and_summarised_once(tmp_path, monkeypatch):
    monkeypatch.setattr(tiers, "_PENDING_CHUNKS", 3)
    for part, numbers in enumerate(np.split(np.arange(60_000), 20)):
        with closing(History(tmp_path)) as history:
            history.record(batch("a", START + SECOND * numbers, numbers))
        if part == 15:
            with closing(sqlite3.connect(tmp_path / "history.db")) as database:
                [(bodies,)] = database.execute("SELECT rootpage FROM sqlite_master WHERE name = 'bodies'")
            overwrite(tmp_path / "history.db", 0, bytes(bodies * 16_384))
    with closing(History(tmp_path)) as history:
        assert true_rows(history) == 60_000
        monkeypatch.setattr(reader_module, "_CHEAP", 0)  # so that the summaries are read
        trend = history.trend("a", points=2)
    assert trend.rows.sum() == 60_000
    assert np.average(trend.columns[LEVEL].mean, weights=trend.rows) == pytest.approx(29_999.5)


@pytest.mark.parametrize("past", [0, 1, 4])
def test_a_tail_that_is_cut_between_two_entries_is_told(state, past):
    content = (state / "history-2.tail").read_bytes()
    (state / "history-2.tail").write_bytes(content[: content.index(b"\xedHT2", len(content) // 2) + past])
    with closing(History(state)) as history:
        assert "newest rows of history-2.tail are lost" in settled(history)
        assert true_rows(history) > 1.4 * ROWS


@pytest.mark.parametrize("damaged", [False, True])
def test_version_2_opens_whole_and_can_be_repaired(tmp_path, damaged):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/v4/history", tmp_path / "state")
    if damaged:
        overwrite(folder / "history.db", 8 * 16_384, bytes(16))  # an index of the chunks
    with closing(History(folder)) as history:
        assert (bool(settled(history)), kept(history, "tank")[1]) == (damaged, [*range(200)])


def test_rows_are_kept_while_a_long_repair_runs(state, monkeypatch):
    overwrite(state / "history.db", 30 * 16_384 + 4096, bytes(4096))
    may_end, repair = threading.Event(), recorder.repair
    monkeypatch.setattr(recorder, "_REPAIR_PATIENCE", 0)
    monkeypatch.setattr(recorder, "repair", lambda *given: may_end.wait(60) and repair(*given))
    with closing(History(state)) as history:
        history.tend()
        history.record(batch("a", [START + 2 * ROWS * SECOND], [2 * ROWS]))
        assert (history.tend(), true_rows(history)) == (None, 1)
        assert "until it is repaired" in history.problem
        may_end.set()
        assert "history-damaged.db" in settled(history)
        assert (kept(history, "a")[1][-1], true_rows(history) > 2 * ROWS - 450) == (2 * ROWS, True)


def test_with_no_room_for_a_copy_the_damage_is_told_and_passed_over(state, monkeypatch):
    overwrite(state / "history.db", 30 * 16_384 + 4096, bytes(4096))
    monkeypatch.setattr(recorder, "_LEFT_FREE", 2**60)
    with closing(History(state)) as history:
        assert "no room to repair" in settled(history)
        assert (true_rows(history) > 2 * ROWS - 450, settled(history)) == (True, "")


def test_the_command_names_damage_that_it_cannot_read_past(state):
    overwrite(state / "history.db", 100, random.Random(0).randbytes(16_000))
    assert "`edgets serve` repairs it" in cli("history", "--state-dir", state, fails=True).output
    with pytest.raises(DataError, match="is damaged"):
        HistoryReader.open(state)


def test_zeros_in_version_1_are_not_served(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/v1/history", tmp_path / "state")
    at = (folder / "history.db").read_bytes().index(np.float32(25).tobytes() + bytes(4))
    overwrite(folder / "history.db", at, bytes(200))
    with closing(History(folder)) as history:
        assert "was damaged" in settled(history)
        times, levels = kept(history, "tank")
    assert 120 < len(times) < 144
    assert levels == [(each - times[0]) // (3600 * SECOND) + 24 for each in times]


@pytest.mark.parametrize("seed", range(3))
def test_any_damage_is_told_and_nothing_is_made_up(tmp_path, seed):
    chance = random.Random(seed)
    with closing(HistoryLife(tmp_path, seed)) as life:
        for step in range(30):
            times = START + SECOND * (chance.randrange(3000) + np.arange(100))  # the clock often steps back
            life.record(batch(f"s{step % 3}", times, [chance.random() for _ in times]))
            life.step(restarts=1)
    assert life.losses > 3
