"""The PI controller and the secondary controller, stepped by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from gridloop import OptionError
from gridloop.controllers.pi import PiController
from gridloop.controllers.secondary import SecondaryControl
from gridloop.core.control import SetPoint
from gridloop.core.options import validate_arguments

MODEL = SimpleNamespace(
    outputs=["y.1", "y.2"],
    channels=[],
    set_points={
        "u.1": SetPoint("u.1", "V", low=-4.0, high=4.0, initial=1.0),
        "u.2": SetPoint("u.2", "V"),
    },
)


def build(cls=PiController, **options):
    options = {"inputs": "y.1", "outputs": "u.1", "reference": 0.0} | options
    return cls(MODEL, **validate_arguments(cls, options))


def answers(controller, *steps):
    return np.array([controller.step(time, np.array(values, float)) for time, *values in steps])


def test_the_integral_uses_the_real_time_between_steps():
    controller = build(outputs="u.2", reference=3, kp=0.5, ki=2)
    given = answers(controller, (7.0, 1), (7.1, 1), (8.1, 4))
    assert given[:, 0] == pytest.approx([1, 1 + 0.4, -0.5 + 0.4 - 2])


def test_each_output_has_its_own_loop_and_starts_from_its_initial_value():
    controller = build(inputs="y.*", outputs="u.*", reference=[1, 2], kp=[2, -3])
    assert controller.inputs == ["y.1", "y.2"]
    assert answers(controller, (0, 0, 0), (5, 0, 0)).tolist() == [[3, -6], [3, -6]]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gain", [1, -1])
def test_it_leaves_a_limit_as_soon_as_the_error_turns(sign, gain):
    controller = build(kp=gain, ki=gain, bias=0)
    saturated = answers(controller, *((time, -sign * gain) for time in range(100)))
    assert saturated[-1] == pytest.approx(5 * sign)  # beyond the limit, and so counted as clipped
    assert answers(controller, (100, sign * gain)) == pytest.approx(sign * (3 - 1 - 1))


def test_a_saturating_spike_does_not_empty_the_integral():
    controller = build(kp=1, ki=1, bias=0)
    assert answers(controller, (0, -1), (1, -1), (2, -1000), (3, 0))[-1] == pytest.approx(1)


def test_secondary_control_shifts_all_outputs_by_the_mean_error():
    controller = build(SecondaryControl, inputs="y.*", outputs="u.*", reference=3, kp=1, ki=2)
    assert answers(controller, (0, 1, 3), (0.5, 0, 4)).tolist() == [[2, 1], [3, 2]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "y.*"}, "inputs: there are 2 inputs and 1 outputs"),
        ({"inputs": []}, "inputs: .*at least 1"),
        ({"outputs": "u.3"}, "outputs: 'u.3' matches no set-point"),
        ({"kp": [1, 2]}, "kp: should be one number, or a list of 1"),
        ({"ki": math.nan}, "ki: should be a finite number"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(OptionError, match=message):
        build(**options)
