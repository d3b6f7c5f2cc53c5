"""The few scores with which a run's page opens: who coped, and who did not."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from gridloop.results.report.formatting import NOTHING, number, percent
from gridloop.results.report.score_tables import Cell, Estimators, Row, ScoreTable
from gridloop.results.scoring.summary_types import Concern, EstimatorScores

_MOST_ERRORS = 2
_CONCERNS: dict[Concern, str] = {
    "raised": "raised an exception",
    "coverage": "low coverage",
    "unscored": "undefined errors",
    "frozen": "frozen",
    "worse_than_raw": "worse than raw",
    "small_sigmas": "overconfident",
    "large_sigmas": "sigmas too large",
    "alarms": "alarms by chance",
    "false_alarms": "many false alarms",
}


@dataclass(frozen=True)
class MainScores:
    """A table with a row for each estimator, and what its warnings say in a few words."""

    table: ScoreTable
    concerns: dict[str, list[str]]


def main_scores(overview: ScoreTable, estimators: Estimators, lost: set[str]) -> MainScores:
    """Choose the main rows of the overview. `lost` names the estimators that stopped answering."""
    columns = list(estimators.values())
    errors = [row for row in overview.rows if row[0].startswith("RMSE, ")][:_MOST_ERRORS]
    found = _findings(dict(overview.rows), columns)
    false_alarms = [_without_asides(row) for row in overview.rows if row[0] == "False alarms"]
    rows = [
        *(errors or _worst_signals(columns)),
        ("Steps covered", [Cell(percent(scores["coverage"])) for scores in columns]),
        *(found or false_alarms),
    ]
    rows = [row for row in rows if any(cell.text != NOTHING for cell in row[1])]
    concerns = {
        name: ["stopped answering"] * (name in lost)
        + ["no scored step"] * (scores["coverage"] is None)
        + [_CONCERNS[concern] for concern in scores.get("concerns", {})]
        for name, scores in estimators.items()
    }
    return MainScores(ScoreTable("Estimator", list(estimators), rows).turned(), concerns)


def _findings(overview: Mapping[str, list[Cell]], columns: list[EstimatorScores]) -> list[Row]:
    """Return the rows that say whether each estimator found what happened, if anything did."""
    rows = []
    if "Topology errors identified" in overview:
        rows.append(("Wrong topology identified", overview["Topology errors identified"]))
    if "Faults identified" in overview:
        # Estimators with different sensors have met different faults, which the counts show.
        cells = [
            replace(cell, aside=_faults_met(scores) if cell.text != NOTHING else "")
            for cell, scores in zip(overview["Faults identified"], columns, strict=True)
        ]
        rows.append(("Bad data identified", cells))
    return rows


def _faults_met(scores: EstimatorScores) -> str:
    count = scores["detection"]["episodes"]
    return f"in {count:,} {'fault' if count == 1 else 'faults'}"


def _without_asides(row: Row) -> Row:
    label, cells = row
    return label, [replace(cell, aside="") for cell in cells]


def _worst_signals(columns: list[EstimatorScores]) -> list[Row]:
    """Without groups there is no pooled error, so show each one's worst against the raw error."""

    def worst(scores: EstimatorScores) -> Cell:
        ratios = {name: ratio for name, ratio in scores["rmse_ratio"].items() if ratio is not None}
        if not ratios:
            return Cell(NOTHING)
        name = max(ratios, key=ratios.__getitem__)
        return Cell(number(ratios[name]), f"in {name}")

    return [("Worst RMSE / raw RMSE", [worst(scores) for scores in columns])]
