"""What `check`, `list` and the schema say of set-points and controllers."""

import json

import jsonschema
import pytest

import gridloop
from gridloop import InputError
from gridloop.cli.control_check import show_controller, show_set_points
from gridloop.cli.scenarios import list_all
from gridloop.scenarios.authoring.json_schema import scenario_schema
from tests.hil.loop import tank

DEVICE = {"estimators.raw": {"kind": "external", "outputs": "level"}}
ELSEWHERE = {"target": "tcp://127.0.0.1:7117"}  # which `check` never calls
INLINE = {"target": "inline"}


def checked(overrides, **file):
    return gridloop.check(tank.scenario(tank.controller_file("return [0]", **file)), overrides)


def test_an_open_loop_lists_its_set_points(capsys):
    result = checked(INLINE | {"control.enabled": False})
    inflow, valve, _ = json.loads(json.dumps(result, allow_nan=False))["set_points"]
    assert result["control"] is None
    assert (inflow["unit"], inflow["low"], inflow["high"], inflow["ramp"]) == ("m/s", -10, 10, None)
    assert (valve["high"], valve["excludes"]) == (None, ["lid"])
    many = [inflow | {"name": f"pump.{n}.flow", "high": n, "ramp": 2} for n in range(1, 31)]
    show_set_points([*many, valve])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["pump.*.flow", "(30)", "m/s", "-10", "1", "to", "30", "2", "0"] in rows
    assert ["valve", "none", "none", "none", "0"] in rows


@pytest.mark.parametrize(
    ("overrides", "target", "inputs", "outputs"),
    [
        (INLINE, "inline", ["level"], ["inflow"]),
        (ELSEWHERE, ELSEWHERE["target"], None, None),
        (ELSEWHERE | {"control.ideal": True}, "testbed", ["level"], ["inflow"]),
        (DEVICE, "testbed", ["level"], ["inflow"]),
        (DEVICE | {"control": {"kind": "external", "outputs": "l*"}}, "external", [], ["lid"]),
    ],
)
def test_the_controller_is_described_wherever_it_runs(overrides, target, inputs, outputs, capsys):
    control = checked(overrides)["control"]
    assert (control["target"], control["inputs"], control["outputs"]) == (target, inputs, outputs)
    assert control["timing"] == {"delay": 1.0, "link": None, "fallback_after": None}
    show_controller(control)
    assert (outputs or ["another machine"])[0] in capsys.readouterr().out


@pytest.mark.parametrize("overrides", [INLINE, DEVICE, ELSEWHERE | {"control.ideal": True}])
def test_a_controllers_mistake_is_found(overrides):
    with pytest.raises(InputError, match=r"control\.kind.*input 'levl'"):
        checked(overrides, inputs='["levl"]')


def test_list_shows_the_controllers(capsys):
    list_all(json=True)
    assert "integral" in json.loads(capsys.readouterr().out)["controllers"]["pi"]


def test_the_schema_knows_the_keys_of_control():
    is_valid = jsonschema.Draft7Validator(scenario_schema()).is_valid
    pi = {"kind": "pi", "kp": 1, "ideal": True, "enabled": False, "timing": {"delay": 1}}
    for good in (pi, {"kind": "my.py:Mine", "any": 1}, {"kind": "external", "outputs": ["a"]}):
        assert is_valid({"control": good})
    for bad in ({"kp": "high"}, {"kq": 1}, {"timing": {"wait": 1}}, {"kind": "pid"}):
        assert not is_valid({"control": pi | bad})
