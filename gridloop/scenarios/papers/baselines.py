"""States the gain of `improved` against the best baseline, which includes the tuned method."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridloop.results.report.formatting import NOTHING, number
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Section
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import over_seeds, pooled
from gridloop.scenarios.papers.intervals import Interval

_METHOD = (
    "The estimator improved is gridloop's own method, with its default options. It was developed "
    "on these scenarios, which favours it. Under field conditions the model is wrong, and the "
    "instruments have lasting errors. Each error is a root mean square over the seeds. The gain is "
    "the error of the best other estimator divided by that of improved, with its 95 % confidence "
    "interval from the paired seeds. A gain below 1 means that improved is worse, and an interval "
    "that includes 1 shows no gain."
)


def baselines_section(
    runs: Mapping[str, Sequence[Run]], figures: Mapping[str, str], tuning: str
) -> Section:
    """Return the section of a paper's page that compares `improved` with all other estimators.

    - `runs`: the runs of each condition, such as the field scenario, by its title.
    - `figures`: the paths of the errors to compare, such as `groups.vm.rmse`, by their labels.
    - `tuning`: sentences that say how `tuned` differs from `paper`, and how that was found.
    """
    tables = [gains_table(title, condition, figures) for title, condition in runs.items()]
    return Section("Improved against the best baseline", f"{_METHOD} {tuning}", tables, wide=True)


def gains_table(title: str, runs: Sequence[Run], figures: Mapping[str, str]) -> ScoreTable:
    """Return each estimator's errors, and the gain of `improved` over the best of the others."""
    names = list(runs[0].summary["estimators"])
    rows = []
    for label, path in figures.items():
        errors = {name: over_seeds(runs, f"{name}.{path}")[:, 0] for name in names}
        overall = {name: pooled(values) for name, values in errors.items()}
        known = {name: error for name, error in overall.items() if np.isfinite(error)}
        cells = [Cell(number(known.get(name))) for name in names]
        baseline = min(known.keys() - {"improved"}, key=lambda n: (known[n], n), default=None)
        if baseline is None or "improved" not in known:
            cells.append(Cell(NOTHING))
        else:
            gain = Interval.rms_ratio(errors[baseline], errors["improved"])
            cells.append(Cell(f"{gain} over {baseline}"))
        rows.append((label, cells))
    return ScoreTable(title, [*names, "gain of improved"], rows)
