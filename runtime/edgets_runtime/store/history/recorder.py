"""The history of a running server."""

import logging
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import msgspec

from edgets_runtime.samples.results import ResultBatch
from edgets_runtime.store.database import Damaged, is_damage
from edgets_runtime.store.history.archive import FILE_NAME, Archive
from edgets_runtime.store.history.layout import Layout
from edgets_runtime.store.history.reader import HistoryReader
from edgets_runtime.store.history.repair import repair
from edgets_runtime.store.history.tail import Arrived, Tail, parse_tail, tail_files
from edgets_runtime.store.history.tiers import add_rows, trim

log = logging.getLogger(__name__)

# The tail is moved into the archive when it reaches any of these.
_TAIL_BYTES, _TAIL_BATCHES, _TAIL_SECONDS = 2 * 2**20, 4096, 86_400
_IN_MEMORY_BYTES = 16 * 2**20
_LEFT_FREE = 512 * 2**20  # on the disk, for the monitor's own store, which matters more
_PATIENCE_SECONDS = 0.25  # with a reader in another process
_RETRY_SECONDS = 5.0
_REPAIR_PATIENCE = 2.0  # seconds, after which monitoring goes on beside the repair
# The archive is read through after each start and then weekly, so that damage is told before anyone asks.
_SCRUB_BYTES, _SCRUB_SECONDS = 2**20, 7 * 86_400  # each time that it is tended, and between two passes


class HistoryLimits(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How much history is kept.

    Every row is kept for `days` of running time, and summaries for ever, while they fit in `megabytes`.
    """

    days: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 90
    megabytes: Annotated[int, msgspec.Meta(ge=16, le=10**8)] = 2000


class History(HistoryReader):
    """Records each batch of results. A disk that fails costs some rows, but never stops the monitor.

    It is thread-safe. A full tail is moved into the archive on a thread of its own, so that scoring does not
    wait for the disk. The archive belongs to that thread until `_finish_move`. A damaged archive is repaired
    on that thread too, and an empty one in memory stands in meanwhile.

    Attributes:
        problem: Why rows are not being kept. None if they are.
    """

    def __init__(self, directory: Path | None, limits: HistoryLimits | None = None) -> None:
        """Only the holder of the state directory may make one. With no directory it lives in memory."""
        super().__init__(directory, Archive(None, 0))  # which stands in until the file opens
        self.limits = limits or HistoryLimits()
        self.problem: str | None = None
        self._losses: deque[str] = deque()  # the thread that moves tails adds to them too
        self._lock = threading.RLock()
        self._layouts: dict[str, tuple[object, Layout]] = {}  # by engine, with the runner that it is of
        self._tail: Tail | None = None
        self._mover = ThreadPoolExecutor(1, "edgets-history")
        self._moving: Future[None] | None = None
        self._moving_bytes = 0
        self._repairing: Future[str] | None = None
        self._opened = False  # `_archive` is the real one, and no stand-in
        self._scrubbed = 0  # the id of the last chunk that this pass has read
        self._started = self._move_at = self._retry_at = self._scrub_at = 0.0  # by the steady clock
        self._flush()

    def record(self, results: ResultBatch[Any]) -> None:
        """For `DurableMonitor.on_results`."""
        if not results.readings.size or (results.echo is not None and results.echo.all()):
            return
        runner, layout = self._layouts.get(results.engine) or (None, None)
        if layout is None or runner is not results.presenter or layout.channels != results.channels:
            _, layout = self._layouts[results.engine] = results.presenter, Layout.of(results)
        with self._lock:
            if self._tail is None:
                self._flush()
            if (tail := self._tail) is None:
                return
            try:
                tail.append(layout, results)
            except OSError as error:
                self._failed(error)
            if tail.size >= _TAIL_BYTES or tail.batches >= _TAIL_BATCHES:
                self._start_move()

    def tend(self) -> str | None:
        """Call about once a second. If history was lost since the last call, it returns how."""
        with self._lock:
            if self._moving and self._moving.done():
                self._finish_move()
            path = self._tail.path if self._tail and not self._repairing else None
            if path and not (_has_bytes(path) and _has_bytes(path.with_name(FILE_NAME))):
                self._losses.append(f"The history in {self.directory} was deleted or emptied while in use.")
                self._close_tail()
            self._scrub()
            if self.directory and self._tail and self._archive.flaw and not self._moving:
                self._attend_to_flaw(self.directory, self._archive.flaw)
            if self._tail is None or self._repairing or time.monotonic() >= self._move_at:
                self._flush()
            return " ".join([self._losses.popleft() for _ in range(len(self._losses))]) or None

    def close(self) -> None:
        """Stop writing.

        The tail stays, for the next start to move: that server may already hold the directory.
        """
        with self._lock:
            self._finish_move()
            self._mover.shutdown()
            self._close_tail()
            self._retry_at = float("inf")
            super().close()

    def _flush(self) -> None:
        self._start_move()
        self._finish_move()
        if self._repairing and self._repairing.done():  # of damage that was met just now
            self._start_move()
            self._finish_move()

    def _start_move(self) -> None:
        """Begin a new tail, and hand the older ones to the thread. A move that is under way ends first."""
        self._finish_move()
        try:
            if self._repairing and self._repairing.done():
                repairing, self._repairing = self._repairing, None
                self._losses.append(repairing.result())
            if time.monotonic() < self._retry_at or (self._repairing and self._tail):
                return
            last = self._tail.number if self._tail and self._opened else self._open_archive()
            tails = self._tails()
            self._close_tail()
            self._tail = Tail(self.directory, max([last, *tails]) + 1)
        except (sqlite3.Error, OSError) as error:
            self._failed(error)
            return
        if not self._repairing:
            self._moving_bytes = sum(map(len, tails.values()))
            self._moving = self._mover.submit(self._move, tails)

    def _finish_move(self) -> None:
        moving, self._moving = self._moving, None
        try:
            if moving:
                moving.result()
                self.problem, self._move_at, self._moving_bytes = None, time.monotonic() + _TAIL_SECONDS, 0
        except (sqlite3.Error, OSError) as error:
            self._failed(error)

    def _open_archive(self) -> int:
        """Return the number of the last tail that it has."""
        if self.directory and not self._repairing:
            self.directory.mkdir(parents=True, exist_ok=True)
            archive = Archive(self.directory / FILE_NAME, _PATIENCE_SECONDS)
            self._archive.close()
            self._archive = archive
            archive.check()
        moved, uptime = self._archive.progress()
        tails = tail_files(self.directory)
        if tails and max(tails) < moved:
            raise Damaged("its record of progress is ahead of the tails")
        if self.directory and moved and max(tails, default=0) <= moved:  # it was begun before that move
            self._report(f"The newest rows are lost: history-{moved + 1}.tail is missing.")
        self._started, self._opened = time.monotonic() - uptime, not self._repairing
        return moved

    def _scrub(self) -> None:
        if self.directory and self._opened and not self._moving and time.monotonic() >= self._scrub_at:
            try:
                self._scrubbed = self._archive.scrub(self._scrubbed, _SCRUB_BYTES) or 0
            except sqlite3.Error as error:
                self._scrubbed = 0
                if is_damage(error):
                    self._archive.flaw = str(error)
                elif "locked" not in str(error):  # a bad sector, which costs only the rows that are on it
                    self._report(f"Part of {FILE_NAME} cannot be read ({error}).")
            if not self._scrubbed:
                self._scrub_at = time.monotonic() + _SCRUB_SECONDS

    def _attend_to_flaw(self, directory: Path, flaw: str) -> None:
        """Start a repair of the archive.

        A repair makes a copy. With no room for one, the damage stays, and reads go on passing over it.
        """
        self._archive.flaw = None
        if shutil.disk_usage(directory).free - _LEFT_FREE > (directory / FILE_NAME).stat().st_size:
            self._start_repair(directory, Damaged(flaw))
        else:
            self._report(f"{FILE_NAME} is damaged ({flaw}), and the disk has no room to repair it.")

    def _move(self, tails: dict[int, bytes]) -> None:
        archive, uptime, most = self._archive, time.monotonic() - self._started, self._most_bytes()
        with archive.transaction(writes=True):
            moved, _ = archive.progress()
            self._check_sequence([*tails], moved)
            for number in [number for number in tails if number > moved]:
                tail = parse_tail(content := tails.pop(number))
                if tail.torn or (not content and archive.version != 1):
                    self._report(f"The newest rows of history-{number}.tail are lost, as after a power cut.")
                for arrived in self._whole(number, tail):
                    add_rows(archive, arrived, uptime)
                moved = number
            archive.set_progress(moved, uptime)
            trim(archive, uptime, self.limits.days * 86_400, most - 4 * _TAIL_BYTES)
        archive.shrink(most - 2 * _TAIL_BYTES)
        for number, path in tail_files(self.directory).items():
            if number <= moved:
                path.unlink()

    def _most_bytes(self) -> int:
        """Of archive and tails together. On a disk that is nearly full the archive stops growing."""
        if self.directory is None:
            return _IN_MEMORY_BYTES
        room = max(shutil.disk_usage(self.directory).free - _LEFT_FREE, 2 * _TAIL_BYTES)
        return min(self.limits.megabytes * 10**6, max(self._archive.file_bytes() + room, _IN_MEMORY_BYTES))

    def _failed(self, error: sqlite3.Error | OSError) -> None:
        self._retry_at = self._move_at = time.monotonic() + _RETRY_SECONDS
        if "locked" in str(error) and self._tail and self._moving_bytes + self._tail.size < 8 * _TAIL_BYTES:
            return  # the tails can wait for that reader
        if isinstance(error, sqlite3.Error) and is_damage(error) and self.directory:
            self._start_repair(self.directory, error)
            return
        if not self.problem:
            log.error("The history cannot be written (%s). Monitoring goes on.", error)
        self.problem = f"The history cannot be written: {error}."
        self._close_tail()

    def _start_repair(self, directory: Path, error: sqlite3.Error) -> None:
        self._archive.close()
        self._archive, self._opened, self._scrubbed = Archive(None, 0), False, 0
        self._retry_at = self._move_at = self._scrub_at = 0.0
        self.problem = f"{FILE_NAME} is damaged ({error}). Older rows cannot be read until it is repaired."
        log.error("%s", self.problem)
        self._repairing = self._mover.submit(
            lambda: f"{FILE_NAME} was damaged ({error}). {repair(directory, _LEFT_FREE)}"
        )
        wait([self._repairing], _REPAIR_PATIENCE)

    def _check_sequence(self, tails: Sequence[int], moved: int) -> None:
        if self._opened:
            super()._check_sequence(tails, moved)

    def _report_flaw(self, flaw: str) -> None:
        """Say nothing yet: `tend` has the archive repaired, and reports that."""

    def _report(self, damage: str) -> None:
        if damage not in self._reported:
            self._losses.append(damage)
        super()._report(damage)

    def _close_tail(self) -> None:
        if self._tail:
            self._tail.close()
        self._tail = None

    def _tails(self) -> dict[int, bytes]:
        if self._tail and not self.directory:
            return {self._tail.number: self._tail.content()}
        return super()._tails()

    @contextmanager
    def _snapshot(self) -> Iterator[list[Arrived]]:
        with self._lock:
            self._finish_move()
            with super()._snapshot() as arrived:
                yield arrived


def _has_bytes(path: Path) -> bool:
    try:
        return path.stat().st_size > 0
    except OSError:
        return False
