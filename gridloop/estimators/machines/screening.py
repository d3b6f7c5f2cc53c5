"""Decides why a machine's voltage is far from its prediction.

The rotor's fluxes cannot jump, so in a real event the voltage jumps by -j x2 times the current's
jump. If only one of the two phasors has jumped, that phasor is bad. If both have, the model is.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.estimators.machines.filters import Innovation
from gridloop.estimators.machines.samples import VOLTAGE, Samples

_PATIENCE = 3  # rejected samples in a row, after which an error counts as lasting
# A phasor is calm if its jump is below this share of the residual, or this many sigmas.
_CALM_SHARE = 0.1
_CALM_SIGMAS = 6.0
_LARGEST_MISFIT = 0.03  # pu, besides half of the voltage's jump
# A smaller lasting error is not named: its end may well be missed, and it may be a false alarm.
_NAMED_SIGMAS = 15.0
_LARGEST_BIAS = 0.3  # as the sigma of a ratio or a phase


class Verdict(NamedTuple):
    """What to do with each of m samples."""

    accepted: Mask
    unexplained: Mask
    """It contradicts the model, and neither phasor is to blame. It may still be accepted."""
    lost: Mask
    """The filter has to start again."""


class Screening:
    """Tests the samples of m machines, and remembers which phasors are bad."""

    def __init__(self, x2: Floats, alpha: float) -> None:
        self._x2 = x2
        self._limit = float(chdtri(2, alpha))
        self._rejections = np.zeros(len(x2), dtype=int)
        # Both are logarithms of the measured over the expected phasor, with the shape (m, 2).
        self._pending = np.zeros((len(x2), 2), dtype=complex)  # of the samples now being rejected
        self._bias = np.zeros((len(x2), 2), dtype=complex)  # of an error that has lasted
        self._is_named = np.zeros((len(x2), 2), dtype=bool)

    @property
    def suspects(self) -> Mask:
        """Whether each phasor is believed to be bad, shape (m, 2)."""
        suspects: Mask = (self._pending != 0) | self._is_named
        return suspects

    @property
    def bias_sigmas(self) -> Floats:
        """The relative size of each phasor's lasting gross error, shape (m, 2)."""
        return np.minimum(np.abs(self._bias), _LARGEST_BIAS)

    def forget(self, machines: Mask) -> None:
        """End the run of rejections of these machines."""
        self._rejections[machines] = 0
        self._pending[machines] = 0.0

    def judge(
        self, tested: Mask, samples: Samples, innovation: Innovation, jumps: Complexes
    ) -> Verdict:
        """Return the verdict on the `tested` samples. `jumps` is that of `Activity`."""
        passed = innovation.nis <= self._limit
        if passed[tested].all() and not self._rejections.any():
            nobody = np.zeros_like(tested)
            return Verdict(accepted=tested, unexplained=nobody, lost=nobody)
        voltage, current = samples.phasors.T
        residual = voltage - innovation.expected
        expected = np.column_stack([innovation.expected, current - residual / (1j * self._x2)])
        errors = np.log(samples.phasors / expected)
        errors[~np.isfinite(errors)] = -1.0  # a reading of zero
        # After a rejection the prediction is wider, and the same error might pass the test.
        persists = (np.abs(errors - self._pending) < np.abs(self._pending) / 2).any(axis=1)
        gross = tested & (persists | ~passed)
        self.forget(tested & ~gross)

        size = np.abs(residual)
        to_volts = np.column_stack([np.ones_like(size), self._x2])
        in_volts = np.abs(jumps) * to_volts
        has_jumped = in_volts > size[:, None] / 2
        calm = np.maximum(_CALM_SHARE * size[:, None], _CALM_SIGMAS * samples.sigmas * to_volts)
        is_one_sided = (has_jumped.sum(axis=1) == 1) & (has_jumped | (in_volts < calm)).all(axis=1)
        begins = gross & (self._rejections == 0) & is_one_sided
        self._pending[begins] = np.where(has_jumped, errors, 0.0)[begins]
        rejected = gross & (self._pending != 0).any(axis=1)
        self._rejections[rejected] += 1
        lasts = self._rejections >= _PATIENCE
        self._keep(lasts)
        is_large = np.abs(self._bias * samples.phasors) > _NAMED_SIGMAS * samples.sigmas
        self._is_named[lasts] = is_large[lasts]

        is_small = size < _LARGEST_MISFIT + in_volts[:, VOLTAGE] / 2
        unexplained = gross & ~rejected
        return Verdict(
            accepted=(tested & ~gross) | (unexplained & is_small),
            unexplained=unexplained,
            lost=lasts | (unexplained & ~is_small),
        )

    def _keep(self, machines: Mask) -> None:
        """Add the pending errors to the lasting ones. A jump back ends a lasting error."""
        step = self._pending[machines]
        total = self._bias[machines] + step
        self._bias[machines] = np.where(np.abs(total) < np.abs(step) / 2, 0.0, total)
        self.forget(machines)
