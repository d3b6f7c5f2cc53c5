"""The checks of set-points and controllers find what they are meant to find."""

import pytest

import gridloop
from gridloop.plants import SetPoint
from gridloop.testing import ContractError, check_controller, check_estimator, check_plant
from tests.hil.loop import tank


class Sound(tank.Tank):
    set_points = (SetPoint("inflow", "m/s", low=-10, high=10),)


class Stuck(Sound):
    def release(self, names):
        pass


class Euler(Sound):
    """Its error depends on the steps, but only while something flows."""

    def advance(self, tick):
        self.level *= 0.99
        super().advance(tick)


class Chatty(Sound):
    def command(self, values):
        super().command(values)
        return list(values.values())


class Upturned(Sound):
    set_points = (SetPoint("inflow", "m/s", low=1, high=-1),)


class Sleepy(Sound):
    """Like a PV plant at night, it gives a set-point nothing to act on at first."""

    def observe(self):
        return super().observe() * (self.time > 6)


def open_loop(plant):
    return tank.scenario("pi", enabled=False) | {"plant": {"kind": plant}}


@pytest.mark.parametrize(
    ("plant", "problem"),
    [
        (tank.Tank, "valve changed no signal"),
        (Stuck, "does not return to the schedule"),
        (Euler, "Under set-points, at .* observed more often"),
        (Chatty, "should return None, or finite values"),
        (Upturned, "`low` is above `high` for inflow"),
    ],
)
def test_a_fault_of_a_set_point_is_named(plant, problem):
    with pytest.raises(ContractError, match=problem):
        check_plant(open_loop(plant))


def test_sound_set_points_pass():
    check_plant(open_loop(tank.Tank), set_points="in*")
    check_plant(open_loop(Sleepy), frames=3)


@pytest.mark.parametrize(
    ("step", "problem"),
    [
        ("return [1 / (time != 2)]", "failed at 2 s: ZeroDivisionError"),
        ("return [math.nan]", "gave nan for inflow at 0 s"),
        ("return None", "gave no set-point.*idle"),
        ("return [clock.perf_counter()]", "other set-points in a second run"),
        ("self.gain += 1; return [1 / (time == self.gain - 2)]", "with a gap in the measurements"),
    ],
)
def test_a_fault_of_a_controller_is_named(step, problem):
    with pytest.raises(ContractError, match=problem):
        check_controller(tank.scenario(tank.controller_file(step)), frames=5)


def test_an_estimator_is_checked_without_the_controller():
    class Echo:
        def __init__(self, model):
            self.outputs = ["level", "flow"]

        def step(self, frame):
            return gridloop.Estimate(frame.values)

    scenario = tank.scenario(tank.controller_file("pass", setup="1 / 0"))
    check_estimator(scenario, "raw", {"estimators.raw.kind": Echo}, frames=10)
