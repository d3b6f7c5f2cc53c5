"""An FMU's signals, inputs, parameters and set-points, against the closed form of a coil."""

import hashlib
import math
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.core.errors import InputError
from gridloop.core.ticks import to_ticks
from gridloop.scenarios.scenario import build_plant
from gridloop.testing import check_plant
from tests.plants.fmu.coil import EXPERIMENT, UNUSED, coil, scenario
from tests.support import course, write

SINE = {"kind": "sine", "mean": 1.0, "amplitude": 5.0, "period": 0.7}


def built(file, **options):
    loaded = gridloop.load(scenario(file, **options))
    return closing(build_plant(loaded.plant, loaded.duration, loaded.seed))


def rise(voltage, seconds):
    return voltage / 2 * (1 - math.exp(-2 * seconds))


def test_variables_are_signals_with_their_units(version):
    with built(coil(version)) as plant:
        signals = {signal.name: signal for signal in plant.signals}
        truth = {name: values[0] for name, values in course(plant, [0.5]).items()}
    assert (signals["i"].unit, signals["i"].base) == ("A", 10.0)  # from its declared type
    assert signals["der(i)"].unit == "A/s"
    assert not {"time", "line.R", "label"} & set(signals)
    assert truth["i"] == truth["load.i"] == pytest.approx(rise(1, 0.5), abs=1e-14)
    assert truth["y[2,1]"] == 3 * truth["i"]
    assert (truth["steps"], truth["positive"], truth["closed"]) == (50, 1, 1)


@pytest.mark.parametrize(
    ("old", "new"), [("<Real ", "<!-- note --><Real "), ('Version="2.0"', 'Version="2.0.4"')]
)
def test_another_form_of_the_description_gives_the_same_signals(old, new):
    expected = gridloop.load(scenario(coil())).plant_signals
    assert gridloop.load(scenario(coil(2, old, new))).plant_signals == expected


def test_odd_names_reach_the_tables_of_a_run():
    names = ["der(i)", "y[1,2]", "fmu.time"]
    run = gridloop.run(
        scenario(coil(), start_time=7.0), {"sensors.scada.signals": names}, report=False
    )
    assert run.passed
    assert np.allclose(run.estimates("raw")[names], run.truth[names], rtol=1e-6)
    assert np.allclose(run.truth["fmu.time"], 7 + np.arange(20) / 10)


def test_variables_chooses_the_signals_and_undefined_ones_are_left_out():
    file = coil(more=[UNUSED])
    assert "not finite at the start, and so are no signals: unused" in str(
        gridloop.load(scenario(file)).warnings
    )
    with built(file, variables=["line.*", "i"]) as plant:
        assert [signal.name for signal in plant.signals] == ["line.R", "i"]
        assert plant.observe().tolist() == [2, 0]


def test_it_matches_fmpy(version):
    import fmpy

    file = coil(version)
    times = np.arange(200) * 0.01
    voltages = 1 + 5 * np.sin(2 * np.pi * times / 0.7)
    expected = fmpy.simulate_fmu(
        file,
        validate=False,
        start_values={"line.R": 3.0, "i": -1.0},
        input=np.rec.fromarrays([times, voltages], names="time,u"),
        output=["i", "der(i)", "u"],
    )
    with built(file, parameters={"line": {"R": 3}, "i": -1.0}, inputs={"u": SINE}) as plant:
        truth = course(plant, times)
    for name in ("i", "der(i)", "u"):
        assert truth[name] == pytest.approx(expected[name][:200], abs=1e-12)


def test_its_course_does_not_depend_on_when_it_is_sampled(version):
    # The variable `reads` counts how often the FMU has been read.
    check_plant(scenario(coil(version), inputs={"u": SINE}))


def test_a_sample_between_two_steps_shows_the_earlier_one():
    with built(coil(), step=0.1) as plant:
        currents = course(plant, [0.09, 0.1, 0.199])["i"]
    assert currents == pytest.approx([0, rise(1, 0.1), rise(1, 0.1)])
    (warning,) = gridloop.load(scenario(coil(), step=0.04)).warnings
    assert "samples between the FMU's steps of 0.04 s" in warning
    assert not gridloop.load(scenario(coil(), step=0.1 / 3)).warnings
    assert gridloop.load(scenario(coil(), step=0.033333333334)).warnings  # it drifts


def test_a_step_that_is_no_whole_number_of_ticks_stays_with_its_sensor():
    overrides = {"sensors.scada.rate": 60, "sensors.scada.signals": "steps"}
    run = gridloop.run(scenario(coil(), step=0.005555555557), overrides, report=False)
    assert run.truth["steps"].tolist() == list(range(0, 360, 3))


@pytest.mark.parametrize(("arrival", "acts"), [(0.2, 0.2), (0.2001, 0.3), (0.299, 0.3)])
def test_a_set_point_never_acts_before_it_arrives(version, arrival, acts):
    with built(coil(version), step=0.1, inputs={"u": 0}) as plant:
        plant.advance(to_ticks(arrival))
        plant.command({"u": 4.0})
        assert course(plant, [arrival, 1.0])["i"] == pytest.approx([0, rise(4, 1 - acts)])


def test_set_points_have_limits_and_ramps_and_are_released():
    actuators = {"u": {"max": 50.0, "ramp": 10.0}}
    with built(coil(), step=0.1, inputs={"u": 2}, actuators=actuators) as plant:
        u, closed, tap = plant.set_points
        assert (u.name, u.unit, u.low, u.high, u.initial) == ("u", "V", -100, 50, 2)
        assert (closed.low, closed.high, tap.low, tap.high) == (0, 1, 1, 5)
        assert plant.command({"u": 4.5, "tap": 2.7, "closed": 0.0}) == {"tap": 3}
        truth = course(plant, [0.1, 0.2, 0.3, 0.4])
        assert truth["u"] == pytest.approx([2, 3, 4, 4.5])  # as held in the step before
        assert (truth["tap"][0], truth["i"][-1]) == (3, 0)
        plant.release(["u", "tap", "closed"])
        truth = course(plant, [0.5, 0.6, 0.7, 0.8])
        assert truth["u"] == pytest.approx([4.5, 3.5, 2.5, 2])
        assert (truth["tap"][0], truth["closed"][0]) == (1, 1)


def test_a_closed_loop_matches_its_difference_equation():
    class Proportional(gridloop.Controller):
        inputs = ("i",)
        outputs = ("u",)

        def __init__(self, model):
            pass

        def step(self, time, values):
            return 3 * (5 - values)

    control = {"kind": Proportional, "ideal": True, "timing": {"delay": 0.1}}
    run = gridloop.run(scenario(coil(3)) | {"control": control}, report=False)
    currents, voltage = [0.0], 1.0
    for _ in range(19):
        following = currents[-1] * math.exp(-0.2) + rise(voltage, 0.1)
        voltage = 3 * (5 - currents[-1])
        currents.append(following)
    assert run.truth["i"].tolist() == pytest.approx(currents, abs=1e-12)


def test_a_jump_of_a_profile_acts_at_its_own_time():
    jump = {"kind": "steps", "times": [0.0, 0.33], "values": [0.0, 4.0]}
    with built(coil(), step=0.03, inputs={"u": jump}) as plant:  # 11 * 0.03 is below 0.33
        assert course(plant, [0.36])["i"] == pytest.approx([rise(4, 0.03)])


def test_a_recording_need_only_cover_the_default_duration():
    write("u.csv", "time,u\n0,3\n1,3\n2,3\n")
    with built(coil(), inputs={"u": {"file": "u.csv", "column": "u"}}) as plant:
        assert course(plant, [1.0])["i"] == pytest.approx([rise(3, 1)])


def test_a_start_value_that_the_fmu_replaces_earns_a_warning():
    file = coil(old='valueReference="2" ', new='valueReference="2" initial="approx" ')
    (warning,) = gridloop.load(scenario(file, parameters={"der(i)": 7, "L": 0.5})).warnings
    assert warning == "plant.parameters gives der(i) the value 7, but the FMU starts with 2."


def test_arrays_are_set_whole_or_by_element(version):
    for parameters, expected in [({"gains": [[5, 6], [7, 8]]}, 7), ({"gains[1,2]": 6}, 3)]:
        with built(coil(version), parameters=parameters | {"i": 1}) as plant:
            truth = course(plant, [0])
        assert (truth["y[1,2]"], truth["y[2,1]"]) == (6, expected)


def test_a_structural_parameter_resizes_an_array_of_inputs():
    with built(coil(3), parameters={"n": 3}, inputs={"w[3]": 0.5}) as plant:
        plant.command({"w[1]": 2.0})
        assert course(plant, [0, 0.01])["sum"].tolist() == [1.5, 3.5]


def test_defaults_come_from_the_default_experiment():
    assert gridloop.load(scenario(coil())).duration == 2
    with built(coil(old=EXPERIMENT, new='<DefaultExperiment stopTime="300" stepSize="0"/>')) as fmu:
        assert fmu.step == 0.1
    assert gridloop.load(scenario(coil(old=EXPERIMENT))).duration == 60


def test_two_instances_of_an_fmu_that_allows_one_are_independent(version):
    with built(coil(version)) as first, built(coil(version), inputs={"u": 2}) as second:
        assert course(second, [1])["i"] == pytest.approx(2 * course(first, [1])["i"])


def test_the_run_folder_pins_the_file_and_repeats_the_run():
    options = {"parameters": {"line.R": 3, "label": "100 % hello"}, "inputs": {"u": SINE}}
    run = gridloop.run(scenario(coil(), **options), out="first", report=False)
    assert "The FMU says: 100 % hello, with load.i = 0.0" in run.journal["text"].tolist()
    digest = hashlib.sha256(Path("coil.fmu").read_bytes()).hexdigest()
    assert digest in Path("first/scenario.toml").read_text()
    assert gridloop.run("first", report=False).truth.equals(run.truth)
    coil(old='modelName="Coil"', new='modelName="Other"')
    with pytest.raises(InputError, match=r"coil\.fmu has changed"):
        gridloop.load("first")
