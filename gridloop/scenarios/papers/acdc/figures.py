"""The AC/DC paper's table and figures, redrawn from our runs."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gridloop.core.paths import flatten
from gridloop.results.report.distributions import CENTRES, density, histogram
from gridloop.results.report.score_tables import NOTHING, Cell, ScoreTable, number
from gridloop.results.report.sections import Figure, Line, Section
from gridloop.results.report.series import extremes
from gridloop.results.run import Run
from gridloop.scenarios.papers.acdc.measures import (
    DC_VOLTAGES,
    PUBLISHED_RMSE,
    SHOWN,
    TUNED_VARIANCE,
    detection_rates,
    error_norm,
    errors,
    pece_windows,
    rms,
    rmse,
    stated_sigmas,
    step_time,
    watched,
)
from gridloop.scenarios.papers.base import Evidence, line_of
from gridloop.scenarios.papers.baselines import baselines_section

_PECE_FORMS = {"PECE": "pece", "diagonal PECE": "diagonal"}  # the estimators, by their labels
_TUNED_LABEL = f"fixed, Q = {TUNED_VARIANCE:g}"
_COMPARED = ["paper", "tuned", "wls", "improved"]
_MOST_POINTS = 2000  # in a line over time


def exhibits(evidence: Evidence) -> list[Section]:
    """Return the sections of the paper's page, in the paper's order."""
    return [
        _table_5(evidence),
        _fixed_noise_errors(evidence["baseline"][0]),
        _residuals_and_losses(evidence["baseline"]),
        _pece_errors(evidence["pece"][0]),
        _step_and_window(evidence),
        _bad_data_and_largest_error(evidence),
        _baselines(evidence),
    ]


def _baselines(evidence: Evidence) -> Section:
    def compared(run: Run) -> Run:
        scores = run.summary["estimators"]
        kept = {name: scores[name] for name in _COMPARED if name in scores}
        return Run(run.path, {**run.summary, "estimators": kept})

    return baselines_section(
        runs={
            "Exact model and white noise": [compared(run) for run in evidence["baseline"]],
            "Field conditions": [compared(run) for run in evidence["field"]],
        },
        figures={
            "AC voltages, pu": "groups.v_ac.rmse",
            "DC voltages, pu": "groups.v_dc.rmse",
            "DC currents, pu": "groups.i_dc.rmse",
        },
        tuning="The estimator tuned is the published filter after a search over its process "
        "noise, its assumed measurement noise, its threshold and PECE, on the seeds from 9001. "
        f"With the exact model, its process noise is {TUNED_VARIANCE:g}. Under field conditions, "
        "it counts the instruments' lasting errors as noise, and its process noise is 1e-4 for "
        "the AC voltages and 1e-8 for the DC currents. PECE was no better in either case.",
    )


def _table_5(evidence: Evidence) -> Section:
    timed = flatten(evidence["clocked"][0].summary["estimators"])

    def cells(name: str, published_ms: float, published_iterations: str) -> list[Cell]:
        iterations = timed.get(f"{name}.diagnostics.iterations.mean")
        return [
            Cell(number(PUBLISHED_RMSE[name])),
            Cell(number(rmse(evidence["baseline"], name))),
            Cell(number(float(rms(error_norm(evidence["baseline"], name))))),
            Cell(number(published_ms)),
            Cell(number(1e3 * timed[f"{name}.timing.compute.mean"])),
            Cell(published_iterations),
            Cell(number(iterations)),
        ]

    table = ScoreTable(
        title="Table V",
        columns=[
            "RMSE,\nas printed in the paper",
            "RMSE of a state,\nour run",
            "RMSE of the vector,\nour run",
            "ms,\nas printed in the paper",
            "ms,\nour run",
            "iterations,\nas printed in the paper",
            "iterations,\nour run",
        ],
        rows=[
            ("Nonlinear WLS", cells("wls", published_ms=12.2, published_iterations="15.1")),
            ("Kalman filter", cells("paper", published_ms=2.86, published_iterations=NOTHING)),
        ],
    )
    return Section(
        title="Table V",
        text="Our times are from a run with no other run beside it.",
        tables=[table],
        wide=True,
    )


def _fixed_noise_errors(run: Run) -> Section:
    estimate_errors = errors(run)
    prediction_errors = errors(run, predicted=True)
    sigmas = stated_sigmas(run)
    figures = [
        _distribution("Fig. 4", f"{name}, estimate", estimate_errors[name], sigmas[name])
        for name in SHOWN
    ]
    for name in SHOWN:
        predicted_sigma = watched(run, "predicted_sigma", name)
        figures.append(
            _distribution("Fig. 5", f"{name}, prediction", prediction_errors[name], predicted_sigma)
        )
    return Section(
        title="Figs. 4 and 5",
        text="The errors of the filter with fixed process noise, against the normal density of its "
        "own covariance.",
        figures=figures,
    )


def _residuals_and_losses(runs: Sequence[Run]) -> Section:
    figures = []
    for name in DC_VOLTAGES:
        residual = watched(runs[0], "residual", name)
        sigma = watched(runs[0], "residual_sigma", name)
        figures.append(_distribution("Fig. 6", name, residual, sigma, x_label="residual (pu)"))
    estimators = {"lossy": "paper", "lossless": "lossless"}
    norms = {name: error_norm(runs, name) for name in estimators.values()}
    figures.append(_over_time("Fig. 7", "norm of the error", estimators, norms))
    return Section(
        title="Figs. 6 and 7",
        text="The residuals of the DC voltages against eq. (51), and the error with and without "
        "the converters' losses in the model.",
        figures=figures,
    )


def _pece_errors(run: Run) -> Section:
    figures = []
    for label, estimator in _PECE_FORMS.items():
        actual = errors(run, estimator)
        sigmas = stated_sigmas(run, estimator)
        for name in SHOWN[1:]:
            subtitle = f"{name}, {label}"
            figures.append(
                _distribution("Fig. 8", subtitle, actual[name], sigmas[name], estimator=estimator)
            )
    return Section(title="Fig. 8", text="The errors with PECE.", figures=figures)


def _step_and_window(evidence: Evidence) -> Section:
    estimators = {"fixed": "paper", **_PECE_FORMS, "improved": "improved", _TUNED_LABEL: "small_q"}
    start = step_time(evidence["step"][0])
    norms = {
        name: error_norm(evidence["step"], name).loc[start - 0.2 : start + 0.8]
        for name in estimators.values()
    }
    return Section(
        title="Figs. 9 and 10",
        text=f"The response to a step of the converter at bus 7 at {start:g} s, and the effect "
        "of the length N of PECE's window.",
        figures=[
            _over_time("Fig. 9", "norm of the error", estimators, norms),
            *_by_window(evidence["pece"]),
        ],
    )


def _bad_data_and_largest_error(evidence: Evidence) -> Section:
    run = evidence["baseline"][0]
    estimators = {"filter": "paper", "WLS": "wls"}
    largest = {name: errors(run, name).abs().max(axis=1) for name in estimators.values()}
    return Section(
        title="Figs. 11 and 12",
        text="The detection of errors of 4.5 to 22.5 sigma in single magnitudes, and each frame's "
        "largest error in a run without bad data.",
        figures=[
            *_detection(evidence["bad-data"]),
            _over_time("Fig. 12", "largest error", estimators, largest),
        ],
    )


def _distribution(
    title: str,
    subtitle: str,
    values: "pd.Series[float]",
    sigmas: "pd.Series[float]",
    x_label: str = "error (pu)",
    estimator: str = "paper",
) -> Figure:
    """Draw a histogram of the values, with the normal density that the sigmas predict."""
    expected = float(rms(sigmas))
    scale = max(expected, float(rms(values)))
    x = CENTRES * scale
    with np.errstate(invalid="ignore", divide="ignore"):
        normal = np.exp(-((x / expected) ** 2) / 2) / expected / np.sqrt(2 * np.pi)
        actual = density(histogram(np.asarray(values.dropna() / scale))) / scale
    lines = [
        Line("our run", x, actual, style="bars", estimator=estimator),
        Line("expected from its sigmas", x, normal, style="truth"),
    ]
    return Figure(title, subtitle, x_label=x_label, y_label="density (1/pu)", lines=lines)


def _over_time(
    title: str,
    subtitle: str,
    estimators: Mapping[str, str],
    by_name: Mapping[str, "pd.Series[float]"],
) -> Figure:
    """Plot a series of each of the `estimators`, which are given by their labels."""
    lines = []
    for colour, (label, name) in enumerate(estimators.items()):
        series = by_name[name]
        thinned = series.iloc[extremes(np.asarray(series, dtype=float), _MOST_POINTS)]
        lines.append(line_of(name, thinned.index, thinned, label, colour=colour))
    return Figure(title, subtitle, x_label="time (s)", y_label=f"{subtitle} (pu)", lines=lines)


def _by_window(runs: Sequence[Run]) -> list[Figure]:
    """Draw the error and the compute time of full PECE against its window's length."""
    estimators = pece_windows(runs)
    lengths = list(estimators)
    norms = []
    quantiles = []
    for name in estimators.values():
        norms.append(rms(error_norm(runs, name)))
        scored_steps = len(errors(runs[0], name))
        seconds = runs[0].steps(name)["compute"].iloc[-scored_steps:]
        quantiles.append(1e3 * seconds.quantile([0.1, 0.5, 0.9]))
    low, median, high = np.array(quantiles).T
    error_line = line_of("pece", lengths, norms, "PECE", style="marked")
    time_line = line_of(
        "pece", lengths, median, "PECE (median, 10 to 90 %)", style="marked", low=low, high=high
    )
    return [
        Figure(
            "Fig. 10",
            "norm of the error",
            x_label="window length N",
            y_label="error (pu)",
            lines=[error_line],
        ),
        Figure(
            "Fig. 10",
            "time of a step",
            x_label="window length N",
            y_label="time (ms)",
            lines=[time_line],
        ),
    ]


def _detection(runs: Sequence[Run]) -> list[Figure]:
    estimators = {"fixed": "paper", "PECE": "pece", _TUNED_LABEL: "tuned"}
    percentages = {label: 100 * detection_rates(runs, name) for label, name in estimators.items()}
    figures = []
    for kind in ("positive", "negative"):
        lines = [
            line_of(
                estimators[label],
                list(rates.index),
                rates[kind],
                label,
                style="symbols",
                colour=colour,
            )
            for colour, (label, rates) in enumerate(percentages.items())
        ]
        subtitle = f"true {kind} rate"
        figures.append(
            Figure("Fig. 11", subtitle, x_label="device", y_label="% of values", lines=lines)
        )
    return figures
