"""Fit a detector's whitening: what size, and what joint pattern, each term has on normal data."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_FLOOR = 0.02  # of a channel's standard deviation: a channel that never erred is not infinitely exact
_SHRINKAGE = 0.005  # of the correlations toward none, with plenty of data
_DRIFT = 150.0
_WIDEST_BOUND, _LEAST_BOUND = 20.0, 2.0  # on the room to drift, in standard deviations
_SHORT_ROWS, _SHORT_SECONDS = 400, 4 * 3600  # up to which the widest bound holds
_ALONE = 0.5  # of its room beyond the least bound, by which a channel may drift without the others
_MOST_ROWS = 500_000
_BLOCKS = 20
_USUAL_PEAK = 3.0  # of Gaussian noise, in standard deviations
_GROSS = 25.0  # times the third largest mean square of a block


def room_to_drift(values: Matrix, seconds: float | None) -> Matrix:
    """How far each column's level may move with no fault, in its standard deviations.

    It grows with the column's autocorrelation time, as a share of the record. Near 0, the record has shown
    the whole range many times. Near 1/3, as for a bearing that is still warming up, it has shown one sweep,
    and a new level is no surprise. Only a short record has that excuse, so the bound falls with its length.
    """
    length = len(values)
    shares = []
    for column in values[:: math.ceil(length / _MOST_ROWS)].T:  # a share of the record needs no finer grain
        spectrum = np.fft.rfft(column - column.mean(dtype=np.float64), 2 * len(column))
        covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(column)]
        until_first_zero = covariance[np.cumprod(covariance > 0).astype(bool)]
        shares.append(2 * until_first_zero.sum() / (covariance[0] * len(column)) if np.ptp(column) else 0.0)
    # Thousands of rows in an hour are a short record too, for a channel that made about one sweep in it.
    sweeps = min(1, _SHORT_SECONDS / seconds) * (3 * np.array(shares)) ** 4 if seconds else 0
    bound = np.clip(
        _WIDEST_BOUND * np.maximum((_SHORT_ROWS / length) ** 2, sweeps), _LEAST_BOUND, _WIDEST_BOUND
    )
    return np.asarray(np.minimum(_DRIFT * np.square(shares), bound))


def expected_drift(values: Matrix, room: Matrix) -> Matrix:
    """The moves that `room_to_drift` allows: [moves, channels], in standard deviations.

    Channels mostly drift together as they vary together, so a broken relation between them still shows.
    """
    sample = values[:: math.ceil(len(values) / _MOST_ROWS)].astype(np.float64)
    eigenvalues, basis = np.linalg.eigh(np.atleast_2d(np.cov(without_faults(sample), rowvar=False)))
    return np.vstack(
        [
            (basis * np.sqrt(np.maximum(eigenvalues, 0))).T * room,
            np.diag(_ALONE * (room - _LEAST_BOUND).clip(0)),
        ]
    )


def whitening_given(
    conditions: Sequence[int], training: Matrix, validation: Matrix, drift: Matrix, overlap: int
) -> Matrix:
    """`fit_whitening` of what the conditions' own values leave unexplained. Their columns are zero."""
    channels, own = training.shape[1], np.array(conditions, np.intp)
    others = np.delete(np.arange(channels), own)
    products = training[:, own].T @ training + validation[:, own].T @ validation
    moments = products / (len(training) + len(validation))
    penalty = np.diag(_SHRINKAGE * moments[:, own].diagonal() + _FLOOR**2)
    slopes = np.linalg.solve(moments[:, own] + penalty, moments[:, others])

    def unexplained(values: Matrix) -> Matrix:
        return values.take(others, axis=1) - values[:, own] @ slopes

    rest = fit_whitening(unexplained(training), unexplained(validation), unexplained(drift), overlap)
    whitening = np.zeros((channels, channels))
    whitening[np.ix_(others, others)], whitening[np.ix_(own, others)] = rest, -slopes @ rest
    # The score is a mean over all channels, and must still be about 1.
    return np.asarray(whitening * (channels / len(others)) ** 0.5)


def fit_whitening(training: Matrix, validation: Matrix, drift: Matrix, overlap: int) -> Matrix:
    """From one term's values, [windows, channels], to a [channels, channels] matrix.

    It is the symmetric (ZCA) root, which keeps each output closest to its own channel, so the score can
    still be attributed.

    Args:
        drift: [moves, channels], what each move of `expected_drift` does to the term.
        overlap: How many neighbouring windows share their rows, and so count as one.
    """
    both = np.concatenate([training, validation])
    size = np.sqrt(np.maximum(_mean_square(training), _mean_square(validation)) + _FLOOR**2)
    drift, channels = drift / size, len(size)

    shrinkage = _SHRINKAGE + 0.1 * channels / (channels + len(both) / overlap)
    correlation = (both.T @ both) * (1 - shrinkage) / len(both) / np.outer(size, size)
    np.fill_diagonal(correlation, 1)
    eigenvalues, basis = np.linalg.eigh(correlation + drift.T @ drift)
    whitening = (basis / np.sqrt(eigenvalues)) @ basis.T / size[:, None]
    # Held-out data has the last word on any output that the fit made too sensitive.
    whitened = both @ whitening
    held_out = np.sqrt(_mean_square(whitened[len(training) :]))
    peaks = recurring_peak(whitened) / _USUAL_PEAK
    return np.asarray(whitening / np.maximum(1, np.maximum(held_out, peaks)))


def recurring_peak(values: Matrix) -> Matrix:
    """What each column reaches in three separate stretches. A spiky channel is measured against it."""
    blocks = np.array_split(np.abs(values), min(_BLOCKS, len(values)))
    return np.asarray(np.sort([block.max(axis=0) for block in blocks], axis=0)[-3])


def _mean_square(values: Matrix) -> Matrix:
    return np.asarray(np.square(values).mean(axis=0))


def without_faults(values: Matrix) -> Matrix:
    """Zero the wild values of [windows, columns] in the one or two stretches where a steady column had any.

    That is a fault left in the history, and taking it for normal would blind the channel. A column that
    is wild again and again, or idle much of the time, is left as it is.
    """
    blocks = np.array_split(values, min(_BLOCKS, len(values)))
    energy = np.stack([_mean_square(block) for block in blocks])  # [blocks, columns]
    usual = np.sort(energy, axis=0)[-3]
    gross = (energy > _GROSS * usual) & (energy.min(axis=0) > usual / _GROSS)
    wild = [flags & (np.square(block) > 9 * usual) for block, flags in zip(blocks, gross, strict=True)]
    return np.where(np.concatenate(wild), 0.0, values)
