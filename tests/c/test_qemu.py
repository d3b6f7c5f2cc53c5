"""The target qemu://cortex-m4, and the Makefile of the same firmware."""

import os
import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

import gridloop
from gridloop.c.firmware.cortex_m4.reports import instructions_in
from gridloop.core.paths import flatten
from gridloop.results.report.overview import overview
from gridloop.results.scoring.expectations import known_figures
from tests.support import GRIDLOOP, At, eventually, processes_with, tool

pytestmark = pytest.mark.acceptance

QEMU = "qemu://cortex-m4"
CHIP = str(Path(__file__).with_name("on_the_chip.c"))
ALONE = {"estimators.paper.enabled": False, "estimators.improved.enabled": False, "warmup": 0}
CPP = """
#include <stdio.h>
#include "gridloop.h"

struct Base { virtual double of(double x) const = 0; virtual ~Base() {} };
struct Sine : Base { double of(double x) const override { return sin(x); } };
static const Base *const function = new Sine;
extern "C" const char *greeting(void);

const char *gl_init(const gl_setup *, gl_declaration *) {
    char text[40];
    snprintf(text, sizeof text, "%.15f %lld", function->of(1.0), 1LL << 40);
    printf("%s %s %d\\n", greeting(), text, (int)sizeof(gl_real));
    return nullptr;
}

void gl_step(const gl_frame *frame, gl_estimate *estimate) { estimate->values[0] = frame->time; }
"""
AWKWARD = "it's $(A) $B #1 100% `c`;"


@pytest.fixture(autouse=True)
def tools():
    tool("arm-none-eabi-gcc")
    tool("qemu-system-arm")


def keys(*flags, kind=CHIP, steps=4):
    return ALONE | {"estimators.c": {"kind": kind, "build": {"flags": flags}}, "duration": steps}


def run(overrides, **options):
    return gridloop.run("wtg/noise", overrides, **{"target": QEMU, "report": False} | options)


def scores(result):
    return result.summary["estimators"]["c"]


def test_loops_of_known_length_are_counted_exactly():
    turns = [1, 498, 499, 500, 501, 502, 100_000, 20_000_000]  # SysTick would wrap in the last
    flag = f"-DTURNS={','.join(map(str, turns))}"
    result = run(keys(flag, steps=len(turns)) | {"warmup": 1, "timing.timeout": 120})
    expected = [2 * count + 4 for count in turns]
    assert result.steps("c")["instructions"].tolist() == expected
    assert scores(result)["instructions"]["max"] == expected[-1]
    assert scores(result)["instructions"]["mean"] == sum(expected[1:]) / len(expected[1:])


@pytest.mark.parametrize("count", [1_342_177_270, 1_342_177_290, 10**10])
@pytest.mark.parametrize("phase", [0, 39, 9_999_999])
def test_a_count_is_right_where_32_bits_of_ticks_wrap(count, phase):
    def ticks(instructions, period):
        return (phase + 128 * (instructions + 3)) // period - phase // period

    assert instructions_in(ticks(count, 40) % 2**32, ticks(count, 10**7), ticks(1, 40)) == count


def test_three_runs_and_a_replay_give_the_same_counts_also_under_load():
    overrides = keys(kind="wtg-wls-c", steps=20)
    first = run(overrides, report=True)
    second = run(overrides)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as load:
        try:
            third = run(overrides)
        finally:
            load.kill()
    counts = first.steps("c")["instructions"]
    assert counts.min() > 1000
    for other in (second, third):
        assert other.steps("c")["instructions"].equals(counts)
        assert scores(other)["memory"] == scores(first)["memory"]
    replayed = gridloop.replay(first, "c", target=QEMU, report=False)
    assert replayed.steps("c-replay")["instructions"].equals(counts)
    assert replayed.figure("c-replay.memory.stack") == first.figure("c.memory.stack")

    flash = f"{first.figure('c.memory.flash'):,.0f}"
    assert flash in str(overview(first.summary["estimators"]))
    assert flash in first.report_path.read_text()
    compared = gridloop.compare(first, second).scores["c"]
    assert compared["instructions.max"] == [counts.max()] * 2
    assert "timing.latency.p50" not in compared


def test_memory_grows_by_what_the_estimator_adds():
    def memory(table, variables, heap, stack):
        step = (
            f"static const char table[{table}] = {{1}}; static volatile char ram[{variables}];"
            f"ram[zero] = table[zero]; use_stack({stack} + zero);"
        )
        init = f"nowhere = malloc({heap} + zero)"
        return scores(run(keys(f"-DSTEP={step}", f"-DINIT={init}")))["memory"]

    small = memory(1024, 1024, 8192, 1024)
    large = memory(1024 + 5000, 1024 + 3000, 8192 + 40960, 1024 + 20_000)
    assert large["flash"] - small["flash"] == pytest.approx(5000, abs=16)
    assert large["ram"] - small["ram"] == pytest.approx(3000 + 40960, abs=4096)  # malloc's pages
    assert large["stack"] - small["stack"] == 20_000


def test_own_names_sections_and_processor_flags_work():
    Path("more.c").write_text(
        '__attribute__((section(".table"))) const int table[1000] = {9};\n'
        '__attribute__((section(".fast"))) int state[10] = {7};\n'
        "int reset(int i) { return table[i] * state[i]; }\nint main(void) { return 0; }\n"
    )
    overrides = keys("-DSTEP=int reset(int); estimate->values[0] = reset(zero)", "-mfloat-abi=soft")
    overrides["estimators.c"]["build"]["sources"] = ["more.c"]
    assert run(overrides).estimates("c").iloc[-1, -1] == 63


def test_a_budget_can_pass_only_on_the_emulator():
    limits = {"instructions.max": 1000, "instructions.p50": 1, "memory.stack": 2000}
    limits |= {"memory.flash": 100, "timing.latency.max": 1e6, "timing.deadline_misses": 1e6}
    expect = {"expect": {f"c.{path}": {"max": limit} for path, limit in limits.items()}}
    emulated, local = (run(keys() | expect, target=target) for target in (QEMU, "local"))
    passed = [[each["passed"] for each in r.summary["expectations"]] for r in (emulated, local)]
    assert passed == [[True, False, True, False, False, False], [False] * 4 + [True] * 2]
    assert QEMU in local.summary["reasons"][0]
    assert emulated.steps("c")["compute"].isna().all()
    assert "instructions" not in local.steps("c")
    added = flatten(scores(emulated)).keys() - flatten(scores(local)).keys()
    sections = ("instructions.", "memory.", "serial.")
    known = {path for path in known_figures([], []) if path.startswith(sections)}
    assert {path for path in added if not path.startswith("host.")} == known


def test_real_time_earns_a_warning():
    result = run(keys(steps=0.3) | {"sensors.scada.rate": 10}, clock="realtime")
    assert any("says nothing about a chip" in text for text in result.summary["warnings"])


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ("*nowhere = 1", r"hard fault in gl_step \(on_the_chip.c:\d+\): a null pointer"),
        ('*(volatile char *)"constant" = 1', "a forbidden access"),
        ("zero = 5 / zero", "division by zero"),
        ("((void (*)(void))nowhere)()", "holds no code"),
        ("abort()", "called abort in gl_step"),
        ("assert(zero == 1)", r"failed the assertion `zero == 1` at on_the_chip.c:\d+"),
        ("zero = recurse(1)", "stack overflow"),
        ("use_stack(1000000 + zero)", "stack overflow"),
        ("while (!zero) {}", r"no answer within 1 s .*still running in gl_step.*endless loop"),
    ],
)
def test_a_crash_is_a_lost_estimator_with_its_cause(step, cause):
    timeout = 1 if "while" in step else 600  # a crash must not wait for it
    result = run(keys(f"-DSTEP={step}") | {"timing.timeout": timeout})
    assert result.summary["status"] == "aborted"
    assert re.search(cause, result.summary["reasons"][0]), result.summary["reasons"]
    assert result.steps("c")["status"].tolist() == ["ok", "missing", "missing", "missing"]
    assert scores(result)["memory"]["stack"] is None
    assert scores(result)["instructions"]["max"] is None  # so that no budget is met


def test_errors_before_the_run():
    with pytest.raises(gridloop.RunError, match="called exit in gl_init"):
        run(keys("-DINIT=exit(1)"))
    with pytest.raises(gridloop.InputError, match=r"on_the_chip.c:\d+:\d+: .*\n"):
        run(keys("-DINIT=undeclared = 1"))
    with pytest.raises(gridloop.InputError, match="undefined reference to `absent'"):
        run(keys("-DINIT=void absent(void); absent()"))
    with pytest.raises(gridloop.InputError, match=f"The only chip is {QEMU}"):
        run(keys(), target="qemu://cortex-m0")
    assert not Path("runs").exists()


def test_check_builds_and_starts_the_firmware(monkeypatch):
    def check(overrides):
        return gridloop.check("wtg/noise", overrides, target=QEMU)["estimators"]["c"]

    assert check(keys())["outputs"] == ["wind_speed"]
    with pytest.raises(gridloop.InputError, match=r"on_the_chip.c:\d+:\d+: "):
        check(keys("-DINIT=undeclared = 1"))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(gridloop.InputError, match="install qemu"):
        check(keys())


def test_missing_tools_are_named_with_their_install_lines(monkeypatch, tmp_path):
    qemu = tool("qemu-system-arm")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(gridloop.InputError, match="install qemu"):
        run(keys())
    Path("qemu-system-arm").symlink_to(qemu)
    with pytest.raises(gridloop.InputError, match=r"gcc` is missing.* install gcc-arm-none-eabi"):
        run(keys())
    # A compiler without newlib answers with the bare name of the library that it is asked for.
    Path("arm-none-eabi-gcc").write_text("#!/bin/sh\necho libc.a\n")
    Path("arm-none-eabi-gcc").chmod(0o755)
    with pytest.raises(gridloop.InputError, match=r"newlib, .* libnewlib-arm-none-eabi"):
        run(keys())


def test_cpp_in_double_precision_with_awkward_names_builds_alike_with_make():
    main = Path(AWKWARD, "my filter.cpp")
    helper = Path("-other, files", "$helper #2.c")
    for path, text in {main: CPP, helper: "const char *greeting(void) { return TEXT; }"}.items():
        path.parent.mkdir()
        path.write_text(text)
    flags = [f'-DTEXT="{AWKWARD}"', "-std=c++17", "-D", "GL_WIRE_MAX_OUTPUTS=500"]
    build = {"precision": "double", "sources": [str(helper)], "flags": flags}
    overrides = keys() | {"estimators.c": {"kind": str(main), "build": build}}
    result = run(overrides)
    log = (result.path / "logs/c.log").read_text()
    assert log == f"{AWKWARD} 0.841470984807897 {2**40} 8\n"
    assert scores(result)["memory"]["ram"] > 2 * 8 * 500

    gridloop.firmware("wtg/noise", overrides, out="written")
    shutil.move("written", "moved, here")
    shutil.rmtree(AWKWARD)
    subprocess.run([tool("make"), "-s", "-C", "moved, here"], check=True)
    built = Path("moved, here/build/firmware.elf")
    assert AWKWARD.encode() + b"\0" in built.read_bytes()
    sizes = subprocess.check_output([tool("arm-none-eabi-size"), built], text=True)
    code, data = map(int, sizes.splitlines()[1].split()[:2])
    flash = scores(result)["memory"]["flash"]
    assert 0 <= flash - (code + data) < 64  # a section is aligned to 64 bytes
    symbols = subprocess.check_output([tool("arm-none-eabi-nm"), built], text=True)
    assert re.search(rf"{flash:08x} . gl_flash_used", symbols)


def test_code_that_can_throw_is_linked():
    """The C++ library is not installed in CI, so this calls the unwinder that it would call."""
    step = "int _Unwind_Backtrace(void *, void *); if (zero) _Unwind_Backtrace(0, 0)"
    assert run(keys(f"-DSTEP={step}")).summary["status"] == "passed"


def test_a_sweep_builds_each_seeds_model():
    overrides = keys(kind="wtg-wls-c") | {"mismatch.parameters": {"*": 0.01}}
    sweep = gridloop.sweep("wtg/noise", overrides=overrides, seeds=2, target=QEMU, jobs=1)
    assert sweep.table["instructions.mean"].notna().all()
    assert "Stack (bytes)" in sweep.report_path.read_text()


def test_a_killed_qemu_is_a_lost_estimator(monkeypatch):
    marker = uuid.uuid4().hex
    monkeypatch.setenv("MARKER", marker)

    def kill_qemu():
        for process in processes_with(marker):
            if "qemu" in Path(f"/proc/{process}/comm").read_text():
                os.kill(process, 9)

    result = run(keys(steps=1000), monitor=At((0, kill_qemu)))
    assert "lost QEMU, which ended with signal 9" in result.summary["reasons"][0]
    assert not processes_with(marker)


def test_qemu_ends_when_the_testbed_is_killed_during_an_endless_loop(tmp_path):
    marker = uuid.uuid4().hex
    Path("scratch").mkdir()
    Path("my.toml").write_text(
        f'extends = "wtg/noise"\ntarget = "inline"\n[estimators.c]\nkind = "{CHIP}"\n'
        f'target = "{QEMU}"\ntiming.timeout = 600\nbuild.flags = ["-DSTEP=while (!zero) {{}}"]\n'
    )
    environment = os.environ | {"MARKER": marker, "TMPDIR": str(tmp_path / "scratch")}
    with subprocess.Popen([*GRIDLOOP, "run", "my.toml", "--out", "r"], env=environment) as testbed:
        try:
            eventually(Path("r/logs/c.log").exists, 120)
            assert len(processes_with(marker)) == 3  # with QEMU and its watchdog
        finally:
            testbed.kill()
    eventually(lambda: not processes_with(marker))
    assert not list(Path("scratch").iterdir())
