"""Scores the errors of the estimates and of the raw measurements against the truth."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from gridloop.core.arrays import Floats
from gridloop.core.shown_units import pooled_unit
from gridloop.core.signals import Signal
from gridloop.results.scoring.statistics import mean, share
from gridloop.results.scoring.summary_types import (
    AccuracyScores,
    ConsistencyScores,
    ErrorsBySignal,
    GroupScores,
    Score,
)
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

ROUNDING_ERROR = 1e-6  # pu; float32 on the wire can cause this much, even where sigma is zero


class ErrorStatistics(NamedTuple):
    """The statistics of one series of errors, in the unit of the errors."""

    rmse: float
    mae: float
    bias: float
    max: float


def error_statistics(errors: Floats) -> ErrorStatistics:
    """Return the statistics of the errors e, shape (n,).

        rmse = sqrt(mean(e^2))
        mae  = mean(|e|)
        bias = mean(e)
        max  = max(|e|)

    All four are NaN if there are no errors, or if any error is NaN.
    """
    if len(errors) == 0:
        return ErrorStatistics(rmse=np.nan, mae=np.nan, bias=np.nan, max=np.nan)
    largest = float(np.abs(errors).max())
    scale = largest or 1.0  # keeps a diverged estimator's squares finite
    scaled = errors / scale
    return ErrorStatistics(
        rmse=scale * float(np.sqrt(np.mean(scaled**2))),
        mae=scale * float(np.mean(np.abs(scaled))),
        bias=scale * float(np.mean(scaled)),
        max=largest,
    )


def gaussian_crps(errors: Floats, sigma: Floats) -> Floats:
    """Return the continuous ranked probability score of each estimate, in the unit of its error.

    For the error e, the standard deviation sigma and z = e / sigma:

        crps = e erf(z / sqrt(2)) + sigma (sqrt(2 / pi) exp(-z^2 / 2) - 1 / sqrt(pi))

    The score is proper: its expectation is lowest for the right value with the right sigma. Where
    sigma is 0 or NaN, it is |e|, which is its limit for a sigma of 0.
    """
    with np.errstate(all="ignore"):
        z = errors / sigma
        spread = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi)
        return np.where(sigma > 0, errors * erf(z / np.sqrt(2)) + sigma * spread, np.abs(errors))


def score_accuracy(records: Records, estimator: EstimatorRecords) -> AccuracyScores:
    """Return the accuracy and the consistency of each output, over the steps after the warm-up.

    The error e is the held estimate minus the truth, in the signal's unit. With the standard
    deviation sigma that the estimator reported:

        crps           = mean(gaussian_crps(e, sigma))
        rmse_ratio     = rmse of the estimates / rmse of the measurements
        nees           = mean((e / sigma)^2), over the steps with sigma > 0
        within_3_sigma = share of the steps with |e| <= max(3 sigma, 1e-6 pu)

    A replayed measurement is not a truth, so differences from it are returned as `residuals`.
    A bus is not scored while it is de-energised.
    """
    estimated: dict[str, ErrorStatistics] = {}
    measured: dict[str, ErrorStatistics] = {}
    residuals: dict[str, ErrorStatistics] = {}
    crps: dict[str, float] = {}
    nees: dict[str, float] = {}
    within_3_sigma: dict[str, float] = {}
    scored_steps = dict.fromkeys(estimator.record.outputs, estimator.scored)
    for output, signal, channels in estimator.outputs():
        scored = scored_steps[output] = estimator.scored_for(signal)
        if estimator.is_left_out(signal):
            del scored_steps[output]
            continue
        held = estimator.held(output, signal)
        errors = held.errors[scored]
        if signal.recorded:
            residuals[output] = error_statistics(errors[np.isfinite(errors)])
            continue
        estimated[output] = error_statistics(errors)
        if channels:
            raw_errors = [estimator.received(channel).errors for channel in channels]
            measured[output] = error_statistics(np.concatenate(raw_errors))
        assert held.sigma is not None
        sigma = held.sigma[scored]
        crps[output] = error_statistics(gaussian_crps(errors, sigma)).mae
        if np.isfinite(sigma).any():
            # A step without a sigma counts as outside, so omitting sigmas cannot raise the score.
            bound = np.maximum(3 * sigma, ROUNDING_ERROR * signal.base)
            within_3_sigma[output] = share(np.abs(errors) <= bound)
            reported = sigma > 0
            nees[output] = np.square(error_statistics(errors[reported] / sigma[reported]).rmse)

    grouped = [
        signal
        for signal in records.signals.values()
        if signal.group and not estimator.is_left_out(signal)
    ]
    groups = _whole_groups(grouped, estimated)
    consistency = ConsistencyScores(nees=nees, within_3_sigma=within_3_sigma)
    scores: AccuracyScores = {
        **_by_metric(estimated),
        "crps": crps,
        "raw": _by_metric(measured),
        "rmse_ratio": {
            output: estimated[output].rmse / raw.rmse if raw.rmse > 0 else np.nan
            for output, raw in measured.items()
        },
        "residuals": _by_metric(residuals),
        "signal_coverage": {
            output: share(estimator.answered(output)[scored])
            for output, scored in scored_steps.items()
        },
        "groups": _score_groups(groups, estimated, measured, crps, consistency),
        "group_units": {group: pooled_unit(members) for group, members in groups.items()},
        "consistency": consistency,
    }
    if not residuals:
        del scores["residuals"]
    return scores


def _by_metric(by_signal: Mapping[str, ErrorStatistics]) -> ErrorsBySignal:
    return ErrorsBySignal(
        rmse={name: errors.rmse for name, errors in by_signal.items()},
        mae={name: errors.mae for name, errors in by_signal.items()},
        bias={name: errors.bias for name, errors in by_signal.items()},
        max={name: errors.max for name, errors in by_signal.items()},
    )


def _whole_groups(grouped: Sequence[Signal], estimated: Container[str]) -> dict[str, list[Signal]]:
    """Return the members of each group whose signals are all estimated.

    Other groups get no score, since an estimator could otherwise leave out the difficult signals.
    """
    groups: dict[str, list[Signal]] = {}
    for signal in grouped:
        groups.setdefault(str(signal.group), []).append(signal)
    return {
        group: members
        for group, members in groups.items()
        if all(signal.name in estimated for signal in members)
    }


def _score_groups(
    groups: Mapping[str, Sequence[Signal]],
    estimated: Mapping[str, ErrorStatistics],
    measured: Mapping[str, ErrorStatistics],
    crps: Mapping[str, float],
    consistency: ConsistencyScores,
) -> dict[str, GroupScores]:
    """Return the pooled scores of each group."""
    return {
        group: GroupScores(
            rmse=_pooled_rmse(estimated, members),
            raw_rmse=_pooled_rmse(measured, members),
            crps=mean([crps[signal.name] / signal.base for signal in members]),
            nees=_pooled_nees(consistency["nees"], members),
            within_3_sigma=_pooled_share(consistency["within_3_sigma"], members),
        )
        for group, members in groups.items()
    }


def _pooled_rmse(errors: Mapping[str, ErrorStatistics], members: Sequence[Signal]) -> float:
    """Return sqrt(mean((rmse_i / base_i)^2)) over the signals i, in pu, or NaN if one is absent."""
    if any(signal.name not in errors for signal in members):
        return np.nan
    per_unit = [errors[signal.name].rmse / signal.base for signal in members]
    return error_statistics(np.array(per_unit)).rmse


def _pooled_nees(nees: Mapping[str, Score], members: Sequence[Signal]) -> float:
    """Return the mean NEES of the signals that have one. A reference angle has none."""
    values = np.array([nees.get(signal.name) for signal in members], dtype=float)
    return mean(values[~np.isnan(values)])


def _pooled_share(shares: Mapping[str, Score], members: Sequence[Signal]) -> float:
    """Return the mean share, with 0 for a signal without sigmas. It is NaN if none has any."""
    if not any(signal.name in shares for signal in members):
        return np.nan
    return mean([shares.get(signal.name) or 0.0 for signal in members])
