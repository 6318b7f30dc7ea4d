"""Training with `--sisters`: one model for like machines, with each one's own offsets and limits."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from edgets.tasks.detect.history import LEAST_ROWS, History
from edgets.tasks.detect.limits import Replay, fit_limits
from edgets.tasks.detect.regression import FOLDS
from edgets.training.series import Series
from edgets_runtime.alarms.events import Event
from edgets_runtime.core.arrays import Array, Flags, Floats, Integers
from edgets_runtime.core.errors import ConfigError, DataError
from edgets_runtime.engines.manifest import Manifest
from edgets_runtime.tables.step import stream_rows
from edgets_runtime.tasks.detect.details import Details, Family, Sister

log = logging.getLogger(__name__)

_REACH, _RIDGE = 4.0, 0.01  # standard deviations of a condition, and a share of its variance
_ODD = 2.0  # times the others' tolerance, from which a machine fits them badly
_NEW = 0.55  # of a tolerance: a new machine's extra room if it has one sister


@dataclasses.dataclass
class Machines:
    """The sisters in a series, one after another.

    Attributes:
        rows: By name, each one's rows of the series.
        seconds: From each one's first normal row to its last.
        offsets: [machines, channels], what has been taken off their readings.
    """

    rows: dict[str, slice]
    seconds: list[float]
    offsets: Floats

    def folds(self) -> Integers:
        """[rows]: each machine's blocks of time. A season is then left out of all of them at once."""
        lengths = (own.stop - own.start for own in self.rows.values())
        return np.concatenate([np.arange(length) * FOLDS // length for length in lengths])

    def centre(self, residuals: Floats, out: Flags, scale: Floats) -> None:
        """Move what is left of each machine's mean from its scaled `residuals` to its offsets."""
        for offsets, own in zip(self.offsets, self.rows.values(), strict=True):
            means = _means(np.where(out[own], np.nan, residuals[own]))
            residuals[own] -= means
            offsets += means * scale


def pooled(history: History, validation: float) -> tuple[Series, Machines]:
    """All machines' normal rows, each less its own offsets."""
    table, found, seconds = history.table, {}, []
    if table.streams is None:
        raise ConfigError("--sisters needs --stream-column, which names each row's machine.")
    if table.times is None:
        raise DataError("--sisters needs the data's times, to count days of running. See --time-column.")
    for name, rows in stream_rows(table).items():
        normal = np.zeros(len(table), bool)
        normal[rows] = history.normal[rows]
        if len(own := history.series(normal, validation)) < LEAST_ROWS:
            log.warning(
                "%s has only %d rows of normal running. It is left out, and will be commissioned.",
                name,
                len(own),
            )
            continue
        found[name] = own
        seconds.append(float(np.ptp(table.times[normal].astype(np.int64))) / 1e6)
    if not found:
        raise DataError(
            f"No machine has {LEAST_ROWS} rows of normal running, which is the least to learn from."
        )
    if len(found) == 1:
        log.warning("With one machine, the history cannot show how far sisters differ.")
    offsets, parts = _offsets([each.values for each in found.values()], history.conditions), found.values()
    ends = np.cumsum([len(each) for each in parts]).tolist()
    series = Series(
        values=np.concatenate(
            [each.values - own for each, own in zip(parts, offsets.astype(np.float32), strict=True)]
        ),
        age=np.concatenate([each.age for each in parts]),
        held_out=np.concatenate([each.held_out for each in parts]),
    )
    return series, Machines(dict(zip(found, map(slice, [0, *ends], ends), strict=True)), seconds, offsets)


def fit_family(
    replay: Replay, machines: Machines, allowed: float | None, days: float
) -> tuple[Details, list[Event]]:
    """`fit_limits` for each machine, and the tolerances of a new one that is commissioned over `days`."""
    fitted, alarms = [], []
    for rows, seconds in zip(machines.rows.values(), machines.seconds, strict=True):
        own, share = replay.take(rows), (rows.stop - rows.start) / len(replay.out)
        details, events = fit_limits(own, seconds, allowed and max(allowed * share, 1))
        fitted.append(details)
        alarms += events
    short, long = np.transpose([each.limits for each in fitted], (1, 0, 2))
    # The model was not fitted to a new machine, so it gets more room, the more so the fewer sisters it has.
    room = 1 + _NEW / len(long)
    family = Family(
        machines=tuple(map(_sister, machines.rows, machines.offsets, long)),
        commissioning_days=days,
        tolerances=tuple((room * np.quantile(long, 0.5, axis=0, method="lower")).tolist()),
        sudden=tuple((room * short.max(axis=0)).tolist()),
    )
    _report(replay.manifest, replay.details, family)
    limits, band = (short.max(axis=0), long.min(axis=0)), np.max([each.band for each in fitted], axis=0)
    return replace(
        replay.details,
        limits=tuple(tuple(each.tolist()) for each in limits),
        band=tuple(band.tolist()),
        sisters=family,
    ), alarms


def _sister(name: str, offsets: Floats, tolerances: Floats) -> Sister:
    return Sister(name=name, offsets=tuple(offsets.tolist()), tolerances=tuple(tolerances.tolist()))


def _offsets(machines: Sequence[Array], conditions: list[int]) -> Floats:
    """[machines, channels]: how far each reads above their mean under the same conditions.

    The conditions' effect is learned within each machine, so one that merely runs harder has no offset.
    """
    together = np.concatenate([each[:, conditions] for each in machines])
    centre = _means(together)
    scale = np.sqrt(_means((together - centre) ** 2)) + 1e-12
    count, means = 2 * len(conditions), []
    moments = np.zeros((count, count + machines[0].shape[1]))
    for values in machines:
        scaled = ((values[:, conditions] - centre) / scale).clip(-_REACH, _REACH)
        columns = np.column_stack([scaled, scaled**2, values])
        means.append(_means(columns))
        within = np.nan_to_num(columns - means[-1])
        moments += within[:, :count].T @ within / len(together)
    slopes = np.linalg.solve(moments[:, :count] + _RIDGE * np.eye(count), moments[:, count:])
    levels = np.array([each[count:] - each[:count] @ slopes for each in means])
    levels[np.array([np.isnan(each).all(axis=0) for each in machines])] = np.nan  # it has no such sensor
    levels[:, conditions] = 0
    return np.asarray(np.nan_to_num(levels - _means(levels)))


def _means(values: Floats) -> Floats:
    """Of each column's numbers, or 0 if it has none."""
    return np.asarray(np.nansum(values, axis=0, dtype=float) / np.maximum(np.isfinite(values).sum(axis=0), 1))


def _report(manifest: Manifest, details: Details, family: Family) -> None:
    """Tell each machine's largest offset, and name any that fits the others badly."""
    offsets, tolerances = (
        np.array([getattr(each, field) for each in family.machines]) for field in ("offsets", "tolerances")
    )
    watched = ~np.isin(range(len(details.scale)), [*details.conditions, *details.unwatched])

    def amount(value: float, channel: int, sign: str = "") -> str:
        return f"{value:{sign}.3g} {manifest.channels[channel].unit or ''}".strip()

    for number, sister in enumerate(family.machines if len(offsets) > 1 else ()):
        most = (np.abs(offsets[number]) / details.scale).argmax()
        log.info(
            "%s differs most in %s: %s.",
            sister.name,
            manifest.names[most],
            amount(offsets[number, most], most, "+"),
        )
        usual = np.median(np.delete(tolerances, number, axis=0), axis=0)
        worst = (ratios := watched * tolerances[number] / usual).argmax()
        if ratios[worst] > _ODD:
            log.warning(
                "%s fits its sisters badly: its %s needs a tolerance of %s, and theirs %s. If it had a "
                "fault, leave that out with --labels. If it is built or run differently, train it alone.",
                *(
                    sister.name,
                    manifest.names[worst],
                    amount(tolerances[number, worst], worst),
                    amount(usual[worst], worst),
                ),
            )
    log.info(
        "Any other machine is commissioned over %g days of running (--set commissioning_days). The "
        "tolerances below are the least of any sister.",
        family.commissioning_days,
    )
