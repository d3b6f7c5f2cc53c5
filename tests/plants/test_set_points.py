"""The set-points of the dynamic plants, and what holds for the set-points of every plant."""

import numpy as np
import pytest

from gridloop.core.errors import RunError
from gridloop.models.wtg.ge15 import Rotor
from gridloop.plants.acdc.plant import AcDcGrid
from gridloop.plants.grid.ieee14 import Ieee14
from gridloop.plants.grid.ieee33 import Ieee33
from gridloop.plants.grid.nordic import NordicGrid
from gridloop.plants.wtg.plant import WindTurbine
from tests.plants.controlled import build, follow, set_points_of
from tests.plants.grid.separate_nordic import SeparateNordic

P_Q = {"4": {"control": "p-q", "p_kw": 5.0}}
BATTERY = {"a": {"bus": "9", "current": 100, "capacity_ah": 0.005, "process_noise": 1e-3}}
PLANTS = [
    (Ieee14, {"step": 0.03, "batteries": BATTERY, "pv_mw": {"9": 5}, "load_noise": 0.01}),
    (NordicGrid, {"load_noise": 0.01}),
    (NordicGrid, {"machines": True}),
    (AcDcGrid, {"converters": P_Q, "load_noise": 0.01}),
    (WindTurbine, {}),
]


@pytest.mark.parametrize(("cls", "options"), PLANTS)
def test_the_course_under_the_wildest_set_points_does_not_depend_on_sampling(cls, options):
    points = [point for point in build(cls, **options).set_points if "p_mw" not in point.name]
    ramps = {point.name: {"ramp": 8 * (point.high - point.low)} for point in points[::2]}
    random = np.random.default_rng(0)
    script = [
        (0.0131, {point.name: point.low for point in points}),
        (0.12, {point.name: random.choice([point.low, point.high]) for point in points}),
        (0.1713, [point.name for point in points]),
    ]
    often, once, open_loop = (
        follow(build(cls, actuators=ramps, **options), script, [*times, 0.2])[0].loc[0.2]
        for script, times in [(script, np.arange(0, 0.199, 0.0047)), (script, []), ([], [])]
    )
    assert np.isfinite(once).all() and once.equals(often)
    assert (once - open_loop).abs().max() > 1e-3


@pytest.mark.parametrize("machines", [False, True])
def test_exciter_references_match_a_separate_simulation(machines):
    peer = SeparateNordic()
    plant = build(NordicGrid, machines=machines)
    assert [point.initial for point in plant.set_points] == pytest.approx(peer.vref, abs=1e-9)
    scheduled = peer.vref
    changed = scheduled + 0.02 * (peer.m.gen == "g6") - 0.1 * (peer.m.gen == "g14")
    values = {f"gen.{name}.vref": vref for name, vref in zip(peer.m.gen, changed, strict=True)}
    found, _ = follow(plant, [(0.0113, values), (0.3113, list(values))], [0, 0.5])

    state, impedance = peer.start.copy(), peer.impedance([], 0.0)
    for peer.vref, seconds in ((changed, 0.3), (scheduled, 0.1887)):
        for _ in range(150):
            state = peer.stepped(state, impedance, seconds / 150)
    voltages = found[[f"bus.{bus}.vm" for bus in peer.index]]
    assert list(voltages.loc[0.5]) == pytest.approx(abs(peer.solve(state, impedance)[1]), abs=1e-6)
    assert (voltages.loc[0.5] - voltages.loc[0]).abs().max() > 5e-3


def converter_kva(found, bus):
    """Return the power that a converter injects into its AC bus."""

    def phasor(name):
        return found[f"{name}_re"] + 1j * found[f"{name}_im"]

    phases = [phasor(f"bus.{bus}.{x}.v") * np.conj(phasor(f"bus.{bus}.{x}.i")) for x in "abc"]
    return list(100 / 3 * sum(phases))


def test_converters_follow_their_set_points_with_their_lag_and_within_their_rating():
    plant = build(AcDcGrid, converters=P_Q, response_time=0.05)
    assert {"converter.4.v_dc", "converter.1.p_kw"}.isdisjoint(set_points_of(plant))
    values = {"converter.4.p_kw": -27.0, "converter.4.q_kvar": 45.0, "converter.1.v_dc": 1.02}
    times = np.array([0.013, 0.03, 0.1, 1.0])
    found, limited = follow(plant, [(0.013, values)], times)
    risen = 1 - np.exp(-(times - 0.013) / 0.05)
    assert converter_kva(found, 18) == pytest.approx(5 + 10j + risen * (-32 + 26j))
    assert list(found["bus.19.v"]) == pytest.approx(1 + 0.02 * risen)
    assert limited == {0.013: {"converter.4.q_kvar": pytest.approx(36)}}


def test_a_converter_keeps_its_rating_on_the_way_back_to_its_schedule():
    plant = build(AcDcGrid, converters=P_Q, actuators={"converter.4.*": {"ramp": 40.0}})
    values = {"converter.4.p_kw": 45.0, "converter.4.q_kvar": 45.0}
    found, _ = follow(plant, [(0, values), (2, list(values))], [2.05, 2.1, 2.2, 5])
    *returning, at_last = converter_kva(found, 18)
    assert np.abs(returning).max() <= 45 + 1e-6
    assert at_last == pytest.approx(5 + 10j)


def test_an_event_on_a_controlled_converter_shows_after_the_release():
    notes = []
    event = {"action": "converter", "element": "4", "p_kw": 3.0, "q_kvar": 1.0}
    script = [(0, {"converter.4.p_kw": 20.0}), (1, event), (2, ["converter.4.p_kw"])]
    found, _ = follow(build(AcDcGrid, notes, converters=P_Q), script, [2, 3])
    assert converter_kva(found, 18) == pytest.approx([20 + 11j, 8 + 11j])
    assert len(notes) == 1 and "converter.4.p_kw changes only its schedule" in notes[0][1]


@pytest.mark.parametrize(
    ("cls", "options", "values"),
    [
        (Ieee33, {"pv_mw": {"18": 0}, "pv_mva": {"18": 9}}, {"pv.18.q_mvar": -9}),
        (
            AcDcGrid,
            {"converters": {name: {"control": "p-q"} for name in "234"}},
            {f"converter.{name}.p_kw": 45 for name in "234"},
        ),
    ],
)
def test_set_points_that_the_grid_cannot_bear_give_a_clear_error(cls, options, values):
    with pytest.raises(RunError, match=r"no solution\. A controller has moved its set-points"):
        follow(build(cls, **options), [(0, values)], [1])


@pytest.mark.parametrize(("wind", "limit"), [(8, 0.15), (14, 0.05), (14, 0.3), (22, 0.05)])
def test_the_turbine_sheds_the_wind_above_its_limit_and_recovers(wind, limit):
    notes = []
    script = [(1.004, {"power_limit": limit}), (100, ["power_limit"])]
    found, _ = follow(build(WindTurbine, notes, wind=wind), script, [1, *range(4, 101), 220])
    assert found.loc[4:100, "p"].max() < limit + 1e-6 and not notes
    curtailed = found.loc[100]
    assert curtailed["p"] == pytest.approx(limit, abs=1e-5)
    # The blades take no more than that from the wind, so the rotor does not store the rest.
    captured = Rotor().power(wind, 10.42 * curtailed["pitch"], curtailed["rotor_speed"])
    assert captured / 2 == pytest.approx(limit, abs=1e-4)
    for signal in ("p", "pitch", "rotor_speed"):
        assert found[signal][220] == pytest.approx(found[signal][1], abs=1e-3)


def test_a_parked_turbine_keeps_its_limit_for_the_restart():
    script = [(0, {"action": "stop"}), (5, {"power_limit": 0.05}), (10, {"action": "start"})]
    found, _ = follow(build(WindTurbine), script, range(10, 150))
    assert found["p"].max() < 0.05 + 1e-9 and found["p"][149] == pytest.approx(0.05)
