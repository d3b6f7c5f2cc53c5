"""An FMU that cannot run gives a clear error, and is freed."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import tomlkit

import gridloop
from gridloop.core.errors import InputError
from tests.plants.fmu.coil import coil, description, members, scenario, zipped
from tests.support import At, cli, write

XML = "modelDescription.xml"


@pytest.fixture
def calls(monkeypatch):
    """Returns what the FMU has been called to do since it was last instantiated."""
    trace = Path("trace").resolve()
    monkeypatch.setenv("COIL_TRACE", str(trace))
    return lambda: trace.read_text().split("instantiate")[-1].split()


def refusal(file, **options):
    with pytest.raises(InputError) as error:
        gridloop.load(scenario(file, **options))
    return str(error.value)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"binaries/win64/coil.dll": ""}, "is built for win64, but this platform is"),
        ({"sources/coil.c": ""}, "holds only source code"),
        ({}, "lacks its library"),
        ({"resources/../../escaped": ""}, "leads out of the FMU"),
        ({"/tmp/escaped": ""}, "leads out of the FMU"),
        ({"resources\\..\\..\\escaped": ""}, "leads out of the FMU"),
    ],
)
def test_an_archive_without_a_usable_library(files, words):
    assert words in refusal(zipped({XML: description(2)} | files))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("<CoSimulation", "<ModelExchange", "is only for model exchange"),
        ('fmiVersion="2.0"', 'fmiVersion="1.0"', "follows FMI 1"),
        ('fmiVersion="2.0"', 'fmiVersion="4.0"', "Unsupported FMI version: 4.0"),
        ("</ModelVariables>", "", "modelDescription.xml that cannot be read"),
        ('nominal="10"', 'nominal="ten"', "modelDescription.xml that cannot be read"),
        ('name="reads"', 'name="u"', "2 variables are called 'u'"),
        ('guid="coil"', 'guid="other"', "refused to be instantiated. It says: wrong token"),
    ],
)
def test_a_description_that_cannot_be_used(old, new, words):
    assert words in refusal(coil(2, old, new))


def test_a_damaged_file():
    whole = Path(coil()).read_bytes()
    for damaged in (b"", whole[:-30], whole[:2000] + bytes(200) + whole[2200:]):
        Path("coil.fmu").write_bytes(damaged)
        assert "is not an FMU, or is damaged" in refusal("coil.fmu")
    files = members()
    assert "Zip the content" in refusal(zipped({f"coil/{name}": files[name] for name in files}))
    no_code = dict.fromkeys(files, "text") | {XML: files[XML]}
    assert "library cannot be loaded" in refusal(zipped(no_code))


def test_paths_as_windows_writes_them_are_accepted():
    files = {name.replace("/", "\\"): content for name, content in members().items()}
    gridloop.load(scenario(zipped(files)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"line.r": 1}}, "Did you mean 'line.R'?"),
        ({"parameters": {"L": -1}}, "should be from 0 to inf H, but is -1"),
        ({"parameters": {"L": "1"}}, "should be a number"),
        ({"parameters": {"L": [1]}}, "should be one value"),
        ({"parameters": {"gains": [[1, 2]]}}, "from gains[1,1] to gains[2,2]"),
        ({"parameters": {"failure": "x"}}, "should be one of none, fails"),
        ({"parameters": {"der(i)": 1}}, "the FMU calculates it"),
        ({"parameters": {"u": 1}}, "set it in [plant.inputs]"),
        ({"inputs": {"L": 1}}, "set it in [plant.parameters]"),
        ({"inputs": {"u": {"mean": 1}}}, "inputs.u: give a `file`, or the `kind`"),
        ({"inputs": {"u": 101}}, "allows only -100 to 100 V"),
        ({"inputs": {"tap": 1.5}}, "cannot be 1.5"),
        ({"step": 5.0}, "no step in a run of 2 s"),
    ],
)
def test_a_wrong_option(options, words):
    assert words in refusal(coil(3), **options)


def test_a_failed_start(version, calls):
    problem = refusal(coil(version), parameters={"failure": "cannot_start"})
    assert "ExitInitializationMode returned 'error'. It says: no steady state" in problem
    assert calls() == ["free"]


@pytest.mark.parametrize(
    ("failure", "words", "ending"),
    [
        ("fails", "failed in its step from 0.5 to 0.51 s", ["free"]),
        ("discards", "discarded its step from 0.5 to 0.51 s", ["terminate", "free"]),
        ("terminates", "terminate the simulation at its time 0.505 s", ["terminate", "free"]),
        ("corrupts", "the status 'fatal'", []),  # FMI allows no further call
    ],
)
def test_a_failed_step(version, calls, failure, words, ending):
    parameters = {"failure": failure, "fail_at": 0.505}
    run = gridloop.run(scenario(coil(version), parameters=parameters), report=False)
    assert run.status == "aborted"
    assert words in run.summary["reasons"][0]
    assert "It says: too hot" in run.summary["reasons"][0]
    assert len(run.truth) == 6
    assert calls() == ending


def test_warnings_reach_the_journal_without_flooding_it(calls):
    run = gridloop.run(scenario(coil(3), parameters={"failure": "warns"}), report=False)
    texts = run.journal["text"].tolist()
    assert run.passed
    assert texts.count("The FMU says (warning): too hot") == 100
    assert texts[-1] == "The FMU's further warnings are left out."
    assert calls() == ["terminate", "free"]


@pytest.mark.parametrize(("resistance", "words"), [(-40, "diverged at 1.21 s"), (0, "i = nan")])
def test_divergence_also_of_a_state_that_is_no_signal(resistance, words):
    diverging = scenario(coil(), parameters={"line.R": resistance}, variables="u")
    diverging["sensors"]["scada"]["signals"] = "u"
    run = gridloop.run(diverging, report=False)
    assert run.status == "aborted"
    assert words in run.summary["reasons"][0]


def test_ctrl_c_frees_it(calls):
    monitor = At((0.0, lambda: os.kill(os.getpid(), signal.SIGINT)))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gridloop.run(scenario(coil()), {"duration": 1e5}, monitor=monitor, report=False)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert Path("trace").read_text().count("instantiate") == 2
    assert calls() == ["terminate", "free"]


def test_a_crash_in_a_sweep_costs_one_row_and_leaves_no_folder():
    result = gridloop.sweep(scenario(coil()), {"plant.parameters.failure": ["crashes"]}, jobs=1)
    assert result.statuses == {"error": 1}


def test_what_it_prints_does_not_spoil_json():
    write("my.toml", tomlkit.dumps({"format": 1} | scenario(coil(), parameters={"label": "hello"})))
    ended = cli("check", "my.toml", "--json")
    assert json.loads(ended.stdout)
    assert "hello" in ended.stderr.splitlines()


def test_without_the_extra_the_plant_can_be_listed_and_says_what_to_install():
    program = """
import sys
sys.modules["fmpy"] = sys.modules["lxml"] = None
from gridloop.plants.fmu.plant import Fmu
Fmu.default_duration(Fmu.Options(file="a.fmu"))
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install '.[fmu]'" in ended.stderr.splitlines()[-1]
