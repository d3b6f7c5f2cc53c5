"""What our runs show about each claim of the AC/DC paper. `claims.py` explains the limits."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from gridloop.core.arrays import Floats
from gridloop.results.run import Run
from gridloop.scenarios.loader import load
from gridloop.scenarios.papers.acdc.measures import (
    DC_VOLTAGES,
    PUBLISHED_RMSE,
    SHOWN,
    STATES,
    TUNED_VARIANCE,
    dc_voltage_errors,
    detection_rates,
    errors,
    levels_around_step,
    pece_windows,
    rms,
    rmse,
    rmse_by_run,
    stated_sigmas,
    step_response,
    watched,
)
from gridloop.scenarios.papers.base import Evidence, Finding, computer
from gridloop.scenarios.papers.controls import Control
from gridloop.scenarios.papers.intervals import Check, Interval, Outcome, weakest

SIGMA_FACTOR = 1.5
"""The most by which the actual and the expected sigma of a state may differ."""
RESIDUAL_FACTOR = 1.1
"""The same for a residual."""
LARGEST_BIAS = 0.1
"""The largest mean that counts as unbiased, in sigmas."""
RMSE_FACTOR = 2.0
"""The most by which an RMSE, or a ratio of two, may differ from the published one."""
RECOVERY_TIME = 0.2
"""The published recovery of diagonal PECE from a step, in seconds."""
RECOVERED = 2.0
"""The error of a filter that has recovered is at most this many times that before the step."""
LARGE_MAJORITY = 0.75
LEAST_TRUE_NEGATIVES = 0.99

_WITH_TUNED = f"With the tuned process noise of {TUNED_VARIANCE:g}"


def size(evidence: Evidence) -> Finding:
    """Count the states and the measurements, and test the rank."""
    model = load(evidence["baseline"][0].path / "scenario.toml").model_for("paper")
    states = len(model.states)
    measurements = sum(channel.sigma > 0 for channel in model.channels)
    undetermined = len(model.unobservable())
    rank = "not of full rank" if undetermined else "full rank"
    return Finding(
        checks=[
            Interval.exact(states).between(100, 100, "States"),
            Interval.exact(measurements).between(120, 120, "Measurements"),
            Interval.exact(undetermined).at_most(0, "Buses and currents that are not observable"),
        ],
        measured=f"{states} states, {measurements} measurements, {rank}",
        figures={"states": states, "measurements": measurements},
    )


def consistency(evidence: Evidence) -> Finding:
    """Compare the errors with the filters' own covariances."""
    runs = evidence["baseline"]
    ratios = {
        "estimate": _estimate_ratios(runs, "paper"),
        "prediction": _prediction_ratios(runs),
        "pece": _estimate_ratios(evidence["pece"], "pece"),
        "diagonal": _estimate_ratios(evidence["pece"], "diagonal"),
    }
    labels = {
        "estimate": "Estimates",
        "prediction": "Predictions",
        "pece": "PECE",
        "diagonal": "Diagonal PECE",
    }
    agreements = {name: _agreement(ratios[name], SIGMA_FACTOR, labels[name]) for name in ratios}
    means = [errors(run).mean(skipna=False) / rms(stated_sigmas(run)) for run in runs]
    biases = _means(STATES, means)
    unbiased = _unbiased(biases, "Mean error")
    bias = _largest(biases)
    figures = {"bias": bias}
    for name, by_state in ratios.items():
        figures[f"{name}_min"], figures[f"{name}_max"] = _extremes(by_state)
    ranges = {name: _range_text(by_state) for name, by_state in ratios.items()}
    tuned = Control("", estimators={"paper": "tuned"}).applied_to(evidence)["baseline"]
    return Finding(
        checks=[unbiased, *agreements.values()],
        explained=Outcome.FAILS not in (unbiased.outcome, agreements["estimate"].outcome),
        measured=f"Actual over expected sigma: {ranges['estimate']} for estimates and "
        f"{ranges['prediction']} for predictions; {ranges['pece']} with PECE and "
        f"{ranges['diagonal']} with its diagonal form, both uncertain. The largest bias is "
        f"{bias:.2f} sigma",
        figures=figures,
        note="The predictions are better than the filter expects, because our grid changes far "
        "less than the assumed process noise of 1e-6 implies. So this part speaks against our "
        f"assumption more than against the paper. {_WITH_TUNED}, the ratios are "
        f"{_range_text(_estimate_ratios(tuned, 'paper'))} for estimates and "
        f"{_range_text(_prediction_ratios(tuned))} for predictions. There are too few runs "
        "with PECE to decide at each of 100 states. Its diagonal form can give too small a sigma, "
        "because it predicts a variance of zero wherever a diagonal entry of E is below 1.",
    )


def residuals(evidence: Evidence) -> Finding:
    """Compare the residuals of the converters' DC voltages with eq. (51), and with the noise."""
    runs = evidence["baseline"]
    pairs = [dc_voltage_errors(run) for run in runs]
    # These have the shape (runs, voltmeters).
    means = np.array([residual.mean(skipna=False) for residual, _ in pairs])
    actual = np.array([rms(residual) for residual, _ in pairs])
    noise = np.array([rms(error) for _, error in pairs])
    expected = _watched_rms(runs, "residual_sigma", DC_VOLTAGES)

    biases = _means(DC_VOLTAGES, means / actual)
    ratios = _rms_ratios(DC_VOLTAGES, actual, expected)
    to_noise = Interval.rms_ratio(np.linalg.norm(actual, axis=1), np.linalg.norm(noise, axis=1))
    least, largest = _extremes(ratios)
    bias = _largest(biases)
    return Finding(
        checks=[
            _unbiased(biases, "Mean residual"),
            _agreement(ratios, RESIDUAL_FACTOR, "Residuals"),
            to_noise.below(1, "Residuals over the voltmeters' noise, as root mean squares"),
        ],
        measured=f"{_range_text(ratios)} times the expected sigma, with a bias of at most "
        f"{bias:.2f} sigma",
        figures={
            "least_ratio": least,
            "largest_ratio": largest,
            "bias": bias,
            "over_noise": to_noise.value,
        },
        note="These residuals are mostly the voltmeters' own noise. So their width says little "
        "about the filter, and only their mean depends on the converter model. The paper concludes "
        "that this model is right, which is not tested here: we use corrected equations, and a "
        "plant that is built on the same averaged model. This validates neither the printed "
        "equations nor their agreement with a switching converter.",
    )


def losses(evidence: Evidence) -> Finding:
    """Compare the filter's error with and without the converters' losses in its model."""
    runs = evidence["baseline"]
    lossy = rmse(runs, "paper")
    lossless = rmse(runs, "lossless")
    ratio = Interval.rms_ratio(rmse_by_run(runs, "paper"), rmse_by_run(runs, "lossless"))
    reduction = ratio.mapped(lambda value: 1 - value, unit="%")
    return Finding(
        checks=[reduction.above(0, "Reduction of the RMSE by the losses in the model")],
        measured=f"An RMSE of {lossy:.2e} with the losses, and {lossless:.2e} without",
        figures={"lossy": lossy, "lossless": lossless, "reduction": reduction.value},
        note="The gain is small. As in Fig. 7, the lossless model lacks the transistors' losses "
        "and keeps the converters' RL filters. Only the conduction loss makes a difference: the "
        "paper's filter uses the voltage equation (38), which has no switching loss.",
    )


def step(evidence: Evidence) -> Finding:
    """Compare the filters' responses to a step."""
    runs = evidence["step"]
    names = ("paper", "pece", "diagonal", "small_q", "stiff", "improved")
    responses = {name: step_response(runs, name) for name in names}

    def peak_ratio(name: str, other: str) -> Interval:
        peaks = [[step_response([run], each).peak for run in runs] for each in (name, other)]
        return Interval.ratio(peaks[0], peaks[1])

    def remaining(name: str) -> Interval:
        after, before = np.transpose([levels_around_step(run, name, RECOVERY_TIME) for run in runs])
        return Interval.rms_ratio(after, before)

    later = f"error after {RECOVERY_TIME:g} s, over that before the step"
    pece_overshoots_less = peak_ratio("pece", "diagonal").below(1, "Peak, PECE over diagonal PECE")
    labels = {"pece": "PECE", "diagonal": "its diagonal form", "paper": "fixed process noise"}
    texts = [
        f"{responses[name].peak:.3f} and {responses[name].recovery:.2f} s with {label}"
        for name, label in labels.items()
    ]
    return Finding(
        checks=[
            pece_overshoots_less,
            peak_ratio("diagonal", "paper").below(1, "Peak, diagonal PECE over the fixed filter"),
            remaining("diagonal").at_most(RECOVERED, f"Diagonal PECE's {later}"),
            remaining("paper").above(RECOVERED, f"The fixed filter's {later}"),
        ],
        explained=pece_overshoots_less.outcome is not Outcome.FAILS,
        measured="Peak and recovery: " + "; ".join(texts),
        figures={
            **{f"{name}_peak": response.peak for name, response in responses.items()},
            **{f"{name}_recovery": response.recovery for name, response in responses.items()},
        },
        note="The fixed filter is not slow with the assumed process noise of 1e-6. "
        f"{_WITH_TUNED} it is as the paper describes: its peak is "
        f"{responses['small_q'].peak:.3f}, and it takes {responses['small_q'].recovery:.2f} s or "
        "more. The diagonal form is slower than published, but the paper does not give the size of "
        "its step. So our assumptions may cause these differences.",
    )


def window(evidence: Evidence) -> Finding:
    """Compare the errors of full PECE with windows of different lengths."""
    runs = evidence["pece"]
    names = pece_windows(runs)
    by_run = {length: rmse_by_run(runs, name) for length, name in names.items()}
    pooled = {length: rmse(runs, name) for length, name in names.items()}
    checks = [
        Interval.rms_ratio(by_run[longer], by_run[shorter]).below(
            1, f"RMSE at N = {longer} over that at N = {shorter}"
        )
        for shorter, longer in pairwise(names)
    ]
    texts = [f"{error:.2e} at N = {length}" for length, error in pooled.items()]
    return Finding(
        checks=checks,
        measured="An RMSE of " + ", ".join(texts),
        figures={f"rmse_{length}": error for length, error in pooled.items()},
    )


def bad_data(evidence: Evidence) -> Finding:
    """Measure the true positive and true negative rates of the residual test."""
    runs = evidence["bad-data"]
    rates = {name: detection_rates(runs, name) for name in ("paper", "pece", "tuned")}
    found = {name: table["positive"].mean() for name, table in rates.items()}
    true_negatives = {name: table["negative"].min() for name, table in rates.items()}

    def text(name: str) -> str:
        at_slack = rates[name].filter(regex=r"^bus\.1\..\.i", axis=0)["positive"]
        rounded_down = math.floor(1e4 * true_negatives[name]) / 1e4
        return (
            f"{found[name]:.0%} are found ({at_slack.min():.0%} to {at_slack.max():.0%} at bus 1's "
            f"injection), and true negatives are at least {rounded_down:.2%}"
        )

    by_run = [detection_rates([run], "paper") for run in runs]
    is_ac = by_run[0].index.str.contains(r"\.[abc]\.")
    checks = [
        Interval.mean([table["positive"][part].mean() for table in by_run], "%").at_least(
            LARGE_MAJORITY, f"Errors found in the {grid} grid"
        )
        for grid, part in (("AC", is_ac), ("DC", ~is_ac))
    ]
    negatives = _means(list(by_run[0].index), [table["negative"] for table in by_run], "%")
    checks.append(
        weakest(
            rate.at_least(LEAST_TRUE_NEGATIVES, f"True negatives, at the worst device {device}")
            for device, rate in negatives.items()
        )
    )
    return Finding(
        checks=checks,
        explained=checks[-1].outcome is not Outcome.FAILS,
        measured=f"With fixed process noise, {text('paper')}",
        figures={
            "found_fixed": found["paper"],
            "true_negatives_fixed": true_negatives["paper"],
            "found": found["pece"],
            "true_negatives": true_negatives["pece"],
            "found_tuned": found["tuned"],
            "true_negatives_tuned": true_negatives["tuned"],
        },
        note="Most currents are nearly critical measurements, which only the prediction can check. "
        "With the assumed process noise of 1e-6 it is too uncertain for that, so our assumption "
        f"may be the cause. {_WITH_TUNED}, {text('tuned')}. With full PECE, {text('pece')}.",
    )


def table_5(evidence: Evidence) -> Finding:
    """Compare the errors of the filter and of WLS with the published ones."""
    runs = evidence["baseline"]
    by_run = {name: rmse_by_run(runs, name) for name in ("paper", "wls", "tuned")}
    per_state = {name: rmse(runs, name) for name in by_run}
    to_vector = math.sqrt(len(STATES))
    of_vector = {name: to_vector * error for name, error in per_state.items()}

    def agreement(name: str, label: str) -> Check:
        ratio = Interval.rms_ratio(to_vector * by_run[name], [PUBLISHED_RMSE[name]] * len(runs))
        return ratio.between(1 / RMSE_FACTOR, RMSE_FACTOR, f"{label}, ours over the published")

    gain = Interval.rms_ratio(by_run["wls"], by_run["paper"])
    least_gain = PUBLISHED_RMSE["wls"] / PUBLISHED_RMSE["paper"] / RMSE_FACTOR
    wls_agrees = agreement("wls", "RMSE of WLS")
    return Finding(
        checks=[
            gain.at_least(least_gain, "RMSE of WLS over that of the filter"),
            agreement("paper", "RMSE of the filter"),
            wls_agrees,
        ],
        explained=gain.value > 1 and wls_agrees.outcome is not Outcome.FAILS,
        measured=f"{of_vector['paper']:.2e} against {of_vector['wls']:.2e} for the state vector, "
        f"which is {per_state['paper']:.2e} against {per_state['wls']:.2e} for one state",
        figures={
            "filter": per_state["paper"],
            "wls": per_state["wls"],
            "tuned": per_state["tuned"],
            "gain": gain.value,
        },
        note="The filter is more accurate than WLS, but by less than published. The likely cause "
        f"is our assumed process noise of 1e-6. {_WITH_TUNED}, the RMSE of the vector is "
        f"{of_vector['tuned']:.2e}, and the gain over WLS is "
        f"{Interval.rms_ratio(by_run['wls'], by_run['tuned'])}. That value comes from our "
        "search for the least error, and not from the paper.",
    )


def execution_time(evidence: Evidence) -> Finding:
    """Measure the mean time of a step."""
    (run,) = evidence["clocked"]
    ms = {
        name: 1e3 * run.figure(f"{name}.timing.compute.mean")
        for name in ("paper", "wls", "pece", "diagonal")
    }
    iterations = run.figure("wls.diagnostics.iterations.mean")
    return Finding(
        measured=f"{ms['paper']:.2f} ms against {ms['wls']:.2f} ms and {iterations:.1f} iterations "
        f"for WLS; PECE {ms['pece']:.2f} ms, its diagonal form {ms['diagonal']:.2f} ms",
        figures={f"{name}_ms": time for name, time in ms.items()} | {"iterations": iterations},
        note=f"Our times are for Python on {computer(run)}, with PECE in closed form. The paper's "
        "PECE calls a convex solver. The paper's advantage over WLS is not confirmed either: its "
        f"filter is 4.3 times as fast, and ours {ms['wls'] / ms['paper']:.1f} times. Our WLS needs "
        f"{iterations:.1f} iterations and not 15.1, which hardware cannot explain. Ours starts "
        "from its last estimate, and stops when a step is below 0.1 sigma.",
    )


def _estimate_ratios(runs: Sequence[Run], estimator: str) -> dict[str, Interval]:
    """Return each state's rms error over its stated sigma."""
    actual = [rms(errors(run, estimator)) for run in runs]
    return _rms_ratios(STATES, actual, [rms(stated_sigmas(run, estimator)) for run in runs])


def _prediction_ratios(runs: Sequence[Run]) -> dict[str, Interval]:
    """Return the same for the predictions of `paper`, at the states that the figures show."""
    actual = [rms(errors(run, predicted=True)[SHOWN]) for run in runs]
    return _rms_ratios(SHOWN, actual, _watched_rms(runs, "predicted_sigma", SHOWN))


def _watched_rms(runs: Sequence[Run], kind: str, names: Sequence[str]) -> Floats:
    """Return the rms of a diagnostic, shape (runs, names). It is NaN if the filter has none."""
    squares = [[(watched(run, kind, name) ** 2).mean() for name in names] for run in runs]
    roots: Floats = np.sqrt(squares)
    return roots


def _rms_ratios(
    names: Sequence[str], actual: ArrayLike, expected: ArrayLike
) -> dict[str, Interval]:
    """Return a family of intervals by name, from two arrays of the shape (runs, names)."""
    columns = zip(names, np.transpose(actual), np.transpose(expected), strict=True)
    return {name: Interval.rms_ratio(above, below, len(names)) for name, above, below in columns}


def _means(names: Sequence[str], values: ArrayLike, unit: str = "") -> dict[str, Interval]:
    """Return a family of intervals by name, from an array of the shape (runs, names)."""
    columns = zip(names, np.transpose(values), strict=True)
    return {name: Interval.mean(column, unit, len(names)) for name, column in columns}


def _agreement(ratios: Mapping[str, Interval], factor: float, label: str) -> Check:
    return weakest(
        ratio.between(1 / factor, factor, f"{label}, actual over expected sigma, worst at {name}")
        for name, ratio in ratios.items()
    )


def _unbiased(biases: Mapping[str, Interval], label: str) -> Check:
    return weakest(
        bias.between(-LARGEST_BIAS, LARGEST_BIAS, f"{label} in sigmas, worst at {name}")
        for name, bias in biases.items()
    )


def _extremes(intervals: Mapping[str, Interval]) -> tuple[float, float]:
    values = [interval.value for interval in intervals.values()]
    return float(np.min(values)), float(np.max(values))


def _largest(intervals: Mapping[str, Interval]) -> float:
    return float(np.max(np.abs(_extremes(intervals))))


def _range_text(intervals: Mapping[str, Interval]) -> str:
    least, largest = _extremes(intervals)
    return f"{least:.2f} to {largest:.2f}"
