"""Carries the voltage of a bus over the few snapshots in which no phasor determines it.

Such a bus is tied to its neighbours. For each branch from a to b that touches it, and with v0 as
the last estimate, a pseudo-measurement says that both ends have changed alike:

    v_a / v0_a - v_b / v0_b = 0

Its sigma is the usual size of that difference, times the number of snapshots without a measurement.
It grows further if the measured phasors have just changed more than they usually do.
"""

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.pmu.phasor_fit import DEAD_BUS, Ties
from gridloop.models.grid.model import GridModel

_MEAN_WEIGHT = 0.1  # of the newest change in the moving averages
_FIRST_CHANGE = 1e-3  # pu; the usual change that is assumed until one has been seen
_SMALLEST_CHANGE = 1e-6  # pu


class RideThrough:
    """Follows the estimates. A bus is carried over at most `longest` snapshots in a row."""

    def __init__(self, model: GridModel, longest: int) -> None:
        self._network = model.network
        self._longest = longest
        buses = len(model.network.buses)
        self._voltages: Complexes | None = None
        self._magnitudes: Floats = np.full(len(model.bus_of), np.nan)  # of the last readings
        self._ages = np.zeros(buses, dtype=int)  # snapshots since each bus was observable
        self._snapshots = 0
        # Mean squares of the change in one snapshot.
        self._of_branches = np.full(len(model.branches), _FIRST_CHANGE**2)
        self._of_buses = np.full(buses, _FIRST_CHANGE**2)
        self._of_magnitudes = np.inf

    def ties(self, unobservable: list[str], phasors: Complexes, closed: Mask) -> Ties | None:
        """Return the ties of these buses, or None if they cannot be carried over."""
        network = self._network
        dark = np.zeros(len(network.buses), dtype=bool)
        dark[[network.bus_index[bus] for bus in unobservable]] = True
        if self._voltages is None or self._ages[dark].max() >= self._longest:
            return None
        is_live = np.abs(self._voltages) > DEAD_BUS
        tying = closed & dark[network.ends].any(axis=1) & is_live[network.ends].all(axis=1)
        islands = network.islands(tying)
        if not np.isin(islands[dark], islands[~dark]).all():
            return None

        ends = network.ends[tying]
        ages = np.where(dark, self._ages + 1, 0)[ends].max(axis=1)
        activity = np.fmax(self._change_of_magnitudes(phasors) / self._of_magnitudes, 1.0)
        sigma = ages * np.sqrt(activity * self._of_branches[tying]) + _SMALLEST_CHANGE
        rows = np.zeros((len(ends), len(dark)), dtype=complex)
        np.put_along_axis(rows, ends, [1, -1] / self._voltages[ends] / sigma[:, None], axis=1)
        return Ties(buses=frozenset(unobservable), rows=rows)

    def hold(self) -> Floats | None:
        """Count a frame without a usable snapshot, and return the variance that this adds.

        The variance is that of each part of each voltage. The result is None if too many are lost.
        """
        self._ages += 1
        if self._voltages is None or self._ages.max() > self._longest:
            return None
        variance: Floats = self._ages**2 * self._of_buses
        return variance

    def follow(
        self, voltages: Complexes, rotation: complex, phasors: Complexes, ties: Ties | None
    ) -> None:
        """Take in an estimate. `rotation` is the turn since the last one that was foreseen."""
        dark = np.zeros(len(voltages), dtype=bool)
        if ties:
            dark[[self._network.bus_index[bus] for bus in ties.buses]] = True
        if self._voltages is not None:
            self._snapshots += 1
            weight = max(1 / (self._snapshots + 1), _MEAN_WEIGHT)
            is_fresh = ~dark & (self._ages == 0) & (np.abs(self._voltages) > DEAD_BUS)
            ratios = np.divide(voltages, self._voltages, out=np.ones_like(voltages), where=is_fresh)
            ends = self._network.ends
            of_branches = np.abs(ratios[ends[:, 0]] - ratios[ends[:, 1]]) ** 2
            both_fresh = is_fresh[ends].all(axis=1)
            self._of_branches += weight * both_fresh * (of_branches - self._of_branches)
            self._of_buses += weight * is_fresh * (np.abs(ratios - rotation) ** 2 - self._of_buses)
            change = self._change_of_magnitudes(phasors)
            if change > 0:
                usual = change if np.isinf(self._of_magnitudes) else self._of_magnitudes
                self._of_magnitudes = usual + weight * (change - usual)
        self._voltages = voltages
        self._magnitudes = np.abs(phasors)
        self._ages = (self._ages + 1) * dark

    def _change_of_magnitudes(self, phasors: Complexes) -> float:
        """Return the median square of the readings' changes in magnitude, or 0 if there is none."""
        changes = np.abs(phasors) - self._magnitudes
        squares = np.sort(changes[np.isfinite(changes)] ** 2)
        return float(squares[len(squares) // 2]) if len(squares) else 0.0
