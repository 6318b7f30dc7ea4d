"""Each event in words: a title, and a sentence that says what was found."""

from collections.abc import Sequence
from typing import Any

from edgets_runtime.alarms.events import Event
from edgets_runtime.core.labels import FALSE_ALARM, SENSOR_FAULT, UNKNOWN

_NAMED = 6  # channels or points in one sentence
_ENDINGS = {"accepted": "Accepted as normal.", "acknowledged": "It ended when it was acknowledged."}

# By kind: the title, and the sentence, in which `{}` stands for the event's channels.
_WORDS = {
    "anomaly": ("Anomaly", "The machine departed from its normal behaviour, most of all in {}."),
    "change": ("Change", "The process changed, most likely in {}."),
    "red": ("Red level", ""),
    "orange": ("Orange level", ""),
    "yellow": ("Yellow level", ""),
    "lost": ("Lost while moving", "The point stopped reporting while it was moving."),
    "silent": ("No data", "No usable sample arrived."),
    "missing": ("Missing readings", "There were no readings of {}."),
    "stuck": ("Stuck sensor", "The readings of {} did not change."),
    "gap": ("Gap", "Samples were skipped, so the engine's window had to fill again."),
    "clock": ("Clock jump", "The samples' times jumped, so the engine's window had to fill again."),
    "unscored": ("Not scored", "The engine could give no result for the samples."),
    "stalled": ("Not scored", "Samples arrived, but too few in a row to be scored."),
    "unwatched": ("Too few sensors", "Too few channels had good readings for the machine to be scored."),
    "unfamiliar": ("Unfamiliar conditions", "The operating conditions were unlike any in training."),
    "drift": ("Outside the training range", "The readings of {} stayed outside the range of training."),
    "slow": ("Slow readings", "Samples came so seldom that the engine's window was mostly repeats."),
    "lab_overdue": (
        "Lab value overdue",
        "No lab value of {} came in time, so the estimate's interval is wider.",
    ),
    "lab_wild": ("Wild lab value", ""),
    "commissioning": ("Commissioning", ""),
    "unlike_sisters": ("Unlike its sisters", ""),
    "step": ("Step in the readings", ""),
    "unreferenced": ("No reference", "The point's references had no readings."),
    "baseline": ("Baseline set", ""),
    "retired": ("Retired", "The stream was retired."),
}
_LABELS = {
    UNKNOWN: "It is like no known fault.",
    FALSE_ALARM: "It was a false alarm.",
    SENSOR_FAULT: "It was a sensor fault.",
}


def title_of(event: Event) -> str:
    return _WORDS[event.kind][0] if event.kind in _WORDS else event.kind.replace("_", " ").capitalize()


def sentence_of(event: Event) -> str:
    details = event.details
    parts = [_finding(event)]
    if sisters := details.get("sisters"):
        parts.append(_company(**sisters))
    if causes := details.get("points") or [each.replace("_", " ") for each in details.get("causes", ())]:
        parts.append(f"Raised by {_listed(causes)}.")
    if shares := details.get("importance"):
        named = [f"{name} ({share:.0%})" for name, share in shares.items()]
        parts.append(f"The prediction rested most on {_listed(named)}.")
    if (velocity := details.get("velocity")) is not None:
        parts.append(f"It was moving {_number(velocity)} a day.")
    if (size := details.get("size", details.get("jump"))) is not None:
        parts.append(f"Its size was {_number(size)}.")
    if event.kind == "prediction":
        parts.append(f"The batch's value is predicted as {_number(details['prediction'], 4)}.")
    if event.label and event.confidence is not None:
        parts.append(f"It looks like {event.label} ({event.confidence:.0%}).")
    elif event.label:
        parts.append(_LABELS.get(event.label, f"It was {event.label}."))
    if isinstance(doubts := details.get("doubts"), dict):
        parts += [f"In doubt, {kind.replace('_', ' ')}: {_listed(names)}." for kind, names in doubts.items()]
    if by := details.get("by"):
        parts.append(f"By {by}: {details['comment']}" if details.get("comment") else f"By {by}.")
    if reason := details.get("ended_by"):
        parts.append(_ENDINGS.get(reason, f"Ended by {reason}."))
        if event.kind == "anomaly" and reason != "accepted":
            parts.append("The fault may still be there.")
    return " ".join(filter(None, parts))


def _finding(event: Event) -> str:
    if not event.engine:
        return str(event.details.get("problem", ""))
    if event.kind in ("limit", "lab_wild"):
        return f"{event.details['summary']}."
    if event.kind in ("commissioning", "unlike_sisters"):
        return str(event.details["summary"])
    if event.kind == "anomaly" and event.details.get("channels"):
        return "; ".join(_deviation(**each) for each in event.details["channels"]) + "."
    return _WORDS.get(event.kind, ("", ""))[1].format(_listed(event.channels) or "its channels")


def _company(alike: int, of: int) -> str:
    """An anomaly's `details.sisters`.

    >>> _company(4, 5)
    '4 of its 5 sisters moved alike, so the cause may be one that they share.'
    """
    who = "Its sister" if of == 1 else f"{alike} of its {of} sisters"
    return f"{who} moved alike, so the cause may be one that they share."


def _deviation(name: str, actual: float, expected: float, unit: str | None, **_: Any) -> str:
    """One entry of an anomaly's `details.channels`.

    >>> _deviation("bearing [°C]", 71.31, 58.91, "°C")
    'bearing was 12.4 °C above normal: 71.3 °C, where 58.9 was expected'
    """
    suffix, difference = f" {unit}" if unit else "", actual - expected
    name = name.removesuffix(f" [{unit}]").removesuffix(f" ({unit})")
    decimals = len(_number(difference).partition(".")[2])
    side = "above" if difference > 0 else "below"
    return (
        f"{name} was {_number(abs(difference))}{suffix} {side} normal: "
        f"{actual:,.{decimals}f}{suffix}, where {expected:,.{decimals}f} was expected"
    )


def _number(value: float, digits: int = 3) -> str:
    """With so many significant digits, and no exponent.

    >>> [_number(value) for value in (12345.6, 2.0, -0.00012345)]
    ['12,346', '2.00', '-0.000123']
    """
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2] or 0)
    return f"{value:,.{min(12, max(0, digits - 1 - exponent))}f}"


def _listed(names: Sequence[str]) -> str:
    shown = [*names[:_NAMED], *([f"{len(names) - _NAMED} more"] if len(names) > _NAMED else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
