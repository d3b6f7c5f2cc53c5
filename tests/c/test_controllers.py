"""Controllers in C on computers."""

import os
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.c.build import Build
from gridloop.c.controller import ControlFailedError, LibraryController
from gridloop.c.library import built_library, open_library
from gridloop.c.setup import Setup, Value
from gridloop.core.errors import OptionError
from gridloop.hil.sweeps.jobs import Job
from tests.c.controllers import SOON, c_controller, commands, python_twin
from tests.c.sources import passthrough
from tests.hil.loop import tank
from tests.support import tool


def loaded(file, options=(), precision="double"):
    """Load well-behaved C into the tests' own process."""
    built = built_library(Path(file), Build(precision=precision))
    setup = Setup(1.0, [], [], options, [], [], tank.Tank.set_points)
    return LibraryController(open_library(built, file, precision, "controller"), setup)


def both_in_one_file(step):
    passthrough("both.c", top="static int steps;", step="steps++;")
    return c_controller("both.c", top=Path("both.c").read_text(), step=step)


@pytest.mark.parametrize("ideal", [False, True])
def test_it_equals_its_twin_and_runs_in_another_process(ideal):
    kind = c_controller(top="#include <unistd.h>", init='printf("%d\\n", (int)getpid());')
    in_c = tank.run(kind, SOON, gain=1.5, ideal=ideal)
    twin = tank.run(python_twin(), SOON, gain=1.5, ideal=ideal)
    assert list(commands(in_c)["applied"]) == list(commands(twin)["applied"])
    assert in_c.truth.equals(twin.truth) and in_c.truth["level"].iloc[-1] > 0.5
    printed = "".join(path.read_text() for path in (in_c.path / "logs").glob("*.log"))
    assert int(printed) != os.getpid()


def test_one_file_as_both_shares_its_variables_and_its_build_also_in_a_rerun():
    kind = both_in_one_file("command->values[0] = steps * SHARE;")
    estimator = {"kind": kind, "build": {"flags": ["-DSHARE=0.5"]}}
    run = tank.run(kind, SOON | {"estimators.raw": estimator})
    assert list(commands(run)["applied"]) == list(np.arange(1, 11) / 2)
    again = gridloop.load(run.path / "scenario.toml", {"plant.kind": tank.Tank})
    assert again.estimators["raw"].control.shares_program
    ideal = gridloop.load(tank.scenario(kind, ideal=True), {"estimators.raw": estimator})
    assert "shares no variable" in ideal.notices[0]
    with pytest.raises(gridloop.InputError, match="built once for both"):
        gridloop.load(tank.scenario(kind, build={"flags": ["-O3"]}), {"estimators.raw": estimator})


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_crash_names_the_controller_and_keeps_the_run(clock):
    kind = c_controller(step="if (frame->time > 0) abort();")
    quick = {"clock": clock, "duration": 0.5, "sensors.scada.rate": 10, "timing.overrun": "queue"}
    run = tank.run(kind, quick)
    assert any("its controller was ended by signal 6" in text for text in run.summary["warnings"])
    assert len(run.truth) == 5 and not run.passed


def test_a_hang_in_real_time_names_the_controller():
    kind = c_controller(top="#include <unistd.h>", step="pause();")
    quick = {"clock": "realtime", "duration": 0.3, "sensors.scada.rate": 10, "timing.timeout": 1}
    warnings = tank.run(kind, quick | {"timing.overrun": "queue"}).summary["warnings"]
    assert any("its controller gave no answer" in text for text in warnings)


def test_a_crash_at_the_start_names_the_controller():
    with pytest.raises(gridloop.RunError, match=r"the controller of 'raw' .* signal 6"):
        tank.run(c_controller(init="abort();"))


def test_a_step_may_be_idle_or_fail_or_write_outside_its_array():
    step = """command->idle = frame->time == 1;
    if (frame->time == 2) command->failure = "no solution";
    if (frame->time == 3) command->values[1] = 0;
    if (frame->time == 4) command->values = &kp;
    if (frame->time > 4) command->values[0] = frame->dt;"""
    controller = loaded(c_controller(step=step), precision="single")
    level = np.zeros(1)
    assert controller.step(1.0, level) is None
    for time, words in [(2.0, "no solution"), (3.0, "wrote outside"), (4.0, "changed the pointer")]:
        with pytest.raises(ControlFailedError, match=words):
            controller.step(time, level)
    controller.step(1e6, level)
    assert controller.step(1e6 + 0.001, level) == [np.float32(0.001)]


@pytest.mark.parametrize(
    ("init", "options", "words"),
    [
        ('return "no pump";', [], "gl_control_init refused to start: no pump"),
        ("declaration->inputs = NULL;", [], "inputs is NULL"),
        ("", [Value("gian", None, 1.0, 0.0)], "gl_control_init does not read this option"),
    ],
)
def test_a_wrong_start_is_refused(init, options, words):
    with pytest.raises(OptionError, match=words):
        loaded(c_controller(init=init), options)


def test_an_estimators_file_is_no_controller():
    passthrough()
    with pytest.raises(OptionError, match="does not define gl_control_init"):
        loaded("mine.c")


@pytest.mark.parametrize("ideal", [False, True])
def test_a_sweep_reuses_no_run_of_another_compiler(ideal, monkeypatch):
    scenario = gridloop.load(tank.scenario(c_controller(), ideal=ideal), target="inline")
    first = Job.of(scenario).surroundings
    monkeypatch.setenv("CC", "cc -DMODE=2")
    assert "-DMODE=2" in Job.of(scenario).surroundings and "-DMODE=2" not in first


def test_the_example_equals_its_twin_and_restores_the_voltage():
    tool("cc")
    examples = Path(gridloop.__file__).parent.parent / "examples"
    twin = {"control.kind": f"{examples}/voltage_control.py:VoltageControl"}
    in_c, in_python = (
        gridloop.run(examples / "voltage_control.toml", overrides, target="inline", report=False)
        for overrides in ({}, twin)
    )
    assert in_c.passed and in_c.truth["bus.4.v"].iloc[0] < 105
    assert np.allclose(in_c.truth, in_python.truth, rtol=0, atol=1e-9)
