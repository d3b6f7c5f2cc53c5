"""Whole closed-loop runs against a discrete-time calculation. The benchmark has more cases."""

import pytest

from tests.controllers.linear_loop import Loop


@pytest.mark.parametrize(
    ("loop", "delay"),
    [
        (Loop(kp=1.0, ki=0.0), 0.01),
        (Loop(kp=0.3, ki=15.0, ideal=False, by_link=True), 0.02347),
    ],
)
def test_the_response_is_that_of_the_discrete_time_model(loop, delay):
    assert loop.mismatch(delay) < 1e-6


def test_the_loop_goes_unstable_at_the_delay_that_its_eigenvalues_give():
    loop = Loop(kp=0.3, ki=15.0, ideal=False)
    critical = loop.critical_delay()
    assert not loop.grows(0.95 * critical)
    assert loop.grows(1.05 * critical)
