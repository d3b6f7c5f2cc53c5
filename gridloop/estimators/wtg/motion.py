"""The process models of `wtg-tracker`: how the turbine's states move between two frames.

Each model gives the modes of an interacting multiple model (IMM) filter. The modes share the
dynamics, and differ in their process noise:

    x[k+1] = F x[k] + b + w, with cov(w) = Q of the mode

The current, the wind and the pitch are each a level with a damped trend, of time constant T:

    level[k+1] = level[k] + T (1 - exp(-dt / T)) trend[k]
    trend[k+1] = exp(-dt / T) trend[k]

All values are in the per unit of `gridloop.models.wtg.model`. A pair of noise intensities gives
that of a level, in pu/s^0.5, and that of its trend, in pu/s^1.5.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.estimators.numerics.imm_noise import level_trend_noise, mode_transition_matrix
from gridloop.models.wtg.ge15 import MAX_PITCH, MIN_POWER, Rotor, linearised_power_coefficient
from gridloop.models.wtg.model import PITCH_BASE, RATED_POWER, WIND_BASE

Motion = tuple[Floats, Floats, Floats, Floats]
"""The arguments of `ImmState.predict`: the mode transition matrix (modes, modes), F (n, n),
b (n,) and each mode's Q (modes, n, n)."""

CACHED_STEPS = 32
"""The number of step lengths whose matrices are kept."""

# The states of the electrical filter.
ELECTRICAL_STATES = 3
VOLTAGE, CURRENT, CURRENT_TREND = range(ELECTRICAL_STATES)
# The states of the mechanical filter. IMBALANCE is a slow error of the power balance, in pu/s.
MECHANICAL_STATES = 6
WIND, WIND_TREND, PITCH, PITCH_TREND, IMBALANCE, SPEED = range(MECHANICAL_STATES)
# The errors of the rotor's parameters may follow, each as the logarithm of true over stated value.
# AERODYNAMIC is that of the product of `cp` and `half_rho_area`, which act only together.
ROTOR_STATES = 9
AERODYNAMIC, INERTIA, TIP_SPEED = range(MECHANICAL_STATES, ROTOR_STATES)

_WIND_BLOCK = slice(WIND, WIND_TREND + 1)
_PITCH_BLOCK = slice(PITCH, PITCH_TREND + 1)
_TREND_TIME_CONSTANT = 20.0  # s

# The noise intensities to choose from, in rising order. The voltage has no trend.
_VOLTAGE_NOISES = np.array([0.0007, 0.03])
_CURRENT_NOISES = np.array([(0.0003, 0.00005), (0.001, 0.0015), (0.008, 0.008), (0.08, 0.01)])
_WIND_NOISES = np.array(
    [
        (0.0003, 0.0001),
        (0.001, 0.0012),
        (0.008, 0.003),
        (0.022, 0.002),
        (0.045, 0.0),
        (0.08, 0.0),
        (0.15, 0.0),
    ]
)
# The pitch's noise over the wind's: at the pitch's stop, well above rated wind, and just above it.
_PITCH_PER_WIND = np.array([0.0, 2.5, 9.0])

# The last mechanical mode stands for an upset: a step in the wind, or an emergency stop.
_UPSET_RATE = 1e-5  # 1/s
_UPSET_WIND_NOISE = (0.2, 0.0)
_UPSET_PITCH_NOISE = (1.0, 0.0)
_UPSET_SPEED_NOISE = 0.03  # pu/s^0.5

# The noise intensities of each mechanical mode, shape (modes, 2).
_ORDINARY_MODES = tuple(product(_WIND_NOISES, _PITCH_PER_WIND))
_WIND_NOISE_BY_MODE = np.array([wind for wind, _ in _ORDINARY_MODES] + [_UPSET_WIND_NOISE])
_PITCH_NOISE_BY_MODE = np.array(
    [wind * ratio for wind, ratio in _ORDINARY_MODES] + [_UPSET_PITCH_NOISE]
)
_IS_SMOOTH_WIND = _WIND_NOISE_BY_MODE[:, 0] < 0.02
_PITCH_AT_STOP_SIGMA = 0.003  # pu; allows for movements that are too small to see

# The turbine counts as off line below either of these.
_MIN_ON_LINE_POWER = 0.7 * MIN_POWER * RATED_POWER
_MIN_ON_LINE_SPEED = 0.4
_SUDDEN_POWER_DROP = 0.03  # pu between two frames
_FEATHERING_NOISE = 1.0  # pu/s^0.5, of the pitch during a stop
_OFF_LINE_SPEED_NOISE = 0.02  # pu/s^0.5
_CONNECTION_SPEED_NOISE = 0.1  # pu/s^0.5; the wind drives the rotor before the power has risen

_BALANCE_NOISE = 0.001  # pu/s^0.5, of the change in speed that the power balance does not explain
_IMBALANCE_SIGMA = 0.0005  # pu/s, of its slow part, as from an error in the shape of Cp
_IMBALANCE_TIME = 60.0  # s; the correlation time of that part
_SPEED_SETTLING = 4.0  # s in which the controller brings the speed to its reference
# Cp holds only within these ranges, in pu, so the balance is extrapolated linearly from there.
_WIND_RANGE = (0.3, 2.5)
_PITCH_RANGE = (0.0, MAX_PITCH / PITCH_BASE)
_SPEED_RANGE = (_MIN_ON_LINE_SPEED, 2.0)
_PARAMETER_ERROR_RANGE = (-2.0, 2.0)


def _damped_trend(dt: float) -> Floats:
    """Return F for the state (level, trend)."""
    decay = np.exp(-dt / _TREND_TIME_CONSTANT)
    return np.array([[1.0, _TREND_TIME_CONSTANT * (1 - decay)], [0.0, decay]])


class ElectricalProcessModel:
    """The process model of the RMS voltage, a random walk, and the RMS current, which has a trend.

    There is a mode for each pair of a voltage noise and a current noise. The two switch
    independently.
    """

    prior = np.ones(len(_VOLTAGE_NOISES) * len(_CURRENT_NOISES))
    """The relative probability of each mode at the start."""

    @staticmethod
    def over(dt: float) -> Motion:
        """Return the process model for a step of `dt` seconds."""
        voltage_modes = len(_VOLTAGE_NOISES)
        current_modes = len(_CURRENT_NOISES)
        mode_transition = np.kron(
            mode_transition_matrix(voltage_modes, dt, up=0.002, down=0.02),
            mode_transition_matrix(current_modes, dt, up=0.02, down=0.01, leap=0.001),
        )
        transition = np.eye(ELECTRICAL_STATES)
        transition[CURRENT:, CURRENT:] = _damped_trend(dt)
        shift = np.zeros(ELECTRICAL_STATES)
        noise = np.zeros((len(mode_transition), ELECTRICAL_STATES, ELECTRICAL_STATES))
        noise[:, VOLTAGE, VOLTAGE] = np.repeat(_VOLTAGE_NOISES**2 * dt, current_modes)
        current_noise = level_trend_noise(_CURRENT_NOISES, dt)
        noise[:, CURRENT:, CURRENT:] = np.tile(current_noise, (voltage_modes, 1, 1))
        return np.asarray(mode_transition, dtype=float), transition, shift, noise


class MechanicalProcessModel:
    """The process model of wind, pitch and rotor speed, tied together by the rotor's power balance.

    Wind and pitch move freely. The speed w follows from them and from the electrical power P:

        dw/dt = (Pm(wind, pitch, w) - P) / (2 H w) + imbalance

    This holds for the actual pitch, however far it lags the wind. Eq. (8) of the wind turbine paper
    holds only for the steady-state pitch. There is a mode for each pair of a wind noise and a ratio
    of the pitch's noise to it, and one more for upsets.
    """

    prior = np.where(_IS_SMOOTH_WIND, 0.01, 1.0)
    """The relative probability of each mode at the start. The wind counts as gusty at first."""
    credulity = np.where(_IS_SMOOTH_WIND[:, None], 1.0, [1e-3, 1e-3, 1.0])
    """A factor on the probability that a channel turns bad, shape (modes, 3), with columns for
    wind, pitch and speed. In gusty wind, a jump of the wind or the pitch is probably real."""
    smooth = _IS_SMOOTH_WIND
    """The modes in which the wind has no gusts, shape (modes,)."""
    at_stop = _PITCH_NOISE_BY_MODE[:, 0] == 0
    """The modes in which the pitch rests at its stop, shape (modes,)."""

    def __init__(self, rotor: Rotor) -> None:
        self._rotor = rotor

    def over(
        self, dt: float, state: Floats, powers: tuple[float, float], doubt: Floats | float
    ) -> Motion:
        """Return the process model for a step of `dt` seconds, linearised at `state`.

        `state` has the shape (n,), or (..., modes, n) for a bank of filters, each of which then
        gets its own F, b and Q. With n = `MECHANICAL_STATES`, the parameters count as exact. Any
        further states stay constant. `powers` holds the electrical power at the last frame and at
        this one. `doubt` is the probability that the speed sensor is bad.
        """
        size = state.shape[-1]
        free_transition, free_noise = _free_motion(dt, size)
        transition = np.empty((*state.shape, size))
        transition[:] = free_transition
        shift = np.zeros(state.shape)
        noise = np.empty((*state.shape[:-2], *free_noise.shape))
        noise[:] = free_noise

        if self.is_off_line(state, powers):
            # Parked or running up: the sequence sets the pitch and the speed, not the balance.
            noise[..., PITCH, PITCH] += _FEATHERING_NOISE**2 * dt
            connects = powers[0] < _MIN_ON_LINE_POWER <= powers[1]
            speed_noise = _CONNECTION_SPEED_NOISE if connects else _OFF_LINE_SPEED_NOISE
            noise[..., SPEED, SPEED] += speed_noise**2 * dt
            return self.mode_transition(dt), transition, shift, noise
        if powers[0] - powers[1] > _SUDDEN_POWER_DROP:
            # A stop shows in the power at once, and it feathers the blades.
            noise[..., ~self.at_stop, PITCH, PITCH] += _FEATHERING_NOISE**2 * dt

        # The midpoint rule: the speed gains dt times the acceleration halfway through the step.
        load = sum(powers) / 2 / RATED_POWER
        intercept, gradient = self.linearised_acceleration(state, load)
        transition[..., SPEED, :] += dt * (gradient + gradient @ free_transition) / 2
        shift[..., SPEED] = dt * intercept

        # Without its sensor the speed would drift away, so pull it to the controller's reference.
        pull = doubt * (1 - np.exp(-dt / _SPEED_SETTLING))
        transition[..., SPEED, SPEED] -= pull
        shift[..., SPEED] += pull * self._rotor.speed_reference(load)

        # The other states' noise reaches the speed: through the midpoint rule, and through their
        # unseen path between the two samples.
        cross = (noise @ gradient[..., None])[..., 0] * (dt / 2)
        through_midpoint = np.einsum("...i,...i->...", cross, gradient) * (dt / 2)
        between_samples = np.einsum("...i,...ii->...", gradient**2, noise) * dt**2 / 6
        noise[..., SPEED, :] += cross
        noise[..., :, SPEED] += cross
        noise[..., SPEED, SPEED] += through_midpoint + between_samples + _BALANCE_NOISE**2 * dt
        return self.mode_transition(dt), transition, shift, noise

    @staticmethod
    def is_off_line(state: Floats, powers: tuple[float, float]) -> bool:
        """Whether the turbine is parked or running up. The arguments are those of `over`."""
        is_slow = bool(state[..., SPEED].mean() < _MIN_ON_LINE_SPEED)
        return is_slow or min(powers) < _MIN_ON_LINE_POWER

    def rest_at_stop(self, means: Floats, covariances: Floats) -> None:
        """Set the pitch to zero in the modes `at_stop`, in place. This reveals its meter's offset.

        `means` has the shape (..., modes, n), and `covariances` has (..., modes, n, n).
        """
        means[..., self.at_stop, _PITCH_BLOCK] = 0.0
        covariances[..., self.at_stop, _PITCH_BLOCK, :] = 0.0
        covariances[..., self.at_stop, :, _PITCH_BLOCK] = 0.0
        covariances[..., self.at_stop, PITCH, PITCH] = _PITCH_AT_STOP_SIGMA**2

    @staticmethod
    @lru_cache(CACHED_STEPS)
    def mode_transition(dt: float) -> Floats:
        """Return the probability of going from mode i to j in `dt` seconds."""
        # Turbulence outlasts its lulls. After an early step down, a gust would look like a fault.
        wind = mode_transition_matrix(len(_WIND_NOISES), dt, up=0.005, down=1e-6, leap=1e-6)
        pitch = mode_transition_matrix(len(_PITCH_PER_WIND), dt, up=0.05, down=0.02, leap=0.02)
        modes = len(_WIND_NOISE_BY_MODE)
        weights = np.full((modes, modes), _UPSET_RATE * dt)
        weights[:-1, :-1] = np.kron(wind, pitch)
        weights[-1] = MechanicalProcessModel.prior  # after an upset, the modes start afresh
        probabilities: Floats = weights / weights.sum(axis=1, keepdims=True)
        return probabilities

    def linearised_acceleration(self, state: Floats, load: float) -> tuple[Floats, Floats]:
        """Return c, shape (...), and g, shape (..., n), such that dw/dt = c + g x near `state`.

        `load` is the electrical power in per unit of 1.5 MW. With the parameters' errors a, h, k:

            dw/dt  = (exp(a) cp half_rho_area wind^3 Cp(pitch, lambda) - load) / (2 exp(h) H w)
                     + imbalance
            lambda = exp(k) kb w / wind
        """
        rotor = self._rotor
        known = min(state.shape[-1], ROTOR_STATES)
        # Transposed, each state is one contiguous array.
        point = np.zeros((ROTOR_STATES, *state.T.shape[1:]))
        point[:known] = state.T[:known]
        wind = point[WIND] = point[WIND].clip(*_WIND_RANGE)
        pitch = point[PITCH] = point[PITCH].clip(*_PITCH_RANGE)
        speed = point[SPEED] = point[SPEED].clip(*_SPEED_RANGE)
        point[AERODYNAMIC:] = point[AERODYNAMIC:].clip(*_PARAMETER_ERROR_RANGE)
        aerodynamic_factor, inertia_factor, tip_speed_factor = np.exp(point[AERODYNAMIC:])

        ratio = tip_speed_factor * rotor.kb * speed / (wind * WIND_BASE)
        cp, by_pitch, by_ratio = linearised_power_coefficient(pitch * PITCH_BASE, ratio)
        momentum = 2 * inertia_factor * rotor.inertia * speed
        wind_power = aerodynamic_factor * rotor.cp * rotor.half_rho_area * (wind * WIND_BASE) ** 3
        per_cp = wind_power / momentum
        balance = per_cp * cp - load / momentum

        slopes = np.zeros(point.shape)
        slopes[AERODYNAMIC] = per_cp * cp
        slopes[INERTIA] = -balance
        slopes[TIP_SPEED] = per_cp * by_ratio * ratio
        slopes[WIND] = (3 * slopes[AERODYNAMIC] - slopes[TIP_SPEED]) / wind
        slopes[PITCH] = per_cp * by_pitch * PITCH_BASE
        slopes[SPEED] = (slopes[TIP_SPEED] - balance) / speed
        slopes[IMBALANCE] = 1.0
        gradient = np.zeros(state.shape)
        gradient[..., :known] = slopes[:known].T
        intercept = balance + point[IMBALANCE] - (slopes * point).sum(axis=0)
        return intercept.T, gradient


@lru_cache(CACHED_STEPS)
def _free_motion(dt: float, size: int) -> tuple[Floats, Floats]:
    """Return F, (size, size), and each mode's Q, (modes, size, size), without the power balance."""
    imbalance_decay = np.exp(-dt / _IMBALANCE_TIME)
    transition = np.eye(size)
    transition[_WIND_BLOCK, _WIND_BLOCK] = _damped_trend(dt)
    transition[_PITCH_BLOCK, _PITCH_BLOCK] = _damped_trend(dt)
    transition[IMBALANCE, IMBALANCE] = imbalance_decay
    noise = np.zeros((len(_WIND_NOISE_BY_MODE), size, size))
    noise[:, _WIND_BLOCK, _WIND_BLOCK] = level_trend_noise(_WIND_NOISE_BY_MODE, dt)
    noise[:, _PITCH_BLOCK, _PITCH_BLOCK] = level_trend_noise(_PITCH_NOISE_BY_MODE, dt)
    noise[:, IMBALANCE, IMBALANCE] = _IMBALANCE_SIGMA**2 * (1 - imbalance_decay**2)
    noise[-1, SPEED, SPEED] = _UPSET_SPEED_NOISE**2 * dt
    return transition, noise
