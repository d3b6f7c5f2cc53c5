"""Scores an estimator on an emulated microcontroller, whose times are not those of a chip."""

from collections.abc import Iterator

import numpy as np

from gridloop.results.scoring.statistics import spread
from gridloop.results.scoring.summary_types import EmulationScores, TimingScores
from gridloop.results.storage.aligned_tables import EstimatorRecords
from gridloop.results.storage.manifest import Manifest

EMULATED_FIGURES = ("instructions.", "memory.")
"""The paths of the figures that only an emulated estimator has begin with one of these."""


def score_emulation(estimator: EstimatorRecords) -> EmulationScores:
    """Return the instructions of the scored steps, and the memory."""
    memory = estimator.record.memory
    if memory is None:
        return EmulationScores()
    counts = estimator.scored_steps["instructions"].to_numpy(dtype=float, na_value=np.nan)
    if np.isnan(counts).any():  # the step without a count may have been the longest
        counts = np.empty(0)
    return EmulationScores(instructions=spread(counts), memory=memory)


def without_emulators_times(timing: TimingScores) -> TimingScores:
    """Return the timing without the figures that only show how fast the emulator ran."""
    none = np.empty(0)
    return {
        **timing,
        "latency": spread(none),
        "transport": spread(none),
        "compute": spread(none),
        "deadline_misses": None,
        "miss_rate": None,
    }


def emulation_warnings(manifest: Manifest, estimator: EstimatorRecords) -> Iterator[str]:
    """Yield a warning if the emulator's speed has decided which steps were in time."""
    is_paced = manifest.clock == "realtime" and not manifest.was_replayed(estimator.name)
    if estimator.record.is_emulated and is_paced:
        yield (
            f"'{estimator.name}' ran on an emulator in real time. Whether its steps were late or "
            "skipped depends on this computer, and says nothing about a chip. Use the lockstep "
            "clock for scores that can be repeated."
        )
