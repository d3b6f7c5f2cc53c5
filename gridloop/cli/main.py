"""Assembles the `gridloop` command, and turns errors into exit statuses.

Each command imports what it needs within its function, so that `--help` is quick.

A command's docstring is its help. The first line must fit in the list of commands, and a line with
only a backspace character keeps the next paragraph from being wrapped again.
"""

import gc
import os
import sys
from typing import Annotated

import typer

from gridloop import __version__
from gridloop.cli import (
    boards,
    figures,
    firmware,
    recordings,
    runs,
    scenarios,
    stress,
    studies,
    watch,
)
from gridloop.cli.common import Exit, print_error, reserve_output_for_json
from gridloop.core.arguments import COMMAND_FLAGS, given_as
from gridloop.core.errors import GridloopError, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(scenarios.list_all)
app.command()(scenarios.new)
app.command()(scenarios.check)
app.command()(scenarios.schema)
app.command()(scenarios.header)
app.command()(recordings.convert)
app.command()(runs.run)
app.command()(watch.watch)
app.command()(runs.replay)
app.command()(runs.report)
app.command()(figures.plot)
app.command()(studies.compare)
app.command()(studies.sweep)
app.command()(stress.stress)
app.command()(studies.reproduce)
app.command()(firmware.firmware)
app.add_typer(boards.board, name="board")
app.command()(boards.agent)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gridloop {__version__}")
        raise typer.Exit


@app.callback()
def _gridloop(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A hardware-in-the-loop testbed for power-system state estimators.

    Add --help after a command to see its options.

    \b
    Examples:
      gridloop list
      gridloop run wtg/gross-errors

    \b
    Exit status:
      0    it finished, and no check failed
      1    a check failed, such as an expectation or a paper's claim
      2    bad input
      3    the run could not be completed
      130  interrupted
    """
    context.with_resource(given_as(COMMAND_FLAGS))


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    _tune_process()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    if sys.argv[1:] == ["agent", "--listen"]:  # typer has no option whose value may be left out
        sys.argv.pop()
    if "--json" in sys.argv and "--help" not in sys.argv:
        reserve_output_for_json()
    try:
        app(prog_name="gridloop")
    except GridloopError as error:
        print_error(str(error))
        sys.exit(Exit.BAD_INPUT if isinstance(error, InputError) else Exit.BROKE)
    except Exception:
        # Python would exit with 1, which a script would take for a failed expectation.
        sys.excepthook(*sys.exc_info())
        sys.exit(Exit.BROKE)
    finally:
        gc.freeze()  # skips a slow garbage collection at exit


def _tune_process() -> None:
    """Save time and memory. This must happen before numpy and pyarrow are imported."""
    # A run uses one BLAS thread, so starting more only costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's default pool keeps the memory that scoring frees.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # At the default threshold, a tenth of the start-up goes into collections that free nothing.
    gc.set_threshold(20_000)
