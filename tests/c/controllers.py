"""Small controllers in C for the tank, and their twin in Python."""

import pandas as pd

from tests.hil.loop import tank
from tests.support import tool, write

_PI = """\
#include <stdio.h>
#include <stdlib.h>
#include "gridloop.h"
{top}
static const char *const inputs[] = {{"level"}};
static const char *outputs[] = {{"inflow"}};
static gl_real kp, integral;

const char *gl_control_init(
    const gl_setup *setup, const gl_plant *plant, gl_control_declaration *declaration) {{
    kp = gl_option(setup, "gain", 1) * gl_find_set_point(plant, "inflow")->high / 20;
    integral = 0;
    declaration->inputs = inputs;
    declaration->input_count = 1;
    declaration->outputs = outputs;
    declaration->output_count = 1;
    {init}
    return NULL;
}}

void gl_control_step(const gl_control_frame *frame, gl_command *command) {{
    gl_real error = 1 - frame->values[0];
    integral += frame->dt * error;
    command->values[0] = kp * error + integral / 8 + frame->time / 64;
    {step}
}}
"""
_TWIN = """error = 1 - values[0]
        self.integral += (time > 0) * error
        return [self.gain / 2 * error + self.integral / 8 + time / 64]"""
SOON = {"control.timing.delay": 0.5}


def c_controller(path="pi.c", top="", init="", step=""):
    """Write a PI controller whose functions end with this code, and return its kind."""
    tool("cc")
    write(path, _PI.format(top=top, init=init, step=step))
    return path


def python_twin():
    return tank.controller_file(_TWIN, setup="self.integral = 0.0")


def commands(run):
    table = pd.read_parquet(run.path / "commands.parquet")
    return table.sort_values("time", kind="stable").reset_index(drop=True)
