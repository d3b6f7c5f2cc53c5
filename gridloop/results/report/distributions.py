"""Histograms of the normalised errors, error / sigma.

They follow the standard normal density if the errors are Gaussian and the reported sigma is right.
"""

from collections import defaultdict
from typing import TypedDict

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records

EDGES = np.linspace(-5, 5, 41)
CENTRES = (EDGES[:-1] + EDGES[1:]) / 2
_MOST_PLOTS = 9
_NO_ERROR = 1e-12


class Histogram(TypedDict):
    """One estimator's line in a plot, as `error_plots.js` reads it."""

    name: str
    density: list[float]


class Distributions(TypedDict):
    """The centres of the bins, and each plot's title and lines."""

    centres: list[float]
    plots: list[tuple[str, list[Histogram]]]


def histogram(scaled: Floats) -> Floats:
    """Return the count in each bin. Values beyond the ends are counted in the outer bins."""
    counts, _ = np.histogram(scaled.clip(CENTRES[0], CENTRES[-1]), EDGES)
    return counts.astype(float)


def density(counts: Floats) -> Floats:
    """Return the probability density in each bin: count / (total count * bin width)."""
    scaled: Floats = counts / counts.sum() / (EDGES[1] - EDGES[0])
    return scaled


def error_distributions(records: Records) -> Distributions:
    """Return a plot for each group, or for each signal of an estimator that has no group."""
    plots: dict[str, list[Histogram]] = defaultdict(list)
    for estimator in records.estimators.values():
        for title, counts in _counts_by_plot(estimator).items():
            rounded = density(counts).round(5).tolist()
            plots[title].append(Histogram(name=estimator.name, density=rounded))
    return Distributions(centres=CENTRES.tolist(), plots=list(plots.items())[:_MOST_PLOTS])


def _counts_by_plot(estimator: EstimatorRecords) -> dict[str, Floats]:
    with_truth = [output for output in estimator.outputs() if not output.signal.recorded]
    grouped = [output for output in with_truth if output.signal.group]
    counts: dict[str, Floats] = defaultdict(lambda: np.zeros(len(CENTRES)))
    for name, signal, _ in grouped or with_truth[:_MOST_PLOTS]:
        held = estimator.held(name, signal)
        assert held.sigma is not None
        usable = estimator.scored & (held.sigma > 0) & np.isfinite(held.errors)
        errors = held.errors[usable]
        # A reference angle is exact, and would only raise the middle bin.
        if (np.abs(errors) > _NO_ERROR).any():
            with np.errstate(over="ignore"):
                counts[signal.group or name] += histogram(errors / held.sigma[usable])
    return counts
