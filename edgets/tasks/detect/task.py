"""Training for `detect`: learn normal behaviour, then set limits on what the history would have scored."""

import logging
from typing import Annotated

import msgspec
import numpy as np
import torch
from msgspec import UNSET, UnsetType
from msgspec.structs import replace
from torch import nn

from edgets.tasks.base import Setup, Task, Trained
from edgets.tasks.detect.calibration import Calibration, within_budget
from edgets.tasks.detect.detector import Detector
from edgets.tasks.detect.expectation import Sizes
from edgets.tasks.detect.filling import filled_in
from edgets.tasks.detect.history import LEAST_ROWS, History, sort_history
from edgets.tasks.detect.limits import Replay, fit_limits, resolution_of
from edgets.tasks.detect.parts import with_learned_parts
from edgets.tasks.detect.regression import fit_baselines
from edgets.tasks.detect.relations import from_others, with_relations
from edgets.tasks.detect.report import report_fitness, strongest_neighbours
from edgets.tasks.detect.sisters import Machines, fit_family, pooled
from edgets.tasks.detect.whitening import room_to_drift
from edgets.tasks.model import Shape
from edgets.tasks.scaler import LIMIT
from edgets.tasks.series_task import EXAMPLES, TaskSettings, require_rows, start_from
from edgets.training.budget import budget_for, refuse_both
from edgets.training.job import SeriesJob
from edgets.training.request import Request
from edgets.training.series import Series
from edgets.training.settings import Count, Positive, Switch, is_on
from edgets_runtime.alarms.rules import Seconds
from edgets_runtime.core.arrays import Flags, Floats
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.engines.manifest import Manifest, Tensor, Thresholds
from edgets_runtime.tables.table import Table
from edgets_runtime.tasks.detect.conditions import Conditions
from edgets_runtime.tasks.detect.details import Details
from edgets_runtime.tasks.detect.isolation import Quick
from edgets_runtime.tasks.detect.rules import Days

log = logging.getLogger(__name__)

_WINDOWS = (4, 1024)
_COMMISSIONING_DAYS = 14.0
_USUAL_RANGE = 3.0  # standard deviations
_FAMILIAR = 1.5  # times the furthest that the conditions were from their centre in training


class DetectSettings(TaskSettings, frozen=True, kw_only=True):
    """What `--set` can change for any detector.

    Attributes:
        alarms_per_month: How many alarms normal running may give in 30 days. 1, if the history is long
            enough.
        false_alarm_rate: The share of normal rows whose quick score may be over the threshold. It applies
            if it is given, or if the history is too short.
        smoothing: The last steps over which residual and level are averaged, up to a third of the window.
        settle: The seconds after a start that are not scored. Five minutes, but 2 to 20 steps.
        lead_days: How much to leave out before each entry of `--labels`. 14, or less for a short history.
        keep_counters: Watch the channels that only count up too.
        level: False leaves the level term out of the quick score, and out of a network that has one.
        commissioning_days: With `--sisters`, the running over which a new machine is commissioned. 14.
        most_rows: A longer history is thinned to stretches with so many rows in all. 5.4 million.
    """

    alarms_per_month: Positive | UnsetType = UNSET
    false_alarm_rate: Annotated[float, msgspec.Meta(gt=0, le=0.1)] = 1e-3
    smoothing: Count = 10
    settle: Seconds | UnsetType = UNSET
    lead_days: Annotated[float, msgspec.Meta(ge=0, le=1e4)] | UnsetType = UNSET
    keep_counters: bool | UnsetType = UNSET
    level: Switch = UNSET
    commissioning_days: Days | UnsetType = UNSET
    most_rows: Annotated[int, msgspec.Meta(ge=10_000)] | UnsetType = UNSET

    def history(self, table: Table, request: Request) -> History:
        settle, lead_days = (None if each is UNSET else each for each in (self.settle, self.lead_days))
        return sort_history(table, request, self.max_gap, settle, lead_days, self.keep_counters is True)


class Detect(Task):
    settings = DetectSettings()

    def module(self, network: nn.Module, shape: Shape) -> Detector:
        return Detector(network, shape)

    def train(self, table: Table, setup: Setup) -> Trained:
        request, settings = setup.request, setup.settings
        refuse_both(request)
        history = settings.history(table, request)
        if request.sisters:
            series, machines = pooled(history, request.validation)
        elif settings.commissioning_days is UNSET:
            series, machines = history.series(history.normal, request.validation), None
        else:
            raise ConfigError("commissioning_days goes with --sisters.")
        require_rows(series, history.table, history.manifest, LEAST_ROWS)
        shape = _shape(history, series, setup)
        manifest = replace(history.manifest, window=shape.window)
        log.info(
            "%d rows on the grid, %d of them held out. Window %d.",
            len(series),
            series.held_out.sum(),
            shape.window,
        )

        detector = self.module(setup.model.build(setup.config, shape), shape)
        scaler, out = detector.scaler, np.isnan(series.values)
        scaler.fit(
            np.where(series.held_out[:, None] & ~out[~series.held_out].all(axis=0), np.nan, series.values)
        )
        series, precision = filled_in(series, scaler, request.seed)
        job = SeriesJob(**vars(setup.job), series=series, scaled=scaler(torch.from_numpy(series.values)))
        validation = job.windows(shape.window, shape.horizon, raw=True)[1]
        if setup.parent is not None:
            start_from(setup, detector, manifest)
        setup.model.fit(detector.network, setup.config, shape, job)

        details = _describe(detector.eval(), history, job, precision)
        thresholds, details = _calibrate(detector, history, manifest, job, out, details, setup, machines)
        examples = validation[validation.spread(EXAMPLES)]
        if (graph := setup.model.sensor_graph(detector.network, scaler(examples))) is not None:
            details = replace(details, neighbours=strongest_neighbours(graph.numpy(), manifest.names))
        manifest = replace(manifest, thresholds=thresholds, details=msgspec.to_builtins(details))
        return Trained(detector, shape, manifest, {"window": examples})


def _shape(history: History, series: Series, setup: Setup) -> Shape:
    """Check the sizes that the user gave, and fit the others to the amount of data."""
    window, names = setup.request.window, history.manifest.names
    if setup.request.horizon is not None:
        raise ConfigError("--horizon goes with --task forecast.")
    if window is None:
        typical_run = 2 * int(np.median(series.age)) + 1
        # A machine that stops often would spend much of its running time filling a long window.
        mostly_whole = max(int(np.quantile(series.age, 0.15)), 12)
        window = max(_WINDOWS[0], min(32, len(series) // 12, typical_run // 3, mostly_whole))
    if not _WINDOWS[0] <= window <= _WINDOWS[1]:
        raise ConfigError(f"A detector's --window is {_WINDOWS[0]} to {_WINDOWS[1]} rows, not {window}.")
    sizes = Sizes(
        conditions=tuple(history.conditions),
        modes=tuple((names.index(each.name), len(each.levels)) for each in history.factors),
        residuals=True,
        networks=True,
    )
    steps = min(setup.settings.smoothing, window // 3)
    return Shape(
        task="detect", channels=len(names), window=window, horizon=steps, details=msgspec.to_builtins(sizes)
    )


def _describe(detector: Detector, history: History, job: SeriesJob, precision: Floats) -> Details:
    """The details that need no residuals."""
    manifest, telltales = history.manifest, history.telltales
    columns = (
        history.table.values[history.normal, history.table.channels.index(name)] for name in manifest.names
    )
    details = Details(
        conditions=tuple(history.conditions),
        unwatched=tuple(history.unwatched),
        factors=history.factors,
        running=history.running,
        settle=history.settle,
        telltales=telltales.ranges,
        most_running=telltales.most_running,
        centre=tuple(detector.scaler.centre.tolist()),
        scale=tuple(detector.scaler.scale.double().tolist()),
        precision=Tensor.of(precision),
        longest_rests=history.longest_rests,
        resolution=tuple(map(resolution_of, columns)),
    )
    readings = job.series.values + [channel.offset for channel in manifest.channels]
    furthest = Conditions(details, manifest.channels).distances(readings).max().item()
    return replace(details, familiar=_FAMILIAR * max(furthest, 1))


def _calibrate(
    detector: Detector,
    history: History,
    manifest: Manifest,
    job: SeriesJob,
    out: Flags,
    details: Details,
    setup: Setup,
    machines: Machines | None,
) -> tuple[Thresholds, Details]:
    """Fit all that follows the network: baselines, parts, the quick threshold and the shifts' limits."""
    assert detector.expectation is not None
    settings, scaled, expectation = setup.settings, job.scaled.numpy(), detector.expectation
    seconds = manifest.step_seconds and len(out) * manifest.step_seconds
    budget, room = (
        budget_for(setup.request, settings, len(out), manifest.step_seconds),
        room_to_drift(scaled, seconds),
    )
    calibration = Calibration(
        detector, job, (*details.conditions, *details.unwatched), is_on(settings.level), room
    )
    scores, channel_scores = calibration.history()
    thresholds = within_budget(calibration.by_rate(settings.false_alarm_rate), scores, budget)

    residuals = fit_baselines(expectation, detector.scaler, job, out, machines.folds() if machines else None)
    if machines:
        machines.centre(residuals, out, np.array(details.scale))
    computed = np.isin(manifest.names, list(setup.request.signals.computed))
    details = replace(
        details,
        parts=with_learned_parts(
            history.parts, residuals, manifest.names, [*history.conditions, *history.unwatched]
        ),
    )
    details = replace(details, sensitivity=tuple(calibration.sensitivity(thresholds.score).tolist()))
    details = with_relations(details, residuals, scaled, computed, manifest.step_seconds)
    replay = Replay(
        manifest, details, residuals * details.scale, out, Quick(scores / thresholds.score, channel_scores)
    )
    if machines:
        days = settings.commissioning_days or _COMMISSIONING_DAYS
        details, alarms = fit_family(replay, machines, budget.allowed, days)
    else:
        details, alarms = fit_limits(replay, _extent(history), budget.allowed)
    usual = np.where(np.isin(range(len(room)), details.unwatched), LIMIT, _USUAL_RANGE + room)
    expectation.finish(from_others(details), usual, detector.scaler, manifest)

    budget.report(thresholds.score, len(alarms))
    report_fitness(manifest, details, alarms, len(out), scaled)
    return thresholds, details


def _extent(history: History) -> float:
    """The seconds from the first normal row to the last. With no times, a row counts as a second."""
    times = history.table.times
    return float(
        history.normal.sum() if times is None else np.ptp(times[history.normal].astype(np.int64)) / 1e6
    )


TASK = Detect()
