"""The parts of the turbine's tracker, against independent calculations."""

import numpy as np
import pytest

from gridloop.core.signals import Channel
from gridloop.estimators.numerics.imm import BadDataHypotheses, ImmState
from gridloop.estimators.wtg import motion
from gridloop.estimators.wtg.filter_bank import FilterBank
from gridloop.estimators.wtg.meter_errors import MeterErrors
from gridloop.estimators.wtg.screening import StuckChannels
from gridloop.models.wtg.ge15 import Rotor
from gridloop.models.wtg.model import PITCH_BASE, WIND_BASE


def differences(function, point, step=1e-6):
    """Return the central differences of a function, with the point's entries on the last axis."""
    moves = step * np.eye(len(point))
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.array(slopes).T


def test_the_bank_equals_an_imm_filter_over_all_pairs_of_fault_and_mode():
    random = np.random.default_rng(1)
    faults, modes, states, channels = 2, 3, 4, 3
    roots = random.normal(size=(faults * modes, states, states))
    hypotheses = BadDataHypotheses.of(np.full((faults * modes, channels), 0.05), 0.7, at_once=1)
    imm = ImmState(
        hypotheses=hypotheses,
        means=random.normal(size=(faults * modes, states)),
        covariances=roots @ roots.swapaxes(1, 2),
        probability=random.dirichlet(np.ones(faults * modes * 4)).reshape(-1, 4),
    )
    bank = FilterBank(
        means=imm.means.reshape(faults, modes, -1),
        covariances=imm.covariances.reshape(faults, modes, states, states),
        probability=imm.probability.reshape(faults, modes, -1),
    )
    by_fault = random.dirichlet(np.ones(faults), faults)
    by_mode = random.dirichlet(np.ones(modes), modes)
    dynamics = (
        0.3 * random.normal(size=(states, states)),
        random.normal(size=states),
        np.eye(states),
    )
    design = random.normal(size=(channels, states))
    readings = np.array([0.5, 7.0, -1.0])

    imm = imm.predict(np.kron(by_fault, by_mode), *dynamics)
    imm = imm.update(readings, design, np.ones(channels))
    bank = bank.mixed(by_fault, by_mode).predicted(*dynamics)
    bank = bank.updated(
        readings - bank.means @ design.T,
        np.tile(design, (faults, modes, 1, 1)),
        hypotheses.transition[:modes],
    )
    assert 0.05 < imm.chance_of_bad()[1] < 0.95  # so the merging of outliers is tested
    assert bank.probability.ravel() == pytest.approx(imm.probability.ravel())
    assert bank.means.ravel() == pytest.approx(imm.means.ravel())
    assert bank.covariances.ravel() == pytest.approx(imm.covariances.ravel())


@pytest.mark.parametrize(("wind", "pitch"), [(0.7, 0.01), (1.2, 1.0), (1.7, 2.0)])
def test_the_linearised_power_balance_matches_the_rotor(wind, pitch):
    stated = Rotor()
    load = 0.8

    def acceleration(state):
        rotor = Rotor(
            cp=np.exp(state[motion.AERODYNAMIC]),
            inertia=stated.inertia * np.exp(state[motion.INERTIA]),
            kb=stated.kb * np.exp(state[motion.TIP_SPEED]),
        )
        return state[motion.IMBALANCE] + rotor.acceleration(
            state[motion.WIND] * WIND_BASE,
            state[motion.PITCH] * PITCH_BASE,
            state[motion.SPEED],
            load,
        )

    state = np.array([wind, 0.0, pitch, 0.0, 0.001, 1.15, 0.1, -0.2, 0.02])
    intercept, gradient = motion.MechanicalProcessModel(stated).linearised_acceleration(state, load)
    assert intercept + gradient @ state == pytest.approx(acceleration(state))
    assert gradient == pytest.approx(differences(acceleration, state), abs=1e-7)


def test_the_process_model_of_a_bank_equals_that_of_each_state():
    process = motion.MechanicalProcessModel(Rotor())
    modes = len(process.prior)
    states = np.random.default_rng(1).normal([1.2, 0, 1, 0, 0, 1.2], 0.05, (2, modes, 6))
    _, transitions, shifts, noises = process.over(1.0, states, (0.5, 0.49), 0.1)
    _, transition, shift, noise = process.over(1.0, states[1, 7], (0.5, 0.49), 0.1)
    assert transitions[1, 7] == pytest.approx(transition)
    assert shifts[1, 7] == pytest.approx(shift)
    assert noises[1, 7] == pytest.approx(noise[7])


def test_the_meters_derivatives_match_finite_differences():
    def channel(**errors):
        return Channel(name="p", signal="p", sensor="scada", unit="pu", sigma=0.01, **errors)

    channels = [channel(ratio_sigma=0.1, offset_sigma=0.2), channel(), channel(offset_sigma=0.3)]
    meters = MeterErrors(channels, first_state=3)
    state = np.array([1.0, 2.0, 3.0, 0.1, 0.2, 0.3])
    assert meters.readings(state, state[:3]) == pytest.approx([1.3, 2.0, 3.3])
    expected = differences(lambda at: meters.readings(at, at[:3]), state)
    assert meters.design(state, state[:3], np.eye(3, 6)) == pytest.approx(expected)


@pytest.mark.parametrize("resolution", [1e-7, 0.001, 0.01, 0.03])
def test_rounded_noise_and_a_standstill_are_not_taken_for_stuck(resolution):
    noise = np.random.default_rng(1).normal(1.0, 0.01, (1500, 3))
    readings = resolution * np.round(noise / resolution)
    readings[500:, 2] = 0.0
    check = StuckChannels(np.full(3, np.hypot(0.01, resolution / np.sqrt(12))))
    stuck = [check.update(values, np.full(3, time)) for time, values in enumerate(readings)]
    assert not np.any(stuck)
