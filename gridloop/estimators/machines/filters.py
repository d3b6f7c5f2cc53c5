"""The start, the prediction and the update of one unscented Kalman filter for each machine.

The current is the input and the voltage is the measurement. That way round, the input's noise
reaches the measurement multiplied by x2, and not divided by it.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask, wrap_angle
from gridloop.estimators.machines import coordinates as at
from gridloop.estimators.machines.activity import Drive, relative_noise
from gridloop.estimators.machines.coordinates import Condition, Coordinates
from gridloop.estimators.machines.samples import CURRENT, VOLTAGE, Samples
from gridloop.estimators.numerics.unscented import Gaussians, moments, sigma_points
from gridloop.models.grid.machine_equations import MachineEquations

QUANTITIES = ("delta", "w", "eq", "ed", "efd", "tm")
"""The outputs of each machine."""

_DRIVE_NOISES = 5  # two of the current at the end, one along a jump, and two of the scatter
_LONGEST_STEP = 0.021  # s
_MEMORY = 600.0  # s, after which what was learned of a lasting error has faded to 1 / e
# The sigmas at a start in a large swing, of the variables from `SPEED` to `TORQUE`.
_SWING_SIGMAS = np.array([0.01, 0.25, 0.02, 0.05, 1.5, 0.5])
# The same at rest, and the multiples of the first sample's noise that add to them.
_REST_SIGMAS = np.array([3e-4, 0.0, 0.0, 0.0, 0.05, 0.0])
_NOISE_FACTORS = np.array([0.0, 1.0, 0.1, 0.2, 2.0, 1.5])
# The sigmas that a misfit of 1 pu adds to the moving variables.
_MISFIT_SIGMAS = np.array([1.0, 1.0, 0.0, 0.0, 0.05, 1.0, 0.5, 0.5, 30.0, 0.0])


class Innovation(NamedTuple):
    """The measured less the predicted voltage of m machines, as its angle and its magnitude."""

    residual: Floats  # (m, 2)
    noise: Floats  # (m, 2), the variances of the measurement
    nis: Floats  # (m,), the normalised innovation squared
    expected: Complexes  # (m,), the predicted voltage


class Filters:
    """The operations on the beliefs about m machines, in the variables of `coordinates`.

    A *prediction* is a belief that has the six `QUANTITIES` as further variables. The update then
    corrects them too, which saves a second unscented transform.
    """

    def __init__(self, machines: MachineEquations, tolerances: Mapping[str, Floats]) -> None:
        self._machines = machines
        self._tolerances = {name: sigmas for name, sigmas in tolerances.items() if sigmas.any()}
        self._size = at.FIRST_PARAMETER + len(self._tolerances)
        self._step = min(_LONGEST_STEP, float(machines.td02.min()), float(machines.tq02.min()))

    def ignorant(self) -> Gaussians:
        """Return a belief that knows only the stated tolerances."""
        count = len(self._machines)
        variances = np.arange(self._size) >= at.MOVING
        mean = np.zeros((count, self._size))
        mean[:, at.V_MAGNITUDE] = 1.0
        return Gaussians(mean, np.tile(np.diag(variances.astype(float)), (count, 1, 1)))

    def start(self, old: Gaussians, samples: Samples, speed: Floats, unrest: Floats) -> Gaussians:
        """Return a belief around the steady state of the samples, with the parameters of `old`.

        `unrest` scales its width, from 0 for a machine at rest to 1 for one in a large swing.
        """
        mean, covariance = self.ignorant()
        learned = slice(at.FIRST_PARAMETER, None)
        mean[:, learned] = old.mean[:, learned]
        covariance[:, learned, learned] = old.covariance[:, learned, learned]

        voltage, current = at.relative_to_voltage(samples.phasors).T
        last_angle = old.mean[:, at.V_ANGLE]
        angle = last_angle + wrap_angle(np.angle(samples.phasors[:, VOLTAGE]) - last_angle)
        known = [angle, voltage.real, current.real, current.imag, speed]
        mean[:, : at.LOAD_ANGLE] = np.column_stack(known)

        v_sigma = samples.sigmas[:, VOLTAGE]
        i_sigma = relative_noise(samples.phasors, samples.sigmas)
        terminal = np.column_stack([v_sigma / voltage.real, v_sigma, i_sigma, i_sigma]) ** 2
        inner = _REST_SIGMAS**2 + np.outer(unrest, _SWING_SIGMAS) ** 2
        inner += np.outer(np.maximum(v_sigma, i_sigma), _NOISE_FACTORS) ** 2
        moving = np.arange(at.MOVING)
        covariance[:, moving, moving] = np.hstack([terminal, inner])
        return Gaussians(mean, covariance)

    def turn(self, belief: Gaussians, span: Floats) -> Complexes:
        """Return the rotation of each rotor in `span` seconds, as a unit phasor."""
        turn: Complexes = np.exp(1j * self._angular_speed(belief) * span)
        return turn

    def predict(
        self,
        belief: Gaussians,
        drive: Drive,
        instruments: Floats,
        references: tuple[Complexes, Complexes],
    ) -> Gaussians:
        """Return the prediction for the end of the drive. It moves to the second reference."""
        points = sigma_points(self._diffused(belief, drive), _DRIVE_NOISES)
        noises = np.moveaxis(points[..., self._size :], -1, 0)
        coordinates = Coordinates(self._machines, self._tolerances, instruments, points)
        before = coordinates.condition(points, references[0])

        end = drive.current + drive.current_sigma * (noises[0] + 1j * noises[1])
        end /= coordinates.gains[..., CURRENT]
        offset = drive.jump * noises[2] + drive.scatter * (noises[3] + 1j * noises[4])
        state = self._integrated(
            coordinates.machines, before, end, offset, drive.span, self._angular_speed(belief)
        )
        after = before._replace(state=state, current=end)
        images = [
            coordinates.variables(after, references[1]),
            points[..., at.MOVING : self._size],
            state[..., :4],
            after.efd[..., None],
            after.tm[..., None],
        ]
        return moments(np.concatenate(images, axis=-1))

    def innovation(self, prediction: Gaussians, samples: Samples) -> Innovation:
        """Compare the samples' voltages with the prediction."""
        voltage = samples.phasors[:, VOLTAGE]
        angle, magnitude = prediction.mean[:, :2].T
        residual = np.column_stack(
            [wrap_angle(np.angle(voltage) - angle), np.abs(voltage) - magnitude]
        )
        sigma = samples.sigmas[:, VOLTAGE]
        noise = np.column_stack([sigma / np.abs(voltage), sigma]) ** 2
        weights = _inverse_innovation_covariance(prediction.covariance, noise)
        return Innovation(
            residual=residual,
            noise=noise,
            nis=np.einsum("mi,mij,mj->m", residual, weights, residual),
            expected=magnitude * np.exp(1j * angle),
        )

    def update(
        self, prediction: Gaussians, innovation: Innovation, learning: Floats, misfit: Mask
    ) -> Gaussians:
        """Return the corrected prediction, by the partial-update Schmidt-Kalman filter.

        Variable i gets the share 1 - g_i of its gain. That is `learning` for a lasting error, and
        1 for the others. With the residual r and its covariance S:

            x_i  += (1 - g_i) (K r)_i
            P_ij -= (1 - g_i g_j) (K S K')_ij

        Where there is a `misfit`, the prediction is first widened by the residual's size.
        """
        covariance = prediction.covariance.copy()
        moving = np.arange(at.MOVING)
        size = np.where(misfit, np.hypot(*innovation.residual.T), 0.0)
        covariance[:, moving, moving] += np.outer(size, _MISFIT_SIGMAS) ** 2

        cross = covariance[:, :, :2]
        gain = cross @ _inverse_innovation_covariance(covariance, innovation.noise)
        withheld = np.zeros_like(prediction.mean)
        withheld[:, at.MOVING : self._size] = 1 - learning[:, None]
        correction = (gain @ innovation.residual[:, :, None])[:, :, 0]
        shares = 1 - withheld[:, :, None] * withheld[:, None, :]
        covariance -= shares * (gain @ cross.transpose(0, 2, 1))
        return Gaussians(prediction.mean + (1 - withheld) * correction, covariance)

    def belief(self, prediction: Gaussians) -> Gaussians:
        """Return a prediction without its outputs."""
        size = self._size
        return Gaussians(prediction.mean[:, :size], prediction.covariance[:, :size, :size])

    def outputs(self, prediction: Gaussians) -> tuple[Floats, Floats]:
        """Return a prediction's `QUANTITIES` and their variances, each with the shape (m, 6)."""
        variances = np.diagonal(prediction.covariance, axis1=1, axis2=2)
        return prediction.mean[:, self._size :], variances[:, self._size :]

    def _angular_speed(self, belief: Gaussians) -> Floats:
        return 2 * np.pi * self._machines.frequency * belief.mean[:, at.SPEED]

    def _diffused(self, belief: Gaussians, drive: Drive) -> Gaussians:
        """Let Efd and Tm walk, and the lasting errors return a little towards their prior."""
        kept = np.ones_like(belief.mean)
        kept[:, at.MOVING :] = np.exp(-drive.span / _MEMORY)[:, None]
        added = 1 - kept**2
        added[:, at.FIELD] = drive.field_variance
        added[:, at.TORQUE] = drive.torque_variance
        covariance = belief.covariance * kept[:, :, None] * kept[:, None, :]
        diagonal = np.arange(self._size)
        covariance[:, diagonal, diagonal] += added
        return Gaussians(belief.mean * kept, covariance)

    def _integrated(
        self,
        machines: MachineEquations,
        start: Condition,
        end: Complexes,
        offset: Complexes,
        span: Floats,
        angular_speed: Floats,
    ) -> Floats:
        """Return the states after `span` seconds, by the classical Runge-Kutta method.

        Seen from a frame that turns at `angular_speed`, the current moves on a straight line to
        `end`, shifted by `offset`. Each machine takes as many steps as its own span needs.
        """
        turn = np.exp(1j * angular_speed * span)
        first = start.current + offset / turn
        change = end / turn - start.current

        def slope(state: Floats, share: Floats) -> Floats:
            current = (first + share * change) * np.exp(1j * angular_speed * span * share)
            return machines.derivatives_at_current(state, current, start.efd, start.tm)

        steps = np.maximum(np.ceil(span / self._step), 1.0)
        state = start.state
        for index in range(math.ceil(steps.max())):
            dt = np.where(index < steps, span / steps, 0.0)[:, None]
            k1 = slope(state, index / steps)
            k2 = slope(state + dt / 2 * k1, (index + 0.5) / steps)
            k3 = slope(state + dt / 2 * k2, (index + 0.5) / steps)
            k4 = slope(state + dt * k3, (index + 1) / steps)
            state = state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        return state


def _inverse_innovation_covariance(covariance: Floats, noise: Floats) -> Floats:
    """Return S^-1, shape (m, 2, 2). The closed form raises nothing if one machine's S is bad."""
    a = covariance[:, 0, 0] + noise[:, 0]
    b = covariance[:, 0, 1]
    d = covariance[:, 1, 1] + noise[:, 1]
    inverse: Floats = (np.array([[d, -b], [-b, a]]) / (a * d - b * b)).transpose(2, 0, 1)
    return inverse
