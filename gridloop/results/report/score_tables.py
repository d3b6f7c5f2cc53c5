"""Turns the summary into small tables of text, which both the terminal and the report show."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gridloop.core.shown_units import labelled
from gridloop.results.report.formatting import NOTHING as NOTHING
from gridloop.results.report.formatting import (
    TIMES,
    milliseconds,
    percent,
    seconds,
)
from gridloop.results.report.formatting import number as number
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

NO_TRUTH = "No estimated signal has a reference, so this run does not measure accuracy."
PAIRED_BY_SEED = (
    "Differences are paired by seed. They are unclear where the interval includes zero."
)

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


@dataclass(frozen=True)
class Cell:
    """One entry of a table."""

    text: str
    aside: str = ""
    """A remark that is shown in brackets after the text."""
    best: bool = False
    """Whether it is highlighted as the best of its row."""
    bad: bool = False
    """Whether it is highlighted as beyond a limit."""


Row = tuple[str, list[Cell]]
"""A row's label and its cells."""


@dataclass(frozen=True)
class ScoreTable:
    """A table of formatted figures. Its title stands above the labels of the rows."""

    title: str
    columns: list[str]
    rows: list[Row]

    def turned(self) -> "ScoreTable":
        """Return the table with rows and columns swapped."""
        rows = [
            (column, [cells[index] for _, cells in self.rows])
            for index, column in enumerate(self.columns)
        ]
        return ScoreTable(self.title, [label for label, _ in self.rows], rows)

    def shortened(self, most_rows: int) -> "ScoreTable":
        """Return the table, or of a long one only the first rows and the last row."""
        if len(self.rows) <= most_rows + 1:
            return self
        notice = f"({len(self.rows) - most_rows} more in the report)"
        rows = [*self.rows[: most_rows - 1], (notice, []), self.rows[-1]]
        return ScoreTable(self.title, self.columns, rows)

    def narrowed(self, columns: int) -> "ScoreTable":
        """Return the table with only its first `columns` columns."""
        rows = [(label, cells[:columns]) for label, cells in self.rows]
        return ScoreTable(self.title, self.columns[:columns], rows)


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
        yield label, [cell if detects(scores) else Cell(NOTHING) for scores, cell in pairs]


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


def errors(estimators: Estimators, units: Mapping[str, str], metric: ErrorMetric) -> ScoreTable:
    """Return one error metric by signal, for the measurements and for each estimator."""
    rows = []
    for output in _scored_outputs(estimators):
        pairs = [
            ErrorPair(scores[metric].get(output), scores["raw"][metric].get(output))
            for scores in estimators.values()
        ]
        # Estimators that read different sensors have different raw errors.
        raw = dict.fromkeys(number(pair.raw) for pair in pairs if pair.raw is not None)
        if metric == "bias":  # it has a sign, so a ratio would mislead
            cells = [Cell(number(pair.estimated)) for pair in pairs]
        else:
            cells = compared(pairs)
        rows.append((_with_unit(output, units), [Cell(" / ".join(raw) or NOTHING), *cells]))
    coverages = [Cell(percent(scores["coverage"])) for scores in estimators.values()]
    rows.append(("Coverage", [Cell(""), *coverages]))
    return ScoreTable(_METRIC_TITLES[metric], ["measured (raw)", *estimators], rows)


def crps(estimators: Estimators, units: Mapping[str, str]) -> ScoreTable:
    """Return the continuous ranked probability score by signal."""
    columns = list(estimators.values())
    rows = []
    for output in _scored_outputs(estimators):
        values = [scores.get("crps", {}).get(output) for scores in columns]
        rows.append((_with_unit(output, units), ranked(columns, values, number, min)))
    return ScoreTable("CRPS", list(estimators), rows)


def residuals(estimators: Estimators, units: Mapping[str, str]) -> ScoreTable:
    """Return the RMS and the mean of estimate minus recorded measurement, by signal."""

    def cell(scores: ErrorsBySignal | None, output: str) -> Cell:
        if scores is None or output not in scores["rmse"]:
            return Cell(NOTHING)
        return Cell(number(scores["rmse"][output]), f"mean {number(scores['bias'][output])}")

    columns = [scores.get("residuals") for scores in estimators.values()]
    outputs = dict.fromkeys(output for scores in columns if scores for output in scores["rmse"])
    rows = [
        (_with_unit(output, units), [cell(scores, output) for scores in columns])
        for output in outputs
    ]
    return ScoreTable("Residual, RMS", list(estimators), rows)


def consistency(estimators: Estimators) -> ScoreTable:
    """Return the share of the errors within three sigma and the NEES, by signal."""

    def cell(scores: ConsistencyScores, output: str) -> Cell:
        if output not in scores["within_3_sigma"]:
            return Cell(NOTHING)
        nees = number(scores["nees"][output])
        return Cell(percent(scores["within_3_sigma"][output]), f"NEES {nees}")

    rows = [
        (output, [cell(scores["consistency"], output) for scores in estimators.values()])
        for output in _scored_outputs(estimators)
    ]
    return ScoreTable("Within 3 sigma", list(estimators), rows)


def detection(estimators: Estimators) -> ScoreTable:
    """Return the rates of detection, identification and false flags of each faulty channel."""

    def cell(scores: ChannelDetection | None) -> Cell:
        if scores is None:
            return Cell(NOTHING)
        rates = (scores["detection_rate"], scores["identification_rate"], scores["false_flag_rate"])
        return Cell(" / ".join(map(percent, rates)), f"faulty steps: {scores['faulty_steps']:,}")

    columns = [scores["detection"]["channels"] for scores in estimators.values()]
    channels = sorted({channel for column in columns for channel in column})
    rows = [(channel, [cell(column.get(channel)) for column in columns]) for channel in channels]
    shown = list(for_detectors(list(estimators.values()), rows))
    return ScoreTable("Detected / identified / falsely flagged", list(estimators), shown)


def hosts(by_column: Mapping[str, Mapping[str, Any]]) -> ScoreTable:
    """Return a column for each `host` description, without the facts that no target gave."""
    rows = []
    for key, (label, show) in _HOST_FACTS.items():
        values = [host.get(key) for host in by_column.values()]
        if any(value is not None for value in values):
            cells = [Cell(NOTHING if value is None else show(value)) for value in values]
            rows.append((label, cells))
    return ScoreTable("Target", list(by_column), rows)


def _scored_outputs(estimators: Estimators) -> Iterable[str]:
    return dict.fromkeys(output for scores in estimators.values() for output in scores["rmse"])


def _with_unit(output: str, units: Mapping[str, str]) -> str:
    return labelled(output, units[output])


def _times(times: Spread) -> Cell:
    return Cell(" / ".join(map(milliseconds, (times["p50"], times["p99"], times["max"]))))


def compared(pairs: Sequence[ErrorPair]) -> list[Cell]:
    """Return each error with its ratio to the raw error."""
    cells = []
    for error, raw in pairs:
        aside = ""
        if error is not None and raw:
            ratio = error / raw
            shown = f"{ratio:.2f}" if ratio < 100 else number(ratio)
            aside = f"{shown}{TIMES} raw"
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
