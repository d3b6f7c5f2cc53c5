"""The set-points of PV and generators on steady grids, against pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

from gridloop.core.errors import OptionError
from gridloop.plants.grid.ieee14 import Ieee14
from gridloop.plants.grid.ieee33 import Ieee33
from gridloop.plants.grid.user_grid import UserGrid
from tests.plants.controlled import build, follow, set_points_of

LIMIT, REACTIVE = "pv.18.limit_mw", "pv.18.q_mvar"


def injected(found, bus=18, load=0.09 + 0.04j):
    """Return what the PV at a bus of the feeder gives, in MVA."""
    return list(10 * (found[f"bus.{bus}.p"] + 1j * found[f"bus.{bus}.q"]) + load)


def test_a_users_grid_matches_pandapower_with_the_same_settings():
    net = pandapower.networks.case14()
    sgen = pp.create_sgen(net, 13, p_mw=20, q_mvar=1, sn_mva=25)
    pp.create_storage(net, 10, p_mw=2, max_e_mwh=1)
    pp.to_json(net, "grid.json")
    pp.create_sgen(net, 2, p_mw=4)  # what is left of the scenario's PV beside a generator
    net.sgen.loc[sgen, ["p_mw", "q_mvar"]] = 15, -20
    net.ext_grid["vm_pu"] = 1.04
    net.gen["vm_pu"] = [1.03, 1.0, 1.1, 1.02]
    values = {"pv.13.limit_mw": 15, "pv.13.q_mvar": -25, "pv.2.limit_mw": 4, "gen.0.vref": 1.04}
    values |= {f"gen.{gen.bus}.vref": gen.vm_pu for gen in net.gen.itertuples()}

    for limits in (False, True):
        plant = build(UserGrid, file="grid.json", pv_mw={"2": 10}, reactive_limits=limits)
        assert set(set_points_of(plant)) == set(values)
        found, limited = follow(plant, [(0.5, values), (1, list(values))], [0, 1, 2])
        pp.runpp(net, enforce_q_lims=limits, tolerance_mva=1e-9, numba=False)
        for part, expected in (
            ("vm", net.res_bus.vm_pu),
            ("va", np.radians(net.res_bus.va_degree)),
        ):
            ours = found.loc[1, [f"bus.{bus}.{part}" for bus in net.bus.index]]
            assert list(ours) == pytest.approx(list(expected), abs=1e-8)
        assert (found["bus.5.vm"][1] < 1.09) == limits
        assert limited == {0.5: {"pv.13.q_mvar": -20}}
        assert found.loc[2].equals(found.loc[0])


def test_the_reactive_power_gives_way_to_the_sun_and_returns_with_a_cloud():
    sun = {"kind": "steps", "times": [0, 2, 4], "values": [0.6, 1.0, 0.3]}
    plant = build(Ieee33, pv_mw={"18": sun}, pv_mva={"18": 1.0})
    found, limited = follow(plant, [(0, {REACTIVE: -0.9}), (2.5, {LIMIT: 0.8})], [1, 2, 3, 4])
    assert injected(found) == pytest.approx([0.6 - 0.8j, 1, 0.8 - 0.6j, 0.3 - 0.9j])
    assert limited == {0: {REACTIVE: pytest.approx(-0.8)}, 2.5: {}}


def test_ramps_are_continuous_and_lead_back_to_a_moving_schedule():
    schedule = {"1": {"vm": {"kind": "ramp", "initial": 1.0, "final": 1.02, "end": 20}}}
    ramps = {"gen.1.vref": {"ramp": 0.01}, "pv.*": {"ramp": 0.2}}
    plant = build(Ieee33, pv_mw={"18": 1.0}, generators=schedule, actuators=ramps)
    script = [(0, {"gen.1.vref": 1.05, LIMIT: 0.5}), (10, ["gen.1.vref", LIMIT])]
    found, _ = follow(plant, script, [1.25, 6, 11.5, 15])
    assert list(found["bus.1.vm"]) == pytest.approx([1.0125, 1.05, 1.0365, 1.015])
    assert injected(found) == pytest.approx([0.85, 0.5, 0.8, 1.0])


def test_an_inverter_without_a_supply_keeps_its_set_point_for_later():
    trip, close = ({"action": action, "element": "17-18"} for action in ("trip", "reclose"))
    script = [(1, trip), (1, {REACTIVE: 0.2, LIMIT: 0.1}), (2, close)]
    found, limited = follow(build(Ieee33, pv_mw={"18": 1.0}), script, [2, 3])
    assert limited == {1: {REACTIVE: 0}} and found["bus.18.q"][2] == 0
    assert injected(found)[1] == pytest.approx(0.1 + 0.2j)


def test_solar_inverters_have_their_rating_by_night():
    plant = build(Ieee33, pv_mw={"18": {"kind": "solar", "peak": 2.0}})
    assert set_points_of(plant)[REACTIVE].high == pytest.approx(2.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pv_mva": {"9": 1}}, "has no PV"),
        ({"pv_mw": {"9": 2}, "pv_mva": {"9": 1}}, "at least the PV's peak, 2 MVA"),
        ({"actuators": {"gen.2.vref": {"max": 1.2}}}, "outside the range of gen.2.vref"),
        ({"batteries": {"a": {"bus": "9", "voltage_min": 900}}}, "voltage_min, 900 V"),
    ],
)
def test_impossible_limits_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        build(Ieee14, **options)
