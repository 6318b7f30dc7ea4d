"""What one engine has been taught: a JSON file beside it."""

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec.structs import replace

from edgets_runtime.core.errors import ConfigError, DataError, EngineError
from edgets_runtime.core.files import write_whole
from edgets_runtime.core.formats import decode_versioned
from edgets_runtime.core.labels import checked_label
from edgets_runtime.engines.engine import Engine
from edgets_runtime.tasks.classify.lessons import Lesson, carried_over, with_lessons
from edgets_runtime.tasks.classify.prototypes import Classes, Classifier

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MAX_LESSONS = 500


class _Content(msgspec.Struct, frozen=True, kw_only=True):
    """The file's JSON. `last_number` outlives an undo, so that no number ever means two lessons."""

    format_version: int = FORMAT_VERSION
    engine_hash: str
    last_number: int = 0
    lessons: tuple[Lesson, ...] = ()


class LessonStore:
    """One engine's lessons. Embeddings mean nothing to another, so the file's name has the engine's hash.

    An export with no file yet learns the lessons in the newest file of its name, from the windows that they
    keep. Going back to an old export finds its own file again.
    """

    def __init__(self, engine: Engine) -> None:
        path = engine.path.absolute()
        self.classes = Classes.of(engine.manifest)
        self.path = path.with_name(f"{path.stem}.taught-{engine.sha256[:12]}.json")
        self._engine = engine
        self._stamp = _stamp(self.path)
        self._content = self._read()

    @property
    def lessons(self) -> tuple[Lesson, ...]:
        return self._content.lessons

    def classifier(self, leeway: float = 1.0) -> Classifier:
        return Classifier(with_lessons(self.classes, self.lessons), self.classes.temperature, leeway)

    def refresh(self) -> bool:
        """Read the file if it has changed, and say whether it had. A damaged one raises once."""
        stamp = _stamp(self.path)
        if stamp == self._stamp:
            return False
        self._stamp = stamp
        self._content = self._read()
        return True

    def add(self, lessons: Sequence[Lesson], *, correcting: bool = False) -> list[Lesson]:
        """Store all of `lessons` or none. `correcting` drops earlier ones from the same source."""
        with self._editing() as content:
            sources = {lesson.source for lesson in lessons if correcting}
            kept = [lesson for lesson in content.lessons if lesson.source not in sources]
            if len(kept) + len(lessons) > MAX_LESSONS:
                raise ConfigError(
                    f"An engine holds {MAX_LESSONS} lessons at most. Undo some, or train again with them."
                )
            known = [each.label for each in self.classes.prototypes] + [each.label for each in kept]
            added = [
                replace(lesson, number=number, label=checked_label(lesson.label, known))
                for number, lesson in enumerate(lessons, content.last_number + 1)
            ]
            self._write(replace(content, last_number=added[-1].number, lessons=(*kept, *added)))
        return added

    def forget(self, source: str) -> None:
        """Drop any lesson from this source."""
        if any(lesson.source == source for lesson in self.lessons):
            with self._editing() as content:
                kept = tuple(lesson for lesson in content.lessons if lesson.source != source)
                self._write(replace(content, lessons=kept))

    def undo(self, number: int | None = None) -> Lesson:
        """Forget the lesson with this number, or the newest."""
        with self._editing() as content:
            found = [lesson for lesson in content.lessons if number in (None, lesson.number)]
            if not found:
                which = "" if number is None else f" {number}"
                raise ConfigError(f"There is no lesson{which} to undo. `edgets teach --list` shows them.")
            self._write(
                replace(content, lessons=tuple(each for each in content.lessons if each is not found[-1]))
            )
        return found[-1]

    @contextmanager
    def _editing(self) -> Iterator[_Content]:
        """Read the lessons under a lock, to change them.

        A server and `edgets teach` may write at once, and neither may lose the other's lesson.
        """
        try:
            with _locked(self.path.parent):
                yield self._read()
        except OSError as error:
            raise ConfigError(
                f"Cannot write {self.path}: {error.strerror}. Teaching needs to write in the engine's folder."
            ) from error

    def _read(self) -> _Content:
        try:
            text = self.path.read_bytes()
        except FileNotFoundError:
            return self._inherited()
        except OSError as error:
            raise EngineError(f"Cannot read {self.path}: {error.strerror}.") from error
        content = decode_versioned(text, _Content, FORMAT_VERSION, self.path, EngineError)
        width = len(self.classes.prototypes[0].centre)
        if content.engine_hash != self._engine.sha256 or any(
            len(each.centre) != width for each in content.lessons
        ):
            raise EngineError(f"{self.path} was taught to another engine. Move it away, and teach again.")
        return content

    def _inherited(self) -> _Content:
        """Take over an earlier export's lessons.

        Nothing is written, so a trial of this export leaves the one in service free to learn more.
        """
        engine, prefix = self._engine, f"{self._engine.path.stem}.taught-"
        others = [each for each in self.path.parent.glob("*.json") if each.name.startswith(prefix)]
        if not others:
            return _Content(engine_hash=engine.sha256)
        try:
            path = max(others, key=lambda each: each.stat().st_mtime_ns)
            old = decode_versioned(path.read_bytes(), _Content, FORMAT_VERSION, path, EngineError)
        except (OSError, EngineError) as error:
            log.warning("The lessons of another export of %s cannot be carried over: %s", engine.name, error)
            return _Content(engine_hash=engine.sha256)
        lessons = []
        for lesson in old.lessons:
            try:
                lessons.append(carried_over(lesson, engine))
            except DataError as error:
                log.warning(
                    "Lesson %d of another export, %s, does not carry over: %s. Teach it again.",
                    *(lesson.number, lesson.label, error),
                )
        log.info("%s has taken over %d lessons from %s.", engine.name, len(lessons), path.name)
        return replace(old, engine_hash=engine.sha256, lessons=tuple(lessons))

    def _write(self, content: _Content) -> None:
        write_whole(self.path, msgspec.json.encode(content))
        self._content, self._stamp = content, _stamp(self.path)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other writers out.

    The folder is locked, since each write replaces the file. Windows has no such lock.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
