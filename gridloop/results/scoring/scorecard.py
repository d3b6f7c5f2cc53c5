"""Condenses an estimator's scores under one condition into a few figures, and judges them."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridloop.results.scoring.accuracy import ROUNDING_ERROR
from gridloop.results.scoring.summary_types import EstimatorScores

LEAST_COVERAGE = 0.9
LEAST_WITHIN_3_SIGMA = 0.9
MOST_FALSE_ALARMS = 0.05
MOST_RAW_RATIO = 1.05
MOST_ERROR_RATIO = 10.0
LEAST_NEES = 0.01


class Card(NamedTuple):
    """One estimator under one condition, as means over the seeds. An undefined figure is NaN."""

    error_ratio: float
    """The geometric mean, over the outputs, of the RMSE divided by that under `exact`."""
    worst_output: str
    worst_error_ratio: float
    """The largest of those ratios."""
    raw_ratio: float
    """The root mean square, over the measured outputs, of the RMSE divided by the raw RMSE."""
    within_3_sigma: float
    """The mean, over the outputs that have a sigma, of the share of errors within 3 sigma."""
    nees: float
    """The mean NEES of the same outputs. Far below 1, the sigmas are too wide to say anything."""
    false_alarm_rate: float
    """The largest of the rates of false bad-data alarms, false topology alarms and model alarms."""
    detection_rate: float
    coverage: float
    runs: int
    """The runs that gave scores."""
    informedness: float
    """The rate of detection minus that of false bad-data alarms. Chance gives 0."""
    detects: bool
    """False if the estimator declared that it raises no alarms, and raised none."""
    vague_runs: int
    """The runs in which it earned the warning that its sigmas are far too large."""


def card_of(runs: Sequence[EstimatorScores], exact: Sequence[EstimatorScores]) -> Card:
    """Return the figures of these runs. `exact` holds the same estimator's runs without errors."""
    errors = _rmse_by_output(runs)
    baseline = _rmse_by_output(exact)
    # An output whose error is only rounding has no noise, and gives neither ratio.
    ratios = {
        output: error / baseline[output]
        for output, error in errors.items()
        if baseline.get(output, 0) > ROUNDING_ERROR and error != 0
    }
    # An undefined error, from an output that had no estimate yet, is the worst.
    worst = max(ratios, key=lambda output: np.nan_to_num(ratios[output], nan=np.inf), default="")
    false_alarms = [_mean(run["detection"]["false_alarm_rate"] for run in runs)]
    topologies = [run["topology"] for run in runs if "topology" in run]
    false_alarms.append(_mean(topology["false_alarm_rate"] for topology in topologies))
    models = [run["model_errors"] for run in runs if "model_errors" in run]
    false_alarms.append(_mean(model["alarm_rate"] for model in models))
    raw_ratios = [
        ratio
        for run in runs
        for output, ratio in run["rmse_ratio"].items()
        if (run["raw"]["rmse"].get(output) or 0.0) > ROUNDING_ERROR
    ]
    shares = [share for run in runs for share in run["consistency"]["within_3_sigma"].values()]
    return Card(
        error_ratio=float(np.exp(np.mean(np.log(list(ratios.values()))))) if ratios else math.nan,
        worst_output=worst,
        worst_error_ratio=ratios.get(worst, math.nan),
        raw_ratio=_root_mean_square([ratio for ratio in raw_ratios if ratio is not None]),
        within_3_sigma=_mean(shares),
        nees=_mean(nees for run in runs for nees in run["consistency"]["nees"].values()),
        false_alarm_rate=float(np.fmax.reduce(false_alarms)),
        detection_rate=_mean(run["detection"]["detection_rate"] for run in runs),
        coverage=_mean(run["coverage"] for run in runs),
        runs=len(runs),
        informedness=_mean(run["detection"].get("informedness") for run in runs),
        detects=not runs or any(run.get("detects", True) for run in runs),
        vague_runs=sum("large_sigmas" in run.get("concerns", {}) for run in runs),
    )


def breaks_of(card: Card, planned_runs: int) -> dict[str, str]:
    """Return a phrase for each way in which the estimator breaks, by the name of the figure."""
    breaks = {}
    if card.runs < planned_runs:
        breaks["runs"] = f"{planned_runs - card.runs} of {planned_runs} runs gave no scores"
    if card.coverage < LEAST_COVERAGE:
        breaks["coverage"] = f"an estimate in only {100 * card.coverage:.0f} % of steps"
    if card.worst_output and math.isnan(card.worst_error_ratio):
        breaks["error_ratio"] = f"steps without any estimate of {card.worst_output}"
    elif card.error_ratio > MOST_ERROR_RATIO:
        breaks["error_ratio"] = f"{card.error_ratio:.3g} times the error under exact"
    if card.raw_ratio > MOST_RAW_RATIO:
        breaks["raw_ratio"] = f"{card.raw_ratio:.3g} times the error of the raw measurements"
    if card.within_3_sigma < LEAST_WITHIN_3_SIGMA:
        share = math.floor(100 * card.within_3_sigma)
        breaks["within_3_sigma"] = f"only {share} % of errors within 3 sigma"
    if card.nees < LEAST_NEES:
        breaks["nees"] = f"sigmas that are far too wide, with a mean NEES of {card.nees:.2g}"
    elif card.vague_runs > card.runs / 2:
        breaks["nees"] = "sigmas that are far too wide in some outputs or steps"
    if card.false_alarm_rate > MOST_FALSE_ALARMS:
        breaks["false_alarm_rate"] = f"false alarms in {100 * card.false_alarm_rate:.3g} % of steps"
    return breaks


def _rmse_by_output(runs: Sequence[EstimatorScores]) -> dict[str, float]:
    """Pool the runs. The RMSE is NaN if it is undefined in any of them."""
    outputs = runs[0]["rmse"] if runs else {}
    return {
        output: _root_mean_square([run["rmse"].get(output) for run in runs]) for output in outputs
    }


def _root_mean_square(values: Sequence[float | None]) -> float:
    known = [math.nan if value is None else value for value in values]
    return math.hypot(*known) / math.sqrt(len(known)) if known else math.nan


def _mean(values: Iterable[float | None]) -> float:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else math.nan
