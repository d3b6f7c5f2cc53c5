"""The description of a run's grid."""

import shutil
from pathlib import Path

import pytest

import gridloop
from gridloop.plants import Diagram, DiagramBranch, DiagramBus
from gridloop.plants.grid.ieee14 import Ieee14
from gridloop.results.storage.diagram import diagram_of
from gridloop.results.storage.manifest import Manifest

SAMPLE = Path(__file__).parents[2] / "formats" / "diagram-1.json"
FEW_METERS = ["bus.1.vm", "branch.1-2.from.[pq]", "branch.2-3.from.[pq]"]


def scenario(plant="ieee14", signals=FEW_METERS, estimator="wls"):
    return {
        "format": 1,
        "duration": 1,
        "plant": {"kind": plant},
        "sensors": {"scada": {"kind": "scada", "signals": signals, "sigma": 0.01}},
        "estimators": {"wls": {"kind": estimator}},
    }


def run_folder(*arguments, **keys):
    return gridloop.run(scenario(*arguments, **keys), target="inline", report=False, out="run").path


def diagram_in(folder):
    return diagram_of(folder, Manifest.read(folder))


@pytest.mark.parametrize(
    ("name", "buses", "kinds", "bus", "devices"),
    [
        ("ieee14/scada", 14, {"line", "transformer"}, "2", ["generator", "load"]),
        ("ieee33/noise", 35, {"line", "transformer"}, "bess-beta", ["battery"]),
        ("nordic/steady", 77, {"line", "transformer"}, "g20", ["generator"]),
        ("acdc/baseline", 26, {"line", "dc", "converter"}, "23", ["pv"]),
        ("microgrid/ideal", 5, {"dc"}, "3", ["converter", "load"]),
    ],
)
def test_every_signal_of_a_grid_has_one_place(name, buses, kinds, bus, devices):
    loaded = gridloop.load(name)
    diagram = loaded.diagram
    assert len(diagram.buses) == buses
    assert {branch.kind for branch in diagram.branches} == kinds
    assert [each.devices for each in diagram.buses if each.name == bus] == [devices]
    places = [place for each in diagram.buses for place in each.places]
    places += [branch.place for branch in diagram.branches]
    signals = {signal.name for signal in loaded.plant_signals}
    assert {places.count(".".join(signal.split(".")[:2])) for signal in signals} == {1}
    for each in diagram.buses:
        voltages = {*each.magnitudes, *each.angles, *(name for two in each.phasors for name in two)}
        assert voltages and voltages <= signals


def test_a_run_and_its_replay_mark_what_check_calls_unobservable():
    run_folder()
    folder = run_folder()  # which replaces the file too
    states = gridloop.check(scenario(), target="inline")["estimators"]["wls"]["unobservable"]
    dark = [str(bus) for bus in range(4, 15)]
    assert states == [f"bus.{bus}.v" for bus in dark]
    diagram = diagram_in(folder)
    assert diagram.unobservable == {"wls": dark}
    again = gridloop.replay(folder, name="again", target="inline", report=False).path
    assert diagram_in(again).buses == diagram.buses
    assert diagram_in(again).unobservable == {"wls": dark, "again": dark}


def test_a_class_that_ignores_meters_is_judged_by_those_that_it_uses():
    class FirstMeter(gridloop.Estimator):
        def __init__(self, model):
            self.outputs = ["bus.1.vm", "bus.2.vm"]

        @classmethod
        def fitted_part(cls, model):
            return type(model)(model.parameters, model.channels[:1])

        def step(self, frame):
            return gridloop.Estimate([1.0, 1.0])

    assert diagram_in(run_folder(estimator=FirstMeter)).unobservable == {"wls": ["2"]}


def test_a_folder_without_the_file_uses_its_model_or_its_signals():
    folder = run_folder("ieee33")
    whole = diagram_in(folder)
    assert sum(branch.normally_open for branch in whole.branches) == 5
    (folder / "diagram.json").write_text('{"format": 1, "diagram": {"buses": []}}')
    from_model = diagram_in(folder)
    (folder / "frames.json").unlink()
    for diagram in (from_model, diagram_in(folder)):
        assert diagram.branches == whole.branches
        assert [(bus.x, bus.y, bus.kv) for bus in diagram.buses] == [
            (bus.x, bus.y, 12.66) for bus in whole.buses
        ]
    part = Manifest.read(folder)
    part.signals = [signal for signal in part.signals if not signal.name.startswith("bus.5.")]
    assert diagram_of(Path("elsewhere"), part) is None
    assert diagram_in(SAMPLE.parent / "run-1") is None  # a wind turbine


def test_diagram_format_1_is_read():
    folder = Path(shutil.copytree(SAMPLE.parent / "run-1", "run"))
    shutil.copyfile(SAMPLE, folder / "diagram.json")
    diagram = diagram_in(folder)
    assert [(bus.x, bus.y) for bus in diagram.buses] == [(0, 0), (0.5, 0.25), (1, 0.5)]
    assert diagram.geographic and diagram.unobservable == {"paper": ["3"]}
    assert diagram.buses[1].phasors == [("bus.2.a.v_re", "bus.2.a.v_im")]
    assert [branch.kind for branch in diagram.branches] == ["line", "converter"]


def two_buses(end="B", voltage="bus.1.vm"):
    buses = [DiagramBus(name="A", magnitudes=[voltage]), DiagramBus(name="B")]
    return Diagram(buses=buses, branches=[DiagramBranch(name="cable", from_bus="A", to_bus=end)])


@pytest.mark.parametrize(
    ("hook", "buses", "warning"),
    [
        (lambda self: two_buses(), 2, None),
        (lambda self: None, 14, None),
        ({"for": "another purpose"}, 14, None),
        (lambda self, file: 1 / 0, 14, None),
        (lambda self: two_buses(end="C"), 14, "ends at 'C', which is no bus"),
    ],
)
def test_a_plugin_gets_its_own_diagram_or_that_of_its_model(hook, buses, warning):
    loaded = gridloop.load(scenario(type("Mine", (Ieee14,), {"network_diagram": hook})))
    assert len(loaded.diagram.buses) == buses
    assert [warning in text for text in loaded.warnings] == ([True] if warning else [])


def test_a_voltage_that_is_no_signal_gets_a_warning():
    class Mine(Ieee14):
        def __init__(self, options, surroundings):
            super().__init__(options, surroundings)
            self.model_kind = "signals"

        def model_parameters(self):
            return {}

        def network_diagram(self):
            return two_buses(voltage="bus.1.volts")

    (warning,) = gridloop.load(scenario(Mine, estimator="passthrough")).warnings
    assert "names signals that the plant lacks: bus.1.volts" in warning
