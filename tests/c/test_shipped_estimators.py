"""The two estimators in C against their Python twins, on frames that no scenario would give."""

import functools
import subprocess

import numpy as np
import pytest
from scipy.stats import chi2

import gridloop
from gridloop.c import INCLUDE
from gridloop.c.adapter import LibraryEstimator
from gridloop.c.build import Build
from gridloop.c.library import load_library
from gridloop.c.setup import setup_of
from gridloop.core.errors import InputError, OptionError
from gridloop.core.frames import Frame
from gridloop.core.options import named_parameters
from gridloop.core.signals import Channel
from gridloop.estimators.battery.ekf import BatteryEkf
from gridloop.estimators.wtg.wls import TurbineWls
from gridloop.models.battery.standalone import BatteriesData, BatteriesModel
from gridloop.models.wtg.ge15 import Rotor
from gridloop.models.wtg.model import PHASES, TurbineModel, equations
from gridloop.scenarios.c_kinds import C_KINDS
from tests.support import tool

TURBINE, BATTERY = "wtg-wls-c", "battery-ekf-c"
SIGNALS = (*TurbineModel.outputs, *PHASES)
CELL = {
    "soc": 0.5,
    "soc_sigma": 0.2,
    "capacity_ah": 0.2,
    "rated_current": 2.5,
    "ocv": {"soc": [0.1, 0.3, 0.5, 0.9], "volts": [3.0, 3.2, 3.3, 3.6]},
}


@functools.cache
def library(kind, precision):
    tool("cc")
    return load_library(C_KINDS[kind].source, Build(precision=precision))


def in_c(kind, model, options=None, precision="double", parameters=("*",)):
    """Each call starts the same library again, as a chip does."""
    setup = setup_of(model, options or {}, 1.0, parameters)
    return LibraryEstimator(model, library(kind, precision), setup)


def channels_of(signals, sigmas):
    return [
        Channel(name=f"s{index}:{signal}", signal=signal, sensor=f"s{index}", unit="", sigma=sigma)
        for index, (signal, sigma) in enumerate(zip(signals, sigmas, strict=True))
    ]


def turbine(signals=SIGNALS, sigmas=None):
    return TurbineModel(Rotor(), channels_of(signals, sigmas or [0.01] * len(signals)))


def batteries(data, signals=None, sigmas=None):
    signals = signals or [f"bess.{name}.{field}" for name in data for field in "iv"]
    channels = channels_of(signals, sigmas or [0.01] * len(signals))
    return BatteriesModel(BatteriesData.model_validate({"batteries": data}), channels)


def assert_same(ours, twins, tolerance=1e-9):
    assert (ours.status, ours.message) == (twins.status, twins.message)
    assert list(ours.suspects) == list(twins.suspects)
    assert ours.diagnostics == pytest.approx(twins.diagnostics, rel=tolerance, abs=tolerance)
    if twins.status == "ok":
        np.testing.assert_allclose(ours.values, twins.values, rtol=0, atol=tolerance)
        np.testing.assert_allclose(ours.sigma, twins.sigma, rtol=0, atol=tolerance)


def turbine_frames(model, random, count):
    """Frames with lost samples, gross errors, and samples of two different instants."""
    size = len(model.channels)
    for index in range(count):
        state = np.array([1.17, 1.2, 1.0, 0.5]) + 0.02 * random.standard_normal(4)
        instants = [random.uniform(-3, 3, 2) for _ in range(2)]
        truths = [dict(zip(SIGNALS, [*equations(state, *p)[0], *p], strict=True)) for p in instants]
        is_old = random.random(size) < random.choice([0, 0.3])
        pairs = zip(model.channels, is_old.tolist(), strict=True)
        values = np.array([truths[old].get(channel.signal, 7.0) for channel, old in pairs])
        values += model.sigma * random.standard_normal(size)
        values += 0.1 * (random.random(size) < 0.03)
        is_lost = random.random(size) < random.choice([0, 0.2, 0.6])
        times = index + 1 - 0.3 * is_old
        values[is_lost] = times[is_lost] = np.nan
        yield Frame(index + 1, index + 1.0, values, times)


def test_the_turbine_equals_its_twin_with_any_channels_and_options():
    random = np.random.default_rng(0)
    outcomes = set()
    for case in range(30):
        extra = random.choice([*SIGNALS, "other"], random.integers(0, 12))
        signals = random.permutation([*SIGNALS, *extra])[random.integers(0, 3) :].tolist()
        model = turbine(signals, random.uniform(0.002, 0.02, len(signals)).tolist())
        options = {
            "alpha": random.choice([1e-6, 0.01, 0.5]),
            "tolerance": random.choice([1e-6, 0.01]),
            "max_iterations": int(random.choice([1, 5])),
            "half_cost": bool(random.integers(2)),
            "sigma_factors": {model.channels[0].name: 3.0},
        }
        options = options if case % 3 else {}
        ours, twin = in_c(TURBINE, model, options), TurbineWls(model, correction=0, **options)
        for frame in turbine_frames(model, random, 20):
            expected = twin.step(frame)
            assert_same(ours.step(frame), expected)
            outcomes.add((str(expected.status), bool(expected.suspects)))
    assert len(outcomes) == 4  # good, bad data, unobservable and not converged


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize(
    "absent",
    [
        ("wind_speed", "rotor_speed"),
        ("wind_speed", "pitch"),
        ("u_rms", "i_rms", "u_a", "i_a"),  # p and q give only the product U I
        ("u_phase", "u_rms"),
        SIGNALS[:-1],
    ],
)
def test_the_turbine_names_the_unobservable_states(absent, precision):
    signals = [signal for signal in SIGNALS if signal not in absent]
    model = turbine(signals)
    ours, twin = in_c(TURBINE, model, precision=precision), TurbineWls(model, correction=0)
    for frame in turbine_frames(model, np.random.default_rng(1), 10):
        expected = twin.step(frame)
        assert expected.status == "unobservable"
        assert_same(ours.step(frame), expected)


@pytest.mark.parametrize("freedom", [1, 2, 5, 120])
@pytest.mark.parametrize("alpha", [0.9, 0.05, 1e-12])
def test_the_alarm_begins_at_the_chi_square_limit_in_single_precision(freedom, alpha):
    model = turbine([*TurbineModel.states, *["u_rms"] * freedom])
    estimator = in_c(TURBINE, model, {"alpha": alpha}, "single")
    for share in (0.999, 1.001):
        values = np.ones(len(model.channels))
        # One of n equal readings that is off by e gives the cost (e / sigma)^2 (n - 1) / n.
        values[-1] += 0.01 * np.sqrt(share * chi2.isf(alpha, freedom) * (freedom + 1) / freedom)
        estimate = estimator.step(Frame(1, 0.0, values, np.zeros(len(values))))
        assert bool(estimate.suspects) == (share > 1)


def battery_frames(model, random, count):
    """Frames at uneven times, with lost and held samples, whose currents drive SOC beyond 0..1."""
    size = len(model.channels)
    values, times = np.full((2, size), np.nan)
    time = 50_000.0
    for index in range(count):
        time = round(time + random.choice([0.1, 1.0, 30.0]), 1)
        swing = np.sin(index / 15)
        truth = {"v1": 0.0}
        for name, battery in model.batteries.items():
            truth[f"bess.{name}.i"] = swing * battery.data.rated_current
            truth[f"bess.{name}.v"] = battery.open_circuit(0.5 - 0.7 * swing)[0]
        fresh = [truth[channel.signal] for channel in model.channels]
        is_new = random.random(size) < 0.7
        values = np.where(is_new, fresh + model.sigma * random.standard_normal(size), values)
        times = np.where(is_new, time - 0.037, times)
        is_lost = random.random(size) < 0.15
        values[is_lost] = times[is_lost] = np.nan
        yield Frame(index + 1, time, values, times)


def mixed_batteries():
    data = {"pack": {"process_noise": 1e-4}, "pack.2": CELL, "p": CELL | {"ocv": [3.0, 0.5]}}
    signals = ["bess.p.v", "v1", *(f"bess.{name}.{field}" for field in "vi" for name in data)]
    signals += ["bess.pack.i", "bess.pack.2.v"]
    return batteries(data, signals, np.linspace(0.01, 0.5, len(signals)).tolist())


@pytest.mark.parametrize(
    "options",
    [{}, {"process_noise": 1e-3, "rc_noise": 0.01, "soc_sigma": 0.1, "voltage_sigma_scale": 3.0}],
)
def test_the_battery_filter_equals_its_twin(options):
    model = mixed_batteries()
    ours, twin = in_c(BATTERY, model, options), BatteryEkf(model, **options)
    assert (ours.outputs, ours.detects) == (twin.outputs, twin.detects)
    statuses = set()
    for frame in battery_frames(model, np.random.default_rng(2), 300):
        expected = twin.step(frame)
        assert_same(ours.step(frame), expected)
        statuses.add(expected.status)
    assert len(statuses) == 2


def test_a_held_voltage_counts_once_in_single_precision():
    model = batteries({"cell": CELL})
    ours, twin = in_c(BATTERY, model, precision="single"), BatteryEkf(model)
    for index in range(200):
        time = 80_000 + 0.7 * index
        frame = Frame(index + 1, time, np.array([0.0, 3.25]), np.array([time, 79_999.9]))
        np.testing.assert_allclose(ours.step(frame).sigma, twin.step(frame).sigma, rtol=1e-3)


def test_single_precision_counts_a_current_below_the_resolution_of_the_soc():
    model = batteries({"pack": {}})
    estimator = in_c(BATTERY, model, precision="single")
    for second in range(5001):
        frame = Frame(second + 1, second, np.array([0.05, np.nan]), np.array([second, np.nan]))
        soc = estimator.step(frame).values[0]
    assert 0.7 - float(soc) == pytest.approx(0.05 * 5000 / (3600 * 800), rel=2e-3)


@pytest.mark.parametrize("soc", [0.7, 0.85, 0.93, 0.99])
def test_single_precision_evaluates_the_polynomial_to_the_last_digit(soc):
    model = batteries({"pack": {"soc": soc, "soc_sigma": 0.1}})
    voltage, slope = model.batteries["pack"].open_circuit(soc)
    frame = Frame(1, 0.0, np.array([0.0, voltage]), np.zeros(2))
    estimate = in_c(BATTERY, model, precision="single").step(frame)
    assert abs(estimate.values[0] - soc) * slope < 1e-4  # V; a float has steps of 3e-5 here


def test_single_precision_keeps_the_variance_that_an_exact_voltage_leaves():
    model = batteries({"cell": CELL}, sigmas=[1e-5, 1e-5])
    ours, twin = in_c(BATTERY, model, precision="single"), BatteryEkf(model)
    for second in range(20):  # the variance of the SOC falls by a factor of 1e8 at once
        frame = Frame(second + 1, second, np.array([0.0, 3.25]), np.full(2, float(second)))
        np.testing.assert_allclose(ours.step(frame).sigma, twin.step(frame).sigma, rtol=0.01)


@pytest.mark.parametrize(
    ("kind", "model", "options", "text"),
    [
        (TURBINE, batteries({"a": {}}), {}, "the plant 'wtg'"),
        (TURBINE, turbine(["p"] * 129), {}, "MAX_CHANNELS"),
        (TURBINE, turbine(), {"alpha": 1}, "alpha"),
        (TURBINE, turbine(), {"tolerance": 0}, "tolerance"),
        (TURBINE, turbine(), {"max_iterations": 1.5}, "max_iterations"),
        (TURBINE, turbine(), {"correction": 0.01}, "correction"),
        (TURBINE, turbine(), {"sigma_factors": {"s1:pitch": 0}}, "sigma_factors"),
        (TURBINE, turbine(), {"sigma_factors": {"pich": 2}}, "does not read this option"),
        (BATTERY, turbine(), {}, "a plant with a battery"),
        (BATTERY, batteries({"a": {}}, ["bess.a.i"]), {}, "bess.a.v, which none of its sensors"),
        (BATTERY, batteries({name: {} for name in "abcdefghi"}), {}, "MAX_BATTERIES"),
        (BATTERY, batteries({"a": {}}, ["bess.a.i", "bess.a.v"] * 17), {}, "MAX_METERS"),
        (BATTERY, batteries({"a": {}}), {"soc_sigma": 2}, "soc_sigma"),
        (BATTERY, batteries({"a": {}}), {"rc_noise": -1}, "rc_noise"),
        (BATTERY, batteries({"a": {}}), {"voltage_sigma_scale": 0}, "voltage_sigma_scale"),
    ],
)
def test_the_files_refuse_what_they_cannot_do(kind, model, options, text):
    with pytest.raises(OptionError, match=text):
        in_c(kind, model, options)


def test_a_battery_whose_parameters_are_left_out_is_named():
    with pytest.raises(OptionError, match=r"needs batteries\.b\.capacity_ah"):
        in_c(BATTERY, batteries({"a": {}, "b": {}}), parameters=["batteries.a.*"])


@pytest.mark.parametrize(("kind", "twin"), [(TURBINE, TurbineWls), (BATTERY, BatteryEkf)])
def test_the_described_options_are_those_of_the_twin(kind, twin):
    defaults = {name: option.default for name, option in named_parameters(twin).items()}
    described = C_KINDS[kind]().model_dump(exclude={"build"})
    if kind == TURBINE:
        del defaults["seed"]
        defaults |= {"correction": 0.0, "sigma_factors": {}}
    assert described == defaults


def test_a_misspelt_option_is_refused_as_the_scenario_is_read():
    with pytest.raises(InputError, match="Did you mean 'alpha'"):
        gridloop.load("wtg/noise", {"estimators.c": {"kind": TURBINE, "alpa": 0.1}})


@pytest.mark.parametrize("kind", C_KINDS)
@pytest.mark.parametrize(
    "command",
    [
        "gcc -std=c99",
        "gcc -std=c99 -DGRIDLOOP_SINGLE -Wdouble-promotion",
        "g++ -x c++",
        "avr-gcc -std=c99 -mmcu=atmega2560 -DGRIDLOOP_SINGLE",
    ],
)
def test_the_files_compile_without_a_warning(kind, command):
    compiler, *flags = command.split()
    flags += ["-Wall", "-Wextra", "-pedantic", "-Werror", "-fsyntax-only", f"-I{INCLUDE}"]
    subprocess.run([tool(compiler), *flags, C_KINDS[kind].source], check=True)
