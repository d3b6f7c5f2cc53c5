"""The machines' signals, and their parameters and equations in the operator's model."""

import json

import numpy as np
import pytest

import gridloop
from gridloop.core.ticks import to_ticks
from gridloop.estimators import Lav, LinearWls, PmuKalman, PmuTracker, Wls
from gridloop.models import GridModel, MachineGridModel
from gridloop.models.base import describe_model, rebuild_model
from gridloop.models.grid.model import grid_of
from gridloop.scenarios.mismatch import mismatched
from gridloop.scenarios.schema import Mismatch
from gridloop.testing.courses import course

MACHINES = {"plant.machines": True, "sensors.pmus.buses": ["g*"]}
TEN_PERCENT = {"machines.*.h": 0.1, "machines.*.x*": 0.1}
TIMES = np.arange(151) * 0.002


def load(overrides=None):
    return gridloop.load("nordic/steady", MACHINES | (overrides or {}))


class Swing:
    """The truth and the exact frames of a fault, which lasts from just after the start."""

    def __init__(self):
        event = {"at": 0.0, "action": "fault", "element": "4032", "x": 0.03, "length": 1.0}
        scenario = load({"events": [event], "sensors.pmus.buses": ["*"]})
        self.model = scenario.model_for("wls")
        times = [0.0, 1e-9, *TIMES[1:]]
        rows = course(scenario, [to_ticks(time) for time in times])
        self.truth = dict(zip((s.name for s in scenario.plant_signals), rows.T, strict=True))
        values = np.column_stack([self.truth[channel.signal] for channel in self.model.channels])
        self.terminals = [self.model.terminals(frame_of(row)) for row in values]

    def of(self, quantity):
        names = self.model.machines.names
        return np.column_stack([self.truth[f"gen.{name}.{quantity}"] for name in names])


def frame_of(values, times=0.0):
    times = np.where(np.isnan(values), np.nan, times)
    return gridloop.Frame(sequence=1, time=1.0, values=values, times=times)


@pytest.fixture(scope="module")
def swing():
    return Swing()


def test_driven_by_its_terminal_voltage_each_machine_follows_the_plant(swing):
    machines = swing.model.machines
    before, *terminals = swing.terminals
    assert swing.model.has_pmu.all() and len(machines) == 23
    state, efd, tm = machines.equilibrium(before.voltage, before.current)
    assert efd == pytest.approx(swing.of("efd")[0]) and tm == pytest.approx(swing.of("tm")[0])
    assert np.abs(machines.derivatives(state, before.voltage, efd, tm)).max() < 1e-12

    efds, tms = ((swing.of(name)[1:-1] + swing.of(name)[2:]) / 2 for name in ("efd", "tm"))
    for start, end, efd, tm in zip(terminals[:-1], terminals[1:], efds, tms, strict=True):
        state = machines.step(state, start.voltage, efd, tm, 0.002, end.voltage)
        assert np.abs(machines.current(state, end.voltage) - end.current).max() < 1e-4
    for index, name in enumerate(("delta", "w", "eq", "ed")):
        change = np.ptp(swing.of(name), axis=0).max()
        assert state[:, index] == pytest.approx(swing.of(name)[-1], abs=2e-4 * change)
    assert terminals[-1].frequency[0] == swing.truth["bus.g1.f"][-1] != 50


def test_parameters_can_differ_between_sigma_points(swing):
    machines = swing.model.machines
    before, after = swing.terminals[:2]
    state, efd, tm = machines.equilibrium(before.voltage, before.current)
    factors = np.array([[0.9], [1.0], [1.2]])
    batch = machines.replace(h=factors * machines.h, xq=factors * machines.xq)
    assert np.array_equal(batch.xq1 == batch.xq, np.tile(machines.salient, (3, 1)))
    assert machines.salient.sum() == 13
    stepped = batch.step(state, after.voltage, efd, tm, 0.02)
    assert stepped.shape == batch.equilibrium(after.voltage, after.current).state.shape
    chosen = [4, 5]
    alone = machines.replace(h=1.2 * machines.h, xq=1.2 * machines.xq).take(chosen)
    expected = alone.step(state[chosen], after.voltage[chosen], efd[chosen], tm[chosen], 0.02)
    assert alone.names == ["g5", "g6"] and stepped[2, chosen] == pytest.approx(expected)
    assert stepped[0, :, 1] != pytest.approx(stepped[2, :, 1])
    with pytest.raises(TypeError, match="no parameter 'xd2'"):
        machines.replace(xd2=0.2)


def test_terminals_take_the_newest_and_then_the_best_reading():
    best = {"kind": "pmu", "buses": ["g2"], "sigma": 0.001, "idcode": 2}
    scenario = load({"sensors.pmus.buses": ["g1", "g2", "1014"], "sensors.best": best})
    model = scenario.model_for("wls")
    assert np.flatnonzero(model.has_pmu).tolist() == [0, 1]
    is_best = np.array([channel.sensor == "best" for channel in model.channels])
    values = np.where(is_best, 2.0, 1.0)

    found = model.terminals(frame_of(values))
    assert np.abs(found.voltage[:2]) == pytest.approx([1, 2])
    assert found.current[:2] == pytest.approx([(1 + 1j) / 8, (2 + 2j) / 6])
    assert found.current_sigma[:2] == pytest.approx([0.01 / 3 / 8, 0.001 / 6])
    assert all(np.isnan(array[2:]).all() for array in found)
    for frame in (frame_of(values, 1.0 * ~is_best), frame_of(np.where(is_best, np.nan, values))):
        assert abs(model.terminals(frame).voltage[1]) == pytest.approx(1)


def test_sensors_read_the_machines_only_on_request():
    def channels(overrides):
        return [channel.signal for channel in load(overrides).channels]

    scada = {"sensors.scada": {"kind": "scada", "signals": ["*"]}}
    assert channels(scada) == channels(scada | {"plant.machines": False})
    asked = channels({"sensors.pmus.signals": ["*", "gen.*.efd", "gen.g1.w"]})
    assert sum(name.startswith("gen.") for name in asked) == 24


def test_each_quantity_is_scored_apart_and_whole_turns_do_not_count():
    class Turned(gridloop.Estimator):
        def __init__(self, model):
            self.model = model
            names = model.machines.names
            self.outputs = [f"gen.{name}.{part}" for name in names for part in ("delta", "w")]

        def step(self, frame):
            found = self.model.terminals(frame)
            state = self.model.machines.equilibrium(found.voltage, found.current).state
            return gridloop.Estimate((state[:, :2] + np.array([2 * np.pi + 0.01, 0.002])).ravel())

    overrides = {f"estimators.{name}.enabled": False for name in ("paper", "wls", "improved")}
    overrides |= {"estimators.mine.kind": Turned, "sensors.pmus.sigma": 0, "duration": 1.2}
    run = gridloop.run("nordic/steady", MACHINES | overrides, target="inline", report=False)
    groups = run.summary["estimators"]["mine"]["groups"]
    errors = {group: scores["rmse"] for group, scores in groups.items()}
    assert errors == pytest.approx({"delta": 0.01, "w": 0.002}, rel=1e-3)


def test_the_model_travels_as_plain_data_without_the_operating_point():
    scenario = load({"model.machines.g2.h": 4.0, "mismatch.parameters": {"machines.*.xq": 0.1}})
    description = json.dumps(describe_model(scenario.model.kind, scenario.model_for("wls")))
    assert "p_mw" not in description and "v_set" not in description
    model = rebuild_model(json.loads(description))
    assert grid_of(model) is model and model.machines.h[:2].tolist() == [3, 4]
    assert model.machines.xq[0] == model.machines.xq1[0] != 0.7
    tolerances = model.machine_tolerances()
    assert (tolerances["xq"] == 0.1).all() and not tolerances["h"].any()
    assert model.parameters.exciters["g1"].k == 70 and "g6" not in model.parameters.governors


def test_reactances_out_of_order_are_refused():
    with pytest.raises(gridloop.InputError, match=r"machines\.g1: x2 = 0\.3 exceeds xd1 = 0\.25"):
        load({"model.machines.g1.x2": 0.3})


def test_drawn_reactances_keep_their_order_and_the_size_of_their_errors():
    exact = load().model

    def errors(seed, sigmas):
        machines = mismatched(exact, Mismatch(parameters=sigmas), seed)[0].options.machines
        return np.array([machine.x2 / 0.2 - 1 for machine in machines.values()])

    # A draw of 1 % has the same normal numbers, and breaks no order.
    free = np.array([10 * errors(seed, {"machines.*.x2": 0.01}) for seed in range(8)])
    ordered = np.array([errors(seed, TEN_PERCENT) for seed in range(8)])
    assert np.sum(np.sign(free) != np.sign(ordered)) >= 3
    assert np.isclose(np.abs(free), np.abs(ordered)).mean() > 0.98
    assert np.isfinite(errors(1, {"machines.*.x*": 1.0})).all()


@pytest.mark.parametrize("method", [Lav, LinearWls, PmuKalman, PmuTracker, Wls])
def test_an_estimator_of_the_grid_ignores_the_machines_and_their_tolerances(swing, method):
    channels = swing.model.channels
    models = (
        GridModel(swing.model.parameters, channels),
        MachineGridModel(swing.model.parameters, channels),
    )
    models[1].tolerances = {"machines.g1.h": 0.1, "exciters.g1.k": 0.1}
    values = np.array([swing.truth[channel.signal][-1] for channel in channels])
    noise = 0.3 * swing.model.sigma * np.random.default_rng(1).standard_normal(len(values))
    plain, found = (method(model).step(frame_of(values + noise, 1.0)) for model in models)
    assert np.array_equal(found.values, plain.values)
    assert found.values == pytest.approx(
        [swing.truth[name][-1] for name in swing.model.outputs], abs=0.005
    )


def test_the_bases_of_the_per_unit_system_get_no_error():
    exact = load().model_for("wls").parameters
    wrong = load({"mismatch.parameters": {"*": 0.01}}).model_for("wls").parameters
    assert wrong.machines["g1"].h != exact.machines["g1"].h
    assert (wrong.frequency, wrong.base_mva) == (exact.frequency, exact.base_mva)
