"""The plugin's own tests. Run them with pytest, after installing the plugin."""

from pathlib import Path

from gridloop.testing import check_controller, check_estimator, check_model, check_plant

SCENARIO = Path(__file__).with_name("cable.toml")
CLOSED_LOOP = Path(__file__).with_name("derating.toml")


def test_the_parts_keep_their_contracts():
    check_plant(SCENARIO)
    check_model(SCENARIO)
    check_estimator(SCENARIO, "wls")
    check_plant(CLOSED_LOOP)
    check_controller(CLOSED_LOOP)


def test_the_scenario_meets_its_expectations(run_scenario):
    assert run_scenario(SCENARIO).figure("wls.coverage") == 1
