"""The arguments, exit statuses and plain output that the commands share."""

import json
import os
import sys
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from gridloop.core.text import printable
from gridloop.scenarios.document import parse_assignment, parse_value

_reserved_output: TextIO | None = None


class Exit(IntEnum):
    """The exit statuses; see docs/reference/commands.md."""

    PASSED = 0
    FAILED = 1
    BAD_INPUT = 2
    BROKE = 3
    INTERRUPTED = 130


def option(metavar: str, text: str) -> Any:
    """Return an option that takes a value, given that value's placeholder and the help text."""
    return typer.Option(metavar=metavar, help=text)


ScenarioArgument = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A scenario file, the name of a bundled scenario, or the folder of an earlier run.",
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key of the scenario, given by its dotted path. Can be repeated.",
    ),
]
OutOption = Annotated[
    Path | None, option("DIR", "The folder for the results. By default, a new one under runs/.")
]
TargetOption = Annotated[
    str | None,
    option(
        "TARGET",
        "Where every estimator runs: local (in a process of its own), inline (in this process), "
        "a board's name, ssh://USER@HOST, or tcp://HOST:PORT (on an agent). "
        "serial://PORT?baud=RATE and qemu://cortex-m4 take only the estimators in C. For a single "
        "run, external adds an external device beside the estimators.",
    ),
]
DirectOption = Annotated[
    bool | None,
    typer.Option(
        "--direct/--tunnel",
        help="Send the data to a board directly over the network, or through the SSH tunnel.",
    ),
]
StrictOption = Annotated[
    bool | None,
    typer.Option(
        "--strict/--no-strict",
        help="Fail if an estimator earns a warning for doing badly, such as for being worse than "
        "the raw measurements.",
    ),
]
DebugOption = Annotated[
    bool,
    typer.Option(
        "--debug",
        help="Run the estimators in this process with no time limit, and open the debugger where "
        "one raises.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def overrides_from(assignments: list[str] | None) -> dict[str, Any]:
    """Return the values of the `--set` options, by dotted path."""
    return {key: parse_value(text) for key, text in map(parse_assignment, assignments or [])}


def reserve_output_for_json() -> None:
    """Send all that this process prints to standard error, except through `print_json`.

    This holds for native code too, such as an FMU's, which knows nothing of `sys.stdout`.
    """
    global _reserved_output
    _reserved_output = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def print_json(content: Any) -> None:
    """Print a result as JSON on standard output."""
    print(json.dumps(content, indent=1, allow_nan=False), file=_reserved_output, flush=True)


def print_progress(text: str) -> None:
    """Print a line on standard error, so that standard output holds only the result."""
    print(printable(text), file=sys.stderr, flush=True)


def print_error(text: str) -> None:
    """Print an error message on standard error."""
    print_progress(f"error: {text}")
