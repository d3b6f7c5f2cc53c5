"""Estimators in C, in runs on this computer."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.c import INCLUDE
from gridloop.hil.sweeps.jobs import Job
from gridloop.testing import check_estimator
from tests.c.sources import ALONE, adapter, log_of, passthrough, project
from tests.support import ROOT, install_plugin, listening_agent, tool, write


def test_a_project_runs_again_from_its_folder_and_replays_exactly(quick):
    run = quick(project() | {"estimators.raw.enabled": True})
    estimates = run.estimates("mine")
    assert np.array_equal(estimates["p"], 30 * run.estimates("raw")["p"])
    assert log_of(run) == ""
    shutil.rmtree("my code")
    assert gridloop.run(run.path, report=False).estimates("mine").equals(estimates)
    assert gridloop.replay(run.path, "mine", report=False).estimates("mine").equals(estimates)


def test_crashes_and_hangs_lose_only_their_estimator(quick):
    overrides = passthrough(
        top="""
        static int fault;
        #ifdef EARLY
        __attribute__((constructor)) static void early(void) { printf("fault 5"); raise(SIGBUS); }
        #endif
        static int deeper(volatile int n) { volatile char a[999] = {1}; return deeper(n) + a[n]; }
        """,
        init='fault = gl_option(setup, "fault", 0); if (fault == 1) { printf("init"); abort(); }',
        step="""
        if (frame->sequence < 3) return;
        printf("fault %d", fault);
        if (fault == 2) estimate->values[0] = deeper(1);
        if (fault == 3) exit(0);
        while (fault == 4) {}
        """,
    )
    expected = {
        1: "stopped at 0 s: it did not return from gl_init, and was ended by signal 6 .* SIGABRT",
        2: r"signal 11 \(Segmentation fault\); SIGSEGV",
        3: "exited with status 0, after printing: fault 3",
        4: "gave no answer within 2 s",
        5: "stopped at 0 s: .* SIGBUS",
    }
    overrides |= {"estimators.mine.enabled": False, "estimators.raw.enabled": True}
    for fault in expected:
        overrides[f"estimators.c{fault}"] = {"kind": "mine.c", "fault": fault}
    overrides["estimators.c5"]["build"] = {"flags": ["-DEARLY"]}
    run = quick(overrides | {"estimators.c4.timing.timeout": 2}, target=None, debug=True)
    assert set(run.steps("raw")["status"]) == {"ok"}
    for fault, message in expected.items():
        assert re.search(message, run.steps(f"c{fault}")["message"].iloc[-1])
        assert ("init" if fault == 1 else f"fault {fault}") in log_of(run, f"c{fault}")
    with pytest.raises(gridloop.RunError, match=r"gl_init.*SIGABRT"):
        gridloop.check("wtg/noise", ALONE | {"estimators.c1": overrides["estimators.c1"]})


def test_a_compiler_error_leaves_the_earlier_run_alone(quick):
    earlier = quick({"duration": 6, "estimators.improved.enabled": False}, out="out")
    with pytest.raises(gridloop.InputError, match=r"does not compile:\n(.*\n)*mine\.c:22:.*oops"):
        quick(passthrough(step="oops = 1;"), out="out")
    assert len(earlier.estimates("paper")) > 0


def test_a_slow_build_is_no_hang_and_its_warnings_are_logged(quick, monkeypatch):
    slow = write("slow-cc", '#!/bin/sh\ncase "$*" in *" -c "*) sleep 5;; esac\nexec cc "$@"\n')
    slow.chmod(0o755)
    monkeypatch.setenv("CC", str(slow.resolve()))
    run = quick(passthrough(init="int idle;") | {"timing.start_timeout": 4.5})
    assert run.status != "aborted" and re.search(r"mine\.c:16:.*idle", log_of(run))


def test_mistakes_in_a_step_make_it_invalid(quick):
    step = """
    static gl_real own[64];
    if (frame->sequence == 1) estimate->values[count] = 0;
    if (frame->sequence == 2) estimate->suspects[-1] = true;
    if (frame->sequence == 3) estimate->values = own;
    if (frame->sequence == 4) estimate->status = 7;
    if (frame->sequence == 5) estimate->status = GL_UNOBSERVABLE, estimate->message = "a\\xff";
    """
    steps = quick(passthrough(step=step) | {"duration": 6}).steps("mine")
    assert list(steps["status"][:6]) == ["invalid"] * 4 + ["unobservable", "ok"]
    expected = ["values, whose length is 11", "suspects", "changed a pointer", "'7'", "a\ufffd"]
    assert all(part in text for part, text in zip(expected, steps["message"], strict=False))


def test_an_agent_started_by_hand_builds_only_what_it_offers(quick):
    overrides = project(step='printf("step "); if (frame->sequence == 3) raise(SIGFPE);')
    with listening_agent("127.0.0.1:0", "--estimator", overrides["estimators.mine.kind"]) as found:
        target, _ = found
        run = quick(overrides, target=target)
        assert list(run.steps("mine")["status"][:3]) == ["ok", "ok", "missing"]
        assert "SIGFPE" in run.steps("mine")["message"][2] and log_of(run) == "step " * 3
        for flag in ("-Bfolder", "-DTHREE=three()", "-Wl,-s"):
            with pytest.raises(gridloop.InputError, match="does not take"):
                quick(overrides | {"estimators.mine.build": {"flags": [flag]}}, target=target)
        with pytest.raises(gridloop.InputError, match=r"--estimator mine\.c"):
            quick(passthrough(), target=target)
        assert (
            quick(ALONE | {"estimators.mine.kind": "wtg-wls-c"}, target=target).status != "aborted"
        )


def test_the_address_sanitizer_names_the_line_under_a_wrapper(quick, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_C_WRAPPER", "env 'WORD=a b'")
    overrides = passthrough(init='puts(getenv("WORD"));', step="((int *)malloc(8))[count - 9] = 1;")
    run = quick(overrides | {"estimators.mine.build.flags": ["-O0", "-fsanitize=address"]})
    assert re.search(r"^a b\n(.*\n)*.*heap-buffer-overflow(.*\n)*.*mine\.c:22", log_of(run))


@pytest.mark.acceptance
def test_a_built_library_keeps_the_contract():
    passthrough()
    command = [tool("cc"), "-shared", "-fPIC", "-DGRIDLOOP_SINGLE", "mine.c", "-o", "mine.so"]
    subprocess.run([*command, "-I", INCLUDE], check=True)
    check_estimator("wtg/noise", "mine", ALONE | {"estimators.mine.kind": "mine.so"}, frames=10)


def test_the_guides_wrapper_for_simulink(quick):
    guide = (ROOT / "docs/guides/c.md").read_text().partition("## Code from Simulink")[2]
    write("wrapper.c", re.search(r"```c\n(.*?)```", guide, re.DOTALL)[1])
    write("my.toml", 'extends = "wtg/noise"\n' + re.search(r"```toml\n(.*?)```", guide, re.S)[1])
    shutil.copytree(Path(__file__).with_name("observer_ert_rtw"), "observer_ert_rtw")
    missing = {"kind": "missing", "channels": "rotor_speed", "start": 2.5, "end": 4.5}
    overrides = ALONE | {"duration": 8, "estimators.raw.enabled": True, "faults": [missing]}
    run = quick(overrides, "my.toml")

    readings = run.estimates("raw")["rotor_speed"]
    assert readings.isna().sum() == 2
    state, expected = 1.0, []
    for reading in readings:
        state += 0.0 if np.isnan(reading) else 0.25 * (reading - state)
        expected.append(state)
    assert list(run.estimates("observer")["rotor_speed"]) == expected
    assert log_of(run, "observer") == ""
    with pytest.raises(gridloop.InputError, match="sample time"):  # its period is 0.25 s
        build = gridloop.load("my.toml").estimators["observer"].code.build
        adapter(run.model("observer"), "wrapper.c", **build.model_dump())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        ({"flags": ["-O2", "-ffast-math"]}, "test for NAN"),
        ({"flags": ["-fno-finite-math-only", "-Ofast"]}, "test for NAN"),
        ({"flags": ["-O3 -g"]}, "several flags"),
        ({"flags": ["@flags.txt"]}, "flags themselves"),
        ({"flags": ["-I"]}, "needs a value"),
        ({"flags": ["more.c"]}, "belongs in build.sources"),
        ({"flags": ["-DGRIDLOOP_SINGLE"]}, "build.precision"),
        ({"sources": ["mine.h"]}, "neither a source nor a library"),
        ({"sources": ["absent.c"]}, "there is no file"),
    ],
)
def test_a_wrong_build_table_is_refused(build, message):
    with pytest.raises(gridloop.InputError, match=message):
        gridloop.load("wtg/noise", passthrough() | {"estimators.mine.build": build})


def test_a_copy_of_the_header_may_be_older_but_not_different():
    overrides = passthrough()
    header = (INCLUDE / "gridloop.h").read_text()
    write("gridloop.h", header.replace("    int event_count;", "// older").replace("\n", "\r\n"))
    gridloop.load("wtg/noise", overrides)
    write("gridloop.h", header.replace("gl_real time; ", "float time; "))
    with pytest.raises(gridloop.InputError, match=r"gl_frame in .*gridloop\.h differs"):
        gridloop.load("wtg/noise", overrides)


def test_a_kind_that_only_looks_like_c(quick, monkeypatch):
    with pytest.raises(gridloop.InputError, match=r"rename MINE\.C, .* lower case"):
        gridloop.load("wtg/noise", passthrough("MINE.C"))
    home = "gridloop.estimators.passthrough:Passthrough"
    points = f'entry-points."gridloop.estimators"."method.c" = "{home}"'
    install_plugin(
        write("p/pyproject.toml", f'[project]\nname = "p"\n{points}').parent, monkeypatch
    )
    assert set(quick(ALONE | {"estimators.mine.kind": "method.c"}).steps("mine")["status"]) == {
        "ok"
    }


def test_a_sweep_reuses_no_run_of_other_code_or_another_compiler(monkeypatch):
    overrides = passthrough(top='#include "gain.h"')

    def key(header):
        write("gain.h", header)
        return Job.of(gridloop.load("wtg/noise", overrides)).key

    first = key("#define GAIN 1")
    assert key("#define GAIN 2") != first == key("#define GAIN 1")
    monkeypatch.setenv("CC", "cc -DMODE=2")
    assert key("#define GAIN 1") != first
