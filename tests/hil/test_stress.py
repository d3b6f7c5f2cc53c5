"""`gridloop stress` finds the weaknesses that were built into small estimators."""

import json
import shutil

import pandas as pd
import pytest

import gridloop
from gridloop.scenarios.conditions import standard_conditions
from tests.support import ROOT, cli, write

CONDITIONS = (
    "exact field twice heavy-tails understated-noise loss sensor-lost stuck drift two-faults"
)
ESTIMATORS = """
import numpy as np
from gridloop import Estimate, Estimator

class Trusting(Estimator):
    '''Returns the readings with the sigma of their noise, and fails if one is missing.'''
    detects = False

    def __init__(self, model):
        self.outputs = [channel.name for channel in model.channels]
        self.sigma = model.sigma

    def step(self, frame):
        if np.isnan(frame.values).any():
            return Estimate(status="unobservable")
        return Estimate(frame.values, sigma=self.sigma)

class Nervous(Trusting):
    def step(self, frame):
        return Estimate(frame.values, alarm=True)
"""
SCENARIO = """
duration = 200.0
warmup = 2.0
seed = 1
plant.kind = "wtg"
sensors.scada = { kind = "scada", signals = ["p", "u_rms"], sigma = 0.0002 }
estimators.trusting.kind = "mine.py:Trusting"
estimators.nervous.kind = "mine.py:Nervous"
expect."trusting.coverage".min = 2.0
"""


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stress")
    write(folder / "mine.py", ESTIMATORS)
    scenario = write(folder / "my.toml", SCENARIO)
    return scenario, gridloop.stress(scenario, seeds=2, out=folder / "out")


def test_each_weakness_is_found_under_its_condition(tested):
    _, result = tested
    assert result.statuses == {"passed": 20}
    breaks = result.breaks["trusting"]
    assert not {"exact", "heavy-tails", "loss"} & set(breaks)
    for condition in ("field", "twice", "understated-noise", "drift", "two-faults"):
        assert "within 3 sigma" in breaks[condition]
    assert "an estimate in only 50 % of steps" in breaks["sensor-lost"]
    assert all("false alarms in 100 %" in text for text in result.breaks["nervous"].values())
    assert list(result.breaks["nervous"]) == CONDITIONS.split()


def test_a_warning_names_its_condition(tested):
    assert any(
        text.startswith("Under sensor-lost: In 2 of 2 runs: 'trusting'") and "unobservable" in text
        for text in tested[1].notices
    )


def test_the_figures_are_those_that_theory_gives(tested):
    card = tested[1].scorecard.set_index(["estimator", "condition"]).loc["trusting"]
    within = card["within_3_sigma"]
    assert within["exact"] == pytest.approx(0.997, abs=0.006)
    assert within["understated-noise"] == pytest.approx(0.866, abs=0.035)  # within 1.5 sigma
    assert within["heavy-tails"] == pytest.approx(0.986, abs=0.01) != within["exact"]
    assert card["coverage"]["loss"] == pytest.approx(0.95, abs=0.03)
    assert card["error_ratio"]["understated-noise"] == 1
    assert card["error_ratio"]["two-faults"] == pytest.approx((1 + 100 / 2) ** 0.5, rel=0.1)


def test_the_table_has_each_figure_by_its_path(tested):
    table = pd.read_csv(tested[1].path / "stress.csv")
    assert len(table) == 40 and list(table["condition"].unique()) == CONDITIONS.split()
    assert {"estimator", "seed", "rmse.p", "consistency.nees.p", "coverage"} <= set(table)


def test_the_command_resumes(tested):
    scenario, result = tested
    done = cli("stress", scenario, "--seeds", 2, "--out", result.path, "--json")
    assert done.returncode == 0 and "20 of 20 runs are done already" in done.stderr
    assert len(json.loads(done.stdout)["scorecard"]) == 20
    shown = cli("stress", scenario, "--seeds", 2, "--out", result.path).stdout
    assert "trusting breaks under: field, twice" in shown


def test_the_page_leads_with_the_breaks(tested, open_page):
    page = open_page(tested[1].report_path)
    assert page.locator("h2").first.inner_text() == "Where each estimator breaks"
    assert "breaks in 10 of 10" in page.inner_text("#breaks")
    assert page.locator("td.bad").count() > 10
    assert "20 finished with no expectation checked" in page.inner_text("header")


def test_only_a_detector_has_figures_for_its_alarms(tested):
    trusting, nervous = (dict(table.turned().rows) for table in tested[1].tables)
    for column in ("False alarms", "Detected", "Informedness"):
        assert {cell.text for cell in trusting[column]} == {"\u2013"}
    assert {cell.text for cell in nervous["Informedness"]} == {"\u2013", "0.00"}
    assert tested[1].scorecard.query("estimator == 'trusting'")["false_alarm_rate"].eq(0).all()
    assert any("'nervous' alarms no better than chance" in text for text in tested[1].notices)


def test_a_folder_of_format_1_is_taken_up_again():
    folder = shutil.copytree(ROOT / "tests/formats/stress-1", "stress")
    stored = pd.read_csv("stress/scorecard.csv")
    result = gridloop.stress(ROOT / "tests/formats/stress-1.toml", out=folder)
    pd.testing.assert_frame_equal(
        pd.read_csv(result.path / "scorecard.csv")[stored.columns], stored
    )


@pytest.mark.parametrize(
    "name",
    [
        "acdc/baseline",
        "acdc/field",
        "ieee33/bad-data",
        "microgrid/lossy",
        "nordic/steady",
        ROOT / "tests/release/0.1/scenarios/grid.toml",
        ROOT / "tests/release/0.1/scenarios/recording.toml",
    ],
    ids=lambda name: str(name).rpartition("scenarios/")[2],
)
def test_every_condition_fits_every_kind_of_plant(name):
    scenario = gridloop.load(name)
    for condition in standard_conditions(scenario):
        changed = gridloop.load(scenario, condition.overrides)
        assert condition.overrides and len(changed.faults) >= len(scenario.faults)


def test_a_condition_that_does_not_fit_says_why():
    conditions = {own.name: own for own in standard_conditions(gridloop.load("microgrid/lorawan"))}
    assert (
        conditions["loss"].overrides is None and "no key `loss`" in conditions["loss"].description
    )


def test_the_user_chooses_the_faulty_channels():
    scenario = gridloop.load("ieee33/noise")
    conditions = {own.name: own for own in standard_conditions(scenario, ["bess.alpha.i"])}
    (fault,) = conditions["drift"].overrides["faults"]
    assert fault["channels"] == "batteries:bess.alpha.i"
    with pytest.raises(gridloop.InputError, match=r"Did you mean 'bess\.alpha\.i'"):
        standard_conditions(scenario, ["bess.alfa.i"])


def test_an_estimator_is_blamed_for_its_own_weaknesses_alone():
    further = """
class Picky(Trusting):
    def __init__(self, model):
        assert not model.tolerances
        super().__init__(model)

class Vague(Trusting):
    def step(self, frame):
        return Estimate(frame.values, sigma=1000.0)
"""
    write("mine.py", ESTIMATORS + further)
    overrides = {
        "duration": 30,
        "sensors.scada.signals": ["p", "u_rms", "u_phase"],  # the last has no noise
        "estimators.nervous.kind": "mine.py:Picky",
        "estimators.vague.kind": "mine.py:Vague",
    }
    result = gridloop.stress(write("my.toml", SCENARIO), overrides, seeds=1, out="out", jobs=1)
    assert "gave no scores" in result.breaks["nervous"]["field"]
    assert "field" not in result.breaks["trusting"]
    assert any("'trusting' was not tested under field, twice" in text for text in result.notices)
    assert "far too wide" in result.breaks["vague"]["exact"]
    assert result.scorecard["raw_ratio"].max() < 100
