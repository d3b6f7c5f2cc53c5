"""The page of a stress test, which leads with where each estimator breaks."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from gridloop.results.report.estimator_labels import EstimatorLabel
from gridloop.results.report.formatting import NOTHING, hundredths, percent
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Figure, Line, Section, document_page
from gridloop.results.scoring import scorecard
from gridloop.results.scoring.scorecard import Card

_ALARM_FIGURES = ("false_alarm_rate", "detection_rate", "informedness")


class Verdict(NamedTuple):
    """One estimator under one condition."""

    card: Card
    breaks: dict[str, str]
    """A phrase for each of the card's figures that is beyond its limit."""

    @property
    def text(self) -> str:
        """All the phrases. It is empty if the estimator copes."""
        return "; ".join(self.breaks.values())

    def shown(self, figure: str) -> float:
        """Return a figure of the card, or NaN for the alarms of an estimator that has none."""
        is_hidden = figure in _ALARM_FIGURES and not self.card.detects
        return math.nan if is_hidden else float(getattr(self.card, figure))


def _times(ratio: float) -> str:
    return f"{ratio:.3g}\u00d7"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "error_ratio": ("Error / exact", _times),
    "raw_ratio": ("Error / raw", _times),
    "within_3_sigma": ("Within 3 sigma", percent),
    "nees": ("NEES", "{:.2g}".format),
    "false_alarm_rate": ("False alarms", percent),
    "detection_rate": ("Detected", percent),
    "informedness": ("Informedness", hundredths),
    "coverage": ("Coverage", percent),
}
_LIMITS = (
    f"An estimator breaks if its coverage is below {percent(scorecard.LEAST_COVERAGE)}, if its "
    f"error is over {scorecard.MOST_ERROR_RATIO:g} times that under exact or over "
    f"{scorecard.MOST_RAW_RATIO:g} times that of the raw measurements, if fewer than "
    f"{percent(scorecard.LEAST_WITHIN_3_SIGMA)} of its errors are within its own 3 sigma, if its "
    f"mean NEES is below {scorecard.LEAST_NEES:g}, or if it "
    f"raises false alarms in over {percent(scorecard.MOST_FALSE_ALARMS)} of steps. A dash marks a "
    "figure that is undefined, such as the honesty of an estimator that gives no sigmas, or the "
    "alarms of one that declares that it raises none."
)


def scorecard_table(estimator: str, verdicts: Mapping[str, Verdict]) -> ScoreTable:
    """Return one estimator's scorecard, with a row for each condition."""
    rows = []
    for condition, verdict in verdicts.items():
        cells = []
        for name, (_, show) in _COLUMNS.items():
            value = verdict.shown(name)
            text = NOTHING if math.isnan(value) else show(value)
            cells.append(Cell(text, bad=name in verdict.breaks))
        rows.append((condition, cells))
    return ScoreTable(estimator, [title for title, _ in _COLUMNS.values()], rows)


def stress_page(
    title: str,
    lead: str,
    notices: Sequence[str],
    verdicts: Mapping[str, Mapping[str, Verdict]],
    conditions: Mapping[str, str],
    control: Sequence[ScoreTable] = (),
    labels: Sequence[EstimatorLabel] = (),
) -> str:
    """Return the HTML, from the verdicts by estimator and condition, and each condition's text."""
    figures = [
        _figure(verdicts, "within_3_sigma", "Honesty of the sigmas", "% within 3 sigma", 100),
        _figure(verdicts, "false_alarm_rate", "False alarms", "% of steps", 100),
        _figure(verdicts, "error_ratio", "Growth of the error", "times that under exact", 1),
    ]
    tables = [scorecard_table(estimator, found) for estimator, found in verdicts.items()]
    sections = [Section("Scorecard", _LIMITS, tables, [shown for shown in figures if shown.lines])]
    if control:
        caption = "Means over the seeds. They have no limits here. stress.csv has all figures."
        sections.append(Section("Control", caption, control, wide=True))
    return document_page(
        title,
        lead,
        notices,
        sections,
        labels,
        "stress.html",
        verdicts=verdicts,
        conditions=conditions,
    )


def _figure(
    verdicts: Mapping[str, Mapping[str, Verdict]], name: str, title: str, unit: str, scale: float
) -> Figure:
    lines = []
    for estimator, found in verdicts.items():
        values = [scale * verdict.shown(name) for verdict in found.values()]
        if not all(map(math.isnan, values)):
            lines.append(Line(estimator, list(found), values, style="bars", estimator=estimator))
    return Figure(title=title, subtitle="", x_label="", y_label=unit, lines=lines)
