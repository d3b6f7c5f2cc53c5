"""The commands that run a scenario, replay a run, and score a run again."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated, NoReturn

import typer

import gridloop
from gridloop.cli.common import (
    DebugOption,
    DirectOption,
    Exit,
    JsonOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    StrictOption,
    TargetOption,
    option,
    overrides_from,
    print_json,
)
from gridloop.cli.watch import BrowserOption, PortOption, wants_browser
from gridloop.core.arguments import given_as
from gridloop.core.errors import InputError

_EXITS = {"passed": Exit.PASSED, "failed": Exit.FAILED, "aborted": Exit.BROKE}


def run(
    scenario: ScenarioArgument,
    out: OutOption = None,
    seed: Annotated[
        int | None, option("N", "The seed of all random numbers. By default, the scenario's.")
    ] = None,
    assignments: SetOption = None,
    target: TargetOption = None,
    clock: Annotated[
        str | None,
        option("CLOCK", "lockstep runs as fast as possible; realtime follows the wall clock."),
    ] = None,
    direct: DirectOption = None,
    strict: StrictOption = None,
    debug: DebugOption = False,
    json: JsonOption = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Serve a page that follows the run, on this computer.")
    ] = False,
    port: PortOption = None,
    browser: BrowserOption = None,
) -> None:
    """Run a scenario, score its estimators and write a report.

    The main scores are printed. The run folder gets the report, all scores and the recorded data.

    \b
    Examples:
      gridloop run wtg/gross-errors
      gridloop run wtg/noise --seed 3 --set sensors.scada.sigma=0.02
      gridloop run my.toml --target pi4 --clock realtime --out runs/pi4
      gridloop run nordic/topology-heavy --clock realtime --watch
    """
    if not watch and (port is not None or browser):
        raise InputError("--port and --browser are options of the live view. Add --watch.")
    start = partial(
        gridloop.run,
        scenario,
        overrides_from(assignments),
        out=out,
        seed=seed,
        target=target,
        clock=clock,
        direct=direct,
        strict=strict,
    )
    if watch:
        from gridloop.cli.watched_run import watched

        start = partial(watched, start, port or 0, wants_browser(browser))
    _run_and_exit(start, debug=debug, json=json)


def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    kind: Annotated[
        str | None,
        typer.Argument(
            metavar="[KIND]",
            help="An installed kind, FILE.py:CLASS, a file of C or C++, "
            "or the name of one of the run's estimators. "
            "By default, the run's own estimator.",
        ),
    ] = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Set an option of the estimator. Can be repeated."
        ),
    ] = None,
    frames_of: Annotated[
        str | None,
        option("NAME", "Whose frames it gets, if the run's estimators got different ones."),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="Its name in the results."),
    ] = None,
    out: OutOption = None,
    target: Annotated[
        str | None,
        typer.Option(
            "--target",
            metavar="TARGET",
            help="Where it runs. By default local, or inline if the original estimator ran inline.",
        ),
    ] = None,
    strict: StrictOption = None,
    debug: DebugOption = False,
    json: JsonOption = False,
) -> None:
    """Score an estimator on the frames of an earlier run.

    Nothing is simulated. The new folder holds the earlier results too, for comparison.

    \b
    Examples:
      gridloop replay runs/pi4 my_filter.py:MyFilter
      gridloop replay runs/pi4 paper --set alpha=0.05 --name loose
    """
    start = partial(
        gridloop.replay,
        folder,
        kind,
        overrides_from(assignments),
        frames_of=frames_of,
        name=name,
        out=out,
        target=target,
        strict=strict,
    )
    with given_as({"options": "--set", "frames_of": "--frames-of", "name": "--name"}):
        _run_and_exit(start, debug=debug, json=json)


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    strict: StrictOption = None,
    json: JsonOption = False,
) -> None:
    """Score a run folder again and rewrite its report.

    This also recovers a run that was killed, as far as it was recorded.

    \b
    Example:
      gridloop report runs/pi4
    """
    result = gridloop.report(folder, strict=strict)
    _show(result, json)
    # For an aborted run, this command has succeeded if it could recover the data.
    raise typer.Exit(Exit.FAILED if result.status == "failed" else Exit.PASSED)


def _run_and_exit(start: Callable[..., "gridloop.Run"], *, debug: bool, json: bool) -> NoReturn:
    """Make a run or a replay while showing its progress, and exit with its status."""
    from gridloop.cli.progress import terminal_monitor
    from gridloop.hil.run import Interrupted

    try:
        with _estimators_output(debug, json):
            result = start(debug=debug, monitor=terminal_monitor(live=not debug))
    except Interrupted as interruption:
        _show(interruption.run, json)
        raise typer.Exit(Exit.INTERRUPTED) from None
    _show(result, json)
    raise typer.Exit(_EXITS[result.status])


def _estimators_output(debug: bool, json: bool) -> AbstractContextManager[object]:
    """Keep what inline estimators print apart from the result, on standard error.

    The debugger stays on standard output if it can, since it has line editing only there.
    """
    return nullcontext() if debug and not json else redirect_stdout(sys.stderr)


def _show(result: "gridloop.Run", json: bool) -> None:
    from gridloop.cli.terminal import show_run

    if json:
        print_json({**result.summary, "folder": str(result.path.resolve())})
    else:
        show_run(result)
