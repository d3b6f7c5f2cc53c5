"""Measures how strongly each machine is disturbed, and derives its filter's noises from that.

The current between two samples, Efd and Tm are all unknown. At rest they hardly change, and in a
fault they change a lot, so no fixed process noise suits both. The constants were tuned on faults of
the Nordic grid; see docs/case-studies/nordic-fault.md.
"""

from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Complexes, Floats
from gridloop.estimators.machines.coordinates import relative_to_voltage
from gridloop.estimators.machines.samples import CURRENT, VOLTAGE, Samples

# The random walk of Efd, in pu per s^0.5: at rest, and per pu of voltage error and of swing.
_FIELD_AT_REST = 0.1
_FIELD_PER_VOLTAGE = 300.0
_FIELD_PER_SWING = 400.0
_FORCING_ERROR = 0.05  # pu; at this voltage error, an exciter goes to its limit
# The same for Tm.
_TORQUE_AT_REST = 1e-3
_TORQUE_PER_SWING = 1.0

# The times for which each measure remembers, in seconds.
_REFERENCE_TIME = 1.0
_VOLTAGE_ERROR_TIME = 0.1
_SWING_TIME = 1.0
_RATE_TIME = 0.2
_DEPARTURE_TIME = 0.5

_NOISE_BAND = 3.0  # sigmas
_LEARNING_BAND = 8.0  # sigmas
_MOST_LEARNING = 0.7  # with all of their gain, errors of 10 % are learned too confidently
_SWING_FREQUENCY = 8.0  # rad/s, of a fast electromechanical mode
_SMOOTH_SPAN = 0.02  # s
# The sigma of the current's mean between two samples, as a share of a jump between them. For a
# step at a uniformly random time it is 0.29 along the jump. The decay that follows adds the rest.
_ALONG_JUMP = 0.35
_AROUND_JUMP = 0.2


class Drive(NamedTuple):
    """What moves m machines over one interval, and how uncertain that is."""

    span: Floats  # s
    current: Complexes  # at the interval's end, as the PMU reads it
    current_sigma: Floats
    jump: Complexes  # one sigma of the current's offset from a straight line, along a jump
    scatter: Floats  # the same in any direction
    field_variance: Floats  # of the change in Efd
    torque_variance: Floats


class Activity(NamedTuple):
    """The recent history of m machines. Arrays of the shape (m, 2) hold voltage and current."""

    phasors: Complexes  # (m, 2), the last sample
    slopes: Complexes  # (m, 2), their change per second, apart from the turn with the rotor
    jumps: Complexes  # (m, 2), the part of the last change that was abrupt
    reference: Complexes  # (m, 2), a slow mean, relative to the voltage's angle
    mean_speed: Floats
    # Each of these is an envelope, which follows a rise at once and then decays.
    voltage_error: Floats  # the distance of |V| from the reference, beyond its noise
    swing: Floats  # the distance of the speed from its mean
    rate: Floats  # of the current, in pu/s
    departure: Floats  # the distance of the current from the reference

    @classmethod
    def starting(cls, phasors: Complexes, speed: Floats, unrest: Floats) -> "Activity":
        """Return the history of a first sample. `unrest` is 0 at rest, and 1 in a large swing."""
        return cls(
            phasors=phasors,
            slopes=np.zeros_like(phasors),
            jumps=np.zeros_like(phasors),
            reference=relative_to_voltage(phasors),
            mean_speed=speed,
            voltage_error=np.zeros_like(unrest),
            swing=2e-3 * unrest,
            rate=unrest,
            departure=np.zeros_like(unrest),
        )

    def after(self, samples: Samples, span: Floats, speed: Floats, turn: Complexes) -> "Activity":
        """Return the history with samples that are `span` seconds later.

        `turn` is the rotation of each rotor in that time, as a unit phasor.
        """

        def envelope(old: Floats, new: Floats, time: float) -> Floats:
            return np.maximum(old * np.exp(-span / time), new)

        spans = span[:, None]
        change = samples.phasors - self.phasors * turn[:, None]
        bend = change - self.slopes * spans * turn[:, None]
        slopes = change / spans
        relative = relative_to_voltage(samples.phasors)
        distances = np.abs(relative - self.reference)
        voltage_error = distances[:, VOLTAGE] - _NOISE_BAND * samples.sigmas[:, VOLTAGE]
        voltage_error = np.clip(voltage_error, 0.0, _FORCING_ERROR)
        # The smaller of two slopes in a row leaves a jump out.
        rate = np.minimum(np.abs(slopes), np.abs(self.slopes))[:, CURRENT]
        weight = -np.expm1(-span / _REFERENCE_TIME)
        return Activity(
            phasors=samples.phasors,
            slopes=slopes,
            jumps=np.where(np.abs(bend) < np.abs(change), bend, change),
            reference=self.reference + weight[:, None] * (relative - self.reference),
            mean_speed=self.mean_speed + weight * (speed - self.mean_speed),
            voltage_error=envelope(self.voltage_error, voltage_error, _VOLTAGE_ERROR_TIME),
            swing=envelope(self.swing, np.abs(speed - self.mean_speed), _SWING_TIME),
            rate=envelope(self.rate, rate, _RATE_TIME),
            departure=envelope(self.departure, distances[:, CURRENT], _DEPARTURE_TIME),
        )

    def drive_to_sample(self, span: Floats, sigmas: Floats, x2: Floats) -> Drive:
        """Return the drive of the interval that ends with the last sample."""
        jump = self.jumps[:, CURRENT]
        size = np.abs(jump)
        beyond_noise = np.sqrt(np.maximum(size**2 - (_NOISE_BAND * sigmas[:, CURRENT]) ** 2, 0.0))
        # A true jump of the current moves the voltage by x2 times as much. A bad reading does not.
        confirmed = 2 * (np.abs(self.jumps[:, VOLTAGE]) + sigmas[:, VOLTAGE]) / x2
        size = np.minimum(beyond_noise, confirmed)
        # A straight line misses the mean of a swing by I'' span^2 / 12.
        curvature = _SWING_FREQUENCY * self.rate * span * np.maximum(span - _SMOOTH_SPAN, 0.0) / 12
        return self.drive_without_sample(span, np.ones_like(jump))._replace(
            current_sigma=sigmas[:, CURRENT],
            jump=_ALONG_JUMP * size * np.exp(1j * np.angle(jump)),
            scatter=np.hypot(_AROUND_JUMP * size, curvature),
        )

    def drive_without_sample(self, span: Floats, turn: Complexes) -> Drive:
        """Return the drive of a forecast, in which the last current turns with the rotor."""
        field = _FIELD_AT_REST**2 + (_FIELD_PER_SWING * self.swing) ** 2
        field += (_FIELD_PER_VOLTAGE * self.voltage_error) ** 2
        torque = _TORQUE_AT_REST**2 + (_TORQUE_PER_SWING * self.swing) ** 2
        return Drive(
            span=span,
            current=self.phasors[:, CURRENT] * turn,
            current_sigma=self.rate * span,
            jump=np.zeros_like(turn),
            scatter=np.zeros_like(span),
            field_variance=field * span,
            torque_variance=torque * span,
        )

    def learning(self, sigmas: Floats) -> Floats:
        """Return the share of their Kalman gain that the lasting errors get.

        It is 0 while the current moves by no more than its noise. The filter would take that noise
        for a real current that leaves the voltage unmoved, and x2 would drift to zero.
        """
        band = _LEARNING_BAND * relative_noise(self.phasors, sigmas)
        share: Floats = _MOST_LEARNING * (1 - (band / np.maximum(self.departure, band)) ** 2)
        return share


def relative_noise(phasors: Complexes, sigmas: Floats) -> Floats:
    """Return the sigma of the current relative to the voltage's angle, which is noisy too."""
    voltage, current = np.abs(phasors).T
    sigma: Floats = np.hypot(sigmas[:, CURRENT], sigmas[:, VOLTAGE] * current / voltage)
    return sigma
