"""Every built-in plant, model, estimator, controller and protocol keeps its contract."""

import pytest

import gridloop
from gridloop.core.registry import CONTROLLERS, ESTIMATORS, MODELS, PLANTS, PROTOCOLS
from gridloop.testing import (
    check_controller,
    check_estimator,
    check_model,
    check_plant,
    check_protocol,
)
from tests.plants.fmu import coil
from tests.support import ROOT

SAMPLES = ROOT / "tests/release/0.1/scenarios"
BATTERIES_ALONE = {
    "model.kind": "battery",
    "model.batteries.alpha.soc": 0.8,
    **{f"estimators.{name}.enabled": False for name in ("paper", "improved", "wls")},
    "estimators.isolated.sensors": "batteries",
    "sensors.batteries.signals": ["bess.alpha.v", "bess.alpha.i"],
}
PLANT_CASES = {
    "acdc": ("acdc/step", {"events.0.at": 0.11}),
    "grid": (SAMPLES / "grid.toml", {}),
    "ieee14": ("ieee14/scada", {}),
    "ieee33": ("ieee33/day", {}),
    "microgrid": ("microgrid/ideal", {"plant.steps.every": 0.05}),
    "nordic": ("nordic/trip-heavy", {"events.0.at": 0.55, "plant.load_noise": 0.01}),
    "recording": (SAMPLES / "recording.toml", {}),
    "wtg": ("wtg/turbulent", {}),
}
SOME_SET_POINTS = {
    "ieee33": (),  # its day begins at night, so the PV plants would act only after hours
    "nordic": "gen.g1?.vref",
}
MODEL_CASES = {
    "acdc": ("acdc/baseline", {}),
    "battery": ("ieee33/noise", BATTERIES_ALONE),
    "battery-grid": ("ieee33/noise", {}),
    "grid": ("nordic/steady", {}),
    "machine-grid": ("nordic/steady", {"plant.machines": True}),
    "microgrid": ("microgrid/ideal", {}),
    "signals": (SAMPLES / "recording.toml", {}),
    "wtg": ("wtg/noise", {}),
}
ESTIMATOR_CASES = {
    "acdc/baseline": ["acdc-kalman", "acdc-tracker", "acdc-wls"],
    "ieee33/noise": ["battery-ekf", "battery-tracker", "holistic", "holistic-tracker"],
    "microgrid/ideal": ["open-loop", "periodic-kalman", "sod-kalman", "sod-tracker"],
    "nordic/fault": ["machine-phasor", "machine-ukf"],
    "nordic/steady": ["linear-wls", "pmu-kalman", "pmu-tracker"],
    "wtg/noise": ["always-alarm", "frozen", "passthrough", "wtg-tracker", "wtg-wls"],
    SAMPLES / "grid.toml": ["lav", "wls"],
}
PI = {"kind": "pi", "inputs": "p", "outputs": "power_limit", "reference": 0.3, "ki": 0.2}
CONTROLLER_CASES = {
    "pi": ("wtg/noise", {"control": PI | {"estimator": "paper"}}),
    "secondary-control": ("microgrid/secondary-control", {}),
    "voltage-control": ("ieee33/voltage-control", {}),
}
PROTOCOL_CASES = {
    "c37118": ("nordic/steady", "pmus"),
    "modbus": ("wtg/noise", "scada"),
    "mqtt": ("microgrid/ideal", "adaptive"),
}


@pytest.mark.parametrize("kind", PLANTS.built_in)
def test_plant(kind):
    case = [coil.scenario(coil.coil())] if kind == "fmu" else PLANT_CASES[kind]
    scenario = gridloop.load(*case)
    assert scenario.plant.kind == kind
    check_plant(scenario, set_points=SOME_SET_POINTS.get(kind))


def test_the_feeders_set_points_in_daylight():
    check_plant("ieee33/voltage-control", frames=5)


@pytest.mark.parametrize("kind", MODELS.built_in)
def test_model(kind):
    scenario = gridloop.load(*MODEL_CASES[kind])
    assert scenario.model.kind == kind
    check_model(scenario)


def test_the_grid_model_with_power_meters():
    scenario = gridloop.load(SAMPLES / "grid.toml")
    assert any(channel.signal.endswith(".p") for channel in scenario.channels)
    check_model(scenario)


@pytest.mark.parametrize("kind", ESTIMATORS.built_in)
def test_estimator(kind):
    (scenario,) = (name for name, kinds in ESTIMATOR_CASES.items() if kind in kinds)
    table = {"kind": kind} | ({"sensors": "periodic"} if scenario == "microgrid/ideal" else {})
    check_estimator(scenario, "checked", {"estimators.checked": table})


@pytest.mark.parametrize("kind", CONTROLLERS.built_in)
def test_controller(kind):
    scenario = gridloop.load(*CONTROLLER_CASES[kind])
    assert scenario.control.kind == kind
    check_controller(scenario, frames=4)


@pytest.mark.parametrize("kind", PROTOCOLS.built_in)
def test_protocol(kind):
    name, sensor = PROTOCOL_CASES[kind]
    scenario = gridloop.load(name)
    assert scenario.sensors[sensor].cls.protocol == kind
    check_protocol(scenario, sensor)
