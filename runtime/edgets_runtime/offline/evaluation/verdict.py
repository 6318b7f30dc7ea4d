"""What a detector's figures come to, in plain words."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from edgets_runtime.offline.evaluation.findings import Wording
from edgets_runtime.offline.evaluation.track import Track
from edgets_runtime.offline.evaluation.trial import Trial

_TOO_LONG = 0.25  # of the time outside the labels in alarm
_TOO_BLIND = 0.25  # of the running time with no score

Figures = Mapping[str, Any]


def detector_verdict(
    trial: Trial,
    tracks: Sequence[Track],
    own: Figures,
    baseline: Figures,
    faults: Sequence[Figures],
    episodes: Sequence[Figures],
) -> list[str]:
    """Sum a detector's figures up in sentences.

    The first sentence is the headline. `faults` and `episodes` are the tables of faults and of alarms.
    """
    say = Wording(trial)
    alarms = _counted(own["alarms"], "alarm")
    if faults:
        sentences = [f"{trial.engine.name} {_found(faults)}, with {_false_alarms(own)}."]
        if late := sum(each["after_its_end"] for each in faults):
            sentences[0] += f" For {late} of them, the" if len(faults) > 1 else " The"
            sentences[0] += " alarm began only after the label's end."
        sentences += _about_faults(faults, say)
        sentences.append(
            f"It warned of {own['events_warned'] or 'none'} beforehand. With these alarms, faults at random "
            f"times would have had {own['warnings_by_chance']:.2f} warnings by chance."
        )
    elif trial.labelled:
        sentences = [f"{trial.engine.name} raised {_false_alarms(own)}. The labels hold no fault to find."]
    else:
        sentences = [f"{trial.engine.name} raised {alarms}. With no labels, it is not known what is a fault."]

    if own["alarms"]:
        monthly = (
            f", or {say(own['alarms_per_30_days'], 'number')} in 30 days" if _has_a_week(trial, own) else ""
        )
        share = say(own["time_in_alarm"], "share")
        sentences.append(
            f"In all it raised {alarms}{monthly}, and was in alarm for {share} of the time watched."
        )
        sentences.append(_longest(episodes, say, len(tracks) > 1))
    if (own.get("false_alarm_rate") or 0) > _TOO_LONG:
        share = say(own["false_alarm_rate"], "share")
        if own["false_alarms"]:  # else that time is all warning
            sentences[0] += f" It was in alarm for {share} of the time outside the labels."
        sentences.append(
            "With so much time in alarm, an alarm may meet a fault by chance. Check the long alarms: "
            "the machine may have changed since training."
        )
    sentences.append(_coverage(trial, tracks, own, say))
    if own["unwatched"] > _TOO_BLIND:
        sentences[0] += f" It had no score for {say(own['unwatched'], 'share')} of the running time."

    others = _false_alarms(baseline) if trial.labelled else _counted(baseline["alarms"], "alarm")
    found = f"{_found(faults, 'baseline_')}, with" if faults else "raised"
    share = say(baseline["time_in_alarm"], "share")
    return [*sentences, f"Plain range limits {found} {others}, and were in alarm for {share} of the time."]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' if count > 1 else ''}" if count else f"no {noun}"


def _false_alarms(figures: Figures) -> str:
    return _counted(figures["false_alarms"], "false alarm")


def _has_a_week(trial: Trial, figures: Figures) -> bool:
    """Whether a week was watched. A monthly rate from less would mislead."""
    return trial.timed and figures["time_watched"] >= 7 * 86_400


def _is_found(fault: Figures, whose: str = "") -> bool:
    return fault[f"{whose}delay"] is not None or fault[f"{whose}warning"] is not None


def _found(faults: Sequence[Figures], whose: str = "") -> str:
    count = sum(_is_found(each, whose) for each in faults)
    if len(faults) == 1:
        return f"{'found' if count else 'missed'} the labelled fault"
    return f"found {count or 'none'} of {len(faults):,} labelled faults"


def _about_faults(faults: Sequence[Figures], say: Wording) -> list[str]:
    """A sentence for each of a few faults, or one for each kind of outcome."""
    if len(faults) <= 4:
        told = (f"“{each['label']}”, {say(each['start'], 'time')}: {_outcome(each, say)}." for each in faults)
        return [f"{text} {each['remark'] or ''}".strip() for text, each in zip(told, faults, strict=True)]
    sentences = []
    warnings = [each["warning"] for each in faults if each["warning"] is not None]
    delays = [each["delay"] for each in faults if each["warning"] is None and each["delay"] is not None]
    for lengths, text in (
        (warnings, "warned of {} beforehand, by {}"),
        (delays, "caught {} once begun, after {}"),
    ):
        if lengths:
            spread = " to ".join(dict.fromkeys(say(each(lengths), "duration") for each in (min, max)))
            sentences.append(f"It {text.format(len(lengths), spread)}.")
    if blind := sum(not (_is_found(each) or each["watched"]) for each in faults):
        sentences.append(f"Of those missed, {blind} came while the machine was stopped or not watched.")
    remarks = Counter(each["remark"] for each in faults if each["remark"])
    return sentences + [f"For {count} of them: {remark}" for remark, count in remarks.most_common(4)]


def _outcome(fault: Figures, say: Wording) -> str:
    if fault["warning"] is not None:
        return f"warned {say(fault['warning'], 'duration')} before, by {say(fault['channels'], 'text')}"
    if fault["delay"] is not None:
        late = f"after {say(fault['delay'], 'duration')}, with no warning"
        return f"caught {late}" if fault["delay"] else "the alarm was on at its start, but gave no warning"
    return "missed" if fault["watched"] else "no warning, and the machine was then stopped or not watched"


def _longest(episodes: Sequence[Figures], say: Wording, several_streams: bool) -> str:
    alarm = max(episodes, key=lambda each: each["end"] - each["start"])
    where = f" on {alarm['stream']}" if several_streams else ""
    return (
        f"The {'longest ' if len(episodes) > 1 else ''}alarm began{where} at {say(alarm['start'], 'time')}, "
        f"and lasted {say(alarm['end'] - alarm['start'], 'duration')}: "
        f"{alarm['summary'] or say(alarm['channels'], 'text')}."
    )


def _coverage(trial: Trial, tracks: Sequence[Track], own: Figures, say: Wording) -> str:
    stopped = sum(int(track.stopped.sum()) for track in tracks)
    unscored = sum(int((~track.stopped & ~track.scored).sum()) for track in tracks)
    pauses = [track.series.times[1:] - track.series.times[:-1] for track in tracks]
    gaps = sum(float((each[each > 2.5 * trial.interval] - trial.interval).sum()) for each in pauses)
    parts = [
        text.format(say(length, "duration"))
        for length, text in (
            (stopped * trial.interval, "{} of standstill"),
            (unscored * trial.interval, "{} with no score (after a start or a gap, or with sensors out)"),
            (gaps, "{} with no rows"),
        )
        if length
    ]
    streams = f", summed over {len(tracks):,} streams" * (len(tracks) > 1)
    rest = f" That leaves out {'; '.join(parts)}." if parts else ""
    return f"It watched for {say(own['time_watched'], 'duration')}{streams}.{rest}"
