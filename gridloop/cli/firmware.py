"""The command that writes a project for a microcontroller."""

import shlex
from pathlib import Path
from typing import Annotated

import gridloop
from gridloop.cli.common import ScenarioArgument, SetOption, option, overrides_from


def firmware(
    scenario: ScenarioArgument,
    out: Annotated[Path, option("DIR", "The project's folder: new, empty, or an earlier project.")],
    estimator: Annotated[
        str | None, option("NAME", "The estimator, if the scenario has several in C or C++.")
    ] = None,
    assignments: SetOption = None,
    seed: Annotated[
        int | None, option("N", "The seed, on which a model with a mismatch depends.")
    ] = None,
) -> None:
    """Write a microcontroller project around an estimator in C.

    The project holds the estimator, its controller if that is in C, the scenario's model as a
    header, the library for the serial line, a Cortex-M4 build, an Arduino sketch, and a template
    for any other chip. Repeat the command to refresh it. A file that you have edited there is
    never overwritten.

    \b
    Examples:
      gridloop firmware my.toml --out firmware
      gridloop firmware my.toml --out firmware --estimator mine --seed 2
    """
    from gridloop.cli.terminal import say

    project = gridloop.firmware(
        scenario, overrides_from(assignments), out=out, estimator=estimator, seed=seed
    )
    say(f"Wrote the firmware of '{project.estimator}', in {project.precision} precision, to {out}")
    if project.has_controller:
        say("It holds the controller too.")
    for name in project.kept:
        say(f"Kept your version of {name}", "yellow")
    for warning in project.warnings:
        say(warning, "yellow")
    say(f"Build it for a Cortex-M4 with: make -C {shlex.quote(str(out))}")
    say(f"For an Arduino or another chip, see {out / 'README.md'}")
