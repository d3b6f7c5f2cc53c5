"""The errors of the rotor's parameters: their priors, and the test for grossly wrong ones.

Each error is a state of the mechanical filter, and is the logarithm of true over stated value.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.estimators.wtg.faults import WRONG_MODEL_AT_START
from gridloop.estimators.wtg.motion import AERODYNAMIC, INERTIA, TIP_SPEED

TOLERATED_SIGMAS = 3.0
"""A lasting error is reported only if it exceeds this many of its stated sigmas."""

_SIGNIFICANCE = 1.645  # sigmas of an error's estimate, for a one-sided confidence of 95 %


class _Parameter(NamedTuple):
    """What is assumed of a state that holds a parameter's error. All sizes are relative."""

    names: tuple[str, ...]
    least_tolerance: float
    """It holds if less is stated, since no rotor is known exactly."""
    gross_sigma: float
    """The error's sigma at the start, if the model is wrong."""
    bias: float = 0.0
    """How much too large the estimate can be in gusts. An anemometer also sees gusts that are too
    brief to drive the rotor, and the controllers work against the others."""


_PARAMETERS = {
    # The air density alone changes by 3 % with 9 K.
    AERODYNAMIC: _Parameter(names=("cp", "half_rho_area"), least_tolerance=0.03, gross_sigma=0.3),
    INERTIA: _Parameter(names=("inertia",), least_tolerance=0.1, gross_sigma=0.7, bias=0.8),
    TIP_SPEED: _Parameter(names=("kb",), least_tolerance=0.005, gross_sigma=0.07, bias=0.12),
}
# The inertia's state is this much freer than its tolerance, so that it takes up the rotor's weak
# response to gusts. That would otherwise be put down to the anemometer's gain.
_GUST_RESPONSE_SIGMA = 0.3


class RotorErrors:
    """What is known of the parameters' errors. All arrays are in the order of `states`."""

    states = list(_PARAMETERS)

    def __init__(self, stated: Mapping[str, float], power_tolerance: float) -> None:
        """`stated` is `model.tolerances`.

        `power_tolerance` is the relative sigma of the lasting error in the electrical power. That
        error acts like one in both the aerodynamic factor and the inertia.
        """
        self._tolerances = []
        for state, parameter in _PARAMETERS.items():
            sigmas = [stated.get(name, 0.0) for name in parameter.names]
            if state != TIP_SPEED:
                sigmas.append(power_tolerance)
            self._tolerances.append(max(math.hypot(*sigmas), parameter.least_tolerance))
        gust_response = [_GUST_RESPONSE_SIGMA * (state == INERTIA) for state in self.states]
        self.sigma: Floats = np.hypot(self._tolerances, gust_response)
        """The sigma of each state's prior."""
        gross = [parameter.gross_sigma for parameter in _PARAMETERS.values()]
        self.gross_sigma: Floats = np.hypot(self.sigma, gross)
        """The same, if the model is wrong."""

    def surprise(self, errors: Floats) -> Floats:
        """Return -log of the prior density of errors of the shape (..., 3), up to a constant.

        The prior is a mixture of two Gaussians, for a sound and for a wrong model.
        """
        sound, wrong = (
            -((errors / sigma) ** 2 / 2 + np.log(sigma)).sum(axis=-1)
            for sigma in (self.sigma, self.gross_sigma)
        )
        surprise: Floats = -np.logaddexp(sound, wrong + math.log(WRONG_MODEL_AT_START))
        return surprise

    def wrong(self, mean: Floats, variance: Floats) -> list[str]:
        """Return the parameters that this posterior puts significantly beyond their tolerances."""
        wrong: list[str] = []
        for index, parameter in enumerate(_PARAMETERS.values()):
            size = max(mean[index] - parameter.bias, -mean[index])
            excess = size - TOLERATED_SIGMAS * self._tolerances[index]
            if excess > _SIGNIFICANCE * math.sqrt(variance[index]):
                wrong += parameter.names
        return wrong
