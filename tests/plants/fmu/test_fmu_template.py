"""`gridloop new --fmu` writes a scenario that runs."""

import re
from pathlib import Path

import pytest

import gridloop
from gridloop.cli.scenarios import new
from gridloop.core.errors import InputError
from tests.plants.fmu.coil import EXPERIMENT, coil


def run(path):
    return gridloop.run(path, target="inline", strict=True, report=False)


def test_it_runs_and_its_commented_values_change_nothing(version):
    path = Path("study/my.toml")
    new(path, fmu=Path(coil(version)))
    first = run(path)
    assert first.passed
    assert not first.summary["warnings"]
    assert {"i", "y[1,2]", "positive"} < set(first.truth)
    text, count = re.subn(r'(?m)^# ("[^"]+" = (?!\{))', r"\1", path.read_text())
    assert count > 10
    path.write_text(text)
    assert run(path).truth.equals(first.truth)


@pytest.mark.parametrize(
    "experiment",
    ["", '<DefaultExperiment stopTime="1" stepSize="1"/>', '<DefaultExperiment stepSize="3e-7"/>'],
)
def test_it_runs_whatever_the_default_experiment(experiment):
    new(Path("my.toml"), fmu=Path(coil(2, EXPERIMENT, experiment)))
    assert not gridloop.load("my.toml").warnings


def test_it_ends_before_the_fmu_does(capsys):
    # With this nominal value, the current counts as diverged from 0.4 A.
    new(Path("short.toml"), fmu=Path(coil(2, 'nominal="10"', 'nominal="4e-21"')))
    assert "the run ends at 0.8 s, since the FMU diverged" in " ".join(
        "".join(capsys.readouterr()).split()
    )
    assert run("short.toml").passed


def test_nothing_is_written_for_an_fmu_that_cannot_run():
    with pytest.raises(InputError, match="only for model exchange"):
        new(Path("my.toml"), fmu=Path(coil(2, "<CoSimulation", "<ModelExchange")))
    with pytest.raises(InputError, match="either --grid or --fmu"):
        new(Path("my.toml"), grid=Path("case.m"), fmu=Path("coil.fmu"))
    assert not Path("my.toml").exists()
