"""The opening of a sweep or a comparison, as its page, the terminal and a notebook show it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gridloop.core.control import CONTROL
from gridloop.results.changes.contrasts import Contrast
from gridloop.results.changes.sentences import ranking, what_changed, what_did_not
from gridloop.results.changes.trends import Study, Trend
from gridloop.results.paired import Case
from gridloop.results.report.estimator_labels import EstimatorLabel
from gridloop.results.report.formatting import NOTHING, TIMES
from gridloop.results.report.means import Metric
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Section, Sentence

_MOST_POINTS_AS_COLUMNS = 4
_FIGURES_AS_COLUMNS = 3
_FIGURES_AS_ROWS = 8
_MOST_ROWS = 30
_PAIRED = (
    "Differences are paired by seed, and \u00b1 gives 95 % intervals. The tables' brackets hold "
    "the change from the first point, which is unclear if chance can explain it."
)
_CONSTANT = (
    "These figures are the same for each seed at every point that has scores. They remain the "
    "baseline to compare with."
)


@dataclass(frozen=True)
class Changes:
    """What changed in a sweep or between compared runs, as formatted text."""

    lines: list[Sentence] = field(default_factory=list)
    """The largest changes. If only the seed varies, they say who has the lowest errors."""
    tables: list[ScoreTable] = field(default_factory=list)
    """For the control and each estimator, the figures that moved, with the largest change first.
    If only the seed varies, they hold all figures, with the estimators side by side."""
    folded: list[str] = field(default_factory=list)
    """Lines that name what the tables leave out."""
    caption: str = ""
    is_varied: bool = False
    """Whether there is more than one point."""
    estimators: Sequence[EstimatorLabel] = ()
    """Their names, colours and descriptions."""

    def upright_tables(self, most_columns: int) -> list[ScoreTable]:
        """Return the tables, with the points as rows if they are too many for columns."""
        return [
            table.turned() if self.is_varied and len(table.columns) > most_columns else table
            for table in self.tables
        ]

    def short_tables(self) -> list[ScoreTable]:
        """Return the tables, cut to fit a terminal. They say how much they leave out."""
        if not self.is_varied:
            return [table.shortened(_MOST_ROWS) for table in self.tables]
        return [_short(table) for table in self.tables]


def changes_of(study: Study) -> Changes:
    """Return the lines and tables with which a study's results open."""
    has_seeds = any(len(by_seed) > 1 for by_seed in study.cases.values())
    if not study.is_varied:
        caption = "Means over the seeds, and differences paired by seed, with 95 % intervals."
        tables = _side_by_side(study, study.trends)
        return Changes(ranking(study), tables, caption=caption if has_seeds and tables else "")
    shown = study.moved()
    # Runs that give the same estimates are compared for their times.
    shows_jitter = not study.keys and all(trend.metric.is_measured_time for trend in shown)
    if shows_jitter:
        shown += [trend for trend in study.trends if trend.verdict == "jitter"]
    tables = [
        _table(study, name, own)
        for name in study.estimators
        if (own := [trend for trend in shown if trend.estimator == name])
    ]
    return Changes(
        lines=what_changed(study),
        tables=tables,
        folded=what_did_not(study, shows_jitter),
        caption=_PAIRED if has_seeds and tables else "",
        is_varied=True,
    )


def unchanged_section(study: Study, changes: Changes) -> list[Section]:
    """Return the closed section with the constant figures, if there are any."""
    constant = [trend for trend in study.trends if trend.verdict == "same"]
    if not constant or not study.is_varied:
        return []
    tables = _side_by_side(study, constant)
    remark = " ".join(changes.folded[:1])
    return [Section("What did not change", _CONSTANT, tables, folded=True, remark=remark)]


def change_text(first: float | None, value: float | None, metric: Metric) -> str:
    """Describe a change: as a difference for a share, and otherwise as a ratio."""
    if first is None or value is None:
        return ""
    if value == first:
        return "same"
    if metric.is_share:
        points = 100 * (value - first)
        return f"{points:+.1f} points" if abs(points) >= 0.05 else f"{points:+.1g} points"
    if metric.is_bounded:  # it has a sign
        return f"{value - first:+.2f}"
    if not first:
        return ""
    ratio = f"{value / first:.3g}"
    return "nearly the same" if ratio == "1" else f"{ratio}{TIMES}"


def _table(study: Study, name: str, trends: Sequence[Trend]) -> ScoreTable:
    cases = list(trends[0].means)
    rows = [(trend.metric.label, [_cell(trend, case) for case in cases]) for trend in trends]
    title = f"{name}, by {', '.join(study.keys)}" if study.keys else name
    return ScoreTable(title, [case.point for case in cases], rows, is_sortable=False)


def _cell(trend: Trend, case: Case) -> Cell:
    cell = trend.means[case].cell(trend.metric)
    # A case's first contrast is that with the first point.
    from_first = next((each for each in trend.contrasts if each.difference.case == case), None)
    remarks = [*(_remarks(from_first) if from_first else ()), cell.aside]
    return replace(cell, aside=", ".join(filter(None, remarks)))


def _remarks(each: Contrast) -> list[str]:
    if each.before.value is None or each.after.value is None:
        return []
    if each.verdict == "same":
        return ["same"]
    change = change_text(each.before.value, each.after.value, each.difference.metric)
    doubts = {"unclear": "unclear", "jitter": "may be jitter"}
    return [change, doubts.get(each.verdict, "")]


def _side_by_side(study: Study, trends: Sequence[Trend]) -> list[ScoreTable]:
    """Return a table for the control, and one with a column for each estimator."""
    levels = {(each.metric, each.estimator): each.level.cell(each.metric) for each in trends}
    defined = {(each.metric, each.estimator) for each in study.trends}
    tables = []
    for title, of_control in (("Control", True), ("Estimators", False)):
        own = [trend for trend in trends if (trend.metric.keys[0] == CONTROL) == of_control]
        names = list(dict.fromkeys(trend.estimator for trend in own))
        rows = []
        for metric in sorted({trend.metric for trend in own}, key=study.metrics.index):
            keys = [(metric, name) for name in names]
            cells = [levels.get(key, Cell("varies" if key in defined else NOTHING)) for key in keys]
            rows.append((metric.label, cells))
        if rows:
            tables.append(ScoreTable(title, names, rows, is_sortable=False))
    return tables


def _short(table: ScoreTable) -> ScoreTable:
    is_turned = len(table.columns) > _MOST_POINTS_AS_COLUMNS
    kept = _FIGURES_AS_COLUMNS if is_turned else _FIGURES_AS_ROWS
    short = replace(table, rows=table.rows[:kept])
    if is_turned:
        short = short.turned().shortened(_MOST_ROWS)
    if more := len(table.rows[kept:]):
        short = replace(short, rows=[*short.rows, (f"({more} more moved: see the report)", [])])
    return short
