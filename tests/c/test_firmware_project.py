"""`gridloop firmware` writes a project without a compiler, and never loses the user's work."""

import json
import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

import gridloop
from gridloop.cli.main import app
from tests.support import ROOT

SOURCE = '#include "gridloop.h"\n#include "../shared/gain.h"\n'


@pytest.fixture
def write():
    for name, text in {"code/mine.c": SOURCE, "shared/gain.h": "#define GAIN 2\n"}.items():
        Path(name).parent.mkdir()
        Path(name).write_text(text)

    def write(overrides=None, out="fw", **options):
        overrides = {"estimators.mine.kind": "code/mine.c"} | (overrides or {})
        return gridloop.firmware("wtg/noise", overrides, out=out, **options)

    return write


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_it_needs_no_compiler_and_copies_the_headers(write, monkeypatch):
    monkeypatch.setenv("PATH", "")
    project = write()
    assert (project.estimator, project.precision, project.kept) == ("mine", "single", [])
    assert Path("fw/estimator/code/mine.c").read_text() == SOURCE
    assert Path("fw/estimator/shared/gain.h").is_file()
    assert all((project.path / name).is_file() for name in project.files)
    assert {"Makefile", "port_template.c", "gridloop/gridloop_model.h"} < set(project.files)
    assert not any(str(Path.cwd()).encode() in text for text in contents("fw").values())


def test_the_model_follows_the_overrides_and_the_seed(write):
    header = Path("fw/gridloop/gridloop_model.h")
    write({"sensors.scada.sigma": 0.02, "estimators.mine.gain": 1234.5})
    assert "1234.5" in header.read_text()
    texts = set()
    for seed in (1, 2, 2):
        write({"mismatch.parameters": {"*": 0.05}}, seed=seed)
        texts.add(header.read_text())
    assert len(texts) == 2


def test_an_edited_file_is_kept_while_the_others_are_refreshed(write):
    write()
    for name in ("cortex-m4/port.c", "estimator/code/mine.c", "notes.txt"):
        Path("fw", name).write_text("my work")
    for gain in (7.25, 8.25):
        project = write({"estimators.mine.gain": gain})
        assert project.kept == ["cortex-m4/port.c", "estimator/code/mine.c"]
        assert str(gain) in Path("fw/gridloop/gridloop_model.h").read_text()
        assert list(contents("fw").values()).count(b"my work") == 3


def test_a_file_that_changed_on_both_sides_stops_everything(write):
    write()
    Path("fw/estimator/code/mine.c").write_text("my work")
    Path("code/mine.c").write_text(SOURCE + "/* new */")
    before = contents("fw")
    with pytest.raises(gridloop.InputError, match=r"your changes in estimator/code/mine\.c"):
        write({"estimators.mine.gain": 3})
    assert contents("fw") == before


def test_left_over_files_go_unless_they_were_edited(write):
    write()
    Path("fw/estimator/shared/gain.h").write_text("my work")
    Path("other.c").write_text("")
    assert write({"estimators.mine.kind": "other.c"}).kept == ["estimator/shared/gain.h"]
    assert not Path("fw/estimator/code").exists()


def test_the_copy_can_become_the_scenarios_own_file(write):
    write()
    Path("fw/estimator/code/mine.c").write_text("/* my work */")
    write({"estimators.mine.kind": "fw/estimator/code/mine.c"})
    assert Path("fw/estimator/code/mine.c").read_text() == "/* my work */"


@pytest.mark.parametrize(("out", "problem"), [("code", "something other"), ("code/mine.c", "file")])
def test_a_foreign_folder_is_refused(write, out, problem):
    before = contents(".")
    with pytest.raises(gridloop.InputError, match=problem):
        write(out=out)
    assert contents(".") == before


def test_format_1_is_refreshed_but_cannot_name_a_file_outside(write):
    shutil.copytree(ROOT / "tests/formats/firmware-1", "fw")
    marker = Path("fw/gridloop-firmware.json")
    stored = json.loads(marker.read_text())
    shutil.copy("fw/README.md", "outside.md")
    stored["files"]["../outside.md"] = stored["files"]["README.md"]
    marker.write_text(json.dumps(stored))
    assert write().kept == []
    assert "port_template.c" in Path("fw/README.md").read_text()
    assert Path("outside.md").exists()


def test_the_estimator_must_be_one_in_c(write):
    second = {"estimators.second.kind": "wtg-wls-c"}
    with pytest.raises(gridloop.InputError, match=r"several .* \(mine, second\)"):
        write(second)
    with pytest.raises(gridloop.InputError, match="'paper' has the kind 'wtg-wls'"):
        write(estimator="paper")
    with pytest.raises(gridloop.InputError, match="Did you mean 'mine'"):
        write(estimator="mien")
    with pytest.raises(gridloop.InputError, match="none of the estimators"):
        gridloop.firmware("wtg/noise", out="fw")
    with pytest.raises(gridloop.InputError, match="line break"):
        write({"estimators.mine.build.flags": ["-DA=1\n\techo"]})
    assert not Path("fw").exists()
    assert write(second, estimator="second").estimator == "second"


def test_the_command_says_what_it_has_kept(write):
    write()
    Path("fw/port_template.c").write_text("my work")
    kinds = ["--set", "estimators.mine.kind=code/mine.c", "--set", "estimators.b.kind=wtg-wls-c"]
    precision = ["--set", "estimators.mine.build.precision=double"]
    command = ["firmware", "wtg/noise", "--out", "fw", "--estimator", "mine", *kinds, *precision]
    output = CliRunner().invoke(app, command, catch_exceptions=False).output
    assert "'mine', in double precision" in output
    assert "Kept your version of port_template.c" in output
    assert "GRIDLOOP_SINGLE" not in Path("fw/Makefile").read_text()
