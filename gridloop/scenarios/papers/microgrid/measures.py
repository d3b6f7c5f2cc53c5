"""The quantities that the DC microgrid paper's claims are about, computed from our runs.

As in the paper, an error of the state mixes volts and amperes.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.models.microgrid import STATES
from gridloop.results.run import Run
from gridloop.results.scoring.traffic import UNSENT
from gridloop.scenarios.papers.base import over_seeds, pooled
from gridloop.scenarios.papers.intervals import Interval

SETTLED = 1.0
"""When the steady state begins, in seconds."""


def state_errors(run: Run, estimator: str = "paper") -> pd.DataFrame:
    """Return the error of each of the 25 states, by time. A missing output is NaN."""
    estimates = run.estimates(estimator).ffill().set_index("time").reindex(columns=STATES)
    return estimates - run.truth.set_index("time").loc[estimates.index, STATES]


def error_over_time(runs: Sequence[Run], estimator: str = "paper") -> "pd.Series[float]":
    """Return the root mean square error of the 25 states and all runs, by time."""
    mean_squares = [(state_errors(run, estimator) ** 2).mean(axis=1, skipna=False) for run in runs]
    return pd.concat(mean_squares, axis=1).mean(axis=1, skipna=False) ** 0.5


def settled_errors(runs: Sequence[Run], estimator: str = "paper") -> Floats:
    """Return each run's root mean square error of the states, from `SETTLED` to the end."""
    return np.array([pooled(state_errors(run, estimator).loc[SETTLED:].to_numpy()) for run in runs])


def error_ratio(errors: Floats, other_errors: Floats, family: int = 1) -> Interval:
    """Return the ratio of two errors, paired over the seeds that both have."""
    shared = min(len(errors), len(other_errors))
    return Interval.rms_ratio(errors[:shared], other_errors[:shared], family)


def per_second(runs: Sequence[Run], estimator: str, count: str = "transmitted") -> Floats:
    """Return each run's rate of `transmitted` packets or of `events`, from an estimator's nodes."""
    durations = np.array([run.summary["duration"] for run in runs], dtype=float)
    rates: Floats = over_seeds(runs, f"{estimator}.traffic.{count}")[:, 0] / durations
    return rates


def median_wait(run: Run) -> float:
    """Return the median time until an adaptive node's event, or a newer one, arrives, in seconds.

    The delay of the delivered events alone would leave out those that were replaced while they
    waited. If nothing more arrives from a node, its event waits until the run's last message ends.
    """
    messages = run.messages
    events = messages.query("sensor == 'adaptive' and kind == 'event'")
    newest_first = events.sort_values("time", ascending=False)
    arrivals = newest_first["arrival"].fillna(messages["ended"].max())
    return float((arrivals.groupby(newest_first["node"]).cummin() - newest_first["time"]).median())


def message_times(run: Run, sensor: str, kind: str | None = None) -> Floats:
    """Return the sorted times at which a sensor's messages, of one kind or of all, were made.

    Messages that never left their queue do not count.
    """
    messages = run.messages
    chosen = (messages["sensor"] == sensor) & ~messages["loss"].isin(UNSENT)
    if kind is not None:
        chosen &= messages["kind"] == kind
    return np.sort(messages["time"][chosen].to_numpy())


def message_count(
    runs: Sequence[Run], sensor: str, kind: str | None = None, until: float = np.inf
) -> float:
    """Return the number of such messages before `until` seconds, as a mean over the runs."""
    return float(np.mean([(message_times(run, sensor, kind) < until).sum() for run in runs]))
