"""The command that finds where estimators break."""

from typing import Annotated

import typer

import gridloop
from gridloop.cli.common import (
    Exit,
    JsonOption,
    ScenarioArgument,
    SetOption,
    TargetOption,
    option,
    overrides_from,
    print_progress,
)
from gridloop.cli.studies import (
    FirstSeedOption,
    JobsOption,
    ResumedOutOption,
    SchedulerOption,
    print_study_json,
)


def stress(
    scenario: ScenarioArgument,
    seeds: Annotated[int, option("N", "The number of seeds to run for each condition.")] = 1,
    seed: FirstSeedOption = None,
    channel: Annotated[
        list[str] | None,
        option("NAME", "A channel, or a pattern, on which to put the faults. Can be repeated."),
    ] = None,
    assignments: SetOption = None,
    target: TargetOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    out: ResumedOutOption = None,
    json: JsonOption = False,
) -> None:
    """Find where the estimators break under field conditions.

    The scenario is run with a wrong model, lasting instrument errors, heavy tails, understated
    noise, lost messages and faulty channels. The result is a scorecard of each estimator's error,
    the honesty of its sigmas, its false alarms and its coverage. To continue an interrupted test,
    repeat the command.

    \b
    Examples:
      gridloop stress wtg/turbulent
      gridloop stress my.toml --seeds 10 --channel bess.alpha.i
    """
    from gridloop.cli.progress import counting_runs

    with counting_runs() as progress:
        result = gridloop.stress(
            scenario,
            overrides_from(assignments),
            seeds=seeds,
            seed=seed,
            channels=channel or (),
            target=target,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            say=print_progress,
            progress=progress,
        )
    if json:
        print_study_json(result, scorecard=result.scorecard)
    else:
        _show(result)
    # That an estimator breaks is a result of the test, not a failure of the command.
    raise typer.Exit(Exit.BROKE if result.statuses.keys() - {"passed", "failed"} else Exit.PASSED)


def _show(result: "gridloop.Stress") -> None:
    from gridloop.cli.terminal import say, show_score_table
    from gridloop.results.report.status import breaks_sentence

    for table in result.tables:
        show_score_table(table)
    for estimator, breaks in result.breaks.items():
        say(breaks_sentence(estimator, breaks), "red" if breaks else "")
    for notice in result.notices:
        say(notice, "yellow")
    say(f"Table: {(result.path / 'stress.csv').resolve()}")
    say(f"Report: {result.report_path.resolve()}")
