"""Turns the summary into small tables of text, which both the terminal and the report show."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gridloop.core.shown_units import labelled
from gridloop.results.report.formatting import NOTHING as NOTHING
from gridloop.results.report.formatting import TIMES, milliseconds, percent, ratio, seconds
from gridloop.results.report.formatting import number as number
from gridloop.results.report.table import ABSENT, badness_of, worst_first
from gridloop.results.report.table import Cell as Cell
from gridloop.results.report.table import Row as Row
from gridloop.results.report.table import ScoreTable as ScoreTable
from gridloop.results.scoring.summary_types import (
    ChannelDetection,
    ConsistencyScores,
    ErrorMetric,
    ErrorsBySignal,
    EstimatorScores,
    Score,
    Spread,
    Summary,
)

Estimators = Mapping[str, EstimatorScores]
Bases = Mapping[str, float] | None
"""The value of 1 pu of each signal for which it is not 1."""

NO_TRUTH = "No estimated signal has a reference, so this run does not measure accuracy."

_IN_PER_UNIT = "in per unit"
_METRIC_TITLES = {"rmse": "RMSE", "mae": "MAE", "bias": "Bias", "max": "Largest error"}
_HOST_FACTS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "model": ("Computer", str),
    "machine": ("Architecture", str),
    "route": ("Route", str),
    "baud": ("Baud rate", str),
    "precision": ("Precision", str),
    "timer_rate": ("Timer", lambda rate: f"{rate:,} ticks/s"),
    "gridloop": ("gridloop", str),
    "python": ("Python", str),
    "numpy": ("numpy", str),
    "scipy": ("scipy", str),
    "compiler": ("Compiler", str),
    "cpu_load": ("Agent's CPU load, of one core", lambda load: f"{100 * load:.1f} %"),
    "peak_memory": ("Agent's peak memory", lambda size: f"{size / 1e6:.0f} MB"),
    "temperature": ("Highest temperature", lambda degrees: f"{degrees:.1f} \u00b0C"),
    "throttled": ("Throttled", lambda throttled: "yes" if throttled else "no"),
}
"""The label and the format of each key of `host` that is shown."""


class ErrorPair(NamedTuple):
    """An error figure of the estimates, and the same figure of the measurements."""

    estimated: Score
    raw: Score


def headline(summary: Summary) -> str:
    """Return one line with the run's duration, warm-up, clock and seed, and what it replays."""
    span = f"{summary['duration']:g} s"
    if summary["status"] == "aborted":
        span = f"recorded until {summary['recorded_until']:g} of {span}"
    line = (
        f"{span}, scored from {summary['warmup']:g} s, {summary['clock']}, seed {summary['seed']}"
    )
    if summary.get("strict"):
        line += ", strict"
    if replay := summary.get("replay"):
        line += (
            f"; a replay of '{replay['estimator']}' on the frames of '{replay['frames_of']}' "
            f"from {replay['folder']}"
        )
    return line


def has_truth(estimators: Estimators) -> bool:
    """Return whether any output has a truth. In a replay, none may have one."""
    return any(scores["rmse"] for scores in estimators.values())


def detects(scores: EstimatorScores) -> bool:
    """Return whether the estimator's alarms are to be shown. If not, a dash takes their place."""
    return scores.get("detects", True)


def for_detectors(estimators: Sequence[EstimatorScores], rows: Iterable[Row]) -> Iterable[Row]:
    """Return the rows with a dash for each estimator that has no alarms."""
    for label, cells in rows:
        pairs = zip(estimators, cells, strict=True)
        yield label, [cell if detects(scores) else ABSENT for scores, cell in pairs]


def timing(estimators: Estimators, realtime: bool) -> ScoreTable:
    """Return the latency, its parts, and the deadline misses."""
    columns = [scores["timing"] for scores in estimators.values()]
    latencies = [
        Cell(NOTHING, "emulated") if "memory" in scores else _times(scores["timing"]["latency"])
        for scores in estimators.values()
    ]
    rows = [
        ("Latency", latencies),
        ("  waiting for the link", [_times(scores["wait"]) for scores in columns]),
        ("  transport", [_times(scores["transport"]) for scores in columns]),
        ("  compute", [_times(scores["compute"]) for scores in columns]),
    ]
    if realtime:
        rows.append(("  testbed's lateness", [_times(scores["lateness"]) for scores in columns]))
    if any(scores["age"]["max"] for scores in columns):
        rows.append(("Age of the samples", [_times(scores["age"]) for scores in columns]))
    misses = [
        Cell(number(scores["deadline_misses"]), f"deadline {seconds(scores['deadline'])}")
        for scores in columns
    ]
    rows.append(("Deadline misses", misses))
    return ScoreTable("Time (ms): p50 / p99 / max", list(estimators), rows)


def errors(
    estimators: Estimators, units: Mapping[str, str], metric: ErrorMetric, bases: Bases = None
) -> ScoreTable:
    """Return one error metric by signal, for the measurements and for each estimator."""
    columns = list(estimators.values())
    rows = []
    for output in _scored_outputs(estimators):
        pairs = [
            ErrorPair(scores[metric].get(output), scores["raw"][metric].get(output))
            for scores in columns
        ]
        if metric == "bias":  # it has a sign, so a ratio would mislead
            cells = [Cell(number(pair.estimated)) for pair in pairs]
        else:
            cells = compared(pairs)
        cells = _sortable(cells, [scores[metric] for scores in columns], output)
        row = _with_unit(output, units), [_raw_errors(pairs), *cells]
        rows.append((row, _in_per_unit(cells, output, bases)))
    coverage = "Coverage", [Cell(""), *(Cell(percent(scores["coverage"])) for scores in columns)]
    return ScoreTable(
        _METRIC_TITLES[metric],
        ["measured (raw)", *estimators],
        [*worst_first(rows), coverage],
        order=_IN_PER_UNIT,
        footer_rows=1,
    )


def crps(estimators: Estimators, units: Mapping[str, str], bases: Bases = None) -> ScoreTable:
    """Return the continuous ranked probability score by signal."""
    columns = list(estimators.values())
    by_signal = [scores.get("crps", {}) for scores in columns]
    rows = []
    for output in _scored_outputs(estimators):
        cells = ranked(columns, [values.get(output) for values in by_signal], number, min)
        cells = _sortable(cells, by_signal, output)
        rows.append(((_with_unit(output, units), cells), _in_per_unit(cells, output, bases)))
    return ScoreTable("CRPS", list(estimators), worst_first(rows), order=_IN_PER_UNIT)


def residuals(estimators: Estimators, units: Mapping[str, str], bases: Bases = None) -> ScoreTable:
    """Return the RMS and the mean of estimate minus recorded measurement, by signal."""

    def cell(scores: ErrorsBySignal | None, output: str) -> Cell:
        if scores is None or output not in scores["rmse"]:
            return ABSENT
        rms = scores["rmse"][output]
        return Cell(number(rms), f"mean {number(scores['bias'][output])}", badness=badness_of(rms))

    columns = [scores.get("residuals") for scores in estimators.values()]
    outputs = dict.fromkeys(output for scores in columns if scores for output in scores["rmse"])
    rows = []
    for output in outputs:
        cells = [cell(scores, output) for scores in columns]
        rows.append(((_with_unit(output, units), cells), _in_per_unit(cells, output, bases)))
    return ScoreTable("Residual, RMS", list(estimators), worst_first(rows), order=_IN_PER_UNIT)


def consistency(estimators: Estimators) -> ScoreTable:
    """Return the share of the errors within three sigma and the NEES, by signal."""

    def cell(scores: ConsistencyScores, output: str) -> Cell:
        if output not in scores["within_3_sigma"]:
            return ABSENT
        share = scores["within_3_sigma"][output]
        nees = number(scores["nees"][output])
        return Cell(percent(share), f"NEES {nees}", badness=_shortfall(share))

    rows = [
        (output, [cell(scores["consistency"], output) for scores in estimators.values()])
        for output in _scored_outputs(estimators)
    ]
    ordered = worst_first((row, _badnesses(row[1])) for row in rows)
    return ScoreTable("Within 3 sigma", list(estimators), ordered, order="by that share")


def detection(estimators: Estimators) -> ScoreTable:
    """Return the rates of detection, identification and false flags of each faulty channel."""

    def cell(scores: ChannelDetection | None) -> Cell:
        if scores is None:
            return ABSENT
        rates = (scores["detection_rate"], scores["identification_rate"], scores["false_flag_rate"])
        # A channel that was only flagged falsely has no fault to miss.
        missed = _shortfall(rates[0]) if scores["faulty_steps"] else -1.0
        aside = f"faulty steps: {scores['faulty_steps']:,}"
        return Cell(" / ".join(map(percent, rates)), aside, badness=missed)

    columns = [scores["detection"]["channels"] for scores in estimators.values()]
    channels = sorted({channel for column in columns for channel in column})
    rows = [(channel, [cell(column.get(channel)) for column in columns]) for channel in channels]
    shown = for_detectors(list(estimators.values()), rows)
    return ScoreTable(
        "Detected / identified / falsely flagged",
        list(estimators),
        worst_first((row, _badnesses(row[1])) for row in shown),
        order="by the share detected",
    )


def hosts(by_column: Mapping[str, Mapping[str, Any]]) -> ScoreTable:
    """Return a column for each `host` description, without the facts that no target gave."""
    rows = []
    for key, (label, show) in _HOST_FACTS.items():
        values = [host.get(key) for host in by_column.values()]
        if any(value is not None for value in values):
            cells = [Cell(NOTHING if value is None else show(value)) for value in values]
            rows.append((label, cells))
    return ScoreTable("Target", list(by_column), rows, is_sortable=False)


def _scored_outputs(estimators: Estimators) -> Iterable[str]:
    return dict.fromkeys(output for scores in estimators.values() for output in scores["rmse"])


def _with_unit(output: str, units: Mapping[str, str]) -> str:
    return labelled(output, units[output])


def _raw_errors(pairs: Sequence[ErrorPair]) -> Cell:
    """Estimators that read different sensors have different raw errors."""
    raw = [pair.raw for pair in pairs if pair.raw is not None]
    if not raw:
        return ABSENT
    return Cell(" / ".join(dict.fromkeys(map(number, raw))), badness=max(map(abs, raw)))


def _sortable(
    cells: Sequence[Cell], by_signal: Sequence[Mapping[str, Score]], output: str
) -> list[Cell]:
    """Return the cells with the unrounded errors that they show."""
    return [
        replace(cell, badness=badness_of(values[output])) if output in values else ABSENT
        for cell, values in zip(cells, by_signal, strict=True)
    ]


def _badnesses(cells: Sequence[Cell]) -> list[float]:
    return [cell.badness for cell in cells if cell.badness is not None]


def _in_per_unit(cells: Sequence[Cell], output: str, bases: Bases) -> list[float]:
    return [badness / (bases or {}).get(output, 1.0) for badness in _badnesses(cells)]


def _shortfall(share: Score) -> float:
    return math.inf if share is None else 1 - share


def _times(times: Spread) -> Cell:
    return Cell(" / ".join(map(milliseconds, (times["p50"], times["p99"], times["max"]))))


def compared(pairs: Sequence[ErrorPair]) -> list[Cell]:
    """Return each error with its ratio to the raw error."""
    cells = []
    for error, raw in pairs:
        aside = ""
        if error is not None and raw:
            aside = f"{ratio(error / raw)}{TIMES} raw"
        cells.append(Cell(number(error), aside))
    return cells


def ranked(
    estimators: Sequence[EstimatorScores],
    values: Sequence[Score],
    show: Callable[[Score], str],
    best_of: Callable[[Sequence[float]], float],
) -> list[Cell]:
    """Return each estimator's value of a score that cannot be gamed, and mark the best.

    An estimator with a concern is never marked. Nor is the next in its place, which is not the
    best, nor are two that tie in the digits shown.
    """
    known = [value for value in values if value is not None]
    best = show(best_of(known)) if len(known) > 1 else None
    leads = [
        show(value) == best and not scores.get("concerns")
        for scores, value in zip(estimators, values, strict=True)
    ]
    return [
        Cell(show(value), best=is_leader and sum(leads) == 1)
        for value, is_leader in zip(values, leads, strict=True)
    ]
