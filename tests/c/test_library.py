"""The build, its cache and the adapter, with well-behaved C in the tests' own process."""

import ctypes
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gridloop
from gridloop.c import INCLUDE, cache
from gridloop.c.structs import Structs
from gridloop.core.errors import OptionError
from gridloop.core.frames import Events, Frame
from tests.c.sources import adapter, passthrough
from tests.support import frame_of, tool, write

STRUCTS = (
    *("channel", "value", "setup", "declaration", "event", "frame", "estimate"),
    *("set_point", "plant", "control_declaration", "control_frame", "command"),
)


@pytest.fixture(scope="module")
def turbine():
    return gridloop.load("wtg/noise").model_for("paper")


def gain(model, **build):
    return adapter(model, **build).step(frame_of(np.ones(len(model.channels)))).values[0]


@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_layout_is_the_compilers(precision):
    header = re.sub(r"/\*.*?\*/", "", (INCLUDE / "gridloop.h").read_text(), flags=re.DOTALL)
    declared = re.findall(r"typedef struct \{(.*?)\} gl_(\w+);", header, re.DOTALL)
    assert [name for _, name in declared] == list(STRUCTS)
    structs = Structs(precision)
    lines = ["#include <stddef.h>", '#include "gridloop.h"']
    for body, name in declared:
        struct = getattr(structs, name)
        facts = [f"sizeof(gl_{name}) == {ctypes.sizeof(struct)}"]
        for member in re.findall(r"(\w+);", body):
            facts.append(f"offsetof(gl_{name}, {member}) == {getattr(struct, member).offset}")
            facts.append(f"sizeof(((gl_{name} *)0)->{member}) == {getattr(struct, member).size}")
        lines += [f'_Static_assert({fact}, "");' for fact in facts]
    single = ["-DGRIDLOOP_SINGLE"] if precision == "single" else []
    source = write("layout.c", "\n".join(lines))
    subprocess.run([tool("cc"), "-fsyntax-only", f"-I{INCLUDE}", *single, source], check=True)


@pytest.mark.parametrize(("precision", "real"), [("single", np.float32), ("double", np.float64)])
def test_every_field_passes_through(precision, real):
    model = gridloop.load("nordic/steady").model_for("paper")
    channels = list(model.channels)
    channels[1] = replace(channels[1], ratio_sigma=0.1, phase_sigma=0.2, offset_sigma=0.3)
    model = type(model)(
        model.parameters, [replace(one, relative=one.sigma / 2) for one in channels]
    )
    path = model.parameter_paths[40]
    model.tolerances = {path: 0.03}
    options = {"path": path, "list": [7, True], "table": {"word": "é"}}
    estimator = adapter(model, Path(__file__).with_name("mirror.c"), options, precision=precision)
    assert (estimator.outputs, estimator.detects) == (list(model.outputs[:3]), False)

    values = np.random.default_rng(0).uniform(0.5, 2, len(channels))
    values[2] = np.nan
    events = Events.of([[4, 8, 1.5, 1.75, 3.0, 0.5], [5, 9, 1.25, 2.5, 4.0, 0.125]])
    first = estimator.step(frame_of(values, time=0.5))
    assert (first.status, first.message, first.diagnostics["dt"]) == ("not_converged", "début", 0)
    assert (first.alarm, first.topology_alarm, first.model_alarm) == (True, False, True)
    frame = Frame(6, 2.0, values, 2.0 - values / 8, events)
    estimate = estimator.step(frame)

    assert np.array_equal(estimate.values, values[:3].astype(real), equal_nan=True)
    assert np.array_equal(estimate.sigma, model.sigmas(frame)[:3].astype(real))
    assert estimate.sigma[0] != real(model.sigma[0])
    assert (estimate.status, estimate.message, estimate.suspects) == ("ok", "", (3,))
    assert (estimate.wrong_branches, estimate.wrong_parameters) == ((model.branches[2],), (path,))
    assert (estimate.alarm, estimate.topology_alarm, estimate.model_alarm) == (False, True, False)
    expected = {
        **{"period": 0.25, "sigma": channels[1].sigma, "ratio": 0.1, "phase": 0.2, "offset": 0.3},
        **{"tolerance": 0.03, "list0": 7, "list1": 1, "word": 1, "unit": ord(channels[1].unit[0])},
        **{"sequence": 6, "time": 2, "time_ns": 2e9, "dt": 1.5, "age": values[1] / 8},
        **{"events": 2, "channel": 5, "number": 9, "event_age": 0.75, "received_age": -0.5},
        **{"value": 4, "delta": 0.125},
    }
    assert estimate.diagnostics == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ('return "no \\xff";', "refused to start: no \ufffd"),
        ("declaration->outputs = NULL;", "outputs is NULL"),
        ("declaration->output_count = -1;", "output_count is -1"),
        ("declaration->output_count++;", r"outputs\[11\] is NULL"),
        ("declaration->diagnostic_count = 1;", "diagnostics is NULL"),
        ('names[0] = "\\xff";', "not printable UTF-8"),
        ("names[0] = names[1];", "more than once"),
        ("extern int absent(void); absent();", r"linking failed(.*\n)*.*mine\.c:16.*absent"),
        ("}\n#undef gl_step\nvoid *unused(void) {", "does not define gl_step.*gl_step_v1_double"),
    ],
)
def test_a_mistake_at_the_start_is_explained(turbine, init, message):
    passthrough(init=init)
    with pytest.raises(OptionError, match=message):
        adapter(turbine)


def test_a_name_of_the_c_library_stays_the_users(turbine):
    passthrough(top="int getpid(void);", init="gain = getpid();")
    write("more.c", "int getpid(void) { return -4; }")
    assert gain(turbine, sources=["more.c"]) == -4


def test_a_missing_compiler_is_named(turbine, monkeypatch):
    passthrough()
    monkeypatch.setenv("CC", "absent-cc -m64")
    with pytest.raises(OptionError, match=r"`absent-cc` is missing.*install"):
        adapter(turbine)


def test_the_header_refuses_a_compiler_that_ignores_nan(turbine, monkeypatch):
    passthrough()
    monkeypatch.setenv("CC", "cc -ffinite-math-only")
    with pytest.raises(OptionError, match="tests for missing values"):
        adapter(turbine)
    assert gain(turbine, flags=["-fno-finite-math-only"]) == 1


def test_a_library_of_another_kind_is_explained(turbine):
    passthrough()
    command = [tool("cc"), "-shared", "-fPIC", "-DGRIDLOOP_SINGLE", f"-I{INCLUDE}", "mine.c"]
    subprocess.run([*command, "-o", "mine.so"], check=True)
    assert gain(turbine, file="mine.so", options={"gain": 0.1}) == np.float32(0.1)
    with pytest.raises(OptionError, match="built in single precision"):
        adapter(turbine, "mine.so", precision="double")
    content = Path("mine.so").read_bytes()
    Path("later.so").write_bytes(content.replace(b"_v1_", b"_v7_"))
    with pytest.raises(OptionError, match=r"version 7 of gridloop\.h"):
        adapter(turbine, "later.so")
    Path("foreign.so").write_bytes(content[:18] + bytes([243, 0]) + content[20:])
    with pytest.raises(OptionError, match="built for Linux on RISC-V"):
        adapter(turbine, "foreign.so")


def test_the_cache_saves_compiling_and_is_never_stale(turbine, monkeypatch):
    counting = write("counting-cc", '#!/bin/sh\necho "$*" >> "$0.log"\nexec cc "$@"\n').resolve()
    counting.chmod(0o755)
    monkeypatch.setenv("CC", str(counting))
    monkeypatch.setenv("GRIDLOOP_CACHE", str(Path("cache").resolve()))

    def gain_and_compilations(folder="a", flags=()):
        passthrough(f"{folder}/mine.c", top="#include <gain.h>", init="gain = GAIN;")
        found = gain(turbine, file=f"{folder}/mine.c", flags=["-I../first", "-I../last", *flags])
        return found, Path("counting-cc.log").read_text().count(" -c ")

    write("last/gain.h", "#define GAIN 2\n")
    assert gain_and_compilations() == (2, 1)
    assert gain_and_compilations("b") == (2, 1)
    write("last/gain.h", "#define GAIN 3\n")
    assert gain_and_compilations() == (3, 2)
    write("first/gain.h", "#define GAIN 4\n")
    assert gain_and_compilations() == (4, 3)
    assert gain_and_compilations(flags=["-fno-inline"]) == (4, 4)
    for entry in Path("cache/c").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert gain_and_compilations() == (4, 5)
    monkeypatch.setenv("GRIDLOOP_CACHE", str(counting / "no folder"))
    assert gain_and_compilations() == (4, 6)


def test_an_embedded_file_is_never_stale(turbine):
    embed = r'__asm__(".data; weights: .incbin \"weights.bin\"; .text");'
    hidden = 'extern char weights[] __attribute__((visibility("hidden")));'
    passthrough(top=embed + hidden, init="gain = weights[0];")
    for weight in (3, 4):
        Path("weights.bin").write_bytes(bytes([weight] * 8))
        assert gain(turbine) == weight


def test_the_cache_stays_small_under_parallel_use(monkeypatch):
    monkeypatch.setenv("GRIDLOOP_CACHE", str(Path("cache").resolve()))
    monkeypatch.setattr(cache, "LARGEST_CACHE", 50_000)

    def use(number):
        entry = cache.Compiled(bytes([number % 20]) * 10_000, "warning")
        cache.store(str(number % 20), entry)
        return cache.fetch(str(number % 20)) in (entry, None)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(100)))
    assert 0 < sum(entry.stat().st_size for entry in Path("cache/c").iterdir()) <= 50_000
