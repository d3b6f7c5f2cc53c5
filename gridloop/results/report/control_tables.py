"""The tables of one run's objectives and set-points, for the terminal, notebooks and the page."""

import math

from gridloop.core.control import CommandStatus
from gridloop.core.shown_units import shown_unit
from gridloop.results.report.formatting import NOTHING, number, percent, seconds, with_unit
from gridloop.results.report.score_tables import Cell, Row, ScoreTable
from gridloop.results.scoring.control_types import (
    ControlScores,
    DeviationScores,
    Effort,
    ObjectiveScores,
)
from gridloop.results.scoring.summary_types import Summary

_COLUMNS = ["RMS deviation", "Outside the band", "Worst excursion", "Settling time", "Range"]
_ORDER = "by the time outside the band"
_MOST_OBJECTIVES_AS_COLUMNS = 3
_ALWAYS_SHOWN = ("applied", "clipped", "lost", "late")


def control_tables(summary: Summary) -> list[ScoreTable]:
    """Return the main tables. A run without objectives or a controller has none."""
    control = summary.get("control", {})
    tables = []
    if (table := objective_table(summary)).rows:
        tables.append(table.turned() if len(table.rows) <= _MOST_OBJECTIVES_AS_COLUMNS else table)
    if "controller" in control:
        tables += [_set_points(control), _effort(control)]
    return tables


def objective_table(summary: Summary) -> ScoreTable:
    """Return a table with a row for each objective."""
    objectives = summary.get("control", {}).get("objectives", {})
    rows = [_objective_row(name, scores) for name, scores in objectives.items()]
    return ScoreTable("Objective", _COLUMNS, rows)


def signal_tables(summary: Summary) -> list[ScoreTable]:
    """Return a table for each objective that has several signals, with the worst of them first."""
    tables = []
    for name, objective in summary.get("control", {}).get("objectives", {}).items():
        worst_first = sorted(
            objective["signals"].items(),
            key=lambda item: (-(item[1]["time_outside"] or 0), -(item[1]["rms"] or 0)),
        )
        rows = [(signal, _cells(scores, objective)) for signal, scores in worst_first]
        if len(rows) > 1:
            tables.append(ScoreTable(f"{name}, by signal", _COLUMNS, rows, order=_ORDER))
    return tables


def _objective_row(name: str, objective: ObjectiveScores) -> Row:
    band = objective["band"]
    goal = f"{band[0]:g} to {band[1]:g}" if band else f"{objective['reference']:g}"
    label = f"{name} ({goal} {shown_unit(objective['unit'])}".rstrip() + ")"
    median = objective["median_settling_time"]
    has_median = median is not None and (objective["disturbances"] or 0) > 1
    return label, _cells(objective, objective, f"median {seconds(median)}" if has_median else "")


def _cells(scores: DeviationScores, objective: ObjectiveScores, median: str = "") -> list[Cell]:
    unit = objective["unit"]
    time_outside = seconds(scores["time_outside"]) if scores["time_outside"] else ""
    has_not_settled = scores["settling_time"] is None and objective["unsettled"] is not None
    extremes = NOTHING
    if scores["lowest"] is not None:
        extremes = f"{scores['lowest']:.5g} to {scores['highest']:.5g}"
    settling = Cell(seconds(scores["settling_time"]), median, badness=scores["settling_time"])
    return [
        Cell(with_unit(scores["rms"], unit), badness=scores["rms"]),
        Cell(percent(scores["share_outside"]), time_outside, badness=scores["share_outside"]),
        Cell(with_unit(scores["worst_excursion"], unit), badness=scores["worst_excursion"]),
        Cell("not settled", median, badness=math.inf) if has_not_settled else settling,
        Cell(extremes),
    ]


def _set_points(control: ControlScores) -> ScoreTable:
    counts = control["set_points"]
    rows: list[Row] = []
    for status in CommandStatus:
        share = control["shares"].get(status)
        if counts[status] or status in _ALWAYS_SHOWN:
            cell = Cell(number(counts[status]), percent(share) if share else "")
            rows.append((status.replace("_", " ").capitalize(), [cell]))
    for label, times in (("Delay, p50", control["delay"]), ("Compute, p50", control["compute"])):
        longest = "" if times["max"] is None else f"max {seconds(times['max'])}"
        rows.append((label, [Cell(seconds(times["p50"]), longest)]))
    controller = control["controller"]
    source = "the truth" if controller["ideal"] else controller["estimator"]
    return ScoreTable("Set-points", [f"from {source}"], rows, is_sortable=False)


def _effort(control: ControlScores) -> ScoreTable:
    def cells(effort: Effort, unit: str) -> list[Cell]:
        return [
            Cell(with_unit(value, unit), badness=value)
            for value in (effort["rms"], effort["travel"])
        ]

    total = control["effort"]
    rows = [(name, cells(effort, effort["unit"])) for name, effort in total["set_points"].items()]
    return ScoreTable(
        "Effort", ["RMS", "Travel"], [*rows, ("all", cells(total, "pu"))], footer_rows=1
    )
