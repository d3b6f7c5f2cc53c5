"""The filter of wind, pitch and rotor speed, which also learns what is wrong with model and meters.

Its state holds, in this order:

- the states of `MechanicalProcessModel`, with the errors of the rotor's parameters;
- the size f of a meter's fault, and its rate;
- the meters' lasting errors.

It is a `FilterBank` over the faults of `gridloop.estimators.wtg.faults`.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.signals import Channel
from gridloop.estimators.numerics.imm import BadDataHypotheses
from gridloop.estimators.wtg.faults import DRIFTING, ERRATIC, FROZEN, MODEL, SHIFTED, Faults
from gridloop.estimators.wtg.filter_bank import FilterBank
from gridloop.estimators.wtg.meter_errors import MeterErrors, lasting_motion
from gridloop.estimators.wtg.motion import (
    AERODYNAMIC,
    CACHED_STEPS,
    INERTIA,
    PITCH,
    ROTOR_STATES,
    SPEED,
    WIND,
    MechanicalProcessModel,
)
from gridloop.estimators.wtg.rotor_errors import TOLERATED_SIGMAS, RotorErrors
from gridloop.estimators.wtg.screening import Fit
from gridloop.models.wtg.ge15 import MAX_PITCH
from gridloop.models.wtg.model import MECHANICAL, PITCH_BASE, RATED_POWER, TurbineModel

_LEVELS = [WIND, PITCH, SPEED]  # in the order of MECHANICAL
_INPUTS = [WIND, PITCH]  # of the power balance
_FAULT, _FAULT_RATE, _FIRST_METER_ERROR = range(ROTOR_STATES, ROTOR_STATES + 3)
_START_SIGMA = (1.0, 0.005, 1.5, 0.01, 0.0005, 0.7)  # of the process model's own states

_LONGEST_GAP = 5.0  # s without wind or pitch, after which the power balance can test nothing
_ICING_NOISE = 0.005  # 1/s^0.5, of the aerodynamic factor, if the model is wrong

_START_FAULT_SIGMA = 0.15  # pu
_DRIFT_RATE_SIGMA = 0.002  # pu/s, when a drift begins
_DRIFT_RATE_NOISE = 0.00003  # pu/s^1.5
_SHIFT_SIGMA = 0.1  # pu
# This holds for a step of any length. If it were as small as a gust, it could pass for turbulence.
_ERRATIC_SIGMA = 0.15  # pu

_TOLERATED_NOISE_SIGMAS = 2.0  # a smaller fault is not reported, even on an otherwise exact channel


class MechanicalFilter:
    """Estimates wind, pitch and rotor speed from their channels and the electrical power."""

    def __init__(
        self,
        model: TurbineModel,
        channels: Sequence[Channel],
        *,
        power_tolerance: float,
        onset: float,
        persistence: float,
    ) -> None:
        """`power_tolerance` is the relative sigma of the lasting error in the electrical power.

        `onset` and `persistence` are the probabilities that an outlier begins and that it goes on.
        """
        signals = [MECHANICAL.index(channel.signal) for channel in channels]
        self._speed_reference = model.parameters.speed_reference
        self._motion = MechanicalProcessModel(model.parameters)
        self._meters = MeterErrors(channels, _FIRST_METER_ERROR)
        self._design = np.eye(self._meters.size)[_LEVELS][signals]
        self._rotor = RotorErrors(model.tolerances, power_tolerance)
        self._ratio_sigma = np.array([channel.ratio_sigma for channel in channels])
        self._offset_sigma = np.array([channel.offset_sigma for channel in channels])
        self._outlier_transition = BadDataHypotheses.of(
            onset * MechanicalProcessModel.credulity[:, signals], persistence, at_once=1
        ).transition

        self._faults = Faults([channel.signal for channel in channels])
        self._lasting = [*self._rotor.states, *range(_FIRST_METER_ERROR, self._meters.size)]
        self._lasting_sigma = np.concatenate([self._rotor.sigma, self._meters.sigma])
        self._error_motion = lru_cache(CACHED_STEPS)(self._error_motion_over)
        self._failed = np.zeros(len(channels), dtype=bool)
        self._gaps = np.zeros(2)  # s since the wind and the pitch were read
        self.is_testable = True
        """Whether the power balance can give evidence of a fault."""
        self.log_likelihood = 0.0
        """That of the last frame's readings, up to a constant."""
        self._bank = self._start(model)

    def advance(
        self,
        steps: list[float],
        readings: Floats,
        sigma: Floats,
        *,
        powers: tuple[float, float],
        failed: Mask,
    ) -> Fit:
        """Predict over these steps, in seconds, and update with the readings, NaN where absent.

        `powers` holds the electrical power at the last frame and at this one. `failed` marks the
        channels that are absent because they are known to be bad.
        """
        present = np.isfinite(readings)
        self._failed = failed
        self._gaps += sum(steps)
        bank = self._bank
        off_line = self._motion.is_off_line(bank.means, powers)
        self.is_testable = not off_line and bool(self._gaps.max() <= _LONGEST_GAP)
        for dt in steps:
            bank = self._predicted(bank, dt, powers)
        signals, expected = self._expected(bank.means)
        design = self._meters.design(bank.means, signals, self._design)
        design[..., _FAULT] = self._faults.acts_on[:, None]
        design *= (present / sigma)[:, None]
        if present.any():
            innovation = np.where(present, (readings - expected) / sigma, 0.0)
            prior = bank
            bank = prior.updated(innovation, design, self._outlier_transition)
            self._keep_parameters(prior, bank, present)
            if not self.is_testable:
                bank = bank.with_faults_of(prior)
        self._bank = bank
        self.log_likelihood = bank.log_likelihood if present.any() else 0.0
        self._gaps[present @ self._design[:, _INPUTS] > 0] = 0.0

        signals, expected = self._expected(bank.means)
        weights = bank.probability.sum(axis=-1)
        likeliest = np.unravel_index(weights.argmax(), weights.shape)
        rows = design[likeliest]
        return Fit(
            residual=(readings - expected[likeliest]) / sigma,
            leverage=(rows @ bank.covariances[likeliest] * rows).sum(axis=1),
            chance_of_bad=self._chance_of_bad(expected - signals, signals, sigma),
        )

    def outputs(self, steps: list[float], power: float) -> Floats:
        """Return the values and sigmas of wind, pitch and speed after these steps, shape (2, 3)."""
        bank = self._bank
        for dt in steps:
            bank = self._predicted(bank, dt, (power, power))
        mean, variance = bank.moments(_LEVELS)
        return np.array([mean.clip(0.0, [np.inf, MAX_PITCH / PITCH_BASE, np.inf]), variance**0.5])

    def wrong_parameters(self) -> list[str]:
        """Return the parameters whose errors are, with high probability, beyond their tolerance."""
        return self._rotor.wrong(*self._bank.moments(self._rotor.states))

    def doubts_a_meter(self) -> bool:
        """Whether a lasting fault of a meter, of any size, is likelier than not."""
        return bool(self._bank.probability[self._faults.acts_on.any(axis=1)].sum() > 0.5)

    def surprise(self) -> float:
        """Return -log of the prior density of the estimated lasting errors, up to a constant.

        The density is averaged over the filters, so one plausible explanation is enough.
        """
        means = self._bank.means
        squares = (means[..., _FIRST_METER_ERROR:] / self._meters.sigma) ** 2
        surprises = self._rotor.surprise(means[..., self._rotor.states]) + squares.sum(axis=-1) / 2
        log_weights = np.log(self._bank.probability.sum(axis=-1))
        return -float(np.logaddexp.reduce(log_weights - surprises, axis=None))

    def speed_deviation(self, power: float) -> float:
        """Return the estimated speed less the controller's reference at this electrical power."""
        speed, _ = self._bank.moments([SPEED])
        return float(speed[0]) - self._speed_reference(power / RATED_POWER)

    def _start(self, model: TurbineModel) -> FilterBank:
        """Return the bank before the first frame."""
        wind, speed, _, _ = model.initial_state()
        mean = np.zeros(self._meters.size)
        mean[_LEVELS] = wind, 1.0, speed
        faults = self._faults.at_start()
        sigmas = np.zeros((len(faults), len(mean)))
        sigmas[:, :AERODYNAMIC] = _START_SIGMA
        sigmas[:, self._lasting] = self._lasting_sigma
        sigmas[MODEL, self._rotor.states] = self._rotor.gross_sigma
        sigmas[self._faults.acts_on.any(axis=1), _FAULT] = _START_FAULT_SIGMA
        sigmas[:, _FAULT_RATE] = _DRIFT_RATE_SIGMA

        modes = MechanicalProcessModel.prior
        probability = np.zeros((len(faults), len(modes), len(self._design) + 1))
        probability[..., 0] = np.outer(faults, modes / modes.sum())
        covariances = sigmas[:, None, :, None] ** 2 * np.eye(len(mean))
        bank = FilterBank(
            means=np.tile(mean, (len(faults), len(modes), 1)),
            covariances=covariances.repeat(len(modes), axis=1),
            probability=probability,
        )
        self._motion.rest_at_stop(bank.means, bank.covariances)
        return bank

    def _predicted(self, bank: FilterBank, dt: float, powers: tuple[float, float]) -> FilterBank:
        fault_transition, error_transition, error_noise = self._error_motion(dt, self.is_testable)
        bank = bank.mixed(fault_transition, self._motion.mode_transition(dt))
        self._motion.rest_at_stop(bank.means, bank.covariances)

        outlier = bank.probability[..., 1:] / bank.probability.sum(axis=-1, keepdims=True)
        unusable = np.maximum(outlier, self._failed)
        doubt = unusable[..., self._design[:, SPEED] > 0].prod(axis=-1)
        _, transition, shift, noise = self._motion.over(dt, bank.means, powers, doubt)
        transition[..., AERODYNAMIC:, AERODYNAMIC:] = error_transition[:, None]
        noise[..., AERODYNAMIC:, AERODYNAMIC:] = error_noise[:, None]

        # A frozen anemometer: f[k+1] = f[k] - (wind[k+1] - wind[k]).
        for fault in np.flatnonzero(self._faults.kinds == FROZEN):
            transition[fault, :, _FAULT] -= transition[fault, :, WIND]
            transition[fault, :, _FAULT, WIND] += 1.0
            noise[fault, :, _FAULT] -= noise[fault, :, WIND]
            noise[fault, :, :, _FAULT] -= noise[fault, :, :, WIND]
        return bank.predicted(transition, shift, noise)

    def _keep_parameters(self, prior: FilterBank, bank: FilterBank, present: Mask) -> None:
        """Undo, in place, the update of parameters that the readings cannot reveal.

        Without a usable wind or pitch, a filter would explain the gusts that it cannot see by wrong
        parameters. In a smooth wind the rotor hardly accelerates, so an ever larger inertia would
        explain any imbalance. Keeping the prior of some states, but their new covariances with the
        others, is the Schmidt-Kalman update.
        """
        is_measured = (present & ~self._faults.blinds) @ self._design[:, _INPUTS] > 0
        blind = ~is_measured.all(axis=1)
        states = slice(AERODYNAMIC, ROTOR_STATES)
        bank.means[blind, :, states] = prior.means[blind, :, states]
        bank.covariances[blind, :, states, states] = prior.covariances[blind, :, states, states]
        inertia = np.s_[:, self._motion.smooth, INERTIA]
        bank.means[inertia] = prior.means[inertia]
        bank.covariances[*inertia, INERTIA] = prior.covariances[*inertia, INERTIA]

    def _chance_of_bad(self, errors: Floats, signals: Floats, sigma: Floats) -> Floats:
        """Return the probability that each reading is an outlier, or has a fault worth reporting.

        A fault is worth reporting if the reading's whole error is beyond its tolerance.
        """
        bank = self._bank
        lasting = np.hypot(self._ratio_sigma * signals, self._offset_sigma)
        tolerated = np.hypot(TOLERATED_SIGMAS * lasting, _TOLERATED_NOISE_SIGMAS * sigma)
        is_faulty = (np.abs(errors) > tolerated) & self._faults.acts_on[:, None]
        whole = bank.probability.sum(axis=-1, keepdims=True)
        chance: Floats = np.where(is_faulty, whole, bank.probability[..., 1:]).sum(axis=(0, 1))
        return chance

    def _expected(self, means: Floats) -> tuple[Floats, Floats]:
        """Return each filter's true signals, and the readings it expects, (faults, modes, m)."""
        signals = means @ self._design.T
        faults = means[..., _FAULT, None] * self._faults.acts_on[:, None]
        return signals, self._meters.readings(means, signals) + faults

    def _error_motion_over(self, dt: float, can_begin: bool) -> tuple[Floats, Floats, Floats]:
        """Return the faults' Markov matrix, and each fault's F and Q for the states of errors."""
        kinds = self._faults.kinds
        size = self._meters.size
        lasting = self._lasting
        transition = np.zeros((len(kinds), size, size))
        variance = np.zeros((len(kinds), size))
        transition[:, lasting, lasting], variance[:, lasting] = lasting_motion(
            self._lasting_sigma, dt
        )
        variance[MODEL, AERODYNAMIC] += _ICING_NOISE**2 * dt
        transition[self._faults.acts_on.any(axis=1), _FAULT, _FAULT] = 1.0
        variance[kinds == ERRATIC, _FAULT] = _ERRATIC_SIGMA**2
        drifting = kinds == DRIFTING
        transition[drifting, _FAULT, _FAULT_RATE] = dt
        transition[drifting, _FAULT_RATE, _FAULT_RATE] = 1.0
        # The other faults hold the rate's prior, which the mixing hands to a drift that begins.
        variance[:, _FAULT_RATE] = np.where(
            drifting, _DRIFT_RATE_NOISE**2 * dt, _DRIFT_RATE_SIGMA**2
        )
        # A shift that begins uses up that prior at once, as the size of its jump.
        transition[kinds == SHIFTED, _FAULT, _FAULT_RATE] = _SHIFT_SIGMA / _DRIFT_RATE_SIGMA
        variance[kinds == SHIFTED, _FAULT_RATE] = 0.0
        noise = variance[..., None] * np.eye(size)
        errors = np.s_[:, AERODYNAMIC:, AERODYNAMIC:]
        return self._faults.transition(dt, can_begin), transition[errors], noise[errors]
