"""Bounds how far lasting errors can disturb the residuals at a new operating point.

The disturbance is linear in the voltages v, and it is known at the voltages v_k that were learned
from, up to the noise. So split v into a combination of those, and a rest d:

    v = sum(c_k v_k) + d

The first part adds |c|^2 times the noise's variance to each residual. The rest meets errors of
which nothing is assumed to be known, and adds diag(M J(d) J(d)^H M), where M is the projector onto
the residuals. Any split gives a bound. With N as the mean variance that d adds, the one used here
minimises |c|^2 + d^H N d:

    S = sum(v_k v_k^H)        d = (I + S N)^-1 v        |c|^2 = (N d)^H S (N d)

Each v is extended by a constant 1, in which the offsets of the instruments are linear.
"""

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.pmu.calibration import Calibration
from gridloop.estimators.pmu.phasor_fit import PhasorSolver


class Extrapolation:
    """The bound for the present state of a `Calibration`, and one set of branch statuses.

    A phasor that the last block lacked is not covered by S. The errors on it meet all the change
    since it was last learned from.
    """

    def __init__(self, calibration: Calibration, closed: Mask, solver: PhasorSolver) -> None:
        jacobian = calibration.jacobian(closed)
        scatter = calibration.knowledge.scatter
        self._jacobian = jacobian
        self._is_stale = ~calibration.learned[jacobian.rows]
        self._known_entries = calibration.known_entries
        self._scales = calibration.posterior.scales[jacobian.columns]
        self._scatter = scatter
        identity = np.eye(len(scatter), dtype=complex)
        by_voltage = jacobian.linear_entries(identity, solver.matrix)
        by_voltage *= self._scales / solver.sigma[jacobian.rows]
        self._variance = by_voltage.conj() @ by_voltage.T / len(solver.used)  # N
        self._rest = np.linalg.inv(identity + scatter @ self._variance)

    def excess(self, solver: PhasorSolver, voltages: Complexes) -> Floats:
        """Return what the lasting errors add to the variance of each normalised residual."""
        jacobian = self._jacobian
        rest = self._rest @ np.append(voltages, 1.0)
        weighted = self._variance @ rest
        interpolation = (weighted.conj() @ self._scatter @ weighted).real

        entries = jacobian.linear_entries(rest, solver.matrix)
        if self._is_stale.any():
            whole = jacobian.entries(voltages, solver.matrix @ voltages)
            change = whole - self._known_entries * jacobian.directions(voltages)
            entries = np.where(self._is_stale, change, entries)
        entries *= self._scales
        # A parameter moves the currents at both ends of its branch at once.
        by_parameter = (jacobian.of_branches(entries) @ solver.influence).view(float)
        squares = np.einsum("ij,ij->j", by_parameter, by_parameter)
        instruments = slice(jacobian.branch_entries.stop, None)
        by_phasor = np.bincount(jacobian.rows[instruments], np.abs(entries[instruments]) ** 2)
        variance = squares[::2] + squares[1::2] + by_phasor @ solver.squared_influence
        excess: Floats = interpolation + variance
        return excess
