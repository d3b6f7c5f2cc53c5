"""The set-points of the DC microgrid, against the droop law and an ODE solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gridloop.core.options import validate
from gridloop.core.randomness import Streams
from gridloop.core.ticks import to_ticks
from gridloop.plants.base import Surroundings
from gridloop.plants.microgrid import Microgrid
from tests.microgrid_circuit import circuit
from tests.support import course

QUIET = {"start_sigma": 0.0, "process_noise": 0.0}
VREF = "converter.2.vref"


def microgrid(**options):
    return Microgrid(validate(Microgrid.Options, options), Surroundings(10.0, Streams(0)))


def at(plant, time):
    plant.advance(to_ticks(time))
    return plant


def test_a_set_point_moves_one_droop_line_until_it_is_released():
    plant = microgrid(**QUIET)

    def no_load_voltages(time):
        truth = course(plant, [time])
        return [truth[f"bus.{bus}.v"][0] + 0.3 * truth[f"converter.{bus}.i"][0] for bus in "123"]

    plant.command({VREF: 117.0})
    assert no_load_voltages(2.5) == pytest.approx([110, 117, 110], abs=1e-4)
    plant.release([VREF, "converter.1.vref"])
    assert no_load_voltages(5.0) == pytest.approx([110, 110, 110], abs=1e-4)


@pytest.mark.parametrize(
    ("actuators", "corners", "tolerance"),
    [
        ({}, [(0.00123, 0), (0.00123, 8), (0.00127, 8), (0.00127, 5), (0.02, 5), (0.02, 0)], 1e-8),
        # The staircase is off by a term in the square of the step.
        (
            {"converter.*": {"ramp": 500.0}},
            [(0.00123, 0), (0.01123, 5), (0.02, 5), (0.03, 0)],
            3e-4,
        ),
    ],
)
def test_it_follows_set_points_that_arrive_between_its_steps(actuators, corners, tolerance):
    plant = microgrid(**QUIET, actuators=actuators)
    matrix, by_vref, _ = circuit()
    expected = np.zeros(len(matrix))
    for (start, first), (end, last) in zip(corners, [*corners[1:], (0.04, 0)], strict=True):
        if end > start:
            expected = solve_ivp(
                lambda time, state, *line: matrix @ state + by_vref[:, 1] * np.interp(time, *line),
                (start, end),
                expected,
                args=([start, end], [first, last]),
                rtol=1e-11,
                atol=1e-11,
            ).y[:, -1]

    rest = plant.observe()
    at(plant, 0.00123).command({VREF: 118.0})
    at(plant, 0.00127).command({VREF: 115.0})
    at(plant, 0.02).release([VREF])
    moved = at(plant, 0.04).observe() - rest
    assert moved[: len(matrix)] == pytest.approx(expected, abs=tolerance)


def test_its_course_under_set_points_does_not_depend_on_when_it_is_observed():
    ends = []
    for looks in ([], np.linspace(0.01001, 0.05, 77)):
        plant = microgrid(actuators={VREF: {"ramp": 100.0}})
        at(plant, 0.01001).command({VREF: 112.0, "converter.5.vref": 105.0})
        ends.append([values[-1] for values in course(plant, [*looks, 0.06]).values()])
    assert ends[0] == ends[1]


def test_limits_are_listed_and_kept_from_the_model():
    plant = microgrid(actuators={VREF: {"max": 115.0}})
    assert [(point.low, point.high) for point in plant.set_points[:2]] == [(88, 132), (88, 115)]
    assert plant.model_parameters() == microgrid().model_parameters()
