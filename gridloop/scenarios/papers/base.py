"""The classes with which a paper's experiments are declared, and readers of their runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.core.paths import flatten
from gridloop.results.report.means import means_table
from gridloop.results.report.score_tables import ScoreTable
from gridloop.results.report.sections import Line, Section
from gridloop.results.run import Run
from gridloop.scenarios.papers.controls import Evidence as Evidence
from gridloop.scenarios.papers.verdicts import Claim as Claim
from gridloop.scenarios.papers.verdicts import ClaimRecord as ClaimRecord
from gridloop.scenarios.papers.verdicts import Finding as Finding
from gridloop.scenarios.papers.verdicts import Verdict as Verdict


@dataclass(frozen=True)
class Experiment:
    """A scenario with overrides, which is run once for each seed."""

    purpose: str
    scenario: str
    overrides: Mapping[str, Any] = field(default_factory=dict)
    seeds: int = 1
    quick: Mapping[str, Any] = field(default_factory=dict)
    """Further overrides for a quick reproduction."""
    quick_seeds: int | None = None
    """The number of seeds in a quick reproduction. By default it is a quarter of `seeds`."""
    timed: bool = False
    """Whether it measures compute times, and so must run with no other run beside it."""
    seed_offset: int = 0
    """Added to its seeds, so that its random draws are independent of another experiment's."""

    def seed_count(self, quick: bool) -> int:
        """Return the number of runs."""
        return (self.quick_seeds or math.ceil(self.seeds / 4)) if quick else self.seeds


@dataclass(frozen=True)
class Paper:
    """All that `gridloop reproduce` needs for one paper."""

    title: str
    experiments: Mapping[str, Experiment]
    claims: Sequence[Claim]
    assumptions: Sequence[str]
    """What the paper leaves out, and what we chose in its place."""
    exhibits: Callable[[Evidence], list[Section]]
    """Draws the paper's tables and figures from our runs."""


def over_seeds(runs: Sequence[Run], *paths: str) -> Floats:
    """Return the figures at these paths, with the shape (runs, paths).

    An undefined figure is NaN, so that no criterion holds for it.
    """
    by_run = [flatten(run.summary["estimators"]) for run in runs]
    return np.array([[figures.get(path) for path in paths] for figures in by_run], dtype=float)


def pooled(errors: Floats) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(errors**2)))


def diagnostic(run: Run, name: str) -> "pd.Series[float]":
    """Return a diagnostic of the estimator `paper` by time, or NaN if it has none of that name."""
    return run.steps("paper").set_index("time").reindex(columns=[name])[name].astype(float)


def computer(run: Run) -> str:
    """Return the name of the computer on which the estimator `paper` ran."""
    host = run.summary["estimators"]["paper"]["host"]
    return str(host.get("model") or host.get("machine"))


def line_of(estimator: str, x: Any, y: Any, label: str = "", **looks: Any) -> Line:
    """Return an estimator's line, with a label that cannot be taken for the published curve."""
    label = label or ("published method" if estimator == "paper" else estimator)
    return Line(f"{label}, our run", x, y, estimator=estimator, **looks)


def side_by_side(title: str, runs: Sequence[Run]) -> ScoreTable:
    """Return each estimator's main figures, as means over the runs."""
    names = runs[0].summary["estimators"]
    scores = {name: [run.summary["estimators"][name] for run in runs] for name in names}
    return means_table(title, scores)
