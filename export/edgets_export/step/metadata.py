"""What a step graph tells its caller about itself."""

from typing import Any

import msgspec

from edgets_runtime.engines.onnx_file import STEP_KEY

# Of the inputs, the outputs and these fields. The layout of `state` is no part of it.
FORMAT_VERSION = 1


class Metadata(msgspec.Struct, frozen=True, kw_only=True):
    """How to call a step graph, and how to read its outputs.

    Attributes:
        channels, units: The columns of `sample`.
        categories: By each categorical column, its values. Their codes count from 1, and any other is 0.
        expected: The columns of `expected`, which has the derived channels.
        subjects: The columns of `level`, `alarm` and `watched`.
        parts: By each subject that is a part, its channels.
        dtype: Of every input and output that holds real numbers.
        step_seconds: The time between rows. None if the history had no times.
        means: Each row must be the mean of its step.
        takes_time: The graph has the input `time`.
        rules: Those that are built in. Any other has its default.
        sister: The one machine that it is for, of those that share the engine.
    """

    format_version: int = FORMAT_VERSION
    channels: tuple[str, ...]
    units: tuple[str | None, ...]
    categories: dict[str, tuple[str, ...]]
    expected: tuple[str, ...]
    subjects: tuple[str, ...]
    parts: dict[str, list[str]]
    state_size: int
    dtype: str
    step_seconds: float | None
    means: bool
    takes_time: bool
    rules: dict[str, Any]
    sister: str | None
    provenance: dict[str, Any]

    def entries(self) -> dict[str, str]:
        """For the ONNX file. The names are there a line each as well, for a caller with no JSON parser."""
        lists = {"channels": self.channels, "subjects": self.subjects}
        return {
            f"edgets.{key}": "\n".join(name.replace("\n", " ") for name in names)
            for key, names in lists.items()
        } | {STEP_KEY: msgspec.json.encode(self).decode()}
