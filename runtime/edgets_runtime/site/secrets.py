"""Passwords and tokens. A site file says where they are, and never holds them."""

import os
from pathlib import Path

import msgspec

from edgets_runtime.core.errors import ConfigError


class Secret(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where a password or a token is kept.

    `{ env = "NAME" }` or `{ file = "path" }`. The value is read when needed, so no repr can show it.
    """

    env: str | None = None
    file: Path | None = None

    def __post_init__(self) -> None:
        if (self.env is None) == (self.file is None):
            raise ValueError("a secret has either `env` or `file`")

    def reveal(self) -> str:
        try:
            value = (
                self.file.read_text("utf-8-sig").strip() if self.file else os.environ.get(self.env or "", "")
            )
        except (OSError, UnicodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise ConfigError(f"cannot read the secret in {self.file}: {reason}") from None
        if not value or not value.isprintable():
            place = self.file or f"the environment variable {self.env}"
            raise ConfigError(f"{place} must hold the secret, as one line of text")
        return value


def from_environment(name: str) -> Secret | None:
    return Secret(env=name) if os.environ.get(name) else None
