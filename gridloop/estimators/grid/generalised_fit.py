"""The generalised least-squares fit of an AC grid whose model and meters have lasting errors.

Before the frame, the lasting errors t of `RowErrors` have the mean m and the covariance P. With J
as the rows' Jacobian by t, the conditions of `ac_fit` become

    z - h(x, t) = R p
    H' p = 0
    t = m + P J' p

This is the least-squares fit of x to rows with the covariance S = R + J P J'. A zero injection
holds exactly in the corrected model, and therefore no longer in the operator's.

As in `ac_fit`, the factorised equations are kept for as long as the iteration converges quickly,
and the conditions are always evaluated anew.
"""

from dataclasses import dataclass

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask, wrap_angle
from gridloop.estimators.grid.ac_fit import (
    LARGEST_MOVE,
    LINEAR_STEP,
    LONGEST_STEP,
    NEGLIGIBLE_DECREASE,
    AcProblem,
)
from gridloop.estimators.grid.generalised_gain import (
    CorrelatedGain,
    Defects,
    ErrorPrior,
    GeneralisedGain,
    IndependentGain,
    Step,
)
from gridloop.models.grid.equations import Evaluation
from gridloop.models.grid.model import GridModel
from gridloop.models.grid.row_errors import CorrectedRows

# The gain is renewed if a step's decrease is over this share of that two steps ago. This is more
# patient than `ac_fit`, since a new gain costs as much as ten steps.
_SLOW_CONVERGENCE = 0.1
# The constraints' 1 / sigma in the gain is raised by this factor, which saves iterations.
_CONSTRAINT_EMPHASIS = 3.0


@dataclass(frozen=True)
class Solution:
    """The result of `GeneralisedProblem.solve`."""

    state: Complexes
    """ln V of each bus."""
    errors: Floats
    """t, in units of the tolerances."""
    multipliers: Floats
    """p, for each row."""
    residual: Floats
    """R p, the noise of each row."""
    cost: float
    """p' S p, which has a chi-square distribution if all is as stated."""
    iterations: int
    converged: bool
    point: Evaluation
    """The equations before the last step."""


class GeneralisedProblem:
    """The problem of one topology and one set of available readings, as for `AcProblem`.

    `assume` must be called before `solve`.
    """

    rows: CorrectedRows
    _prior: ErrorPrior
    _scale: Floats  # 1 / sigma, or zero for a row that is not used

    def __init__(self, model: GridModel, closed: Mask, present: Mask) -> None:
        self._meters = model.meters
        self.stated = AcProblem(model, closed, present)
        """The problem without lasting errors, which has the same rows and observability."""
        self._gain: GeneralisedGain | None = None  # for the iteration
        self._testing_gain: GeneralisedGain | None = None

    @property
    def gain(self) -> GeneralisedGain:
        """The factorised equations for the sigmas and the tests, once `solve` has run.

        Their diagonals cost more than the factorisation. So they are kept until the next
        `linearise`, even if the iteration needs a new gain before that.
        """
        self._testing_gain = self._testing_gain or self._gain
        assert self._testing_gain is not None
        return self._testing_gain

    def assume(self, rows: CorrectedRows, prior: ErrorPrior) -> None:
        """Set the equations and the prior of the errors."""
        if (self._gain or self._testing_gain) and not (rows is self.rows and prior is self._prior):
            self.discard_gain()
        self.rows = rows
        self._prior = prior

    def discard_gain(self) -> None:
        """Make the next `solve` factorise anew."""
        self._gain = self._testing_gain = None

    def linearise(self, point: Evaluation) -> None:
        """Factorise the equations at `point`, with the last `solve`'s sigmas."""
        self._gain = self._testing_gain = self._factorised(point)

    def solve(
        self, readings: Floats, sigma: Floats, state: Complexes, tolerance: float, most: int
    ) -> Solution:
        """Return the fit to `readings`. The arguments are those of `AcProblem.solve`."""
        rows = self.rows
        prior = self._prior
        used = self.stated.used
        self._scale = used / sigma
        variance = used * sigma**2
        variance[self._meters.constraints] = 0.0
        self._scale[self._meters.constraints] *= _CONSTRAINT_EMPHASIS
        measured = np.where(used, readings, 0.0)
        angles = self._meters.angles
        errors = rows.errors
        multipliers = np.zeros(len(readings))
        decreases = [np.inf, np.inf]
        if self._gain and np.abs(np.exp(state) - self._gain.voltages).max() > LARGEST_MOVE:
            self._gain = None

        for iteration in range(1, most + 1):
            point = rows.shifted(rows.equations.at(state), errors)
            slopes = rows.slopes(point)
            predicted = point.values + rows.stated.reading_errors(point.values, errors)
            residual = measured - predicted - variance * multipliers
            residual[angles] = wrap_angle(residual[angles])
            defects = Defects(
                rows=residual,
                state=rows.equations.gradient(point, multipliers.copy()),
                errors=prior.mean
                + prior.times(rows.transposed_times(slopes, multipliers))
                - errors,
            )
            try:
                step = self._step(point, defects, decreases[-2])
            except np.linalg.LinAlgError:
                if iteration == 1:
                    raise
                break  # an absurd reading has led the iteration astray
            decreases.append(step.decrease)
            step_size = np.abs(step.state).max()
            share = LONGEST_STEP / max(step_size, LONGEST_STEP)
            state = state + share * step.state.view(complex)
            errors = errors + share * step.errors
            multipliers += step.multipliers
            converged = bool(step_size < tolerance and step.decrease < NEGLIGIBLE_DECREASE)
            if converged or iteration == most:
                break
            if step_size > LINEAR_STEP:
                multipliers[:] = 0.0

        noise = variance * multipliers
        lasting = rows.times(slopes, errors - prior.mean)
        return Solution(
            state=state,
            errors=errors,
            multipliers=multipliers,
            residual=noise,
            cost=float(multipliers @ (noise + lasting)),
            iterations=iteration,
            converged=converged,
            point=point,
        )

    def _step(self, point: Evaluation, defects: Defects, earlier_decrease: float) -> Step:
        """Return the step of the kept gain, or of a new one if that is long, NaN or too slow."""
        if self._gain:
            step = self._gain.step(defects)
            is_quick = step.decrease <= max(
                _SLOW_CONVERGENCE * earlier_decrease, NEGLIGIBLE_DECREASE
            )
            if is_quick and np.abs(step.state).max() < LARGEST_MOVE:
                return step
        self._gain = self._factorised(point)
        return self._gain.step(defects)

    def _factorised(self, point: Evaluation) -> GeneralisedGain:
        kind = IndependentGain if self._prior.covariance.ndim == 1 else CorrelatedGain
        return kind(self.rows, point, self._scale, self.stated.tested, self._prior)
