"""Plans and kernels made while loading, kept so that the next start is quick. Losing them costs only time."""

import hashlib
import logging
import os
from pathlib import Path

from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.files import write_whole

log = logging.getLogger(__name__)

_PLANS = "plans-v1"  # an entry is the plan's SHA-256, then the plan
_DIGEST = hashlib.sha256().digest_size


def cache_directory() -> Path:
    if chosen := os.environ.get("EDGETS_CACHE_DIR"):
        return Path(chosen)
    # Path.expanduser would raise for a service account that has no home.
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "edgets")  # noqa: PTH111


def entry_for(*key: object) -> Path:
    """Where a plan is cached. `key` is everything that a plan depends on."""
    return cache_directory() / _PLANS / hashlib.sha256(repr(key).encode()).hexdigest()[:32]


def read_entry(entry: Path) -> bytes | None:
    """A cached plan, or None if it is absent or damaged. TensorRT itself trusts what it is given."""
    try:
        content = entry.read_bytes()
    except OSError:
        return None
    plan = content[_DIGEST:]
    return plan if hashlib.sha256(plan).digest() == content[:_DIGEST] else None


def write_entry(entry: Path, plan: bytes) -> None:
    try:
        write_whole(entry, hashlib.sha256(plan).digest() + plan)
    except (OSError, ConfigError) as error:
        log.warning(
            "The plan is not cached, so the next start builds it again: %s. "
            "Set EDGETS_CACHE_DIR to a folder that can be written.",
            str(error),
        )
