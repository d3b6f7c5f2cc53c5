"""Runs a scenario under each of the standard conditions, as a sweep."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gridloop.core.errors import InputError
from gridloop.hil.notebook import Progress, tell
from gridloop.hil.sweeps.flashed import (
    Flashed,
    SeveralFirmwaresError,
    flashed_on,
    require_one_firmware,
)
from gridloop.hil.sweeps.jobs import Job
from gridloop.hil.sweeps.trials import (
    default_folder,
    keeps_classes,
    plan_trials,
    require_run_count,
    run_trials,
)
from gridloop.hil.targets.factory import targets_for
from gridloop.results.stress import MARKER, Stress, write_stress
from gridloop.scenarios.conditions import Condition, standard_conditions
from gridloop.scenarios.estimator_entries import dropped_key_warnings
from gridloop.scenarios.loader import Source, changed, load
from gridloop.scenarios.scenario import Scenario


def stress(
    scenario: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    seeds: int = 1,
    seed: int | None = None,
    channels: Sequence[str] = (),
    target: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    say: Callable[[str], None] = tell,
    progress: Progress | None = None,
) -> Stress:
    """Put the scenario's estimators through the standard conditions, and find where each breaks.

    - `channels`: names or patterns of the channels that get the faults. By default, each sensor's
      first and middle channel do.
    - The other arguments are those of `sweep`.

    The scenario's expectations are not checked. Repeating the call runs only what is missing or has
    changed. Raises `InputError` if the scenario is wrong.
    """
    patterns = [channels] if isinstance(channels, str) else list(channels)
    base = load(scenario, overrides, seed=seed, target=target)
    for warning in (*dropped_key_warnings(base.document, base.estimators), *base.notices):
        say(warning)
    conditions = list(_within_firmware(base, standard_conditions(base, patterns), seeds))
    common = _without_expectations(base) | ({} if target else _inline_where_equal(base))
    points = []
    loaded: list[Job | InputError] = []
    for condition in conditions:
        if condition.overrides is not None:
            points.append({"condition": condition.name})
            try:
                label = f"the condition '{condition.name}'"
                stressed = changed(base, common | condition.overrides, label)
                loaded.append(Job.of(stressed, keeps_classes(target, jobs, scheduler)))
            except InputError as error:
                loaded.append(error)
    require_run_count(seeds * len(points))
    trials, planned = plan_trials(points, loaded, seeds)
    identity = [overrides or {}, patterns, target, seed]
    folder = Path(out) if out is not None else default_folder(base.document, "stress", identity)
    descriptions = {condition.name: condition.description for condition in conditions}
    return run_trials(
        trials,
        planned,
        folder,
        marker=MARKER,
        write=lambda: write_stress(folder, base.name, descriptions, trials),
        jobs=jobs,
        scheduler=scheduler,
        say=say,
        progress=progress,
    )


def _within_firmware(
    base: Scenario, conditions: Iterable[Condition], seeds: int
) -> Iterator[Condition]:
    """Yield the conditions, leaving out those for which a serial device must be flashed anew.

    Run and refused, they would count as conditions under which every estimator breaks.
    """
    flashed = _flashed_for(base)
    require_one_firmware(flashed, seeds)
    for condition in conditions:
        try:
            if flashed and condition.overrides:
                stressed = changed(base, condition.overrides, f"the condition '{condition.name}'")
                require_one_firmware((*flashed, *_flashed_for(stressed)))
        except SeveralFirmwaresError as error:
            if condition.name == "exact":  # all others are measured against it
                raise
            yield Condition(condition.name, f"It is refused: {error}", None)
            continue
        except InputError:  # the condition gets its row with that reason
            pass
        yield condition


def _flashed_for(scenario: Scenario) -> tuple[Flashed, ...]:
    with scenario.document.blame():
        return flashed_on(targets_for(scenario))


def _without_expectations(scenario: Scenario) -> dict[str, Any]:
    return {"expect": {path: {"enabled": False} for path in scenario.expect}, "strict": False}


def _inline_where_equal(scenario: Scenario) -> dict[str, str]:
    """In lockstep, `inline` gives the same estimates as `local`, in about half the time."""
    if scenario.clock != "lockstep":
        return {}
    local = [name for name, entry in scenario.estimators.items() if entry.target == "local"]
    return {f"estimators.{name}.target": "inline" for name in local}
