"""The history's files, tiers and limits."""

import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.resilience.history_life import settled
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.store.history import reader, recorder, tiers
from edgets_runtime.store.history.layout import Column
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.store.history.recorder import History, HistoryLimits
from tests.store.history_support import DAY, LEVEL, SECOND, START, batch, kept


@pytest.fixture
def opened(tmp_path, request):
    def opened(**limits):
        history = History(tmp_path, HistoryLimits(**limits))
        request.addfinalizer(history.close)
        return history

    return opened


@pytest.fixture
def small(monkeypatch):
    """Limits so low that a little data passes through every tier."""
    monkeypatch.setattr(recorder, "_TAIL_BYTES", 20_000)
    monkeypatch.setattr(tiers, "_PENDING_BYTES", 30_000)
    monkeypatch.setattr(reader, "_CHEAP", 30_000)


@pytest.fixture
def running_time(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(recorder, "time", clock)
    return clock


def fill(history, streams, rows, step=10 * SECOND, seed=0):
    """Noise with holes. Return the times, and the values as [rows, streams]."""
    random = np.random.default_rng(seed)
    times, values = START + step * np.arange(rows), random.normal(5, 1, (rows, len(streams))).astype("f4")
    values[random.random(values.shape) < 0.02] = np.nan
    for part in np.array_split(np.arange(rows), rows * len(streams) // 700):
        history.record(batch(streams * len(part), times[part].repeat(len(streams)), values[part].ravel()))
    return times, values


def assert_sums_up(trend, times, values):
    """Each point is exactly of the rows that it says that it spans, and none is left out."""
    assert trend.rows.sum() == len(times)
    for point, span in enumerate(zip(trend.times, trend.ends, strict=True)):
        own = values[(times >= span[0]) & (times <= span[1])]
        assert len(own) == trend.rows[point]
        own = own[~np.isnan(own)]
        wanted = (own.min(), own.mean(), own.max()) if len(own) else (np.nan,) * 3
        assert [each[point] for each in trend.columns[LEVEL]] == pytest.approx(wanted, rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("dear", [2**30, 200_000, 1], ids=["rows", "summaries", "days"])
def test_every_tier_gives_the_same_truth(opened, small, monkeypatch, dear):
    monkeypatch.setattr(reader, "_DEAR", dear)
    history, streams = opened(), [f"s{number}" for number in range(35)]
    times, values = fill(history, streams, 3000, 100 * SECOND)
    for number in (0, 34):
        np.testing.assert_array_equal(kept(history, streams[number]), (times, values[:, number]))
        for points in (1, 7, 200):
            trend = history.trend(streams[number], times[0], times[-1], points)
            assert 0 < len(trend.times) <= points
            assert_sums_up(trend, times, values[:, number])


def test_few_rows_come_back_as_they_are_and_a_revision_stands(opened):
    history = opened()
    history.record(batch("a", [1, 2, 5], [1, 2, 3]))
    history.record(batch(["b", "a"], [5, 5], [9, 4], steps=0))
    assert kept(history, "a") == ([1, 2, 5], [1, 2, 4])
    assert kept(history, "a", 2, 4) == ([2], [2])
    trend = history.trend("a", points=3)
    assert (trend.times.tolist(), trend.columns[LEVEL].mean.tolist()) == ([1, 2, 5], [1, 2, 4])
    assert (list(history.streams()), len(history.trend("c").times)) == (["a", "b"], 0)


def test_under_the_cap_the_oldest_rows_give_way_to_their_summaries(opened, small, tmp_path, monkeypatch):
    monkeypatch.setattr(History, "_most_bytes", lambda self: 900_000)
    history = opened()
    times, values = fill(history, ["a", "b"], 40_000, 60 * SECOND)
    newest, _ = kept(history, "a")
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 900_000
    assert 2000 < len(newest) < 20_000
    assert newest == times[-len(newest) :].tolist()
    trend = history.trend("a", points=300)
    assert_sums_up(trend, times, values[:, 0])
    assert len(trend.times) > 250


def test_a_lower_cap_shrinks_the_file(opened, tmp_path):
    history = opened()
    for day in range(12):
        history.record(batch("a", START + day * DAY + SECOND * np.arange(86_400), np.full(86_400, day)))
    history.close()
    assert (tmp_path / "history.db").stat().st_size > 20e6
    trend = opened(megabytes=16).trend("a", points=12)
    assert (tmp_path / "history.db").stat().st_size < 14e6
    assert (trend.rows.sum(), trend.columns[LEVEL].min[0]) == (12 * 86_400, 0)


def test_rows_age_by_running_time_and_by_no_clock(opened, running_time):
    history = opened(days=3)
    history.record(batch("a", [START, START + SECOND], [1, 3]))
    history.record(batch("a", [START + 20_000 * DAY], [7]))  # a sample from decades ahead
    for _ in range(2):  # the days add up across restarts, and a box that is off does not age
        history.close()
        running_time.now += 900 * 86_400
        history = opened(days=3)
        running_time.now += 1.2 * 86_400
        history.tend()
    assert kept(history, "a")[1] == [1, 3, 7]
    running_time.now += 86_400
    history.record(batch("a", [START + 2 * DAY], [5]))
    history.tend()
    assert kept(history, "a")[1] == [5]
    assert history.trend("a").columns[LEVEL].mean.tolist() == [2, 5, 7]


def test_a_clock_that_stepped_back_hides_no_row_and_a_resend_doubles_none(opened):
    history = opened()
    for values in ([1, 2, 3], [7, 8, 9], [7, 8, 9]):
        history.record(batch("a", [1, 2, 3], values))
    for _ in ("from the tail", "from the archive"):
        assert kept(history, "a") == ([1, 1, 2, 2, 3, 3], [1, 7, 2, 8, 3, 9])
        trend = history.trend("a")
        assert [each.tolist() for each in trend.columns[LEVEL]] == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
        history.close()
        history = opened()


@pytest.mark.parametrize("harm", [lambda whole: whole[:-3], lambda whole: whole[:-9] + bytes(4096)])
def test_a_tail_that_was_cut_short_keeps_its_whole_batches(opened, tmp_path, harm):
    history = opened()
    history.record(batch("a", [1, 2], [1, 2]))
    history.record(batch("a", [3], [3]))
    history.close()
    [tail] = tmp_path.glob("*.tail")
    tail.write_bytes(harm(tail.read_bytes()))
    history = opened()
    assert kept(history, "a") == ([1, 2], [1, 2])
    assert "history-1.tail" in history.tend()


def test_a_kill_between_moving_a_tail_and_deleting_it_doubles_nothing(opened, small, tmp_path):
    history = opened()
    history.record(batch("a", [1, 2], [1, 2]))
    history.close()
    [tail] = tmp_path.glob("*.tail")
    content = tail.read_bytes()
    opened().close()
    tail.write_bytes(content)
    opened().close()
    with closing(sqlite3.connect(tmp_path / "history.db")) as database:
        assert database.execute("SELECT count(*) FROM chunks").fetchall() == [(1,)]


def test_a_reader_that_holds_the_file_costs_no_rows(opened, small, tmp_path, running_time, monkeypatch):
    monkeypatch.setattr(recorder, "_PATIENCE_SECONDS", 0)
    history = opened()
    with closing(sqlite3.connect(tmp_path / "history.db", isolation_level=None)) as other:
        other.execute("BEGIN")
        other.execute("SELECT * FROM chunks").fetchall()
        times, _ = fill(history, ["a"], 2000)
        assert (kept(history, "a")[0], len([*tmp_path.glob("*.tail")])) == (times.tolist(), 2)
    running_time.now += 6
    history.tend()
    assert (history.problem, kept(history, "a")[0]) == (None, times.tolist())
    assert [path.stat().st_size < 100 for path in tmp_path.glob("*.tail")] == [True]


def test_rows_are_taken_and_can_be_read_while_a_move_waits_for_the_disk(opened, small, tmp_path, monkeypatch):
    history, disk_is_free, waited = opened(), threading.Event(), []
    most_bytes = history._most_bytes
    monkeypatch.setattr(history, "_most_bytes", lambda: waited.append(disk_is_free.wait(30)) or most_bytes())
    history.record(batch("a", np.arange(2000), np.zeros(2000)))
    history.record(batch("a", [2000], [1]))
    with closing(HistoryReader.open(tmp_path)) as other:
        assert kept(other, "a")[0] == [*range(2001)]
    disk_is_free.set()
    assert (kept(history, "a")[0], waited) == ([*range(2001)], [True])
    assert len([*tmp_path.glob("*.tail")]) == 1


def test_a_full_disk_is_a_problem_until_there_is_room(opened, running_time):
    history = opened()
    history.record(batch("a", [1], [1]))
    history._tail._file.close()
    history._tail._file = SimpleNamespace(write=lambda content: 0, seek=int, truncate=int, close=int)
    history.record(batch("a", [2], [2]))
    assert "No space left" in history.problem
    running_time.now += 6
    history.tend()
    history.record(batch("a", [3], [3]))
    assert (history.problem, kept(history, "a")[0]) == (None, [1, 3])


def test_a_damaged_file_is_set_aside_and_a_newer_one_is_refused(opened, tmp_path):
    (tmp_path / "history.db").write_bytes(b"rubbish" * 1000)
    history = opened()
    history.record(batch("a", [1], [1]))
    assert "history-damaged.db" in settled(history)
    assert (history.problem, kept(history, "a")[0]) == (None, [1])
    history.close()
    with closing(sqlite3.connect(tmp_path / "history.db")) as database:
        database.execute("PRAGMA user_version = 4")
    with pytest.raises(ConfigError, match="newer edgets"):
        opened()


def test_a_deleted_directory_is_told_once_and_begun_again(opened, tmp_path):
    history = opened()
    shutil.rmtree(tmp_path)
    assert "was deleted" in history.tend()
    history.record(batch("a", [2], [2]))
    with closing(HistoryReader.open(tmp_path)) as other:
        assert (history.tend(), history.problem, kept(other, "a")[0]) == (None, None, [2])


def test_with_no_directory_it_is_bounded_in_memory(small, monkeypatch):
    monkeypatch.setattr(recorder, "_IN_MEMORY_BYTES", 600_000)
    with closing(History(None)) as history:
        times, values = fill(history, ["a"], 40_000)
        assert_sums_up(history.trend("a", points=20), times, values[:, 0])
        assert history._archive.file_bytes() <= 600_000


def test_version_1_opens(tmp_path):
    """Two days of a level that is the hour's number: the first as summaries, then rows, and then a tail."""
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/v1/history", tmp_path / "state")
    with closing(HistoryReader.open(folder)) as history:
        assert kept(history, "tank")[1] == np.arange(24, 48).repeat(6).tolist()
        trend = history.trend("tank", points=2)
    assert [each.tolist() for each in trend.columns[LEVEL]] == [[0, 24], [11.5, 35.5], [23, 47]]


@pytest.mark.parametrize(("version", "residuals"), [("v1", [2, np.nan, 2, 2]), ("v2", [2, 2, 2, 2])])
def test_residuals_are_true_or_unknown_in_each_version(tmp_path, version, residuals):
    """Four days of a fan that reads 100 where 98 is expected. From the second on, it reads 0 after noon.

    Two days are summaries, one is rows, and one is in the tail.
    """
    folder = Path(__file__).parents[1] / "formats" / version / "history_of_a_detector"
    folder = shutil.copytree(folder, tmp_path / "state")
    for open_ in (HistoryReader.open, History, History):  # the second brings it up to date
        with closing(open_(folder)) as history:
            trend = history.trend("fan", points=4)
            assert open_ is not History or not settled(history)
        assert (trend.rows.tolist(), trend.columns[LEVEL].mean.tolist()) == ([144] * 4, [100, 50, 50, 50])
        np.testing.assert_array_equal(trend.columns[Column("residual", "level", "e")].mean, residuals)
