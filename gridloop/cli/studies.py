"""The commands that work on many runs."""

from json import loads
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gridloop
from gridloop.cli.common import (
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
    print_progress,
)

if TYPE_CHECKING:
    import pandas as pd

    from gridloop.results.changes.digest import Changes
from gridloop.core.errors import InputError
from gridloop.scenarios.document import parse_assignment, parse_values

JobsOption = Annotated[
    int | None,
    option(
        "N",
        "The number of runs in parallel. By default, one for each core, "
        "but only one in real time or on a board.",
    ),
]
FirstSeedOption = Annotated[int | None, option("N", "The first seed. By default, the scenario's.")]
SchedulerOption = Annotated[
    str | None, option("ADDRESS", "Run on the Dask cluster that has this scheduler.")
]
ResumedOutOption = Annotated[
    Path | None,
    option(
        "DIR",
        "The folder for the results. By default, one under runs/ that the same command "
        "finds again.",
    ),
]

_ROWS_SHOWN = 30


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        option("KEY=A,B,C", "A key of the scenario, and the values to try. Can be repeated."),
    ] = None,
    seeds: Annotated[int, option("N", "The number of seeds to run for each combination.")] = 1,
    seed: FirstSeedOption = None,
    assignments: SetOption = None,
    target: TargetOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: ResumedOutOption = None,
    strict: StrictOption = None,
    json: JsonOption = False,
) -> None:
    """Run a scenario with several settings and seeds.

    Every combination of the --vary values is run with each seed. It shows what changed, and writes
    a table of all runs, the means over the seeds, and their paired differences. To continue an
    interrupted sweep, repeat the command.

    \b
    Examples:
      gridloop sweep wtg/noise --seeds 20
      gridloop sweep wtg/noise --vary sensors.scada.sigma=0.01,0.03 --seeds 5
    """
    from gridloop.cli.progress import counting_runs

    grid = {key: parse_values(text) for key, text in map(parse_assignment, vary or [])}
    if len(grid) < len(vary or []):
        raise InputError("a key is varied twice: give all its values in one --vary")
    overrides = overrides_from(assignments)
    with counting_runs() as progress:
        result = gridloop.sweep(
            scenario,
            grid,
            overrides,
            seeds=seeds,
            seed=seed,
            target=target,
            strict=strict,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            say=print_progress,
            progress=progress,
        )
    if json:
        print_study_json(result, means=result.means, paired=result.paired)
    else:
        _show_sweep(result)
    if result.statuses.keys() - {"passed", "failed"}:
        raise typer.Exit(Exit.BROKE)
    raise typer.Exit(Exit.PASSED if result.passed else Exit.FAILED)


def print_study_json(result: "gridloop.Sweep | gridloop.Stress", **tables: "pd.DataFrame") -> None:
    """Print the folder and the statuses of a study of many runs, and its main tables."""
    rows = {name: _json_rows(table) for name, table in tables.items()}
    content = {"folder": str(result.path.resolve()), "statuses": result.statuses, **rows}
    if isinstance(result, gridloop.Sweep):
        content |= {"unchecked": result.unchecked, "problems": result.problems}
    print_json(content)


def _json_rows(table: "pd.DataFrame") -> object:
    return loads(table.to_json(orient="records", double_precision=15))


def _show_changes(changes: "Changes", caption: str) -> None:
    from gridloop.cli.terminal import say, show_score_table

    for line in changes.lines:
        say(line.text, "bold")
    say("")
    for table in changes.short_tables():
        show_score_table(table)
    for text in filter(None, (*changes.folded, caption)):
        say(text, "dim")


def _show_sweep(result: "gridloop.Sweep") -> None:
    from gridloop.cli.terminal import say
    from gridloop.results.changes.sentences import merged
    from gridloop.results.sweep import describe_statuses

    _show_changes(result.changes, result.changes.caption)
    for problem in merged(result.problems):
        say(problem, "yellow")
    say(describe_statuses(result.statuses, result.unchecked), "bold")
    say(f"Table: {(result.path / 'sweep.csv').resolve()}")
    say(f"Report: {result.report_path.resolve()}")


def compare(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR DIR...", help="Two or more run folders.")
    ],
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Compare the settings and the scores of several runs.

    It lists the settings that differ, and the scores and timings that changed from those of the
    first run. Runs that share seeds also get paired differences with confidence intervals.

    \b
    Example:
      gridloop compare runs/local runs/pi4
    """
    from gridloop.cli.terminal import say, show_score_table

    result = gridloop.compare(*folders, out=out)
    if json:
        content = {
            "runs": list(result.runs),
            "differences": result.differences,
            "scores": result.scores,
            "paired": _json_rows(result.paired),
            "warnings": result.warnings,
            "report": str(result.report_path.resolve()),
        }
        print_json(content)
        return
    show_score_table(result.digests[0], _ROWS_SHOWN)  # the settings that differ
    _show_changes(result.changes, result.pairing)
    for warning in result.warnings:
        say(warning, "yellow")
    say(f"Report: {result.report_path.resolve()}")


def reproduce(
    papers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PAPER]...", help="wtg, nordic, ieee33, acdc or microgrid. By default, all."
        ),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Use fewer seeds and shorter runs.")
    ] = False,
    seed: FirstSeedOption = None,
    assignments: SetOption = None,
    target: TargetOption = None,
    jobs: JobsOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Run the papers' experiments and check their claims.

    Each published claim is shown beside our own result, with a verdict. A claim counts as
    reproduced only if its criterion holds with 95 % confidence, and fails in its controls. The exit
    status is 1 only if a verdict is not the one that is recorded in gridloop.

    \b
    Examples:
      gridloop reproduce wtg --quick
      gridloop reproduce --out runs/papers
    """
    from gridloop.cli.progress import counting_runs

    overrides = overrides_from(assignments)
    with counting_runs() as progress:
        result = gridloop.reproduce(
            papers or (),
            overrides,
            quick=quick,
            seed=seed,
            target=target,
            jobs=jobs,
            out=out,
            progress=progress,
            say=print_progress,
        )
    if json:
        print_json(result.claims)
    else:
        _show_reproduction(result, quick)
    raise typer.Exit(Exit.PASSED if result.passed else Exit.FAILED)


def _show_reproduction(result: "gridloop.Reproduction", quick: bool) -> None:
    from gridloop.cli.terminal import say
    from gridloop.results.report.paper_page import verdict_counts

    for claim in result.claims:
        as_recorded = claim["verdict"] == claim["recorded"]
        say(f"\n{claim['id']}: {claim['verdict']}", "bold" if as_recorded else "bold red")
        say(f"  the paper  {claim['published']}")
        say(f"  our run    {claim['measured']}")
        for part in claim["control"]["parts"] if claim["control"] else []:
            outcome = "fails, as it must" if part["failed"] else part["outcome"]
            say(f"  control    {part['experiment']}: {outcome}")
        if claim["reason"]:
            say(f"  reason     {claim['reason']}")
        if note := claim["note"]:
            say(f"  note       {note}", "red" if note.startswith("Changed") else "dim")
    say(f"\n{verdict_counts(result.claims)}", "bold")
    if quick:
        say("This was a quick reproduction, with fewer seeds and shorter runs.", "yellow")
    if result.passed:
        say("Every verdict is the one that is recorded in gridloop.", "green")
    else:
        say("At least one verdict is not the one that is recorded in gridloop.", "red")
    say(f"Claims: {(result.path / 'claims.json').resolve()}")
    for page in result.pages.values():
        say(f"Report: {page.resolve()}")
