"""`[mismatch]` gives estimators a wrong model, and tells them only how wrong it may be."""

import numpy as np
import pytest
from scipy import stats

import gridloop
from gridloop.models.base import describe_model, rebuild_model
from gridloop.models.parameters import numbers_of
from tests.support import ROOT, cli, estimator_file

LINES = {"mismatch.parameters": {"branches.*.r": 0.05, "branches.*.x": 0.02}}


def numbers(name, overrides=None, **flags):
    scenario = gridloop.load(name, overrides, **flags)
    return {number.path: number.value for number in numbers_of(scenario.model.options)}


def relative_errors(name, overrides, **flags):
    exact = numbers(name)
    wrong = numbers(name, overrides, **flags)
    return {path: wrong[path] / value - 1 for path, value in exact.items() if wrong[path] != value}


def test_the_errors_are_gaussian_with_the_stated_sigmas_and_touch_nothing_else():
    draws = [relative_errors("nordic/steady", LINES, seed=seed) for seed in range(3)]
    assert {path[-2:] for path in draws[0]} == {".r", ".x"}
    for ending, sigma in ((".r", 0.05), (".x", 0.02)):
        errors = [error for draw in draws for path, error in draw.items() if path.endswith(ending)]
        assert stats.kstest(np.array(errors) / sigma, "norm").pvalue > 0.01


def test_scale_multiplies_the_draws_and_not_the_tolerances():
    once = relative_errors("nordic/steady", LINES)
    twice = LINES | {"mismatch.scale": 2}
    assert relative_errors("nordic/steady", twice) == pytest.approx(
        {path: 2 * error for path, error in once.items()}
    )
    assert relative_errors("nordic/steady", LINES | {"mismatch.scale": 0}) == {}
    model = gridloop.load("nordic/steady", twice).model_for("improved")
    told = rebuild_model(describe_model("grid", model)).tolerances
    assert told["branches.4032-4044.x"] == 0.02 and set(told.values()) == {0.02, 0.05}


def test_a_draw_does_not_depend_on_the_other_patterns_and_a_path_overrides_a_pattern():
    path = "branches.4032-4044.x"
    alone = relative_errors("nordic/steady", {"mismatch.parameters": {path: 0.04}})
    among = {"mismatch.parameters": {path: 0.04, "branches.*": 0.01}}
    assert alone == {path: relative_errors("nordic/steady", among)[path]}


def test_draws_apply_after_the_model_table_and_stay_within_bounds():
    path = "batteries.alpha.ac_efficiency"
    changes = {f"model.{path}": 0.999, "mismatch.parameters": {path: 0.01}}
    drawn = [numbers("ieee33/noise", changes, seed=seed)[path] for seed in range(12)]
    assert len(set(drawn)) == 12 and max(drawn) <= 1 and np.mean(drawn) > 0.98


@pytest.mark.parametrize(
    ("name", "path", "signal"),
    [("wtg/turbulent", "cp", "rotor_speed"), ("microgrid/ideal", "branches.1-2.r", "branch.1-2.i")],
)
def test_former_constants_reach_the_estimator_and_the_plant(quick, name, path, signal):
    short = {"duration": 20 if name.startswith("wtg") else 0.05}
    exact = quick(short, name)
    wrong = quick(short | {"mismatch.parameters": {path: 0.1}}, name)
    assert wrong.truth.equals(exact.truth) and wrong.measurements.equals(exact.measurements)
    assert not wrong.estimates("improved")[signal].equals(exact.estimates("improved")[signal])
    other_plant = quick(short | {f"plant.{path}": 0.9 * numbers(name)[path]}, name)
    assert not other_plant.truth[signal].equals(exact.truth[signal])


def test_a_users_grid_and_the_run_folder_repeat_the_draw(quick):
    grid = ROOT / "tests/release/0.1/scenarios/grid.toml"
    run = quick(LINES | {"mismatch.scale": 3}, grid)
    assert numbers(run.path) == numbers(grid, LINES | {"mismatch.scale": 3}) != numbers(grid)


def test_an_agent_gets_the_tolerances_and_the_wrong_value(quick):
    mine = estimator_file("", setup="print(dict(model.tolerances), model.parameters.cp)")
    changes = {"mismatch": {"parameters": {"cp": 0.05}, "scale": 2}}
    run = quick(mine | changes, target="local")
    cp = numbers("wtg/noise", changes)["cp"]
    assert cp != 1 and (run.path / "logs/mine.log").read_text() == f"{{'cp': 0.05}} {cp}\n"


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"intertia": 0.1}, "matches no number of the model. Did you mean 'inertia'"),
        ({"speed_curve": 0.1}, "matches no number"),
        ({"cp": -0.1}, "greater than or equal to 0"),
    ],
)
def test_wrong_keys_are_refused(parameters, message):
    with pytest.raises(gridloop.InputError, match=f"mismatch.parameters.*{message}"):
        gridloop.load("wtg/noise", {"mismatch.parameters": parameters})


def test_a_scale_without_any_error_is_warned_of():
    (warning,) = gridloop.load("wtg/noise", {"mismatch.scale": 2}).warnings
    assert "mismatch.scale has no effect" in warning


def test_check_lists_the_parameters():
    lines = cli("check", "wtg/field", "--set", "target=inline").stdout.splitlines()
    assert ["cp", "1", "5", "%"] in [line.split() for line in lines]


@pytest.mark.parametrize("paper", ["wtg", "nordic", "ieee33", "acdc", "microgrid"])
def test_each_field_scenario_has_at_least_the_standard_tolerances(paper):
    scenario = gridloop.load(f"{paper}/field")
    assert scenario.model.cls.field_tolerances.items() <= scenario.mismatch.parameters.items()
    assert any(channel.has_lasting_errors for channel in scenario.channels)


def test_a_tolerance_on_zeros_is_warned_of():
    (warning,) = gridloop.load(
        "nordic/steady", {"mismatch.parameters": {"branches.*.g": 0.5}}
    ).warnings
    assert "no effect on 'branches.*.g'" in warning


def test_one_can_expect_that_a_parameter_is_not_named(quick):
    def expecting(path):
        return {"duration": 8, "expect": {f"paper.model_errors.parameters.{path}": {"max": 0.1}}}

    (verdict,) = quick(expecting("inertia")).summary["expectations"]
    assert verdict["value"] == 0
    assert verdict["passed"]
    with pytest.raises(gridloop.InputError, match="no parameter 'inertja'"):
        quick(expecting("inertja"))
