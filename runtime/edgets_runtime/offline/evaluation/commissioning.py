"""How much of each machine's time a sister engine spent commissioning it, and what that found."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgets_runtime.offline.evaluation.findings import END, START, STREAM, Field, ReportTable, Wording
from edgets_runtime.offline.evaluation.track import Track
from edgets_runtime.offline.evaluation.trial import Trial
from edgets_runtime.tables import names
from edgets_runtime.tasks.detect.sisters import KIND

TIME = Field("time_commissioning", "Time in commissioning", "duration")


class Commissionings:
    """The machines that were new to the engine.

    Attributes:
        rows: One for each, by its name. `end` is None if the data ended first.
    """

    def __init__(self, trial: Trial, tracks: Sequence[Track]) -> None:
        self._say, self.rows = Wording(trial), dict[str, dict[str, Any]]()
        by_name = {each.series.name: each for each in tracks}
        for event in (each for each in trial.events() if each.kind == KIND):
            track, end = by_name[event.stream], trial.time(event.end) if event.end else None
            last = np.inf if end is None else end
            count = int((track.scored & (track.series.times <= last)).sum())
            differences = event.details.get("differences", ())
            self.rows[event.stream] = {
                "stream": event.stream,
                "start": trial.time(event.start),
                "end": end,
                "time": count * trial.interval,
                "share": count / max(int(track.scored.sum()), 1),
                "faults": sum(bool(fault.start <= last) for fault in track.series.faults),
                "unusual": tuple(each["name"] for each in differences if each["unusual"]) or None,
                "summary": event.details["summary"] if event.end else "The data ended first.",
            }

    def figures(self) -> dict[str, float]:
        return {TIME.key: self._total("time")} if self.rows else {}

    def tables(self) -> list[ReportTable]:
        fields = (
            STREAM,
            START,
            END,
            Field("time", "Time watched", "duration"),
            Field("share", "Of all its time watched", "share"),
            Field("unusual", "Unlike its sisters in", "text"),
            Field("summary", "Outcome", "text"),
        )
        return [ReportTable("commissioning", "Commissioning", fields, [*self.rows.values()])][
            : len(self.rows)
        ]

    def sentences(self, time_watched: float) -> list[str]:
        """For the verdict: a sentence for each of a few machines, or one for all."""
        if not self.rows:
            return []
        spent = [(name, row["time"], row["share"], "its") for name, row in self.rows.items()]
        if len(spent) > 4:
            total = self._total("time")
            spent = [(f"{len(spent):,} machines", total, total / (time_watched or 1), "all the")]
        found = [
            f"{who} spent {self._say(time, 'duration')} in commissioning, "
            f"which is {self._say(share, 'share')} of {whose} time watched."
            for who, time, share, whose in spent
        ]
        found[-1] += " Meanwhile only limits and gross faults raise an alarm."
        if unfinished := [name for name, row in self.rows.items() if row["end"] is None]:
            found.append(f"The data ended before the commissioning of {names.listed(unfinished)} did.")
        if faults := self._total("faults"):
            found.append(f"Of the labelled faults, {faults} began in that time, and may now count as normal.")
        if odd := [
            f"{name} ({', '.join(row['unusual'])})" for name, row in self.rows.items() if row["unusual"]
        ]:
            found.append(
                f"Unlike any sister: {'; '.join(odd)}. In service that is an alarm. It is not counted here."
            )
        return found

    def _total(self, key: str) -> Any:
        return sum(row[key] for row in self.rows.values())
