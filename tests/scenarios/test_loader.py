from pathlib import Path

import pytest

import gridloop
from gridloop.results.scoring.expectations import check_figure
from gridloop.scenarios.files import bundled
from gridloop.scenarios.snapshot import full_table
from tests.support import write


def extending(text, parent="wtg/gross-errors", overrides=None):
    return gridloop.load(write("mine.toml", f'extends = "{parent}"\n{text}'), overrides)


WITHOUT_A_PAPER = {
    "microgrid/secondary-control": {"improved"},
    "ieee14/scada": {"wls"},
    "ieee33/voltage-control": {"improved"},
    "nordic/fault": {"baseline", "improved"},
}


@pytest.mark.parametrize("name", bundled())
def test_bundled_scenarios_load(name):
    scenario = gridloop.load(name)
    assert scenario.name == name and scenario.description
    assert WITHOUT_A_PAPER.get(name, {"paper", "improved"}) <= set(scenario.estimators)
    assert not scenario.warnings
    for path in scenario.expect:
        estimator, _, figure = path.partition(".")
        if estimator == "control":
            assert scenario.objectives
            continue
        assert estimator in scenario.estimators
        check_figure(figure, scenario.signals, scenario.channels)


def test_a_switching_whose_report_no_sensor_carries_is_warned_of():
    def warnings(report=0.0, **tables):
        events = [{"at": 1, "action": "reclose", "element": "18-33", "report": report}]
        return " ".join(gridloop.load("ieee33/noise", {"events": events, **tables}).warnings)

    assert "reaches paper, wls, improved." in warnings()
    assert "reaches wls." in warnings(
        sensors={"breakers": {"kind": "scada", "signals": "branch.*.breaker"}}
    )
    assert warnings("never") == ""


def test_overrides_in_the_form_of_the_command_line_are_refused():
    with pytest.raises(gridloop.InputError, match="overrides map dotted paths to values"):
        gridloop.load("wtg/noise", ["duration=8"])


def test_a_few_lines_are_enough():
    scenario = gridloop.load(
        write("a.toml", 'plant.kind = "wtg"\nestimators.raw.kind = "passthrough"')
    )
    assert (scenario.duration, len(scenario.channels), scenario.estimators["raw"].timing.wait) == (
        60,
        11,
        0.5,
    )


def test_tables_merge_and_arrays_replace():
    table = full_table(
        extending('plant.wind.mean = 15\nfaults = [{ channels = "q", kind = "missing" }]')
    )
    assert table["plant"]["wind"] == {"kind": "sine", "mean": 15, "amplitude": 1, "period": 60}
    assert [fault["kind"] for fault in table["faults"]] == ["missing"]


def test_a_changed_kind_or_source_replaces_its_table():
    write("wind.csv", "time,v\n0,8\n99,9\n")
    write("base.toml", 'extends = "wtg/gross-errors"\nestimators.paper.alpha = 0.1')
    text = 'estimators.paper.kind = "passthrough"\nplant.wind = { file = "wind.csv", column = "v" }'
    scenario = extending(text, "base.toml")
    assert scenario.estimators["paper"].options == {} and scenario.plant.options.wind.column == "v"


def test_a_disabled_estimator_takes_its_expectations_along():
    write(
        "base.toml",
        'extends = "wtg/noise"\n[expect]\npaper.coverage.min = 1\n"improved.rmse.p" = { max = 1 }',
    )
    scenario = extending("estimators.paper.enabled = false", "base.toml")
    assert (list(scenario.estimators), list(scenario.expect)) == (["improved"], ["improved.rmse.p"])


def test_paths_start_at_the_file_that_wrote_them(tmp_path):
    write("site a/wind.csv", "time,v\n0,8\n999,9\n")
    write(
        "site a/base.toml",
        "extends = 'wtg/noise'\nplant.wind = { file = '..\\site a\\wind.csv', column = 'v' }",
    )
    scenario = gridloop.load(
        write("b/mine.toml", 'extends = "../site a/base.toml"\nplant.wind.scale = 2')
    )
    assert Path(scenario.plant.options.wind.file) == tmp_path.resolve() / "site a/wind.csv"


def test_overrides_reach_into_arrays_and_dotted_names():
    overrides = {
        "faults.0.sigmas": 7,
        "faults.1.enabled": False,
        "faults.6": {"channels": "q", "kind": "stuck"},
        "plant.wind.mean": 9,
        "plant.wind.kind": "turbulence",
        "expect.paper.rmse.p.max": 0.1,
        'expect."paper.coverage"': {"min": 0.5},
    }
    table = full_table(gridloop.load("wtg/gross-errors", overrides))
    assert [fault.get("sigmas") for fault in table["faults"]] == [7, 5, 10, 10, 10, None]
    assert (table["plant"]["wind"]["mean"], table["plant"]["wind"]["intensity"]) == (9, 0.1)
    assert table["expect"] == {"paper.rmse.p": {"max": 0.1}, "paper.coverage": {"min": 0.5}}


def test_overriding_leaves_a_loaded_scenario_as_it_was():
    scenario = gridloop.load("wtg/noise")
    assert gridloop.load(scenario, {"plant.wind.mean": 20}).plant.options.wind.mean == 20
    assert gridloop.load(scenario, seed=5).plant.options.wind.mean == 14


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("durration = 5", "durration: unknown key. Did you mean 'duration'?"),
        ('duration = "5"', 'duration: should be a number, but is "5"'),
        ("duration = nan", "duration: should be a finite number"),
        ("duration = 3", "duration: 3 s ends within the warm-up"),
        ("format = 2", "format: this gridloop reads format 1, not 2. Upgrade"),
        ('clock = "fast"', "clock: should be 'lockstep' or 'realtime'"),
        ("seed = = 1", "not valid TOML: Invalid value (at line 2"),
        ('plant.kind = "wtgg"', "plant.kind: there is no plant 'wtgg'. Did you mean 'wtg'?"),
        ("plant.wind.perod = 3", "plant.wind.perod: unknown key. Did you mean 'period'?"),
        ("plant.wind.period = 0", "plant.wind.period: should be greater than 0"),
        ('plant.wind.kind = "ramp"', "plant.wind.initial: this key is required"),
        ('plant.wind = { file = "no.csv", column = "v" }', "plant.wind.file: cannot read"),
        ("model.inerta = 3", "model.inerta: unknown key. Did you mean 'inertia'?"),
        (
            "sensors.scda.rate = 2",
            "sensors.scda: a new table needs a `kind`. Or is the name misspelt? Did you mean",
        ),
        (
            "sensors.scada.sigma.p = -1",
            "sensors.scada.sigma.p: should be greater than or equal to 0",
        ),
        (
            'sensors.scada.signals = ["pich"]',
            "sensors.scada.signals: 'pich' matches no signal. Did you mean 'pitch'?",
        ),
        ('sensors.scada.link = "wan"', "sensors.scada.link: there is no table [links.wan]"),
        (
            'links.a = { kind = "delay", outages = [{ start = 2, end = 1 }] }',
            "links.a.outages.0.end: 1 s is not after",
        ),
        (
            'faults = [{ channels = "x*", kind = "missing" }]',
            "faults.0.channels: 'x*' matches no channel",
        ),
        ('faults = [{ channels = "p", kind = "offset" }]', "faults.0: give either `size`"),
        (
            'faults = [{ channels = "u_phase", kind = "offset", sigmas = 5 }]',
            "faults.0.sigmas: 'u_phase' has a sigma of",
        ),
        (
            'events = [{ at = 1, action = "trip" }]',
            "events.0.action: this plant has no action 'trip'",
        ),
        (
            "estimators.paper.alfa = 0.1",
            "estimators.paper.alfa: TurbineWls has no such option. Did you mean 'alpha'?",
        ),
        ("estimators.paper.alpha = 2", "estimators.paper.alpha: should be less than 1"),
        ('estimators.paper.kind = "no.py:X"', "estimators.paper.kind: cannot read"),
        ('estimators."../x".kind = "passthrough"', "estimators.../x: a name may have"),
        (
            "estimators.paper.timing = { wait = 2, deadline = 1 }",
            "estimators.paper.timing.deadline: 1 s leaves no time",
        ),
        (
            'expect."papr.coverage".min = 1',
            "expect.papr.coverage: there is no estimator 'papr'. Did you mean 'paper'?",
        ),
        (
            'expect."paper.rmse.pich".max = 1',
            "expect.paper.rmse.pich: 'rmse.pich' is not a figure of the summary. Did",
        ),
        ('expect."paper.coverage" = 1', "expect.paper.coverage: should be a table"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_remedy(text, message):
    with pytest.raises(gridloop.InputError) as error:
        extending(text)
    assert str(error.value).startswith(f"mine.toml: {message}")


def test_an_error_is_laid_at_the_door_of_whoever_wrote_the_key():
    write("base.toml", 'extends = "wtg/noise"\nsensors.scada.rate = -1')
    with pytest.raises(gridloop.InputError, match=r"^base\.toml: sensors\.scada\.rate"):
        extending("sensors.scada.sigma = 0.1", "base.toml")
    with pytest.raises(gridloop.InputError, match=r"^overrides: faults\.9: faults is an array"):
        extending("", overrides={"faults.9.start": 1})


def test_a_circle_of_extends_is_refused():
    write("base.toml", 'extends = "mine.toml"')
    with pytest.raises(gridloop.InputError, match="circle"):
        extending("", "base.toml")


def test_an_unused_link_is_pointed_out():
    assert extending('links.wan.kind = "delay"').warnings == [
        'No sensor has link = "wan", so that link has no effect.'
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_loads(encoding):
    Path("mine.toml").write_bytes(
        'extends = "wtg/noise"\r\ndescription = "Böe"\r\n'.encode(encoding)
    )
    scenario = gridloop.load("mine.toml")
    assert (scenario.description, bool(scenario.warnings)) == ("Böe", encoding == "cp1252")
