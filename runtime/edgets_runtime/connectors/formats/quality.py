"""Which of a sender's quality codes count as good."""

from collections.abc import Sequence
from typing import Literal

from edgets_runtime.connectors.readings import Bad
from edgets_runtime.core.words import is_good

Good = Literal["opcua"] | Sequence[bool | int | str] | None


def judge(quality: object, good: Good) -> Bad | None:
    """Why a value of this quality is bad, or None. `good` lists the good qualities, or names their scheme."""
    if quality is None:
        return None
    if isinstance(quality, dict):  # an OPC UA StatusCode, which leaves out a code of 0
        quality = quality.get("Code", quality.get("Symbol", 0))
    if isinstance(quality, float) and quality.is_integer():
        quality = int(quality)
    word = str(quality)[:200].strip().casefold()
    if good is None or good == "opcua":
        verdict = is_good(word, "opcua" if good else None)
    else:
        verdict = any(word == str(each).casefold() for each in good)
    if verdict is None:
        return Bad(f"the quality {quality!r:.40}. See `mapping.good` and `mapping.quality`", doubtful=True)
    return None if verdict else Bad(f"quality {quality!r:.60}")
