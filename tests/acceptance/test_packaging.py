"""The package can be built and installed, carries its licences, and works on what it declares."""

import json
import os
import re
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from packaging.version import Version

import gridloop
from tests.acceptance.versions import PROJECT, lowest_versions, pythons
from tests.support import ROOT, as_flags, lacking, tool, write

pytestmark = pytest.mark.acceptance

LICENCE_FILES = ["LICENSE", "NOTICE", *(f"LICENSES/{f.name}" for f in ROOT.glob("LICENSES/*"))]
# Added to the grid's scenario, whose own meters use Modbus.
PMUS_AND_LAV = """
[sensors.tcp]
kind = "pmu"
rate = 1
buses = ["1"]

[sensors.udp]
kind = "pmu"
rate = 1
buses = ["2"]
transport = "udp"

[estimators.lav]
kind = "lav"
"""
REPLAY = """
[plant]
kind = "recording"
file = "log.xlsx"

[sensors.scada]
kind = "scada"

[estimators.raw]
kind = "passthrough"
"""


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """Return a folder with the sdist, and the wheel that was built from it."""
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "-o", folder, ROOT], check=True, timeout=300)
    return folder


def test_the_wheel_and_the_sdist_carry_the_licences(dist):
    (wheel,) = dist.glob("*.whl")
    (sdist,) = dist.glob("*.tar.gz")
    release = sdist.name.removesuffix(".tar.gz")
    with zipfile.ZipFile(wheel) as wheel_files, tarfile.open(sdist) as sdist_files:
        for name in LICENCE_FILES:
            text = (ROOT / name).read_bytes()
            assert wheel_files.read(f"{release}.dist-info/licenses/{name}") == text
            assert sdist_files.extractfile(f"{release}/{name}").read() == text


def test_the_wheel_carries_every_file_for_c(dist):
    (wheel,) = dist.glob("*.whl")
    files = [path for path in (ROOT / "gridloop" / "c").rglob("*") if path.is_file()]
    needed = {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
    with zipfile.ZipFile(wheel) as wheel_files:
        assert needed - set(wheel_files.namelist()) == set()


def test_a_wheel_and_a_git_install_work_from_another_folder(dist):
    tool("git")
    if not (ROOT / ".git").exists():
        lacking("a git checkout")
    venv.create("env", with_pip=True)
    pip = Path("env/bin/pip").resolve()
    command = Path("env/bin/gridloop").resolve()
    (wheel,) = dist.glob("*.whl")
    for out, source in {"from-wheel": wheel, "from-git": f"git+{ROOT.as_uri()}"}.items():
        subprocess.run([pip, "install", "-q", source], check=True, timeout=600)
        subprocess.run([command, "run", "wtg/gross-errors", "--out", out], check=True, timeout=120)
        assert "wtg/gross-errors" in Path(out, "report.html").read_text()
        subprocess.run([pip, "uninstall", "-q", "-y", "gridloop"], check=True, timeout=120)


def in_new_environment(program, *arguments):
    """Run a program of the folder `env`, which sees nothing of this one. Return its output."""
    variables = {name: text for name, text in os.environ.items() if not name.startswith("PYTHON")}
    command = [Path("env/bin", program).absolute(), *map(str, arguments)]
    result = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install(python, dist, pins=()):
    """Install the wheel in the folder `env`. Return the versions of all that it then holds."""
    subprocess.run([python, "-m", "venv", "env"], check=True, timeout=120)
    (wheel,) = dist.glob("*.whl")
    in_new_environment("pip", "install", "--no-compile", "--prefer-binary", wheel, *pins)
    packages = json.loads(in_new_environment("pip", "list", "--format=json"))
    return {canonicalize_name(each["name"]): Version(each["version"]) for each in packages}


def assert_runs_as_here(scenario, overrides, protocols):
    """Run over sockets in the new environment, and compare with an inline run in this one."""
    in_new_environment("gridloop", "run", scenario, "--out", "there", *as_flags(overrides))
    there = gridloop.open_run("there")
    here = gridloop.run(scenario, overrides, target="inline", report=False)
    endpoints = json.loads(Path("there/run.json").read_text())["endpoints"]
    assert {endpoint["protocol"] for endpoint in endpoints} == protocols
    page = there.report_path.read_text()
    assert 'id="main-scores"' in page and "plotly.js v" in page
    for name in here.summary["estimators"]:
        estimates = there.estimates(name)
        assert estimates.iloc[-1].notna().all()
        pd.testing.assert_frame_equal(estimates, here.estimates(name), rtol=1e-5, atol=1e-6)
    return there


def assert_gridloop_works():
    """Use the commands, all protocols, a grid and a recording in the new environment."""
    assert "Commands:" in in_new_environment("gridloop", "--help")
    schema = in_new_environment("gridloop", "schema")
    assert set(re.findall(r'"#/\$defs/(.*?)"', schema)) <= set(json.loads(schema)["$defs"])
    in_new_environment("gridloop", "new", "grid.toml", "--grid", ROOT / "tests/cases/grids/three.m")
    write("grid.toml", Path("grid.toml").read_text() + PMUS_AND_LAV)
    assert "its outputs are observable" in in_new_environment("gridloop", "check", "grid.toml")
    grid = assert_runs_as_here("grid.toml", {}, {"modbus", "c37118", "c37118/udp"})
    assert set(grid.summary["estimators"]) == {"wls", "lav"}

    assert_runs_as_here("microgrid/ideal", {"duration": 0.2, "warmup": 0}, {"mqtt"})

    powers = [1.5, 2.5, 4.0, 3.0]
    times = pd.date_range("2024-03-01", periods=len(powers), freq="s")
    pd.DataFrame({"time": times, "power": powers}).to_excel("log.xlsx", index=False)
    replay = assert_runs_as_here(write("replay.toml", REPLAY), {}, {"modbus"})
    assert replay.estimates("raw")["power"].tolist() == powers


def test_gridloop_works_on_the_lowest_versions_that_it_declares(dist):
    supported = SpecifierSet(PROJECT["requires-python"])
    at_hand = pythons()
    oldest = min(supported.filter(at_hand), default=None)
    (first,) = (Version(bound.version) for bound in supported)
    if oldest is None or oldest.release[:2] != first.release:
        lacking(f"Python {first}, for which the lowest versions have wheels")
    lowest = lowest_versions()
    pins = [f"{name}=={version}" for name, version in lowest.items()]
    installed = install(at_hand[oldest], dist, pins)
    assert {name: installed[name] for name in lowest} == lowest
    assert_gridloop_works()


def test_gridloop_works_on_the_newest_python_at_hand(dist):
    at_hand = pythons()
    newest = max(at_hand, default=None)
    if newest is None or newest.release[:2] <= (3, 11):
        lacking("a Python newer than 3.11, on the PATH or in pyenv")
    install(at_hand[newest], dist)
    assert in_new_environment("python", "--version").split() == ["Python", str(newest)]
    assert_gridloop_works()
