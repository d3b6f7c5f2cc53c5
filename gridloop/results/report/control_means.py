"""The main figures of the control, by which sweeps, comparisons and stress tests show it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from gridloop.core.control import CONTROL
from gridloop.core.shown_units import shown_unit
from gridloop.results.report.formatting import number, percent, seconds
from gridloop.results.report.means import Metric, Scores
from gridloop.results.scoring.control_types import ObjectiveScores

_SHARES = ("clipped", "lost", "late", "refused", "overtaken", "failed", "no_estimate")
_SHOWN_EVEN_IF_ZERO = _SHARES[:3]


def control_of(summary: Mapping[str, Any] | None) -> Scores | None:
    """Return a summary's control figures as `control_metrics` reads them, or None without any."""
    return {CONTROL: summary[CONTROL]} if summary and CONTROL in summary else None


def control_metrics(all_scores: Iterable[Scores | None]) -> list[Metric]:
    """Return the metrics that apply to any of these runs, with the most telling first."""
    known = [scores for scores in all_scores if scores]
    by_objective: dict[str, list[ObjectiveScores]] = {}
    for scores in known:
        for name, objective in scores[CONTROL].get("objectives", {}).items():
            by_objective.setdefault(name, []).append(objective)
    ranked = [entry for name, runs in by_objective.items() for entry in enumerate(_of(name, runs))]
    metrics = [metric for _, metric in sorted(ranked, key=lambda entry: entry[0])]
    if not any("controller" in scores[CONTROL] for scores in known):
        return metrics
    for label, figure in (("RMS", "rms"), ("travel", "travel")):
        keys = (CONTROL, "effort", figure)
        metrics.append(Metric(f"Effort, {label} (pu)", keys, number, "pu", undefined="undefined"))
    for status in _SHARES:
        label = f"Set-points, {status.replace('_', ' ')}"
        share = Metric(label, (CONTROL, "shares", status), percent, unit="%", scale=100)
        if status in _SHOWN_EVEN_IF_ZERO or any(map(share.stored, known)):
            metrics.append(share)
    for label, time in (("Set-points' delay", "delay"), ("Controller's compute", "compute")):
        keys = (CONTROL, time, "p50")
        metrics.append(Metric(f"{label}, p50", keys, seconds, unit="ms", scale=1e3))
    return metrics


def _of(name: str, runs: list[ObjectiveScores]) -> Iterator[Metric]:
    """Yield the metrics of one objective, given its scores in each run."""
    units = {run["unit"] for run in runs}
    unit = shown_unit(units.pop()) if len(units) == 1 else ""
    in_unit = f" ({unit})" if unit else ""
    has_band = any(run["band"] for run in runs)

    def keys(figure: str) -> tuple[str, ...]:
        return (CONTROL, "objectives", name, figure)

    def deviation(label: str, figure: str) -> Metric:
        return Metric(
            f"{label}, {name}{in_unit}", keys(figure), number, unit, undefined="undefined"
        )

    def settling(label: str, figure: str) -> Metric:
        return Metric(f"{label}, {name}", keys(figure), seconds, "s", undefined="not settled")

    if has_band:
        label = f"Outside the band, {name}"
        yield Metric(label, keys("share_outside"), percent, "%", 100, undefined="undefined")
    yield deviation("RMS deviation", "rms")
    if has_band:
        yield deviation("Worst excursion", "worst_excursion")
    if any(run["disturbances"] for run in runs):
        yield settling("Settling time", "settling_time")
    if any((run["disturbances"] or 0) > 1 for run in runs):
        yield settling("Median settling time", "median_settling_time")
