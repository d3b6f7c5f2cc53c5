"""The main metrics by which runs are compared, and their means over seeds."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.special import stdtrit

from gridloop.core.shown_units import labelled, shown_unit
from gridloop.results.report.formatting import NOTHING, group_unit, number, percent, seconds, whole
from gridloop.results.report.score_tables import Cell, ScoreTable, detects
from gridloop.results.scoring.summary_types import EstimatorScores

_SIGNALS_WITHOUT_GROUPS = 12
ALARM_SECTIONS = ("detection", "topology", "model_errors")

Scores = Mapping[str, Any]
"""One run's scores of an estimator, or of the control."""


@dataclass(frozen=True)
class Metric:
    """One figure of a run's scores, and how to present it."""

    label: str
    keys: tuple[str, ...]
    """The keys that lead to the figure, one for each level of the scores."""
    show: Callable[[float | None], str]
    unit: str = ""
    """The unit in plots."""
    scale: float = 1.0
    """The factor from the summary's figure to `unit`."""
    undefined: str = ""
    """What it means that the figure is undefined, if that is worse than any number. One such run
    then leaves the mean undefined, since a mean of the others would flatter."""

    @property
    def path(self) -> str:
        """The dotted path, as in `[expect]`."""
        return ".".join(self.keys)

    @property
    def is_measured_time(self) -> bool:
        """Whether a clock measures it, so that it differs a little in every run."""
        return self.show is seconds and self.keys[-1] in ("p50", "p99")

    @property
    def is_share(self) -> bool:
        """Whether it is a fraction that is shown in per cent, unlike an error in the unit `%`."""
        return self.show is percent

    @property
    def is_bounded(self) -> bool:
        """Whether it is a share or an informedness, whose change is a difference and no ratio."""
        return self.is_share or self.keys[-1].endswith("informedness")

    def of(self, scores: Scores | None) -> float | None:
        """Return the figure to show. An estimator without alarms has none for its alarms."""
        is_of_alarms = scores is not None and self.keys[0] in ALARM_SECTIONS
        is_hidden = is_of_alarms and not detects(cast(EstimatorScores, scores))
        return None if is_hidden else self.stored(scores)

    def stored(self, scores: Scores | None) -> float | None:
        """Return the figure in these scores, or None if it is absent or undefined."""
        value: Any = scores
        for key in self.keys:
            value = (value or {}).get(key)
        return None if value is None else float(value)

    def spoils_mean(self, scores: Scores | None) -> bool:
        """Return whether these scores have a place for the figure, and it is `undefined` there."""
        table: Any = scores
        for key in self.keys[:-1]:
            table = (table or {}).get(key)
        return bool(self.undefined and table) and self.stored(scores) is None

    def mean(self, runs: Collection[Scores | None]) -> "Mean":
        """Return the mean of the figure to show."""
        return Mean.of(list(map(self.of, runs))).spoilt_by(sum(map(self.spoils_mean, runs)))


@dataclass(frozen=True)
class Mean:
    """The mean of a figure over several runs, with its 95 % confidence interval."""

    value: float | None
    margin: float | None
    """Half the width of the interval. It is None for fewer than two values."""
    count: int
    """The runs in which the figure is defined."""
    total: int
    """All runs."""
    spoilt: int = 0
    """The runs that leave it undefined; see `Metric.undefined`."""

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Mean":
        """Return the mean of the n values that are not None, with Student's t interval.

            margin = t(0.975, n - 1) s / sqrt(n)

        Here s is the sample standard deviation, and t is the quantile of Student's distribution.
        """
        known = np.array([value for value in values if value is not None])
        count = len(known)
        if count < 2:
            value = float(known[0]) if count else None
            return cls(value=value, margin=None, count=count, total=len(values))
        scale = float(np.abs(known).max()) or 1.0  # keeps a diverged estimator's squares finite
        scaled = known / scale
        margin = stdtrit(count - 1, 0.975) * np.std(scaled, ddof=1) / np.sqrt(count)
        return cls(
            value=scale * float(np.mean(scaled)),
            margin=scale * float(margin),
            count=count,
            total=len(values),
        )

    def spoilt_by(self, runs: int) -> "Mean":
        """Return this mean, or an undefined one if any runs spoil it."""
        return replace(self, value=None, margin=None, spoilt=runs) if runs else self

    def cell(self, metric: Metric) -> Cell:
        """Return the mean as a cell. It says if runs are left out, since they may be the worst."""
        if self.spoilt:
            aside = f"in {self.spoilt} of {self.total} runs" if self.total > 1 else ""
            return Cell(metric.undefined, aside, badness=np.inf)
        if self.value is None:
            return Cell(NOTHING)
        margin = f" \u00b1 {metric.show(self.margin)}" if self.margin else ""
        aside = f"{self.count} of {self.total} runs" if self.count < self.total else ""
        return Cell(metric.show(self.value) + margin, aside, badness=self.value)


def main_metrics(
    all_scores: Iterable[EstimatorScores | None],
    by_signal: bool = False,
    units: Mapping[str, str] | None = None,
) -> list[Metric]:
    """Return the main metrics that are defined in at least one of the scores.

    With `by_signal`, they include the RMSE of every signal. Otherwise they include only that of
    the first few signals of the estimators that have no group. Those signals also get their CRPS.
    Their labels give the `units`, which come from `signal_units`.
    """
    known = [scores for scores in all_scores if scores]
    groups = dict.fromkeys(group for scores in known for group in scores["groups"])
    ungrouped = _signals_of(scores for scores in known if not scores["groups"])
    ungrouped = ungrouped[:_SIGNALS_WITHOUT_GROUPS]
    signals = _signals_of(known) if by_signal else ungrouped
    metrics = [
        _share("Coverage", "coverage"),
        *(_group_error(group, "rmse", known) for group in groups),
        Metric("Mean TVE", ("tve", "mean"), _show_tve, unit="% TVE", scale=100),
        *(_group_error(group, "crps", known) for group in groups),
        _share("Topology errors identified", "topology", "identification_rate"),
        Metric("Informedness, topology", ("topology", "informedness"), number),
        _share("False topology alarms", "topology", "false_alarm_rate"),
        _share("Faults detected", "detection", "detection_rate"),
        _share("Faults identified", "detection", "identification_rate"),
        Metric("Informedness, by step", ("detection", "informedness"), number),
        Metric("Informedness, by channel", ("detection", "channel_informedness"), number),
        _share("False alarms", "detection", "false_alarm_rate"),
        _share("Model alarms", "model_errors", "alarm_rate"),
        _time("Compute, p50", "timing", "compute", "p50"),
        _time("Latency, p50", "timing", "latency", "p50"),
        _time("Latency, p99", "timing", "latency", "p99"),
        _share("Deadline misses", "timing", "miss_rate"),
        Metric("Emulated instructions per step, mean", ("instructions", "mean"), whole),
        Metric("Emulated instructions per step, max", ("instructions", "max"), whole),
        Metric("Flash (bytes)", ("memory", "flash"), whole, unit="bytes"),
        Metric("RAM (bytes)", ("memory", "ram"), whole, unit="bytes"),
        Metric("Stack (bytes)", ("memory", "stack"), whole, unit="bytes"),
        *(signal_error(signal, units) for signal in signals),
        *(signal_error(signal, units, "crps") for signal in ungrouped),
    ]
    return [
        metric for metric in metrics if any(metric.stored(scores) is not None for scores in known)
    ]


def signal_error(
    signal: str, units: Mapping[str, str] | None = None, figure: str = "rmse"
) -> Metric:
    """Return the RMSE of one signal, or another `figure` that has the signal's unit."""
    unit = shown_unit((units or {}).get(signal, ""))
    return Metric(labelled(f"{figure.upper()}, {signal}", unit), (figure, signal), number, unit)


def signal_units(summaries: Iterable[Mapping[str, Any] | None]) -> dict[str, str]:
    """Return the unit of each signal on which these runs agree."""
    units: dict[str, str] = {}
    for summary in filter(None, summaries):
        for signal, unit in summary.get("units", {}).items():
            if units.setdefault(signal, unit) != unit:
                units[signal] = ""
    return units


def _signals_of(all_scores: Iterable[EstimatorScores]) -> list[str]:
    return list(dict.fromkeys(signal for scores in all_scores for signal in scores["rmse"]))


def _share(label: str, *keys: str) -> Metric:
    return Metric(label, keys, percent, unit="%", scale=100)


def _time(label: str, *keys: str) -> Metric:
    return Metric(label, keys, seconds, unit="ms", scale=1e3)


def _group_error(group: str, figure: str, all_scores: Sequence[EstimatorScores]) -> Metric:
    unit = group_unit(group, all_scores)
    label = labelled(f"{figure.upper()}, {group}", unit)
    return Metric(label, ("groups", group, figure), number, unit=unit)


def _show_tve(fraction: float | None) -> str:
    return f"{number(None if fraction is None else 100 * fraction)} %"


def means_table(title: str, columns: Mapping[str, Sequence[EstimatorScores | None]]) -> ScoreTable:
    """Return a table of the main metrics, in which each column has the means over its runs."""
    rows = []
    for metric in main_metrics(scores for runs in columns.values() for scores in runs):
        means = [metric.mean(runs) for runs in columns.values()]
        rows.append((metric.label, [mean.cell(metric) for mean in means]))
    return ScoreTable(title, list(columns), rows, is_sortable=False)
