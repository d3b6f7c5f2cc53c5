"""Small estimators in C for the tests on computers."""

import subprocess
from pathlib import Path

from gridloop.c.adapter import LibraryEstimator
from gridloop.c.build import Build
from gridloop.c.library import load_library
from gridloop.c.setup import setup_of
from tests.support import ONLY_RAW, tool, write

_PASSTHROUGH = """\
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include "gridloop.h"
{top}
static const char *names[64];
static int count;
static gl_real gain;

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {{
    count = setup->channel_count;
    gain = gl_option(setup, "gain", 1);
    for (int i = 0; i < count; i++) names[i] = setup->channels[i].name;
    declaration->outputs = names;
    declaration->output_count = count;
    {init}
    return NULL;
}}

void gl_step(const gl_frame *frame, gl_estimate *estimate) {{
    for (int i = 0; i < count; i++) estimate->values[i] = gain * frame->values[i];
    {step}
}}
"""
ALONE = ONLY_RAW | {"estimators.raw.enabled": False, "duration": 5, "warmup": 0}


def passthrough(path="mine.c", top="", init="", step=""):
    """Write a passthrough whose functions end with this code. Return overrides that run it."""
    tool("cc")
    write(path, _PASSTHROUGH.format(top=top, init=init, step=step))
    return ALONE | {"estimators.mine.kind": str(path)}


def project(step=""):
    """Write C, C++, headers and a static library in several folders. Its gain is 30."""
    write("my code/inc/two.h", '#include "deep/two.h"\n')
    write("my code/inc/deep/two.h", "#define TWO 2\n")
    write(
        "my code/lib/three.cpp",
        'extern "C" int three() { try { throw THREE; } catch (int n) { return n; } }\n',
    )
    five = write("five.c", "int five(void) { return 5; }\n")
    subprocess.run([tool("cc"), "-fPIC", "-c", five], check=True)
    subprocess.run([tool("ar"), "rcs", "my code/lib/libfive.a", "five.o"], check=True)
    overrides = passthrough(
        "my code/src/it's $mine.c",
        top="#include <two.h>\nint three(void);\nint five(void);",
        init="gain *= TWO * three() * five();",
        step=step,
    )
    flags = ["-I", "../inc", "-DTHREE=3", "-L../lib", "-lfive", "-std=c++17", "-std=gnu99"]
    build = {"sources": ["my code/lib/three.cpp"], "flags": flags}
    return overrides | {"estimators.mine.build": build}


def log_of(run, name="mine"):
    return Path(run.path, "logs", f"{name}.log").read_text()


def adapter(model, file="mine.c", options=None, **build):
    """Load well-behaved C into the tests' own process."""
    library = load_library(Path(file), Build(**build))
    return LibraryEstimator(model, library, setup_of(model, options or {}, 0.25, ["*"]))
