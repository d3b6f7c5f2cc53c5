"""The commands that run a scenario, and that score a run again."""

from pathlib import Path
from typing import Annotated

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
    estimators_output,
    option,
    overrides_from,
    print_json,
)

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
) -> None:
    """Run a scenario, score its estimators and write a report.

    The main scores are printed. The run folder gets the report, all scores and the recorded data.

    \b
    Examples:
      gridloop run wtg/gross-errors
      gridloop run wtg/noise --seed 3 --set sensors.scada.sigma=0.02
      gridloop run my.toml --target pi4 --clock realtime --out runs/pi4
    """
    from gridloop.cli.progress import terminal_monitor
    from gridloop.hil.run import Interrupted

    overrides = overrides_from(assignments)
    try:
        with estimators_output(debug, json):
            result = gridloop.run(
                scenario,
                overrides,
                out=out,
                seed=seed,
                target=target,
                clock=clock,
                direct=direct,
                strict=strict,
                debug=debug,
                monitor=terminal_monitor(live=not debug),
            )
    except Interrupted as interruption:
        _show(interruption.run, json)
        raise typer.Exit(Exit.INTERRUPTED) from None
    _show(result, json)
    raise typer.Exit(_EXITS[result.status])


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


def _show(result: "gridloop.Run", json: bool) -> None:
    from gridloop.cli.terminal import show_run

    if json:
        print_json({**result.summary, "folder": str(result.path.resolve())})
    else:
        show_run(result)
