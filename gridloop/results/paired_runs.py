"""Pairs the runs of a comparison: over their seeds if there are several, or else step by step."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gridloop.core.arrays import Floats
from gridloop.core.control import CONTROL
from gridloop.results.paired import Case, Difference, all_runs, paired_differences
from gridloop.results.report.control_means import control_metrics, control_of
from gridloop.results.report.means import Mean, Metric, Scores, main_metrics, signal_units
from gridloop.results.run import Run
from gridloop.results.scoring.summary_types import EstimatorScores
from gridloop.results.storage.aligned_tables import Records
from gridloop.results.storage.manifest import Manifest
from gridloop.results.sweep import kept_pace

OVER_STEPS = (
    "Runs that share only one seed have their errors paired step by step. Those 95 % confidence "
    "intervals cover only the scatter within these runs, and not what a seed draws once, such as "
    "lasting errors. An error that changes too slowly for that has no interval. To cover all "
    "scatter, name runs of several seeds for each setting, or make a sweep."
)
LEAST_INDEPENDENT_STEPS = 20


def seed_groups(settings: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return, for each run's label, that of the first run that differs from it only in its seed."""
    unseeded = {label: {**setting, "seed": None} for label, setting in settings.items()}
    return {
        label: next((first for first in unseeded if unseeded[first] == setting), label)
        for label, setting in unseeded.items()
    }


def differences_over_seeds(runs: Mapping[str, Run], groups: Mapping[str, str]) -> list[Difference]:
    """Pair the `seed_groups` of these runs, wherever two groups have several seeds in common."""
    cases: dict[Case, dict[int, EstimatorScores | None]] = {}
    controls: dict[Case, dict[int, Scores | None]] = {}
    for label, run in runs.items():
        of_control = controls.setdefault(Case((groups[label],), CONTROL), {})
        control = control_of(run.summary) if kept_pace(run.summary) else None
        of_control.setdefault(run.summary["seed"], control)
        for name, scores in run.summary["estimators"].items():
            by_seed = cases.setdefault(Case((groups[label],), name), {})
            by_seed.setdefault(run.summary["seed"], scores if scores["timing"]["valid"] else None)
    units = signal_units(run.summary for run in runs.values())
    differences = [
        *paired_differences(controls, control_metrics(all_runs(controls))),
        *paired_differences(cases, main_metrics(all_runs(cases), units=units)),
    ]
    return [each for each in differences if each.mean.total > 1]


def scores_by_group(
    runs: Mapping[str, Run], groups: Mapping[str, str], names: Sequence[str]
) -> dict[Case, dict[int, Scores | None]]:
    """Return the scores of the control, and then of these estimators, by group and seed.

    A run that repeats a seed of its group stands alone, since it is no new draw.
    """
    members: dict[str, dict[int, Run]] = {}
    for label, run in runs.items():
        seed = run.summary["seed"]
        group = label if seed in members.get(groups[label], {}) else groups[label]
        members.setdefault(group, {})[seed] = run
    cases: dict[Case, dict[int, Scores | None]] = {}
    for group, by_seed in members.items():
        if any(CONTROL in run.summary for run in runs.values()):
            cases[Case((group,), CONTROL)] = {
                seed: control_of(run.summary) for seed, run in by_seed.items()
            }
    for name in names:
        for group, by_seed in members.items():
            own = cases.setdefault(Case((group,), name), {})
            for seed, run in by_seed.items():
                own[seed] = own.get(seed) or run.summary["estimators"].get(name)
    return cases


def differences_over_steps(
    runs: Mapping[str, Run], units: Mapping[str, str] | None = None
) -> Iterator[Difference]:
    """Yield the change of each RMSE from the first run, for runs with its seed and its steps."""
    (first_label, first), *others = runs.items()
    paired = {label: run for label, run in others if run.summary["seed"] == first.summary["seed"]}
    for name, scores in first.summary["estimators"].items() if paired else ():
        metrics = [each for each in main_metrics([scores], units=units) if "rmse" in each.keys]
        first_times, first_squares = _squared_errors(first, name, metrics)
        for label, run in paired.items():
            if name not in run.summary["estimators"]:
                continue
            times, squares = _squared_errors(run, name, metrics)
            if not np.array_equal(times, first_times):
                continue
            for metric in (metric for metric in first_squares if metric in squares):
                yield Difference(
                    case=Case((label,), name),
                    reference=Case((first_label,), name),
                    metric=metric,
                    mean=rmse_difference(squares[metric], first_squares[metric]),
                    over="steps",
                )


def rmse_difference(squares: Floats, reference: Floats) -> Mean:
    """Return the difference of two RMSEs, given their squared errors a and b in each of n steps.

    To first order it varies as the mean of u = a / (2 rmse_a) - b / (2 rmse_b). With m the
    effective number of independent steps,

        margin = t(0.975, m - 1) std(u) / sqrt(m)
    """
    steps = len(squares)
    rmse = float(np.sqrt(squares.mean()))
    reference_rmse = float(np.sqrt(reference.mean()))
    linearised = squares / (2 * rmse or 1) - reference / (2 * reference_rmse or 1)
    margin = None
    if np.array_equal(squares, reference):
        margin = 0.0
    elif (independent := _effective_size(linearised)) >= LEAST_INDEPENDENT_STEPS:
        quantile = stdtrit(independent - 1, 0.975)
        margin = float(quantile * linearised.std(ddof=1) / np.sqrt(independent))
    return Mean(value=rmse - reference_rmse, margin=margin, count=steps, total=steps)


def _effective_size(series: Floats) -> float:
    """Return n / (1 + 2 sum(rho_k)), by Geyer's (1992) initial positive sequence.

    The autocorrelations rho_k are summed in pairs, up to the first pair whose sum is not positive.
    """
    steps = len(series)
    spectrum = np.abs(np.fft.rfft(series - series.mean(), 2 * steps)) ** 2
    covariances = np.fft.irfft(spectrum)[: steps - steps % 2]
    if steps < 2 or not covariances[0] > 0:
        return 0.0
    pairs = covariances.reshape(-1, 2).sum(axis=1) / covariances[0]
    correlation_time = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1
    return steps / max(float(correlation_time), 1.0)


def _squared_errors(
    run: Run, name: str, metrics: Sequence[Metric]
) -> tuple[Floats, dict[Metric, Floats]]:
    """Return the scored steps' times, and the squares whose mean gives each defined RMSE."""
    records = Records(run.path, Manifest.read(run.path))
    estimator = records.estimators[name]
    scores = run.summary["estimators"][name]
    defined = {metric.keys[:2]: metric for metric in metrics if metric.of(scores) is not None}
    sums: dict[Metric, Floats] = {}
    members: dict[Metric, int] = {}
    for output, signal, _ in estimator.outputs():
        if estimator.is_left_out(signal):
            continue
        units = {("rmse", output): 1.0}
        if output == signal.name and signal.group:
            units["groups", signal.group] = signal.base
        for key in units.keys() & defined.keys():
            errors = estimator.held(output, signal).errors[estimator.scored] / units[key]
            energised = estimator.scored_for(signal)[estimator.scored]
            if not energised.all():  # the other steps then weigh more in the mean
                errors = np.where(energised, errors, 0.0) / np.sqrt(energised.mean())
            metric = defined[key]
            with np.errstate(over="ignore"):
                sums[metric] = sums.get(metric, 0.0) + errors**2
            members[metric] = members.get(metric, 0) + 1
    squares = {
        metric: sums[metric] / members[metric]
        for metric in defined.values()
        if np.isfinite(sums[metric].sum())
    }
    return estimator.times[estimator.scored], squares
