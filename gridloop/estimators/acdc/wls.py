"""Nonlinear weighted least squares (WLS) for a hybrid AC/DC grid, by Gauss-Newton iteration.

This is the baseline in section V-E of the AC/DC paper; see docs/reference/references.md. The state
x holds the AC voltages of the buses that are not `reduced`, and then the DC voltages, in per unit.
Each frame's estimate minimises

    sum over the readings of ((z - H x) / sigma)^2
    + sum over the converters of (g(x) / balance_sigma)^2

The converters' power balances g join the two grids, so no modulation index is needed.

If tolerances are stated, the readings and balances are weighted by the covariance R + J J', where
J is their Jacobian by the lasting errors. `SnapshotFit` does that, and also tests for bad meters
and wrong parameters. Nothing is learned from one frame to the next.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from gridloop.core.arrays import Floats, Mask
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.core.options import Positive
from gridloop.core.phasors import PhasorMap
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.acdc.error_slopes import ErrorSlopes, states_tolerances
from gridloop.estimators.acdc.snapshot import Snapshot, SnapshotFit
from gridloop.estimators.failures import unobservable
from gridloop.estimators.numerics.bad_data import FalseAlarms, normal_limit
from gridloop.estimators.numerics.covariance_roots import variances
from gridloop.estimators.numerics.iterated_ekf import Linearise, iterated_update
from gridloop.estimators.numerics.lasting_errors import Evidence
from gridloop.models.acdc.circuit import Circuit, real_rows
from gridloop.models.acdc.model import acdc_of, merge_states_by_bus
from gridloop.models.acdc.vsc import directions
from gridloop.models.base import Model
from gridloop.models.observability import undetermined

_DIVERGED = "the iteration did not converge"
_MOST_PASSES = 10  # of the fit with tolerances, each linearised at the result of the last
_LINEAR_RANGE = 0.01  # pu; the largest change of a fitted reading that needs no further pass


def power_balance(circuit: Circuit, voltages: Floats) -> tuple[Floats, Floats]:
    """Return each converter's power balance g, which should be zero, and its Jacobian.

        g = (sum over the phases of Re(V conj(I))) / 3 + Vdc Idc + loss(I, Vdc)

    This is eq. (54), with both currents leaving the converter. `voltages` is the circuit's voltage
    vector. The shapes are (converters,) and (converters, circuit.size).
    """
    converters = circuit.converters
    size = circuit.ac_size
    phasors = voltages[:size] + 1j * voltages[size : 2 * size]
    terminals = circuit.terminals @ phasors
    currents = circuit.outflows @ phasors
    v_dc = circuit.dc_voltages @ voltages
    i_dc = circuit.dc_currents @ voltages
    ac_power = (terminals * currents.conj()).real.mean(axis=1)
    balance = ac_power + v_dc * i_dc + converters.loss(currents, v_dc)

    magnitudes = np.abs(currents)
    conduction_slope = (
        2 * converters.filter.real * magnitudes
        + converters.drop(magnitudes)
        + converters.drop_slope(magnitudes) * magnitudes
    ) / 3
    loss_slope = conduction_slope + converters.switching * v_dc[:, None]  # d loss / d|I|
    by_current = terminals / 3 + loss_slope * directions(currents)
    ac_rows = np.einsum("cp,cpv->cv", by_current.conj(), circuit.outflows)
    ac_rows += np.einsum("cp,cpv->cv", currents.conj() / 3, circuit.terminals)
    by_dc_voltage = i_dc + (converters.switching * magnitudes).sum(axis=1)
    dc_rows = by_dc_voltage[:, None] * circuit.dc_voltages + v_dc[:, None] * circuit.dc_currents
    return balance, real_rows(ac_rows, len(circuit.dc.buses)) + dc_rows


class AcDcWls(Estimator):
    """The AC/DC paper's baseline: nonlinear WLS on each frame, with the converters' power balances.

    It iterates from its last estimate, or from a flat start after a failure. Its diagnostics are
    `iterations`, and `cost`, the weighted sum of squared residuals. If tolerances are stated, it
    weights by them, removes bad data, and names grossly wrong parameters.
    """

    def __init__(
        self,
        model: Model,
        *,
        balance_sigma: Positive = 1e-6,
        tolerance_sigmas: Positive = 0.1,
        false_alarms: FalseAlarms = 0.001,
    ) -> None:
        """The options are:

        - `balance_sigma`: the standard deviation of a converter's power balance, in per unit.
        - `tolerance_sigmas`: the iteration ends when a step is smaller than this many standard
          deviations of the estimate.
        - `false_alarms`: the share of frames without bad data in which an alarm may be raised. It
          applies only if tolerances are stated, since nothing is tested otherwise.
        """
        grid = acdc_of(model)
        self._model = grid
        self.outputs = grid.outputs
        self._balance_sigma = balance_sigma
        self._tolerance = tolerance_sigmas

        ac_count = grid.kron.shape[1]
        dc_buses = grid.circuit.dc.buses
        self._states = [*grid.states[:ac_count], *(f"bus.{bus}.v" for bus in dc_buses)]
        self._to_voltages = block_diag(grid.kron, np.eye(len(dc_buses)))
        self._design = grid.measured_rows @ self._to_voltages
        self._output_rows = grid.output_rows @ self._to_voltages
        self._flat_start = np.concatenate([grid.initial_state()[:ac_count], np.ones(len(dc_buses))])
        self._state = self._flat_start
        self._undetermined = lru_cache(maxsize=32)(self._find_undetermined)

        self._errors = ErrorSlopes(grid) if states_tolerances(grid) else None
        self.detects = self._errors is not None
        # The rows are the readings, of which a phasor's two are one meter, and then the balances.
        self._groups = np.arange(len(grid.measured) + len(grid.circuit.dc_lines))
        phasors = PhasorMap([grid.channels[index] for index in grid.measured.tolist()])
        self._groups[phasors.second] = phasors.first
        self._limit = normal_limit(len(self._groups), false_alarms)

    def step(self, frame: Frame) -> Estimate:
        """Fit the state to this frame's readings alone."""
        model = self._model
        frame, absurd = model.screened(frame) if self._errors else (frame, [])
        is_present = np.isfinite(frame.values[model.measured])
        undetermined_states = self._undetermined(is_present.tobytes())
        if undetermined_states:
            return unobservable(undetermined_states)
        channels = model.measured[is_present]
        sigma = np.maximum(model.sigmas(frame)[channels], SMALLEST_SIGMA)
        design = self._design[is_present] / sigma[:, None]
        readings = frame.values[channels] / sigma

        def linearise(state: Floats) -> tuple[Floats, Floats]:
            balance, slopes = power_balance(model.circuit, self._to_voltages @ state)
            residual = np.concatenate([readings - design @ state, -balance / self._balance_sigma])
            return residual, np.vstack([design, slopes @ self._to_voltages / self._balance_sigma])

        start = self._state
        self._state = self._flat_start  # for the next frame, if this one fails
        try:
            if self._errors:
                estimate = self._with_tolerances(self._errors, linearise, start, is_present, sigma)
                return replace(estimate, suspects=[*absurd, *estimate.suspects])
            fit = iterated_update(linearise, start, None, self._tolerance)
        except np.linalg.LinAlgError:
            return Estimate(
                status=Status.NOT_CONVERGED, message="the gain matrix is ill-conditioned"
            )
        diagnostics = {"iterations": fit.iterations, "cost": float(fit.residual @ fit.residual)}
        if not fit.converged:
            return Estimate(
                status=Status.NOT_CONVERGED,
                message=_DIVERGED,
                diagnostics=diagnostics,
            )
        self._state = fit.state
        return Estimate(
            self._output_rows @ fit.state,
            sigma=np.sqrt(variances(self._output_rows, fit.root)),
            diagnostics=diagnostics,
        )

    def _with_tolerances(
        self,
        errors: ErrorSlopes,
        linearise: Linearise,
        state: Floats,
        is_present: Mask,
        sigma: Floats,
    ) -> Estimate:
        """Iterate from this state, with the lasting errors among the unknowns."""
        balance_count = len(self._groups) - len(is_present)
        used = np.append(is_present, np.ones(balance_count, dtype=bool))
        sigma = np.append(sigma, np.full(balance_count, self._balance_sigma))
        groups = self._groups[used]
        iterations = 0
        is_moving = True
        while is_moving:
            if iterations == _MOST_PASSES:
                return Estimate(status=Status.NOT_CONVERGED, message=_DIVERGED)
            residual, jacobian = linearise(state)
            slopes = errors.at(self._to_voltages @ state)
            snapshot = Snapshot(
                design=jacobian,
                slopes=np.vstack([slopes.readings, slopes.balances])[used] / sigma[:, None],
                values=residual,
                used=np.ones(len(sigma), dtype=bool),
            )
            fit = SnapshotFit(
                snapshot,
                Evidence.none(errors.count),
                groups=groups,
                parameter_count=len(errors.paths),
                limit=self._limit,
            )
            state = state + fit.state
            iterations += 1
            is_moving = np.abs(self._design @ fit.state).max() > _LINEAR_RANGE
        self._state = state

        wrong_parameters, suspects = errors.causes(fit.posterior.gross)
        is_bad = np.isin(self._groups[: len(is_present)], fit.bad_groups)
        suspects += self._model.measured[is_bad].tolist()
        breaks_balance = max(fit.bad_groups, default=0) >= len(is_present)
        variance = fit.noise_variance(self._output_rows)
        variance += fit.lasting_variance(self._output_rows, slopes.outputs)
        return Estimate(
            self._output_rows @ state + slopes.outputs @ fit.posterior.mean,
            sigma=np.sqrt(variance),
            suspects=list(dict.fromkeys(suspects)),
            alarm=breaks_balance,
            wrong_parameters=wrong_parameters,
            model_alarm=not fit.is_consistent,
            diagnostics={"iterations": iterations, "cost": float(fit.residual @ fit.residual)},
        )

    def _find_undetermined(self, is_present: bytes) -> list[str]:
        """Return the states that these readings and the balances leave open at a flat start."""
        _, slopes = power_balance(self._model.circuit, self._to_voltages @ self._flat_start)
        reading_rows = self._design[np.frombuffer(is_present, dtype=bool)]
        jacobian = np.vstack([reading_rows, slopes @ self._to_voltages])
        return merge_states_by_bus(undetermined(jacobian, self._states))
