"""`gridloop new --language c`, and `gridloop header`."""

import subprocess
from pathlib import Path

import pytest

import gridloop
from gridloop.cli.scenarios import header, new
from tests.c.sources import log_of
from tests.support import ONLY_RAW, tool, write


def test_the_starter_beats_the_raw_readings_without_a_warning(quick, capsys):
    new(Path("a b/my.toml"), language="c")
    run = quick(ONLY_RAW | {"duration": 200}, "a b/my.toml")
    assert run.summary["warnings"] == [] and log_of(run) == ""
    assert run.figure("mine.groups.electrical.rmse") < run.figure("mine.groups.electrical.raw_rmse")

    capsys.readouterr()
    header()
    write("a b/gridloop.h", capsys.readouterr().out)
    strict = ["-fsyntax-only", "-Wall", "-Wextra", "-pedantic", "-Werror", "a b/my.c"]
    subprocess.run(
        [tool("cc"), "-std=c99", "-DGRIDLOOP_SINGLE", "-Wdouble-promotion", *strict], check=True
    )
    subprocess.run([tool("c++"), "-x", "c++", *strict], check=True)


def test_it_fits_the_scenario_that_it_extends():
    new(Path("first.toml"), parent="nordic/steady", language="c")
    new(Path("second.toml"), parent="first.toml", language="c")
    scenario = gridloop.load("second.toml")
    files = [Path(scenario.estimators[name].kind).name for name in ("mine", "mine2")]
    assert files == ["first.c", "second.c"]
    capacity = Path("second.c").read_text().partition("#define MAX_CHANNELS ")[2].split()[0]
    assert 0 < int(capacity) - len(scenario.channels) <= 16


@pytest.mark.parametrize("existing", ["my.toml", "my.c"])
def test_it_overwrites_nothing_and_leaves_no_half(existing):
    write(existing, "precious")
    with pytest.raises(gridloop.InputError, match="exists"):
        new(Path("my.toml"), language="c")
    assert [(path.name, path.read_text()) for path in Path().glob("my.*")] == [
        (existing, "precious")
    ]
