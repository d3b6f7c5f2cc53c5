"""Splits each step's latency into its parts, and counts the deadline misses."""

import pandas as pd

from gridloop.core.arrays import Floats, Mask
from gridloop.results.scoring.statistics import share, spread
from gridloop.results.scoring.summary_types import TimingScores

PACE_TOLERANCE = 0.25
"""The largest valid p99 of the testbed's lateness, as a share of the deadline or the period."""


def missed_deadline(latency: Floats, deadline: float) -> Mask:
    """Mark the steps that were answered late, or not at all, which a latency of NaN means."""
    return ~(latency <= deadline)


def most_lateness(deadline: float, period: float) -> float:
    """Return the largest p99 of the testbed's lateness with which the timing is valid."""
    return PACE_TOLERANCE * min(deadline, period)


def score_timing(steps: pd.DataFrame, deadline: float, period: float, ages: Floats) -> TimingScores:
    """Return the statistics of the steps' times. All arguments and times are in seconds.

        transport = max(latency - lateness - wait - compute, 0)
        miss_rate = steps with latency > deadline, or without an answer / steps
        valid     = p99(lateness) <= PACE_TOLERANCE * min(deadline, period)

    Transport is not measured, but is what remains of the latency. A part that is unknown, such as
    the lateness in lockstep, counts as zero. `ages` holds the age of every sample in every frame.
    """
    measured_parts = steps[["lateness", "wait", "compute"]].fillna(0.0).sum(axis=1)
    transport = (steps["latency"] - measured_parts).clip(lower=0.0)
    latency = steps["latency"].to_numpy()
    missed = missed_deadline(latency, deadline)
    lateness = spread(steps["lateness"].to_numpy())
    fell_behind = lateness["p99"] is not None and lateness["p99"] > most_lateness(deadline, period)
    return TimingScores(
        latency=spread(latency),
        lateness=lateness,
        wait=spread(steps["wait"].to_numpy()),
        transport=spread(transport.to_numpy()),
        compute=spread(steps["compute"].to_numpy()),
        age=spread(ages),
        deadline=deadline,
        deadline_misses=int(missed.sum()),
        miss_rate=share(missed),
        valid=not fell_behind,
    )
