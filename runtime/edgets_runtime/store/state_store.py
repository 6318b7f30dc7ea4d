"""Keep a monitor's state and events on disk, and carry on when the disk cannot."""

import logging
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Annotated, Any

import msgspec

from edgets_runtime.core.errors import ConfigError, EdgetsError
from edgets_runtime.engines.engine import Engine
from edgets_runtime.engines.onnx_file import read_onnx
from edgets_runtime.store.box_clock import BoxClock
from edgets_runtime.store.database import Database, Entry, is_damage

log = logging.getLogger(__name__)

CURSOR, CLOCK = "cursor", "clock"

# These bound the time that a restart takes, which repeats all the work that the journal has.
_JOURNAL_WORK = 6  # in times that a checkpoint takes, so that writing those costs little
_LEAST_WORK = 3.0  # seconds, of that limit
_JOURNAL_BATCHES = 20_000
_JOURNAL_CHECKPOINTS = 16  # its most bytes, in checkpoints, so that writing those costs little
_LEAST_BYTES, _MOST_BYTES = 64 * 2**20, 256 * 2**20  # of that limit
_RETRY_SECONDS = 5.0
_PRUNE_SECONDS = 60.0
_UNSAVED = "unsaved"  # an empty file, which needs no room, says that the store is behind

Snapshot = Iterable[tuple[str, str, object]]


class Retention(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How long events are kept.

    An ended event is kept for `days` of running, and while it is among the last `events` announcements.

    A labelled alarm is kept for good. The outbox holds the last `events` announcements for a sink
    that is out of reach.
    """

    days: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 365
    events: Annotated[int, msgspec.Meta(ge=10, le=10**9)] = 100_000


class StateStore:
    """What cannot be written waits in memory. The next write that works is a whole checkpoint.

    Attributes:
        problem: Why the last write failed. None if it worked.
        damage: What has been found damaged or lost, until the monitor has told of it.
        marks: How far each source has read and each sink has sent. A mark of None is deleted.
        sinks: The names of the sinks' marks.
        old_labels: The ids of labelled events, which an earlier release would have pruned in time.
        engines: Those in service. A checkpoint keeps a copy of each, to repeat the journal with.
    """

    def __init__(
        self,
        database: Database,
        retention: Retention,
        snapshot: Callable[[], Snapshot],
        events: Callable[[], Iterable[Entry]],
    ) -> None:
        self.database, self.retention, self.clock = database, retention, BoxClock()
        self.problem: str | None = None
        self.damage: list[str] = []
        self.marks: dict[str, Any] = {}
        self.sinks: Sequence[str] = ()
        self.old_labels: Sequence[str] = ()
        self.engines: Sequence[Engine] = ()
        self._snapshot, self._events = snapshot, events
        self._unsaved: deque[Entry] = deque(maxlen=retention.events)
        self._unsaved_marks: set[str] = set()
        self._batches = self._bytes = 0
        self._most_bytes = _LEAST_BYTES
        self._work, self._most_work, self._cpu = 0.0, _LEAST_WORK, time.process_time()
        self._unsynced = False
        self._retry_at = self._prune_at = 0.0

    @property
    def unsaved(self) -> list[Entry]:
        """The announcements that are only in memory."""
        return list(self._unsaved)

    def open(self) -> None:
        """Open the database. Whatever is damaged is left out from here on, and named in `damage`."""
        database = self.database
        if database.path and database.path.with_name(_UNSAVED).exists():
            self.damage.append(
                "edgets stopped while the store could not be written. "
                "The samples and events from then until the stop are not in it."
            )
        try:
            database.open()
        except sqlite3.Error as error:
            if not is_damage(error):
                database.close()
                raise ConfigError(f"Cannot read {database.path}: {error}. Check the disk.") from error
            database.flaws.append(str(error))
        if database.was_emptied:
            self.damage.append(f"{database.path} was empty or gone. Its streams and events are lost.")
        self.marks = database.marks()

    def set_aside_flaws(self) -> None:
        """Call this once all has been read. What could be read goes into a new file."""
        if self.database.flaws:
            self._replace(f"The store was damaged ({self.database.flaws[0]})")
        elif folder := self.database.set_aside_spool():
            self.damage.append(f"Some of the last samples were damaged, and are left out. See {folder}.")

    def mark(self, name: str, value: object) -> None:
        """Note a mark. It is stored with the next write."""
        self.marks[name] = value
        self._unsaved_marks.add(name)

    def write(
        self,
        call: bytearray | None,
        batches: int,
        events: Sequence[Entry],
        *,
        checkpoint: bool = False,
        seconds: float = 0.0,
    ) -> None:
        """Store a call to the monitor, which took `seconds`, with the events it caused, all or nothing."""
        if events:
            self._unsaved += events
            self.mark(CURSOR, events[-1][0])
        self._batches += batches
        self._bytes += len(call or b"")
        # On a busy box much of a call's time is waiting, which a restart need not repeat.
        before, self._cpu = self._cpu, time.process_time()
        self._work += min(seconds, self._cpu - before) if call else 0
        if self.problem and not checkpoint and time.monotonic() < self._retry_at:
            return
        checkpoint |= bool(self.problem) or self._batches > _JOURNAL_BATCHES or self._bytes > self._most_bytes
        checkpoint |= self._work > self._most_work
        if call or checkpoint or self._unsaved_marks:
            self._commit(call, checkpoint=checkpoint, sync=checkpoint or bool(self._unsaved))

    def tend(self) -> None:
        """Call about once a second. It bounds what a power cut can take, and applies the retention rule."""
        if self.database.is_gone() and time.monotonic() >= self._retry_at:
            self._replace(f"{self.database.path} was deleted or replaced while in use")
        elif not self.problem and (self._unsynced or time.monotonic() >= self._prune_at):
            self._commit(None, checkpoint=False, sync=True)

    def outbox(self, after: int, limit: int) -> list[Entry]:
        stored = self.stored(lambda: self.database.outbox(after, limit))
        return stored or list(islice((entry for entry in self._unsaved if entry[0] > after), limit))

    def stored(self, read: Callable[[], Iterable[Entry]]) -> list[Entry]:
        """Read from the store. A failure here counts as one of writing does."""
        try:
            return list(read())
        except sqlite3.Error as error:
            self._failed(error)
            return []

    def _failed(self, error: sqlite3.Error) -> None:
        if not self.problem:
            log.error("The store failed (%s). Monitoring goes on, in memory.", error)
        self.problem, self._retry_at = str(error), time.monotonic() + _RETRY_SECONDS
        self._unsaved_marks |= self.marks.keys()
        self._note_unsaved(True)
        if is_damage(error) and self.database.path:
            self._replace(f"The store was damaged ({error})")

    def _replace(self, cause: str) -> None:
        """Start a new file. The next write fills it with all that is in memory, or can still be read."""
        database = self.database
        salvaged = dict(self._events())
        with suppress(ConfigError):
            salvaged = dict(database.salvage()) | salvaged
        salvaged |= self._unsaved
        database.flaws.clear()
        self._unsaved = deque(sorted(salvaged.items()), len(salvaged) + self.retention.events)
        self._unsaved_marks |= self.marks.keys()
        self.problem, self._retry_at = cause, 0.0
        try:
            folder = database.set_aside()
        except (OSError, EdgetsError, sqlite3.Error) as error:
            self.problem = f"{cause}, and no new one can be made: {error}"
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            return
        kept = f", and is now in {folder}" if folder else ""
        self.damage.append(f"{cause}{kept}. A new one has all that could be saved.")

    def _commit(self, call: bytearray | None, *, checkpoint: bool, sync: bool) -> None:
        database, started = self.database, time.monotonic()
        if sync:  # which also gives the transaction a write: one with none is never synced
            self.mark(CLOCK, self.clock.state())
        try:
            with database.transaction(sync=sync):
                if time.monotonic() >= self._prune_at or self.problem:
                    self._prune()
                if checkpoint and database.path:
                    size = database.replace_snapshot(self._snapshot())
                    self._most_bytes = min(max(_LEAST_BYTES, _JOURNAL_CHECKPOINTS * size), _MOST_BYTES)
                    database.keep_engines({each.sha256: _content_of(each) for each in self.engines})
                elif call:
                    database.append(call)
                if self._unsaved:
                    database.add_events(self._unsaved, self.clock.in_service(), for_sinks=bool(self.sinks))
                if self._unsaved_marks:
                    database.set_marks({name: self.marks[name] for name in self._unsaved_marks})
        except sqlite3.Error as error:
            self._failed(error)
            return
        self.problem, self._unsynced, self.old_labels = None, not sync, ()
        self._unsaved.clear()
        self._unsaved_marks.clear()
        if checkpoint:
            self._batches = self._bytes = 0
            self._work, self._most_work = 0.0, max(_LEAST_WORK, _JOURNAL_WORK * (time.monotonic() - started))
            self._note_unsaved(False)

    def _note_unsaved(self, behind: bool) -> None:
        if self.database.path:
            marker = self.database.path.with_name(_UNSAVED)
            with suppress(OSError):
                marker.touch() if behind else marker.unlink()

    def _prune(self) -> None:
        cursor = self.marks.get(CURSOR, 0)
        oldest_kept = cursor - self.retention.events
        delivered = min((self.marks.get(sink, 0) for sink in self.sinks), default=cursor)
        self.database.keep_for_good(self.old_labels)
        self.database.prune(
            outbox_through=max(delivered, oldest_kept),
            events_through=oldest_kept,
            ended_before=self.clock.in_service() - self.retention.days * 86_400,
        )
        self._prune_at = time.monotonic() + _PRUNE_SECONDS


def _content_of(engine: Engine) -> Callable[[], bytes | None]:
    """A reader of the engine's file. It gives None if there is none, or it was replaced since the load."""

    def read() -> bytes | None:
        with suppress(EdgetsError):
            if (file := read_onnx(engine.path)).sha256 == engine.sha256:
                return file.content
        return None

    return read
