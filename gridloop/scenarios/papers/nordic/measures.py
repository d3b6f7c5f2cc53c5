"""The quantities of a run that the Nordic grid paper's claims and figures are about."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats, Mask
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import diagnostic

TRIP = 2.0
"""The time at which the line trips, in seconds."""
TABLE_1 = [
    "1041-1045:1",
    "1041-1045:2",
    "1042-1044:1",
    "1042-1044:2",
    "1042-1045",
    "4044-4045:1",
    "4044-4045:2",
]
"""The branches of the paper's Table I, for the trip of 1042-1045."""
TABLE_2 = [
    "4021-4042",
    "4031-4032",
    "4032-4042",
    "4032-4044",
    "4042-4043",
    "4042-4044",
    "4045-4062",
]
"""The branches of the paper's Table II, for the trip of 4032-4044."""

_FIRST_PARTS = (".vm", ".i_re")  # each phasor has one such channel
_JUST_AFTER = 1e-6  # s; it leaves the snapshot at the start of a span out of that span


def voltages(table: pd.DataFrame) -> pd.DataFrame:
    """Return the complex bus voltages in a table of signals, by time and bus."""
    buses = [name.split(".")[1] for name in map(str, table) if name.endswith(".vm")]
    magnitude = table[[f"bus.{bus}.vm" for bus in buses]].to_numpy()
    angle = table[[f"bus.{bus}.va" for bus in buses]].to_numpy()
    return pd.DataFrame(magnitude * np.exp(1j * angle), index=table["time"], columns=buses)


def tve(run: Run, estimator: str = "paper") -> pd.DataFrame:
    """Return the total vector error, |estimate / truth - 1|, in per cent, by time and bus.

    A failed step counts with the last estimate before it.
    """
    estimates = voltages(run.estimates(estimator).ffill())
    errors: pd.DataFrame = 100 * (estimates / voltages(run.truth) - 1).abs()
    return errors


def mean_tve(
    runs: Sequence[Run], start: float, end: float, bus: str | None = None, estimator: str = "paper"
) -> Floats:
    """Return an estimator's mean TVE in each run, in per cent, at one bus or at all.

    The mean is over the snapshots after `start`, up to and including `end`, in seconds.
    """
    means = []
    for run in runs:
        errors = tve(run, estimator).loc[start + _JUST_AFTER : end]
        chosen = errors[bus] if bus else errors
        means.append(chosen.to_numpy().mean())
    return np.array(means)


def diagnostics(runs: Sequence[Run], name: str, start: float = TRIP, end: float = np.inf) -> Floats:
    """Return a diagnostic or an alarm of `paper` after `start`, shape (runs, snapshots)."""
    return np.array([diagnostic(run, name).loc[start + _JUST_AFTER : end] for run in runs])


def named_phasors(runs: Sequence[Run], start: float, end: float) -> Floats:
    """Return how many phasors `paper` names as bad after `start`, shape (runs, snapshots)."""
    counts = []
    for run in runs:
        suspects = run.steps("paper").set_index("time")["suspects"].loc[start + _JUST_AFTER : end]
        counts.append([sum(name.endswith(_FIRST_PARTS) for name in names) for names in suspects])
    return np.array(counts)


def slowest_snapshots(run: Run, bus: str, share: float) -> Mask:
    """Return which snapshots after the trip are in the share where a true voltage moves least."""
    movement = voltages(run.truth)[bus].diff().abs().loc[TRIP + _JUST_AFTER :].to_numpy()
    slowest = np.zeros(len(movement), dtype=bool)
    slowest[np.argsort(movement)[: round(share * len(movement))]] = True
    return slowest
