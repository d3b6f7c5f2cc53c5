"""The voltage controller on plants that it drives directly, and its numerics against peers."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import gridloop
from gridloop.controllers.voltage import VoltageControl
from gridloop.controllers.voltage_projection import Bounds, least_move
from gridloop.controllers.voltage_sensitivity import voltage_sensitivities
from gridloop.core.errors import OptionError
from gridloop.core.ticks import to_ticks
from gridloop.models.grid.equations import Quantity
from gridloop.scenarios.scenario import build_plant

FEEDER = {
    "kind": "ieee33",
    "load_factor": 0.3,
    "batteries": {"alpha": {"bus": 17, "soc": 0.5}},
    "actuators": {"*.q_mvar": {"min": -0.15, "max": 0.15}},
}
DEVICES = ["pv.18.q_mvar", "bess.alpha.p_mw", "pv.18.limit_mw"]


class Loop:
    """A plant whose truth goes to the controller once a second."""

    def __init__(self, plant, model=None, events=(), **options):
        parts = {"sensors": {"all": {"kind": "scada"}}, "estimators": {"wls": {"kind": "wls"}}}
        scenario = gridloop.load(
            {"duration": 200, "plant": plant, "model": model or {}, "events": [*events], **parts}
        )
        self.plant = build_plant(scenario.plant, 200, 1)
        for event in scenario.events:
            self.plant.apply(event)
        self.model = scenario.model_for("wls")
        self.model.set_points = {point.name: point for point in self.plant.set_points}
        self.controller = VoltageControl(self.model, **options)
        self.time = 0

    def read(self, names):
        truth = dict(zip((s.name for s in self.plant.signals), self.plant.observe(), strict=True))
        return np.array([truth[name] for name in names])

    def voltages(self):
        return self.read([name for name in self.controller.inputs if name.endswith(".vm")])

    def run(self, seconds, delay=0):
        """Return the set-points that were sent in the last step, by name."""
        answers = [None] * delay
        for _ in range(seconds):
            answers.append(self.controller.step(self.time, self.read(self.controller.inputs)))
            sent = {}
            if (answer := answers.pop(0)) is not None:
                sent = dict(zip(self.controller.outputs, answer, strict=True))
                self.plant.command(sent)
            self.time += 1
            self.plant.advance(to_ticks(self.time))
        return sent


@pytest.mark.parametrize(("kind", "bus"), [("ieee33", "18"), ("ieee14", "14")])
def test_the_sensitivities_are_those_of_the_plant(kind, bus):
    loop = Loop({"kind": kind, "load_factor": 0.1, "pv_mw": {bus: 0.1}})
    injections = [(bus, Quantity.Q), (bus, Quantity.P)]
    buses, matrix = voltage_sensitivities(loop.model.parameters, injections)
    names = [f"bus.{name}.vm" for name in buses]
    for column, (key, value, change) in enumerate([("q_mvar", 0.01, 1), ("limit_mw", 0.09, -1)]):
        name = f"pv.{bus}.{key}"
        before = loop.read(names)
        loop.plant.command({name: value})
        slopes = (loop.read(names) - before) / (0.01 * change)
        predicted = matrix[:, column] / loop.model.set_points[name].model_base
        assert predicted == pytest.approx(slopes, abs=0.12 * abs(slopes).max())


@pytest.mark.parametrize("seed", range(20))
def test_the_projection_is_that_of_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(0.02, 0.02, (12, 5))
    middle = random.normal(0, 0.02, 12)
    wanted = Bounds(middle - 0.02, middle + 0.02)
    box = Bounds(-random.uniform(0, 1, 5), random.uniform(0, 1, 5))
    costs = 0.05 * random.choice([1e-4, 1e-3, 1e-2], 5)
    # The unknowns are x, and a point y within the wanted bounds: |c x|^2 + |A x - y|^2.
    rows = np.block([[np.diag(costs), np.zeros((5, 12))], [matrix, -np.eye(12)]])
    bounds = np.append(box.low, wanted.low), np.append(box.high, wanted.high)
    peer = lsq_linear(1e6 * rows, np.zeros(17), bounds, method="bvls", tol=1e-15, max_iter=200)
    assert least_move(matrix, wanted, box, costs) == pytest.approx(peer.x[:5], abs=1e-4)


@pytest.mark.parametrize(("pv_mw", "ranks"), [(0.5, 0), (1.0, 1), (1.3, 2), (2.0, 3)])
def test_it_uses_reactive_power_then_the_battery_and_curtails_last(pv_mw, ranks):
    loop = Loop(FEEDER | {"pv_mw": {"18": pv_mw}})
    sent = loop.run(40)
    used = [name for name in DEVICES if sent and sent[name] != loop.model.set_points[name].initial]
    assert used == DEVICES[:ranks]
    if ranks:
        assert loop.voltages().max() == pytest.approx(1.035, abs=1e-3)


@pytest.mark.parametrize(("pv_mw", "load_factor", "soc"), [(1.3, 0.3, 0.9), (0.2, 1.0, 0.2)])
def test_it_spares_a_full_or_an_empty_battery(pv_mw, load_factor, soc):
    plant = FEEDER | {"pv_mw": {"18": pv_mw}, "load_factor": load_factor}
    assert abs(Loop(plant).run(20)["bess.alpha.p_mw"]) > 0.05
    spent = plant | {"batteries": {"alpha": {"bus": 17, "soc": soc}}}
    assert Loop(spent).run(20)["bess.alpha.p_mw"] == pytest.approx(0, abs=1e-6)


def test_it_returns_to_the_schedule_and_falls_silent():
    sunset = {"kind": "ramp", "initial": 2.0, "final": 0.3, "start": 15, "end": 15}
    loop = Loop(FEEDER | {"pv_mw": {"18": sunset}}, release_time=3.0)
    assert loop.run(14)
    assert not loop.run(30)
    assert loop.read(["bess.alpha.p", "bess.alpha.q"]) == pytest.approx([0, 0])


def test_it_settles_with_a_wrong_model_and_a_delay():
    wrong = {"branches": {f"{bus}-{bus + 1}": {"x": 0.02} for bus in range(6, 18)}}
    plant = {"kind": "ieee33", "load_factor": 0.3, "pv_mw": {"18": 1.3}}
    loop = Loop(plant, wrong, response_time=5.0)  # the model has about half the true sensitivity
    loop.run(80, delay=2)
    assert loop.voltages().max() == pytest.approx(1.035, abs=1e-3)


def test_it_works_on_a_meshed_grid_whose_generators_hold_their_voltages():
    loop = Loop({"kind": "ieee14", "pv_mw": {"9": 40.0, "14": 40.0}}, band=[0.95, 1.08])
    assert loop.voltages().max() > 1.07
    loop.run(30)
    assert loop.voltages().max() == pytest.approx(1.065, abs=1e-3)


def test_a_de_energised_bus_is_no_low_voltage():
    trip = {"at": 0.0, "action": "trip", "element": "2-19"}
    loop = Loop(FEEDER | {"pv_mw": {"18": 0.5}}, events=[trip])
    assert loop.voltages().min() == 0
    assert not loop.run(5)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        ({"kind": "ieee33"}, {}, "needs a battery or a PV plant"),
        (FEEDER, {"band": [1.05, 0.95]}, "band: should be"),
        (FEEDER, {"margin": 0.06}, "leaves nothing of the band"),
        (FEEDER, {"soc_range": [0.2, 90]}, "soc_range: should be"),
        (FEEDER, {"set_points": ["gen.*"]}, "matches no set-point that this controller can use"),
    ],
)
def test_what_it_cannot_do_is_refused(plant, options, message):
    with pytest.raises(OptionError, match=message):
        Loop(plant, **options)
