"""The lasting faults that the mechanical filter weighs against each other, one at a time.

A faulty channel reads f too much. The kinds of fault differ in how f moves:

    sound       there is no fault, and every error is within its tolerance
    model       no meter is faulty, but the parameters may be far outside their tolerances
    drifting    f changes at a steady rate, which may be zero
    erratic     f jumps in every step; so a sudden offset is erratic first, and then drifting
    frozen      f undoes every change of the signal, so the reading stays the same but for noise
    shifted     f jumps once, and then stays

The rotor speed has only the last kind. The power balance depends too little on it to reveal a slow
error. A fault that is there from the start can go unnoticed, and its end then looks like the onset
of another. `gridloop.estimators.wtg.second_opinion` tells the two apart.
"""

from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Floats, Mask

SOUND, MODEL, DRIFTING, ERRATIC, FROZEN, SHIFTED = range(6)

# The rates at which faults begin, in 1/s. All are assumed. The anemometer stands in the weather,
# and is taken to fail more often than the encoders of pitch and speed.
_MODEL_ONSET = 1e-6
_METER_ONSETS = {
    "wind_speed": {DRIFTING: 1e-4, ERRATIC: 1e-4, FROZEN: 1e-5},
    "pitch": {DRIFTING: 2e-7, ERRATIC: 1e-5},
    "rotor_speed": {SHIFTED: 1e-5},
}
_RECOVERY = 0.003  # 1/s, from any fault to none
# The rates at which a channel goes from one kind of fault to another, in 1/s.
_CHANGES = {
    (ERRATIC, DRIFTING): 0.3,
    (ERRATIC, FROZEN): 0.1,
    (DRIFTING, ERRATIC): 0.001,
    (FROZEN, ERRATIC): 0.001,
}

# At the start, a wrong parameter is taken to be likelier than a faulty meter. In a steady wind the
# data can hardly tell them apart, and blaming the model leaves the estimate at the readings.
WRONG_MODEL_AT_START = 0.02
_START_EXPOSURE = 2.0  # s; a meter is faulty at the start as often as it fails in this time


class Faults:
    """The faults of some mechanical channels, as the states of a Markov chain."""

    def __init__(self, signals: Sequence[str]) -> None:
        """`signals` holds the signal that each of the m channels reads."""
        rows = [(SOUND, -1, 0.0), (MODEL, -1, _MODEL_ONSET)]
        for channel, signal in enumerate(signals):
            rows += [(kind, channel, rate) for kind, rate in _METER_ONSETS[signal].items()]
        kinds, channels, self._onsets = np.array(rows).T
        self.kinds = kinds.astype(int)
        """The kind of each fault, shape (faults,)."""
        self.acts_on: Mask = channels[:, None] == np.arange(len(signals))
        """Whether each fault acts on each channel, shape (faults, m)."""
        self.blinds: Mask = self.acts_on & np.isin(self.kinds, [ERRATIC, FROZEN])[:, None]
        """Whether it leaves the channel with next to no information, shape (faults, m)."""

    def at_start(self) -> Floats:
        """Return the probability of each fault before the first frame."""
        weights = self._onsets * _START_EXPOSURE
        weights[[SOUND, MODEL]] = 1.0, WRONG_MODEL_AT_START
        probabilities: Floats = weights / weights.sum()
        return probabilities

    def transition(self, dt: float, can_begin: bool) -> Floats:
        """Return the probability of going from fault i to j in `dt` seconds."""
        rates = np.zeros((len(self.kinds), len(self.kinds)))
        rates[SOUND] = self._onsets * can_begin
        rates[MODEL:, SOUND] = _RECOVERY
        same_channel = self.acts_on @ self.acts_on.T
        for (before, after), rate in _CHANGES.items():
            rates[same_channel & np.outer(self.kinds == before, self.kinds == after)] = rate
        weights = np.eye(len(rates)) + rates * dt
        probabilities: Floats = weights / weights.sum(axis=1, keepdims=True)
        return probabilities
