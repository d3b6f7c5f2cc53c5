"""Runs a scenario over a grid of values and seeds, and keeps each outcome as it comes."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError
from gridloop.hil.notebook import Progress, tell
from gridloop.hil.sweeps.axes import Setting, axes_of
from gridloop.hil.sweeps.flashed import require_one_firmware
from gridloop.hil.sweeps.jobs import Job
from gridloop.hil.sweeps.trials import (
    default_folder,
    keeps_classes,
    plan_trials,
    require_run_count,
    run_trials,
)
from gridloop.results.sweep import MARKER, Sweep, write_sweep
from gridloop.scenarios.document import checked_overrides
from gridloop.scenarios.estimator_entries import dropped_key_warnings
from gridloop.scenarios.files import read_document
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[Any]] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    seeds: int = 1,
    seed: int | None = None,
    target: str | None = None,
    strict: bool | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | Path | None = None,
    say: Callable[[str], None] = tell,
    progress: Progress | None = None,
) -> Sweep:
    """Run a scenario for every combination of some values, each with several seeds.

    - `scenario`, `overrides`, `target`, `strict`: as for `load`.
    - `vary`: the values to try, by dotted path: `{"sensors.scada.sigma": [0.01, 0.02]}`.
    - `seeds`: how many seeds to run for each combination.
    - `seed`: the first of those. By default it is the scenario's.
    - `jobs`: how many runs go on at once. By default, one for each core.
    - `scheduler`: the address of a Dask scheduler, to run on a cluster.
    - `out`: the folder for the results. By default it is under `runs`, named after the sweep.
    - `say`: called with each notice for the user. By default, only a notebook shows them.
    - `progress`: called with the number of finished runs and the number of all runs. By default,
      a notebook shows a progress bar.

    Repeating the call runs only what is missing or has changed. A run that fails becomes a row
    with its reason. Raises `InputError` if no combination is a valid scenario.
    """
    axes = _checked_axes({} if vary is None else vary, seeds, target)
    grid = {key: [setting.label for setting in axis] for key, axis in axes.items()}
    document = scenario.document if isinstance(scenario, Scenario) else read_document(scenario)
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    combinations = product(*([setting.value for setting in axis] for axis in axes.values()))
    changes = [dict(zip(axes, values, strict=True)) for values in combinations]
    common = checked_overrides(overrides or {}) | ({} if strict is None else {"strict": strict})
    keep_classes = keeps_classes(target, jobs, scheduler)
    loaded = _load_points(scenario, changes, common, seed, target, keep_classes, say)
    valid = [job for job in loaded if isinstance(job, Job)]
    require_one_firmware((flashed for job in valid for flashed in job.flashed), seeds)
    trials, planned = plan_trials(points, loaded, seeds)
    identity = [grid, overrides or {}, target, seed]
    folder = Path(out) if out is not None else default_folder(document, "sweep", identity)
    return run_trials(
        trials,
        planned,
        folder,
        marker=MARKER,
        write=lambda: write_sweep(folder, document.name, list(grid), trials),
        jobs=jobs,
        scheduler=scheduler,
        say=say,
        progress=progress,
    )


def _checked_axes(
    vary: Mapping[str, Iterable[Any]], seeds: int, target: str | None
) -> dict[str, list[Setting]]:
    grid = axes_of(vary)
    if "seed" in grid:
        raise InputError(f"vary the seed with {argument('seeds')}")
    if "target" in grid and target:
        raise InputError("the target cannot be both set and varied")
    require_run_count(seeds * math.prod(map(len, grid.values())))
    return grid


def _load_points(
    source: Source,
    points: Sequence[dict[str, Any]],
    overrides: dict[str, Any],
    seed: int | None,
    target: str | None,
    keep_classes: bool,
    say: Callable[[str], None],
) -> list[Job | InputError]:
    loaded: list[Job | InputError] = []
    warnings: list[str] = []
    for point in points:
        where = point.get("target", target)
        try:
            scenario = load(source, overrides | point, seed=seed, target=where)
            # A job holds only the resulting scenario, so its run cannot tell what was dropped.
            warnings += dropped_key_warnings(scenario.document, scenario.estimators)
            warnings += scenario.notices
            loaded.append(Job.of(scenario, keep_classes))
        except InputError as error:
            loaded.append(_blaming_vary(error, point))
    for warning in dict.fromkeys(warnings):
        say(warning)
    return loaded


def _blaming_vary(error: InputError, varied: Iterable[str]) -> InputError:
    """Name `vary` in the error of a varied key, which the loader took for an override."""
    origin, _, problem = str(error).partition(": ")
    key = problem.partition(": ")[0]
    is_varied = origin == argument("overrides") and any(
        f"{path}.".startswith(f"{key}.") for path in varied
    )
    return InputError(f"{argument('vary')}: {problem}") if is_varied else error
