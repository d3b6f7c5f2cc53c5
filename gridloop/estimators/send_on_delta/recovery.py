"""Notices the end of a meter's fault, after which what the filter has learned cannot be trusted.

Until a faulty meter is left out, its readings go into the lasting errors of every parameter and
meter. The filter may also learn the fault as that meter's own error, and then reject its sound
readings. So a meter is judged here against what it would read with no error of its own.
"""

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.send_on_delta.augmented_model import AugmentedModel
from gridloop.estimators.send_on_delta.diagnosis import Timer
from gridloop.estimators.send_on_delta.robust_update import Belief

_SOUND = 3.0  # sigmas of a meter's noise and tolerances together
_CLEARLY_NEARER = 0.5  # as a ratio of two distances


class Recovery:
    """Follows each meter that has been named, until it reads soundly again."""

    def __init__(self, model: AugmentedModel) -> None:
        self._model = model
        self._was_named = np.zeros(len(model.variances), dtype=bool)
        self._sound = Timer(len(model.variances))

    def update(
        self, time: float, values: Floats, belief: Belief, *, suspects: list[int], gross: Mask
    ) -> Mask:
        """Return which meters have just recovered, given each channel's last value."""
        self._was_named[suspects] = True
        is_sound = self._was_named.copy()
        if is_sound.any():
            is_sound &= self._reads_soundly(values, belief, gross)
        has_recovered = self._sound.confirmed(time, is_sound)
        self._was_named &= ~has_recovered
        return has_recovered

    def _reads_soundly(self, values: Floats, belief: Belief, gross: Mask) -> Mask:
        model = self._model
        meter_errors = slice(model.size + len(model.paths), None)
        predicted, design = model.readings(1, belief.state)  # all steps but the first are alike
        slopes = design[:, meter_errors]
        distance = np.abs(values - predicted + slopes @ belief.state[meter_errors])
        is_near = distance < _SOUND * np.sqrt(model.variances + (slopes**2).sum(axis=1))

        # A small fault is near too. So the filter must accept the meter as an ordinary one, or
        # reject it only because of the error that it has learned for it.
        is_surprise = belief.trust.side != 0
        is_accepted = ~is_surprise
        is_accepted[model.meters[gross[len(model.paths) :]]] = False
        has_lost_error = is_surprise & (distance < _CLEARLY_NEARER * np.abs(values - predicted))
        is_sound: Mask = is_near & (is_accepted | has_lost_error)
        return is_sound
