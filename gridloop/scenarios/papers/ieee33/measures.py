"""The battery paper's published figures, and the same quantities computed from our runs."""

import tomllib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, over_seeds

LEVELS = (1, 3, 5, 7, 9)
"""The noise level of each row of Table I, as the noise on P and Q in per cent."""
TABLE_1 = np.array(
    [
        [1.15e-5, 9.09e-6],
        [2.28e-5, 1.78e-5],
        [4.85e-5, 3.91e-5],
        [6.15e-5, 5.90e-5],
        [9.34e-5, 8.25e-5],
    ]
)
"""The SOC's RMSE at each level, of the isolated filter and of the holistic one."""
READINGS = {"plain": 5e-5, "small": 5e-7}
"""Two interpretations of the first row's process noise of 0.005 %/s, as the standard deviation
that is added to the SOC in each second. The small one applies the per cent twice."""
BUSES = [str(bus) for bus in range(1, 34)]
FAULTS = {"bess.alpha.i": (400, 600), "bus.21.vm": (800, 1000), "bus.25.p": (1200, 1400)}
"""The gross errors of Table III: each channel, with the start and end of its error in seconds."""


def fault_times(run: Run) -> dict[str, tuple[float, float]]:
    """Return `FAULTS` with the times of this run, which are earlier in a quick reproduction."""
    faults = tomllib.loads((run.path / "scenario.toml").read_text(encoding="utf-8"))["faults"]
    times = [(fault["start"], fault["end"]) for fault in faults[: len(FAULTS)]]
    return dict(zip(FAULTS, times, strict=True))


def soc_errors(evidence: Evidence, reading: str) -> Floats:
    """Return the SOC's RMSE, shape (levels, seeds, 2): the isolated filter's, then the holistic."""
    paths = "isolated.groups.soc.rmse", "paper.groups.soc.rmse"
    return np.array([over_seeds(evidence[f"{reading}-{level}"], *paths) for level in LEVELS])


def voltage_errors(runs: Sequence[Run], estimator: str) -> Floats:
    """Return the mean absolute error of each bus's voltage in pu, shape (seeds, buses)."""
    paths = [f"{estimator}.mae.bus.{bus}.vm" for bus in BUSES]
    return over_seeds(runs, *paths)


def time_series(run: Run, signal: str, estimator: str | None = None) -> "pd.Series[float]":
    """Return a signal by time: an estimator's, held over failed steps, or else the truth."""
    table = run.truth if estimator is None else run.estimates(estimator).ffill()
    return table.set_index("time").reindex(columns=[signal])[signal]


def error(run: Run, signal: str, estimator: str) -> "pd.Series[float]":
    """Return the estimate less the truth, by time."""
    return time_series(run, signal, estimator) - time_series(run, signal)
