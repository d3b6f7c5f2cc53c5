"""Short circuits on the Nordic grid, against ANDES and against a separate simulation."""

import numpy as np
import pandas as pd
import pytest

import gridloop
from gridloop.core.ticks import to_ticks
from gridloop.scenarios.scenario import build_plant
from gridloop.testing import plants
from tests.plants.grid.separate_nordic import TOLERANCES, SeparateNordic
from tests.support import reference

FEW_SENSORS = {
    "sensors.pmus.buses": ["g1"],
    "sensors.pmus.rate": 50,
    "estimators.paper.enabled": False,
    "estimators.improved.enabled": False,
    "estimators.wls.kind": "passthrough",
    "warmup": 0,
}


def fault(at, element, length, **impedance):
    return {"at": at, "action": "fault", "element": element, "length": length, **impedance}


def trip(at, element):
    return {"at": at, "action": "trip", "element": element}


def truth_of(events, times, **plant):
    options = {f"plant.{key}": value for key, value in ({"machines": True} | plant).items()}
    scenario = gridloop.load("nordic/steady", FEW_SENSORS | options | {"events": events})
    values = plants.course(scenario, [to_ticks(time) for time in times])
    return pd.DataFrame(values, columns=[signal.name for signal in scenario.plant_signals])


def test_a_run_matches_the_reference_trace(quick):
    trace = pd.read_csv(reference("nordic/nordic_fault_4032.csv"))
    events = [fault(1.0, 4032, 0.1, x=0.02)]
    overrides = FEW_SENSORS | {"plant.machines": True, "duration": 6.01, "events": events}
    truth = quick(overrides, "nordic/steady").truth
    assert len(truth) == len(trace) == 301 and trace.shape[1] == 1 + 5 * 23 + 10
    for column in trace.columns[1:]:
        quantity, place = column.split("_")
        signal = f"{'bus' if quantity == 'vm' else 'gen'}.{place}.{quantity}"
        errors = truth[signal].to_numpy() - trace[column].to_numpy()
        assert np.abs(errors).max() < TOLERANCES[quantity], signal


def test_some_figures_of_the_reference_trace():
    truth = truth_of([fault(1.0, "4032", 0.1, x=0.02)], [1.0, 1.1, 1.12, 1.5])
    assert truth["bus.4032.vm"].tolist() == pytest.approx(
        [1.12063, 0.62789, 1.10298, 1.13265], abs=1e-4
    )
    assert truth["gen.g11.delta"].tolist() == pytest.approx(
        [0.56675, 0.64464, 0.67086, 0.70342], abs=3e-4
    )


def test_other_faults_match_a_separate_simulation():
    # Between the steps: a bolted fault at a machine, two at one bus, and one that a trip ends.
    events = [
        fault(0.0113, "g7", 0.0404),
        fault(0.03, "1041", 0.12, x=0.06),
        fault(0.0407, "1041", 0.09, x=0.05, r=0.02),
        fault(0.2, "4032", 0.0611, r=0.02),
        trip(0.2611, "4032-4044"),
        fault(0.4, "4042", 0.03),
        fault(0.55, "g14", 100.0, x=0.1),
    ]
    times = np.arange(31) * 0.02
    expected = SeparateNordic().run(events, times, step=4e-4)
    errors = (truth_of(events, times)[expected.columns] - expected).abs().max()
    for quantity, tolerance in (TOLERANCES | {"tm": 1e-6}).items():
        # Steps that are not divided at the controls' limits would exceed this.
        assert errors[errors.index.str.endswith(f".{quantity}")].max() < tolerance / 4, quantity


def test_the_course_does_not_depend_on_when_it_is_observed():
    events = [fault(0.0313, "4044", 0.0504, x=0.01), fault(0.06, "g6", 0.04)]
    often, once = (
        truth_of(events, [*times, 0.2], load_noise=0.01).iloc[-1]
        for times in (sorted([0.0817, 0.1, *np.arange(0, 0.2, 0.0031)]), [])
    )
    assert often.equals(once)


def test_a_fault_or_the_machines_refine_the_step_but_keep_the_loads_noise():
    events = [trip(0.0, "4032-4044")]
    coarse = truth_of(events, [0.3], load_noise=0.02, machines=False)
    with_machines = truth_of(events, [0.3], load_noise=0.02)[coarse.columns]
    later = [*events, fault(5.0, "4032", 0.1)]
    assert truth_of(later, [0.3], load_noise=0.02, machines=False).equals(with_machines)
    assert 0 < (coarse - with_machines).filter(like=".vm").abs().max().max() < 1e-4


def test_a_bolted_fault_takes_the_voltage_of_the_buses_behind_it(quick):
    events = [fault(0.02, "4042", 0.04), fault(0.08, "4032", 9.0, x=0.1)]
    record = ["bus.42.va", "bus.42.f", "gen.*"]
    overrides = {"plant.machines": True, "duration": 0.11, "events": events, "record": record}
    run = quick(FEW_SENSORS | overrides, "nordic/steady")
    assert (run.truth["bus.42.vm"] == 0).tolist() == [False, False, True, True, False, False]
    assert run.truth["bus.42.f"].iloc[2] == 50
    assert run.summary["de_energised"] == [{"buses": ["42"], "start": 0.04, "end": 0.08}]
    journal = run.journal.reset_index()
    notes = journal[journal["text"].str.contains("fault")]
    assert notes["time"].tolist() == [0.02, 0.06, 0.08]
    assert notes["text"].iloc[1] == "The fault at bus 4042 is cleared."


@pytest.mark.parametrize("x", [0.0, 0.01])
def test_a_fault_at_a_dead_bus_acts_only_once_it_is_energised(x):
    events = [trip(0.0, "4042-42"), {"at": 0.05, "action": "reclose", "element": "4042-42"}]
    without = truth_of(events, [0.04, 0.06])
    truth = truth_of([*events, fault(0.01, "42", 0.1, x=x)], [0.04, 0.06])
    assert truth.iloc[0].to_numpy() == pytest.approx(without.iloc[0].to_numpy(), abs=1e-6)
    assert truth["bus.42.vm"][1] < 0.4 < 0.9 < without["bus.42.vm"][1]


def test_the_frequency_in_a_fault_is_the_rate_of_the_angle_without_its_jump():
    times = [0.0, 1e-9, 0.0499, 0.05, 0.0501]
    truth = truth_of([fault(0.0, "4032", 0.1, x=0.002, r=0.002)], times)
    angle, frequency = truth["bus.4032.va"], truth["bus.4032.f"]
    assert abs(angle[1] - angle[0]) > 0.4 and abs(frequency[1] - 50) < 0.5
    assert frequency[3] - 50 == pytest.approx((angle[4] - angle[2]) / (4e-4 * np.pi), rel=1e-3)


def test_a_long_fault_ends_the_run_with_the_loss_of_synchronism():
    with pytest.raises(gridloop.RunError, match=r"loses synchronism at 0\.\d+ s, first at g6"):
        truth_of([fault(0.0, "1042", 1.0)], [1.0])


def test_a_plant_that_was_not_told_of_a_fault_still_refines_its_step():
    events = [fault(0.0, "4032", 0.1, x=0.02)]
    scenario = gridloop.load("nordic/steady", FEW_SENSORS | {"events": events})
    plant = build_plant(scenario.plant, 1.0, scenario.seed)
    plant.apply(scenario.events[0])
    plant.advance(to_ticks(0.2))
    assert np.array_equal(plant.observe(), plants.course(scenario, [to_ticks(0.2)])[0])


@pytest.mark.parametrize(
    ("scenario", "event", "message"),
    [
        ("nordic/steady", fault(1.0, "4033", 0.1), "events.0.element: there is no bus '4033'"),
        ("nordic/steady", fault(1.0, "4032", 0.0), "events.0.length"),
        ("nordic/steady", fault(1.0, "4032", 0.1, x=-0.1), "events.0.x"),
        ("ieee33/noise", fault(1.0, "5", 0.1), "this plant has no action 'fault'"),
    ],
)
def test_a_wrong_fault_is_refused(scenario, event, message):
    with pytest.raises(gridloop.InputError, match=message):
        gridloop.load(scenario, {"events": [event]})


def test_a_fault_at_a_machines_own_bus_is_warned_of():
    events = [fault(1.0, "g6", 0.1), fault(2.0, "1042", 0.1)]
    overrides = FEW_SENSORS | {"plant.machines": True, "events": events}
    (warning,) = gridloop.load("nordic/steady", overrides).warnings
    assert warning.startswith("The fault at bus g6 draws a current that no PMU measures.")
