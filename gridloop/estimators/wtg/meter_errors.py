"""The meters' lasting errors, as further states of a Kalman filter.

A channel with the ratio error g and the offset o reads its signal y as:

    z = (1 + g) y + o

Only an error whose sigma the channel states gets a state. Every lasting error e, also that of a
parameter, is a first-order Gauss-Markov process with its stated sigma and the time constant T:

    e[k+1] = a e[k] + w,    a = exp(-dt / T),    var(w) = (1 - a^2) sigma^2

So a filter slowly forgets what it has learned, and does not grow too sure of it in a long run.
"""

import math
from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.signals import Channel

LASTING_TIME = 7200.0  # s; T


def lasting_motion(sigma: Floats, dt: float) -> tuple[float, Floats]:
    """Return a and var(w) over `dt` seconds, for lasting errors with these sigmas."""
    decay = math.exp(-dt / LASTING_TIME)
    return decay, (1 - decay**2) * sigma**2


class MeterErrors:
    """The lasting errors of m channels, which are the last entries of a state of length n."""

    def __init__(self, channels: Sequence[Channel], first_state: int) -> None:
        stated = np.array(
            [channel.ratio_sigma for channel in channels]
            + [channel.offset_sigma for channel in channels]
        )
        self.sigma: Floats = stated[stated > 0]
        """The stated sigma of each error that has a state."""
        self.size = first_state + len(self.sigma)
        """n."""
        selection = np.zeros((len(stated), self.size))
        selection[stated > 0, first_state:] = np.eye(len(self.sigma))
        self._ratios, self._offsets = np.split(selection, 2)

    def readings(self, state: Floats, signals: Floats) -> Floats:
        """Return z, shape (..., m), for the state x, (..., n), and the signals y, (..., m)."""
        if not len(self.sigma):
            return signals
        return (1 + state @ self._ratios.T) * signals + state @ self._offsets.T

    def design(self, state: Floats, signals: Floats, slopes: Floats) -> Floats:
        """Return dz/dx, shape (..., m, n), where `slopes` is dy/dx, shape (m, n)."""
        if not len(self.sigma):
            return np.tile(slopes, (*state.shape[:-1], 1, 1))
        gain = 1 + state @ self._ratios.T
        return gain[..., None] * slopes + signals[..., None] * self._ratios + self._offsets
