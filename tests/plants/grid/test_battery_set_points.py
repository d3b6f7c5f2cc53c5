"""A battery under set-points, against an independent count of its charge, and at its limits."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import gridloop
from gridloop.plants.grid.ieee33 import Ieee33
from tests.plants.controlled import build, follow, set_points_of
from tests.support import write

CURRENT, POWER, REACTIVE = (f"bess.a.{key}" for key in ("current", "p_mw", "q_mvar"))
BASE_MVA = 10

SCENARIO = """
format = 1
duration = 120

[plant]
kind = "ieee33"
step = 2.0
batteries.a = { bus = 18, current = 50, soc = 0.5, capacity_ah = 2, charge_efficiency = 0.9 }

[sensors.meters]
kind = "scada"
signals = ["bess.a.soc", "bess.a.i"]
sigma = 0.001

[estimators.raw]
kind = "passthrough"

[links.wan]
kind = "delay"
mean = 0.3
jitter = 0.2
loss = 0.3

[control]
kind = "swing.py:Swing"
timing = { link = "wan" }
"""

CONTROLLER = """
import math

from gridloop import Controller


class Swing(Controller):
    inputs = ("bess.a.soc",)
    outputs = ("bess.a.current",)

    def __init__(self, model): ...

    def step(self, time, values):
        return [500 * math.sin(time / 9) + 40 * values[0]]
"""


def feeder(notes=None, step=1.0, actuators=None, **battery):
    batteries = {"a": {"bus": "18"} | battery}
    return build(Ieee33, notes, step=step, batteries=batteries, actuators=actuators or {})


def counted_soc(starts, currents, time):
    """Return the SOC of the scenario's battery, whose current changes at each of the starts."""
    soc = 0.5
    for start, end, current in zip(starts, [*starts[1:], np.inf], currents, strict=True):
        coulombs = current * max(min(end, time) - start, 0) * (0.9 if current < 0 else 1)
        soc = min(max(soc - coulombs / 7200, 0.1), 0.95)
    return soc


def test_in_a_closed_loop_the_commands_give_the_charge_and_the_battery_stops_at_its_limits():
    write("swing.py", CONTROLLER)
    run = gridloop.run(write("loop.toml", SCENARIO), target="inline", report=False)
    table = pd.read_parquet(run.path / "commands.parquet").sort_values("arrival")
    acted = table[table["status"].isin(["applied", "clipped"])]
    truth = run.truth

    # The count needs nothing of the plant: it clips the requests, and stops at the limits itself.
    for currents in (acted["requested"].clip(-400, 400), acted["applied"]):
        counted = [counted_soc([0, *acted["arrival"]], [50, *currents], t) for t in truth.index]
        assert truth["bess.a.soc"].to_numpy() == pytest.approx(counted, abs=1e-12)
    assert (truth["bess.a.soc"].min(), truth["bess.a.soc"].max()) == (0.1, 0.95)
    assert (truth["bess.a.i"].min(), truth["bess.a.i"].max()) == (-400, 400)
    assert (truth["bess.a.i"][truth["bess.a.soc"].isin([0.1, 0.95])] == 0).all()
    assert set(acted["applied"][acted["status"] == "clipped"]) == {-400, 0, 400}
    assert (table["status"] == "lost").any() and (acted["arrival"] % 2 > 0).all()


def test_the_voltages_follow_the_differential_equations_through_a_stop():
    notes = []
    cell = {"ocv": [400, 100], "r0": 0.01, "r1": 0.02, "c1": 50, "r2": 0.03, "c2": 200}
    plant = feeder(notes, step=5.0, soc=0.2, capacity_ah=1, charge_efficiency=1, **cell)
    found, _ = follow(plant, [(0.7, {CURRENT: 120}), (6.2, {CURRENT: -90})], [2, 4.5, 6, 11])

    def slopes(_, x, i):
        return [-i / 3600, (i - x[1] / 0.02) / 50, (i - x[2] / 0.03) / 200]

    state, now = [0.2, 0, 0], 0.7
    for end, i in [(2, 120), (3.7, 120), (4.5, 0), (6, 0), (6.2, 0), (11, -90)]:
        state = solve_ivp(slopes, (now, end), state, args=(i,), rtol=1e-11, atol=1e-12).y[:, -1]
        now = end
        if end in found.index:
            volts = 400 + 100 * state[0] - state[1] - state[2] - 0.01 * i
            assert found["bess.a.v"][end] == pytest.approx(volts, abs=1e-8)
    assert notes == [(pytest.approx(3.7), "The battery 'a' stops at its SOC limit of 0.1.")]


def test_a_set_point_can_use_the_charge_that_the_schedules_last_step_leaves():
    plant = feeder(step=100.0, soc=0.2, capacity_ah=1, current=400)
    found, limited = follow(plant, [(50, {CURRENT: 90})], [51, 53])
    assert list(found["bess.a.soc"]) == pytest.approx([0.125, 0.1]) and limited == {50: {}}


def test_noise_does_not_restart_a_battery_at_its_limit():
    plant = feeder(soc=0.101, capacity_ah=1, process_noise=1e-3)
    script = [(time + 0.5, {CURRENT: 100}) for time in range(30)]
    found, _ = follow(plant, script, np.arange(5, 30) + 0.501)
    assert found["bess.a.soc"].max() > 0.1 and not found["bess.a.i"].any()


@pytest.mark.parametrize("p_mw", [0.1, -0.1])
def test_a_power_reaches_the_grid(p_mw):
    found, limited = follow(feeder(), [(0.5, {POWER: p_mw, REACTIVE: -0.05})], [0.5, 0.501, 7])
    assert list(BASE_MVA * found["bus.bess-a.p"]) == pytest.approx([0, p_mw, p_mw], abs=1e-7)
    assert list(BASE_MVA * found["bus.bess-a.q"]) == pytest.approx([0, -0.05, -0.05], abs=1e-9)
    assert limited == {0.5: {}}


def test_a_power_is_limited_by_the_rated_current():
    plant = feeder(ocv=[300, 200], soc=0.25, r0=0.1)
    found, limited = follow(plant, [(0, {POWER: set_points_of(plant)[POWER].high})], [0.5])
    assert found["bess.a.i"][0.5] == 400
    assert limited[0] == {POWER: pytest.approx(1e-6 * 0.95 * 0.96 * (350 - 40) * 400)}


@pytest.mark.parametrize("r0", [0, 0.2, 5])
@pytest.mark.parametrize(("current", "limit"), [(400, 390), (-400, 405)])
def test_the_terminal_voltage_goes_to_its_limit_and_no_further(r0, current, limit):
    cell = {"ocv": [350, 100], "soc": 0.5, "capacity_ah": 20, "r0": r0, "r1": 0.1, "c1": 5}
    plant = feeder(voltage_min=390, voltage_max=405, **cell)
    found, limited = follow(plant, [(0.3, {CURRENT: current})], np.arange(0.4, 12, 0.3))
    assert found["bess.a.v"].between(390 - 1e-9, 405 + 1e-9).all()
    assert found["bess.a.v"].iloc[-1] == pytest.approx(limit, abs=0.1)
    assert limited[0.3] == {CURRENT: found["bess.a.i"].iloc[0]}


def test_the_active_power_has_priority_within_the_inverters_rating():
    plant = feeder(transformer={"mva": 0.1})
    script = [(0, {POWER: 0.06, REACTIVE: 0.1}), (1, {POWER: -0.08}), (2, {CURRENT: 400})]
    found, limited = follow(plant, script, [1, 2, 3])
    assert list(BASE_MVA * found["bess.a.p"]) == pytest.approx([0.06, -0.08, 0.1])
    assert list(BASE_MVA * found["bess.a.q"]) == pytest.approx([0.08, 0.06, 0], abs=1e-7)
    assert limited[0] == {REACTIVE: pytest.approx(0.08)} and 200 < limited[2][CURRENT] < 300


def test_it_ramps_to_a_set_point_and_back_to_a_moving_schedule_beyond_its_range():
    schedule = {"kind": "ramp", "initial": 100, "final": 500, "end": 10}
    plant = feeder(current=schedule, actuators={"bess.*.current": {"ramp": 100}})
    found, _ = follow(plant, [(0.5, {CURRENT: -100}), (5, [CURRENT])], [1, 2, 3, 6, 8, 9, 12])
    assert list(found["bess.a.i"]) == pytest.approx([70, -30, -100, 40, 320, 460, 500])


def test_without_a_supply_it_takes_nothing_and_keeps_the_set_point_for_later():
    trip, close = ({"action": action, "element": "17-18"} for action in ("trip", "reclose"))
    script = [(0, {CURRENT: 360}), (1.5, trip), (2, {CURRENT: 72, REACTIVE: 0.1}), (3.5, close)]
    found, limited = follow(feeder(capacity_ah=1), script, [3, 3.9, 5])
    assert limited[2] == {CURRENT: 0, REACTIVE: 0}
    assert list(found["bess.a.soc"]) == pytest.approx([0.55, 0.55, 0.53])
    assert list(BASE_MVA * found["bess.a.q"]) == pytest.approx([0, 0.1, 0.1])


def test_the_set_points_do_not_tell_the_true_soc():
    assert feeder(current=400, soc=0.2).set_points == feeder(current=400, soc=0.9).set_points
