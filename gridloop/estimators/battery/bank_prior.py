"""The states of the filters in a `SocFilterBank`, and what each filter believes at the start.

The first filter takes the model at its word: its errors are the stated ones, and the battery starts
at rest. The second trusts only the starting SOC. The others start on a grid of SOCs.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.options import Options
from gridloop.estimators.battery.stated_errors import StatedErrors
from gridloop.models.battery.cell import BatteryModelData

Share = Annotated[float, Field(gt=0, le=1)]
"""A fraction above 0, and at most 1."""

SOC = 0
V1 = 1  # the voltages of the RC branches, in V
V2 = 2
GAIN = 3  # the relative error of the counted charge
OFFSET = 4  # the offset of the current, as a fraction of the rated current
R0 = 5  # the relative errors of the three resistances
R1 = 6
R2 = 7
HYSTERESIS = 8  # from -1 after discharging to 1 after charging
MISFIT = 9  # a passing error of the model's voltage, in V
BIAS = 10  # a lasting error of the model's voltage or of its reading, in V
SURFACE = 11  # the SOC at the electrodes' surface, which sets the voltage, less the cell's SOC
TAU1 = 12  # the logarithm of each RC branch's time constant, less that of the model's
TAU2 = 13
STATE_COUNT = 14

RESISTANCES = slice(R0, R2 + 1)
TIME_CONSTANTS = slice(TAU1, TAU2 + 1)

TRUSTS_ALL = 0
TRUSTS_START = 1
_GRID_SOCS = np.linspace(0.0, 1.0, 41)
_GRID_SIGMA = _GRID_SOCS[1] / 2  # half the spacing
_TRUSTING_SHARES = np.array([2 / 3, 1 / 3])
# The probability that the start is further off than stated: if it is stated to be exact, which is
# the default, and if it has a sigma that the grid can resolve.
_EXACT_START_IS_WRONG = 0.4
_STATED_START_IS_WRONG = 0.02


class BatteryUncertainty(Options):
    """How far a battery and its current meter may be from the model, as standard deviations. A
    stated tolerance is used instead if it is larger."""

    soc: Share = 0.2
    """The error of the starting SOC, if that is further off than the model says."""
    current: Share = 0.02
    """The relative error of a current meter's gain, and of the capacity. The meter's offset is
    taken as a tenth of this fraction of the rated current."""
    resistance: Share = 0.3
    """The relative error of each of the three resistances, and of the two capacitances."""


def doubted_errors(
    data: BatteryModelData, stated: StatedErrors, doubts: BatteryUncertainty
) -> StatedErrors:
    """Return the errors of the parameters, each raised to at least its doubt."""
    return StatedErrors(
        charge=max(stated.charge, doubts.current),
        current_offset=max(stated.current_offset, doubts.current / 10 * data.rated_current),
        resistances=tuple(max(sigma, doubts.resistance) for sigma in stated.resistances),
        capacitances=tuple(max(sigma, doubts.resistance) for sigma in stated.capacitances),
    )


def parameter_covariance(data: BatteryModelData, errors: StatedErrors) -> Floats:
    """Return the covariance of the states that are errors of parameters, shape (14, 14).

    A time constant is r c, so it shares the error of its resistance.
    """
    root = np.zeros((STATE_COUNT, STATE_COUNT))
    root[GAIN, GAIN] = errors.charge
    root[OFFSET, OFFSET] = errors.current_offset / data.rated_current
    root[RESISTANCES, RESISTANCES] = np.diag(errors.resistances)
    root[TIME_CONSTANTS, R1 : R2 + 1] = np.diag(errors.resistances[1:])
    root[TIME_CONSTANTS, TIME_CONSTANTS] = np.diag(errors.capacitances)
    return root @ root.T


def initial_filters(
    data: BatteryModelData, stated: StatedErrors, doubts: BatteryUncertainty
) -> tuple[Floats, Floats, Floats]:
    """Return the weights, means and covariances of the filters, without the errors of the voltage.

    The shapes are (filters,), (filters, 14) and (filters, 14, 14).
    """
    soc_sigma = max(data.soc_sigma, stated.soc)
    weights = _initial_weights(data.soc, soc_sigma, max(doubts.soc, soc_sigma))
    means = np.zeros((len(weights), STATE_COUNT))
    means[:, SOC] = data.soc, data.soc, *_GRID_SOCS

    doubted = parameter_covariance(data, doubted_errors(data, stated, doubts))
    covariances = np.tile(doubted, (len(weights), 1, 1))
    covariances[TRUSTS_ALL] = parameter_covariance(data, stated)
    covariances[:, SOC, SOC] = _GRID_SIGMA**2
    covariances[: TRUSTS_START + 1, SOC, SOC] = min(soc_sigma, _GRID_SIGMA) ** 2
    covariances[:, HYSTERESIS, HYSTERESIS] = 1 / 3  # uniform between -1 and 1
    return weights, means, covariances


def _initial_weights(soc: float, stated_sigma: float, doubted_sigma: float) -> Floats:
    """Return the weight of each filter, for a starting SOC that has one of the two sigmas.

    The two trusting filters are no wider than those on the grid. So the larger the stated sigma is,
    the more of their weight goes to the grid.
    """
    sigma = math.hypot(stated_sigma, _GRID_SIGMA)
    resolved = 1 - (_GRID_SIGMA / sigma) ** 4
    wrong = _EXACT_START_IS_WRONG * (1 - resolved) + _STATED_START_IS_WRONG * resolved
    on_grid = (1 - wrong) * resolved * _student(soc, sigma) + wrong * _student(soc, doubted_sigma)
    return np.concatenate([(1 - wrong) * (1 - resolved) * _TRUSTING_SHARES, on_grid])


def _student(soc: float, scale: float) -> Floats:
    """Return weights on the grid by Student's t distribution with four degrees of freedom.

    Its heavy tails let the bank recover from a start that is far off.
    """
    density = (1 + ((_GRID_SOCS - soc) / scale) ** 2 / 4) ** -2.5
    weights: Floats = density / density.sum()
    return weights
