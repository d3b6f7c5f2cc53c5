"""The wind turbine paper's published figures, and the same quantities computed from our runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.models.wtg.model import ELECTRICAL, MECHANICAL
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import over_seeds

SIGNALS = MECHANICAL + ELECTRICAL
# Table III: each signal's average Euclidean error (AEE) in pu, as measured and as estimated.
PUBLISHED_RAW = np.array([0.0067, 0.0067, 0.0095, 0.0074, 0.0070, 0.0061, 0.0090, 0.0084, 0.0085])
PUBLISHED_AEE = np.array([0.0085, 0.0064, 0.0074, 0.0055, 0.0004, 0.0057, 0.0052, 0.0056, 0.0053])


def aee_by_seed(runs: Sequence[Run], prefix: str) -> Floats:
    """Return the average Euclidean error of eq. (16), with the shape (runs, signals).

    For one signal this is the mean absolute error. `prefix` is an estimator's name, or that name
    and ".raw" for the measurements that it received.
    """
    return over_seeds(runs, *[f"{prefix}.mae.{signal}" for signal in SIGNALS])


def aee(runs: Sequence[Run], prefix: str) -> Floats:
    """Return each signal's average Euclidean error, as the mean over the runs."""
    mean: Floats = aee_by_seed(runs, prefix).mean(axis=0)
    return mean


def scored_steps(runs: Sequence[Run]) -> pd.DataFrame:
    """Return the `iterations` and `compute` time of the steps of `paper` after each warm-up."""
    tables: list[pd.DataFrame] = []
    for run in runs:
        steps = run.steps("paper").reindex(columns=["time", "iterations", "compute"])
        tables.append(steps[steps["time"] >= run.summary["warmup"]])
    return pd.concat(tables)


def values_by_source(run: Run) -> dict[str, pd.DataFrame]:
    """Return the signals by time: as `measured`, and as each estimator gave them.

    Where a step failed, the estimator's last estimate is held.
    """
    tables = {"measured": run.measurements.set_index("time")}
    for name in run.summary["estimators"]:
        estimates = run.estimates(name).set_index("time")
        tables[name] = estimates.reindex(columns=list(SIGNALS)).ffill()
    return tables


def gross_errors(runs: Sequence[Run]) -> pd.DataFrame:
    """Return the absolute errors at the injected faults, with a row for each fault of each run.

    The columns are `seed`, `time`, `channel`, `measured`, and one for each estimator. The column
    `named` says whether `paper` named the faulty channel.
    """
    rows = []
    for run in runs:
        truth = run.truth.set_index("time")
        sources = values_by_source(run)
        suspects = run.steps("paper").set_index("time")["suspects"]
        for time, channel in run.faults[["time", "channel"]].to_numpy():
            errors = {
                name: abs((table[channel] - truth[channel])[time])
                for name, table in sources.items()
            }
            fault = {"seed": run.summary["seed"], "time": time, "channel": channel}
            rows.append({**fault, **errors, "named": channel in list(suspects[time])})
    return pd.DataFrame(rows)
