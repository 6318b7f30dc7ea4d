"""Finish a detector's quick score once its network is trained: fit its whitening, and set its thresholds."""

from collections.abc import Sequence

import msgspec
import numpy as np
import torch
from torch import Tensor

from edgets.tasks.detect.detector import Detector, root_mean_squares
from edgets.tasks.detect.regression import FOLDS
from edgets.tasks.detect.whitening import expected_drift, recurring_peak, whitening_given, without_faults
from edgets.training.budget import Budget, lowest_within
from edgets.training.job import LEAST_WINDOWS, SeriesJob
from edgets.training.windows import Windows, batch_size
from edgets_runtime.alarms.delays import Delays
from edgets_runtime.alarms.rules import AlarmRules, alarm_delays
from edgets_runtime.alarms.thresholds import fit_tail
from edgets_runtime.core.arrays import Array, Floats
from edgets_runtime.core.progress import tracked
from edgets_runtime.engines.manifest import Thresholds

_MOST_WINDOWS = 8192  # of each part, to fit the whitening
_HELD_OUT_FOLDS = 4
_LEAST_THRESHOLD = 1.0  # normal data scores about 1, so this binds only where the held-out rows were flat
_FURTHEST = 2.0  # times the highest held-out score. A fitted tail is not believed beyond it.
_WILD = 5.0  # times the score that recurs in the history
_MARGIN = 0.7  # over the threshold that the history needed: in later years a healthy plant scores higher


class Calibration:
    """Fits the whitening as it is made, with each channel's `room_to_drift`.

    Its methods then give thresholds.
    """

    @torch.no_grad()
    def __init__(
        self, detector: Detector, job: SeriesJob, conditions: Sequence[int], level: bool, room: Floats
    ) -> None:
        self._detector, self._job, self._conditions = detector, job, conditions
        self._scored = 3 if level else 2  # terms, of which the level is the last
        training, validation = parts = job.windows(detector.shape.window, detector.shape.horizon)
        self._independent = len(validation) / detector.shape.horizon
        self._starts = torch.cat([part.starts[part.spread(_MOST_WINDOWS)] for part in parts])
        self._terms = _cleaned(
            torch.cat([self._terms_of(part, part.spread(_MOST_WINDOWS)) for part in parts])
        )
        self._held_out = torch.arange(len(self._terms)) >= min(len(training), _MOST_WINDOWS)
        self._response = _shift_response(detector, training)
        self._drift = np.tensordot(
            expected_drift(job.scaled.numpy(), room), self._response.double().numpy(), 1
        )
        detector.whitening.copy_(self._whitening(torch.ones_like(self._held_out)))

    def by_rate(self, rate: float) -> Thresholds:
        """From the tail of the held-out scores."""
        # A window that helped to fit the whitening scores too low, so each fold is scored without its own.
        whitened = []
        for fold in tracked(
            self._held_out.nonzero()[:, 0].tensor_split(_HELD_OUT_FOLDS), "Setting thresholds"
        ):
            others = torch.ones_like(self._held_out).index_fill(0, fold, False)
            whitened.append(_whiten(self._terms[fold], self._whitening(others)))
        scores, channel_scores = (output.numpy() for output in root_mean_squares(torch.cat(whitened)))
        # A short record shows too little of what is normal. The margin fades as independent windows add up.
        margin = 1 + self._independent**-0.5

        def threshold(scores: Floats, rate: float) -> float:
            return max(
                margin * min(fit_tail(scores).threshold(rate), _FURTHEST * scores.max().item()),
                _LEAST_THRESHOLD,
            )

        return Thresholds(
            false_alarm_rate=rate,
            score=threshold(scores, rate),
            # Any one channel may raise the alarm, so they share the rate.
            channels=tuple(threshold(column, rate / channel_scores.shape[1]) for column in channel_scores.T),
            tail=fit_tail(scores),
        )

    @torch.no_grad()
    def history(self) -> tuple[Floats, Array]:
        """Each row's score and its channels' scores, or 0 with no whole window.

        The whitening has not seen the row's block of time, and wild stretches are set aside.
        """
        series, length = self._job.series, self._detector.shape.window
        ends = np.flatnonzero(series.age >= length - 1)
        windows = Windows(self._job.scaled, torch.from_numpy(ends), length)
        terms = _cleaned(self._terms_of(windows, torch.arange(len(windows))))
        scores, channel_scores = np.zeros(len(series)), np.zeros_like(series.values)
        for block in tracked(torch.arange(len(windows)).tensor_split(FOLDS), "Whitening the scores"):
            first, last = windows.starts[block[[0, -1]]]
            whitening = self._whitening((self._starts < first) | (self._starts > last))
            scores[ends[block]], channel_scores[ends[block]] = root_mean_squares(
                _whiten(terms[block], whitening)
            )
        return scores, channel_scores

    def sensitivity(self, threshold: float) -> Floats:
        """[channels], in raw units: the lasting shift that alone brings the quick score to `threshold`."""
        scores = root_mean_squares(self._detector.whiten(self._response))[0]
        return np.asarray((threshold / scores.clamp(min=1e-9) * self._detector.scaler.scale).double().numpy())

    def _terms_of(self, windows: Windows, chosen: Tensor) -> Tensor:
        """The quick score's terms for these windows: [windows, terms, channels]."""
        shape = self._detector.shape
        terms, size = torch.empty(len(chosen), 3, shape.channels), batch_size(shape.window, shape.channels)
        for start in tracked(range(0, len(chosen), size), "Scoring the history"):
            terms[start : start + size] = self._detector.terms(windows[chosen[start : start + size]])
        return terms

    def _whitening(self, chosen: Tensor) -> Tensor:
        """[terms, channels, channels], from these of the windows. The conditions' columns are zero."""
        parts = [chosen & part for part in (~self._held_out, self._held_out)]
        parts = [part if part.sum() >= LEAST_WINDOWS / 2 else chosen for part in parts]
        steps, whitening = self._detector.shape.horizon, np.zeros(self._detector.whitening.shape)
        for term, overlap in enumerate((steps, 1, steps)[: self._scored]):
            seen, held_out = (self._terms[part, term].double().numpy() for part in parts)
            whitening[term] = whitening_given(self._conditions, seen, held_out, self._drift[:, term], overlap)
        return torch.from_numpy(whitening * (len(whitening) / self._scored) ** 0.5).float()


def within_budget(by_rate: Thresholds, scores: Floats, budget: Budget) -> Thresholds:
    """The same thresholds, stretched so that the history's `scores` give no more than half of the budget."""
    # One or two wild stretches are faults that were left in the history, and must not blind the detector.
    wild = _WILD * recurring_peak(scores).item()
    score = min(by_rate.score, max(wild, _LEAST_THRESHOLD))
    if budget.allowed is not None:
        least = max(min(float(np.quantile(scores, 0.99)), wild), _LEAST_THRESHOLD)
        needed = _MARGIN + lowest_threshold(scores, int(budget.allowed / 2), least)
        score = needed if budget.rate is None else max(needed, score)
    if score == by_rate.score:
        return by_rate
    return msgspec.structs.replace(
        by_rate,
        false_alarm_rate=float(np.mean(scores > score)),
        score=score,
        channels=tuple(max(each * score / by_rate.score, _LEAST_THRESHOLD) for each in by_rate.channels),
    )


def lowest_threshold(scores: Floats, alarms: int, least: float) -> float:
    """The lowest, down to `least`, at and above which `scores` give no more than so many alarms.

    >>> scores = np.repeat([1.0, 9, 1, 5, 1, 3, 1], 10)
    >>> 5 <= lowest_threshold(scores, 1, least=2) < 5.2
    True
    """
    rules, steps = AlarmRules(), np.ones(len(scores), np.int64)

    def count(threshold: float) -> int:
        over, under = scores > threshold, scores <= threshold * (1 - rules.deadband)
        on = Delays(*alarm_delays(rules, 1)).of_series(steps, over, under)
        return int(np.count_nonzero(on[1:] & ~on[:-1]))

    return lowest_within(alarms, count, least, float(scores.max()))


def _whiten(terms: Tensor, whitening: Tensor) -> Tensor:
    return (terms.transpose(0, 1) @ whitening).transpose(0, 1)


def _cleaned(terms: Tensor) -> Tensor:
    return torch.from_numpy(without_faults(terms.flatten(1).numpy())).view_as(terms)


def _shift_response(detector: Detector, training: Windows) -> Tensor:
    """[channels, terms, channels]: what a lasting shift of one in each scaled channel does to the terms."""
    windows = training[training.spread(8)]
    still = detector.terms(windows)
    shifts = tracked(torch.eye(windows.shape[2]).unbind(), "Measuring each channel's effect on the score")
    return torch.stack([(detector.terms(windows + shift) - still).mean(dim=0) for shift in shifts])
