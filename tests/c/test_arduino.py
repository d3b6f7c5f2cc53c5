"""The Arduino sketch of `gridloop firmware`, as written and on an emulated Uno."""

import configparser
import subprocess
from pathlib import Path

import pytest

import gridloop
from benchmarks.c_estimators import CASES, other_verdicts, rmse_changes, side_by_side
from tests.c.uno import RAM, build_sketch, emulated_uno
from tests.support import tool, write

SKETCH = Path("out/arduino/gridloop_sketch")
ALONE = {"estimators.paper.enabled": False, "estimators.improved.enabled": False}
# From its third frame, it lets the stack grow until it meets the variables.
GREEDY = """
#include "gridloop.h"

extern uint8_t __heap_start[];

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) { return NULL; }

void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    uint8_t top;
    size_t size = frame->sequence < 3 ? 1 : (size_t)(&top - __heap_start) - 16;
    volatile uint8_t work[size];
    for (size_t i = 0; i < size; i++) work[i] = 1;
    for (int i = 0; i < 9; i++) estimate->values[i] = work[0];
}
"""


def write_firmware(**keys):
    gridloop.firmware("wtg/noise", ALONE | {"estimators.mine": keys}, out="out")


def scattered_estimator():
    """Write an estimator that compiles only if each file finds its headers and its macros."""
    check = "#if GAIN != 3 || !ON || TWICE(2) != 4 || defined GONE || !FORCED\n#error flags\n#endif"
    write(
        "code/main/mine.c",
        f"""{check}
#include <gridloop.h>
#include "helper.h"
#include "inner.c"
typedef char is_single[sizeof(gl_real) == 4 ? 1 : -1];
const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {{ return NULL; }}
void gl_step(const gl_frame *frame, gl_estimate *estimate) {{
    estimate->values[0] = help() + inner();
}}
""",
    )
    write("code/main/inner.c", 'int inner(void) { return\n#include "table.inc"\n; }\n')
    write("code/main/table.inc", "7\n")
    write("code/main/forced.h", "#define FORCED (GAIN == 3)\n")
    write("code/include/helper.h", '#include "gridloop.h"\ngl_real help(void);\n')
    write(
        "code/helper.cc",
        f'{check}\nextern "C" {{\n#include <helper.h>\n}}\nfloat help() {{ return 1; }}\n',
    )
    flags = ["-DGAIN=3", "-D", "ON", "-DTWICE(x)=(2*x)", "-DGONE", "-UGONE", "-I../include"]
    flags += ["-include", "forced.h", "-O3"]
    return {
        "kind": "code/main/mine.c",
        "files": ["code/include", "code/main/forced.h"],
        "build": {"sources": ["code/helper.cc"], "flags": flags},
    }


@pytest.mark.parametrize(
    ("target", "baud"), [("local", 115200), ("serial:///dev/gridloop-test?baud=57600", 57600)]
)
def test_the_sketch_has_the_baud_rate_of_the_target(target, baud):
    write_firmware(kind="wtg-wls-c", target=target)
    assert f"BAUD = {baud};" in (SKETCH / "gridloop_sketch.ino").read_text()
    project = configparser.ConfigParser()
    project.read("out/arduino/platformio.ini")
    assert project["env"].getint("monitor_speed") == baud
    assert project["platformio"]["src_dir"] == SKETCH.name


def test_double_precision_is_refused_where_a_double_has_32_bits():
    write_firmware(kind="wtg-wls-c", build={"precision": "double"})
    source = SKETCH / "src/estimator/wtg_wls.c"
    subprocess.run([tool("cc"), "-fsyntax-only", source], check=True)
    command = [tool("avr-gcc"), "-mmcu=atmega328p", "-fsyntax-only", source]
    assert "only 32 bits" in subprocess.run(command, capture_output=True, text=True).stderr


@pytest.mark.acceptance
def test_the_precision_and_the_flags_reach_every_file():
    keys = scattered_estimator()
    awkward = 'code/it\'s $(A) #1 100% {x} "q" \\'
    write(f"{awkward}/more.c", '#include "more.h"\n#include "../main/forced.h"\n')
    write(f"{awkward}/more.h", "int more;\n")
    keys["build"]["sources"].append(f"{awkward}/more.c")
    write_firmware(**keys)
    build_sketch("out", Path("build"))
    assert "built without -O3" in (SKETCH / "gridloop_config.h").read_text()


@pytest.mark.acceptance
def test_the_turbine_runs_on_an_emulated_uno():
    write_firmware(kind="wtg-wls-c", correction=0.0)
    firmware, _, ram = build_sketch("out", Path("build"))
    # Without the pitch, the degrees of freedom are even, and the test needs no error function.
    faults = [*gridloop.load("wtg/gross-errors").document.table["faults"]]
    faults.append({"channels": "pitch", "kind": "missing", "start": 30.0})
    case = CASES["wtg/gross-errors"]._replace(overrides={"faults": faults})
    with emulated_uno(firmware) as uno:
        run = side_by_side(case, 1, "run", uno={"target": uno.address})
    assert run.passed
    assert run.steps("twin")["alarm"].sum() >= 4
    assert other_verdicts(run, "uno") == 0
    assert rmse_changes(run, "uno").max(skipna=False) < 0.01
    assert (run.sigmas("uno") - run.sigmas("twin")).abs().max(axis=None) < 1e-6
    assert ram + uno.stack < RAM - 128


@pytest.mark.acceptance
def test_an_overflow_of_the_stack_ends_the_answers():
    keys = {"kind": str(write("greedy.c", GREEDY)), "timing": {"timeout": 0.5}}
    write_firmware(**keys)
    firmware, _, _ = build_sketch("out", Path("build"))
    with emulated_uno(firmware) as uno:
        overrides = ALONE | {"estimators.mine": keys, "duration": 6.0}
        run = gridloop.run("wtg/noise", overrides, target=uno.address, out="run", report=False)
    assert (run.steps("mine")["status"] == "ok").sum() == 2
    assert any("stack has overflowed" in log.read_text() for log in run.path.rglob("*.log"))
