"""Gauss-Newton weighted least squares (WLS) for the wind turbine, with a chi-square test.

This is the method of the wind turbine paper, and the equation numbers are that paper's; see
docs/reference/references.md.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError, suggest
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.core.options import NonNegative, Positive
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.failures import unobservable
from gridloop.estimators.numerics.bad_data import chi_square_limit
from gridloop.estimators.numerics.covariance_roots import fit_by_qr, variances
from gridloop.models.base import Model
from gridloop.models.observability import undetermined
from gridloop.models.wtg.model import TurbineModel, equations


class TurbineWls(Estimator):
    """The wind turbine paper's method: weighted least squares (WLS) on each frame, with a
    chi-square test for bad data and a random correction of the worst measurement.

    For m measurements z with standard deviations sigma, and the four states x, it minimises

        J(x) = sum of r^2, with the weighted residuals r = (z - h(x)) / sigma

    by Gauss-Newton steps, each solved by QR factorisation. It starts from the last frame's
    solution. After each step, J is compared with the chi-square limit for m - 4 degrees of freedom.
    Above the limit, the measurement with the largest |r| moves towards its estimate, by eq. (5):

        z <- z - sign(r) |a|, with a drawn from N(0, correction^2)

    The iteration ends when the step is shorter than `tolerance` and the test passes.
    """

    def __init__(
        self,
        model: Model,
        *,
        alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05,
        tolerance: Positive = 0.01,
        max_iterations: Annotated[int, Field(ge=0)] = 100,
        correction: NonNegative = 0.01,
        half_cost: bool = False,
        seed: Annotated[int, Field(ge=0)] = 0,
        sigma_factors: Mapping[str, Positive] | None = None,
    ) -> None:
        """The options set the test, the correction and the end of the iteration.

        - `alpha`: the false alarm probability of the chi-square test.
        - `tolerance`: the iteration has converged when the norm of its step is below this, in pu.
        - `max_iterations`: after this many iterations the status is `not_converged`. As in the
          paper, the first solution is iteration 0.
        - `correction`: the standard deviation of the random correction, in pu. With 0, a bad
          channel is reported but not corrected.
        - `half_cost`: test half the sum of squares, as eq. (2) is printed. This detects fewer
          errors, since it is the plain sum that follows the chi-square distribution.
        - `seed`: the seed of the random correction.
        - `sigma_factors`: factors on the stated sigmas, by channel, such as `{ pitch = 3 }`. A
          factor above 1 gives that channel less weight.
        """
        if not isinstance(model, TurbineModel):
            raise OptionError(("kind",), "this estimator works on the plant 'wtg' only")
        self.outputs = model.outputs
        self._model = model
        self._sigma = np.maximum(_scaled_sigma(model, sigma_factors or {}), SMALLEST_SIGMA)
        self._alpha = alpha
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._correction = correction
        self._cost_factor = 0.5 if half_cost else 1.0
        self._random = np.random.default_rng(seed)
        self._last_state: Floats | None = None

    def step(self, frame: Frame) -> Estimate:
        model = self._model
        state = model.initial_state(frame) if self._last_state is None else self._last_state
        predicted, jacobian = model.linearise(state, frame)
        used = np.flatnonzero(np.isfinite(frame.values - predicted))
        unknown = undetermined(jacobian[used], model.states)
        if unknown:
            return unobservable(unknown)

        readings = frame.values[used]  # a copy, which the correction changes
        sigma = self._sigma[used]
        limit = chi_square_limit(len(used) - len(state), self._alpha)
        corrects = self._correction > 0
        suspects: dict[int, None] = {}  # an ordered set
        residual = (readings - predicted[used]) / sigma
        # The paper counts the solutions after the first, so a frame can take zero iterations.
        for iterations in range(self._max_iterations + 1):
            change, covariance_root = fit_by_qr(jacobian[used] / sigma[:, None], residual)
            state = state + change
            predicted, jacobian = model.linearise(state, frame)
            residual = (readings - predicted[used]) / sigma
            cost = self._cost_factor * float(residual @ residual)
            converged = np.linalg.norm(change) < self._tolerance
            diagnostics = {"iterations": iterations, "cost": cost}

            if cost > limit and (corrects or converged):
                worst = int(np.argmax(np.abs(residual)))
                suspects[int(used[worst])] = None
                amount = abs(self._random.normal(0.0, self._correction))
                readings[worst] -= np.sign(residual[worst]) * amount
                residual = (readings - predicted[used]) / sigma
            if converged and (cost <= limit or not corrects):
                self._last_state = state
                outputs, output_jacobian = equations(state, *model.phases(frame))
                return Estimate(
                    outputs,
                    sigma=np.sqrt(variances(output_jacobian, covariance_root)),
                    suspects=list(suspects),
                    diagnostics=diagnostics,
                )
            # Give up if the iteration has diverged, or if no reading depends on some state.
            if not np.isfinite(cost) or not np.abs(jacobian[used]).max(axis=0).all():
                break

        self._last_state = None
        if suspects:
            message = "bad data remained after the last allowed iteration"
        else:
            message = "the iteration did not converge"
        return Estimate(
            status=Status.NOT_CONVERGED,
            message=message,
            suspects=list(suspects),
            diagnostics=diagnostics,
        )


def _scaled_sigma(model: TurbineModel, factors: Mapping[str, float]) -> Floats:
    """Return each channel's stated sigma, times its factor."""
    channels = [channel.name for channel in model.channels]
    for name in factors:
        if name not in channels:
            hint = suggest(name, channels)
            raise OptionError(("sigma_factors",), f"there is no channel '{name}'. {hint}")
    scaled: Floats = model.sigma * np.array([factors.get(name, 1.0) for name in channels])
    return scaled
