"""Plans the runs of a sweep or a stress test, and runs those that are not yet stored."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from gridloop.core import limits
from gridloop.core.errors import InputError
from gridloop.hil.notebook import Progress, counting
from gridloop.hil.process_settings import ending_gently
from gridloop.hil.sweeps.cluster import run_on_cluster
from gridloop.hil.sweeps.jobs import Job, failure, require_portable, why_in_process
from gridloop.hil.sweeps.outcomes import OutcomeStore
from gridloop.hil.sweeps.pool import run_here, worker_count
from gridloop.results.storage.folder import claimed, file_stem
from gridloop.results.sweep import Trial
from gridloop.scenarios.document import Document

Result = TypeVar("Result")


class _Interrupted(KeyboardInterrupt):
    """Its argument is the folder of the results."""

    def _render_traceback_(self) -> list[str]:
        """Return what IPython shows in place of a traceback."""
        return [f"Interrupted. The finished runs are in {self.args[0]}. Repeat the call to go on."]


def require_run_count(runs: int) -> None:
    """Raise `InputError` for too many runs, or none."""
    if not 1 <= runs <= limits.SWEEP_RUNS:
        raise InputError(
            f"a sweep may have 1 to {limits.SWEEP_RUNS:,} runs, but this one has {runs:,}"
        )


def default_folder(document: Document, command: str, arguments: Sequence[Any]) -> Path:
    """The same command finds the same folder, so that repeating it goes on where it stopped."""
    source = str(document.files[0]) if document.given is None else document.given
    identity = ascii([source, *arguments])
    hashed = hashlib.sha256(identity.encode()).hexdigest()[:8]
    return Path("runs", f"{file_stem(document.name)}-{command}-{hashed}")


def keeps_classes(target: str | None, jobs: int | None, scheduler: str | None) -> bool:
    """Return whether the caller has asked for runs in this process, with the very classes."""
    return target == "inline" and jobs in (None, 1) and not scheduler


def plan_trials(
    points: Sequence[dict[str, Any]], loaded: Sequence[Job | InputError], seeds: int
) -> tuple[list[Trial], dict[str, Job]]:
    """Return a trial for each point and seed, and by its key the job of each that can run."""
    valid = next((job for job in loaded if isinstance(job, Job)), None)
    if valid is None:  # a misspelt key, most likely
        raise InputError(str(loaded[0]))
    trials = []
    planned = {}
    for point, job in zip(points, loaded, strict=True):
        # A point that cannot run still gets its rows, for the estimators of one that can.
        estimators = list((job if isinstance(job, Job) else valid).table["estimators"])
        for seed in range(valid.seed, valid.seed + seeds):
            trial = Trial(point=point, seed=seed, estimators=estimators, key="")
            if isinstance(job, Job):
                seeded = job.seeded(seed)
                trial.key = seeded.key
                planned[trial.key] = seeded
            else:
                trial.outcome = failure(str(job))
            trials.append(trial)
    return trials, planned


def run_trials(
    trials: Sequence[Trial],
    planned: Mapping[str, Job],
    folder: Path,
    *,
    marker: str,
    write: Callable[[], Result],
    jobs: int | None,
    scheduler: str | None,
    say: Callable[[str], None],
    progress: Progress | None,
) -> Result:
    """Fill in the trials' outcomes, and then call `write`, also after an interruption."""
    count = worker_count(list(planned.values()), jobs)
    if scheduler:
        require_portable(planned.values(), "scheduler")
    if reason := why_in_process(planned.values()):
        say(f"{reason} Its runs are made one after another, and none is reused.")
    with ending_gently(), claimed(folder, marker), counting(progress, folder.name) as counted:
        store = OutcomeStore(folder)
        outcomes = {key: found for key in planned if (found := store.read(key))}
        if outcomes:
            say(f"{len(outcomes)} of {len(planned)} runs are done already.")
        store.register(trials, say)
        missing = [key for key in planned if key not in outcomes]
        todo = [planned[key] for key in missing]
        finished = run_on_cluster(todo, scheduler) if scheduler and todo else run_here(todo, count)
        try:
            counted(len(outcomes), len(planned))
            with closing(finished):
                for index, outcome in finished:
                    outcomes[missing[index]] = outcome
                    store.write(missing[index], outcome)
                    counted(len(outcomes), len(planned))
        except KeyboardInterrupt:
            raise _Interrupted(folder) from None
        finally:
            for trial in trials:
                trial.outcome = trial.outcome or outcomes.get(trial.key)
                if trial.outcome and "estimators" in trial.outcome:
                    trial.outcome = {**trial.outcome, **planned[trial.key].labels}
            result = write()
    return result
