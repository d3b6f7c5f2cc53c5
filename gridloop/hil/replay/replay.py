"""Scores an estimator on the frames of an earlier run, without simulating."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from gridloop.core.errors import GridloopError, InputError, RunError
from gridloop.core.text import printable
from gridloop.core.tracebacks import describe_exception
from gridloop.hil.debugging import DEBUG_WARNING, debugged_target
from gridloop.hil.in_memory import remember
from gridloop.hil.monitor import Monitor
from gridloop.hil.notebook import default_monitor
from gridloop.hil.process_settings import ending_gently
from gridloop.hil.replay.folder import fill_folder, replay_manifest
from gridloop.hil.replay.plan import Choice, Plan, plan_replay
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.hil.replay.scratch import Scratch
from gridloop.hil.replay.stand_in import replay_scenario
from gridloop.hil.replay.steps import Replayer
from gridloop.hil.run import Interrupted
from gridloop.hil.targets.agent_base import AgentTarget
from gridloop.hil.targets.startup import started_targets
from gridloop.results.run import Run, conclude
from gridloop.results.storage.folder import clear, locked, new_folder, replaceable_files, writing
from gridloop.results.storage.manifest import MANIFEST, Manifest
from gridloop.results.storage.recorder import Recorder
from gridloop.scenarios.snapshot import files_of_entry

_INTERRUPTED = "The replay was interrupted."


def replay(
    run: Run | str | Path,
    estimator: Choice = None,
    options: Mapping[str, Any] | None = None,
    *,
    frames_of: str | None = None,
    name: str | None = None,
    out: str | Path | None = None,
    target: str | None = None,
    strict: bool | None = None,
    debug: bool = False,
    report: bool = True,
    monitor: Monitor | None = None,
) -> Run:
    """Give an estimator the frames of an earlier run, score it, and return a new `Run`.

    The new run holds the earlier one's estimators too, for comparison. The earlier folder is not
    changed. A step that was skipped, missing or late in the run stays so.

    - `run`: a `Run`, or its folder.
    - `estimator`: a class, a kind such as `"wls"` or `"my_filter.py:Mine"`, a table with a `kind`
      and options, or the name of one of the run's estimators. By default, the run's own.
    - `options`: values by dotted path within the estimator's table, such as `{"alpha": 0.05}`.
    - `frames_of`: whose frames and model it gets. By default, those of an estimator of its kind, or
      else of your own. Without `estimator`, this also says which of the run's to replay.
    - `name`: its name in the results. By default, that of its kind or class, with `-replay` added
      if the run has that name already. One of the run's own estimators becomes `NAME-replay`.
    - `out`: the new folder. By default, a new one under `runs/`. An earlier run in it is replaced.
    - `target`: where it runs. By default `inline` for a class or if the original estimator ran
      inline, and otherwise `local`.
    - `strict`: whether it fails if it earns a warning for doing badly. By default, as in the run.
    - `debug`: whether to run inline with no time limit, and open the debugger where it raises.
    - `report`: whether to write the HTML page.
    - `monitor`: a `Monitor` that follows the replay. By default, a notebook shows a progress bar.

    Raises as `run` does, and raises `InputError` if the frames are not known.
    """
    monitor = monitor or default_monitor()
    scratch = Scratch()
    with threadpool_limits(1), ending_gently(), ExitStack() as until_scored:
        recorded = RecordedRun(run)
        plan = plan_replay(
            recorded,
            estimator,
            options,
            frames_of=frames_of,
            name=name,
            target=debugged_target(target) if debug else target,
            scratch=scratch.path,
        )
        scenario = replay_scenario(recorded, plan)
        inputs = [(recorded.path / MANIFEST).resolve(), *files_of_entry(plan.entry).values()]
        if out is not None:
            _refuse_within(Path(out), recorded.path)
            replaceable_files(Path(out), inputs)  # refuses a wrong folder before anything starts
        # The second limit is for a BLAS that an inline estimator has imported.
        with started_targets(scenario, monitor, debug) as (started,), threadpool_limits(1):
            assert isinstance(started, AgentTarget)
            manifest = replay_manifest(recorded, plan, started)
            if debug:
                manifest.warnings.append(DEBUG_WARNING)
            if strict is not None:
                manifest.strict = strict
            folder = new_folder(f"{manifest.name}-replay") if out is None else Path(out)
            until_scored.enter_context(locked(folder))
            with writing(folder):
                clear(folder, inputs)
                started.log.keep_in(folder / "logs" / f"{plan.entry.name}.log")
                recorder = fill_folder(folder, manifest, recorded, plan)
            _replay_steps(recorded, plan, started, recorder, monitor, folder, manifest)
        with writing(folder, RunError):
            manifest.save(folder)
            result = conclude(folder, manifest, page=report)
    remember(result, scenario, recorded.in_memory)
    if manifest.aborted == _INTERRUPTED:
        raise Interrupted(result)
    return result


def _refuse_within(out: Path, original: Path) -> None:
    if out.resolve().is_relative_to(original.resolve()):
        raise InputError(
            f"a replay never changes the folder {original} of the run that it replays. "
            "Choose another folder for its results."
        )


def _replay_steps(
    recorded: RecordedRun,
    plan: Plan,
    target: AgentTarget,
    recorder: Recorder,
    monitor: Monitor,
    folder: Path,
    manifest: Manifest,
) -> None:
    """Replay all steps, and enter in the manifest how that ended."""
    replayer = Replayer(recorded, recorded.in_the_loop(plan.like), target, recorder, monitor)
    try:
        with closing(recorder):
            monitor.started(folder, manifest)
            replayer.run()
        recorder.raise_if_failed()
        manifest.aborted = None
    except KeyboardInterrupt:
        manifest.aborted = _INTERRUPTED
    except Exception as error:
        cause = str(error) if isinstance(error, GridloopError) else describe_exception(error)
        manifest.aborted = printable(f"The replay broke after {replayer.time:g} s: {cause}")
    finally:
        monitor.ended()
    manifest.warnings += target.warnings()
    record = manifest.estimators[plan.entry.name]
    record.host = target.host
    record.memory = target.memory
    record.serial = target.serial_counts()
    record.lost = printable(replayer.lost) if replayer.lost else None
