"""Prepares the folder of a replay: the original's tables and code, and the new estimator's."""

import platform
import shutil
from collections.abc import Iterator
from datetime import datetime
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path

import tomlkit

from gridloop import __version__
from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError
from gridloop.core.table_keys import DESCRIPTION
from gridloop.hil.replay.choice import method_of
from gridloop.hil.replay.plan import Plan, stored_scenario
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.hil.targets.base import Target
from gridloop.results.scoring.emulation import EMULATED_FIGURES
from gridloop.results.storage.diagram import DIAGRAM
from gridloop.results.storage.frames import INDEX
from gridloop.results.storage.manifest import EstimatorRecord, Manifest, ReplayRecord
from gridloop.results.storage.recorder import Recorder
from gridloop.results.storage.tables import read_table, schemas
from gridloop.scenarios.microcontrollers import QEMU_SCHEME
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.snapshot import estimator_table, files_of_entry, obstacle_note

_UNFINISHED = Manifest.model_fields["aborted"].default
_OF_THE_LOOP = (
    "timing.",
    "host.",
    "serial.",
)  # a replay does not measure these as a run does


def replay_manifest(recorded: RecordedRun, plan: Plan, target: Target) -> Manifest:
    """Return the manifest at the start of a replay: the original's, with one more estimator."""
    entry = plan.entry
    source = recorded.in_the_loop(plan.like)
    manifest = recorded.manifest.model_copy(deep=True)
    for name, record in manifest.estimators.items():
        if record.target != EXTERNAL:  # a folder that was simulated again gains its frames
            record.frames = recorded.in_the_loop(name)
    manifest.estimators[entry.name] = EstimatorRecord(
        kind=estimator_table(entry)["kind"],
        target=entry.target,
        sensors=list(entry.sensors),
        outputs=target.outputs,
        detects=target.detects,
        timing=entry.timing,
        host=target.host,
        memory=target.memory,
        frames=source,
        description=entry.description,
        takes_description=DESCRIPTION in entry.options,
        own=True,
    )
    manifest.replay = ReplayRecord(
        estimator=entry.name,
        frames_of=source,
        folder=str(recorded.path.resolve()),
        started=recorded.manifest.started,
        versions=dict(recorded.manifest.versions),
        cut_short=recorded.cut_short,
    )
    manifest.started = datetime.now().astimezone().isoformat(" ", "seconds")
    manifest.versions |= {"gridloop": __version__, "python": platform.python_version()}
    manifest.versions |= {name: version(name) for name in ("numpy", "scipy")}
    manifest.expect = _inherited_expectations(recorded, plan)
    manifest.code += files_of_entry(entry)
    manifest.warnings += [*plan.warnings, *_version_warning(recorded.manifest, manifest, plan)]
    manifest.endpoints = []
    manifest.aborted = _UNFINISHED
    return manifest


def _version_warning(original: Manifest, replay: Manifest, plan: Plan) -> Iterator[str]:
    before, now = (manifest.versions.get("gridloop") for manifest in (original, replay))
    if before != now:
        yield (
            f"'{plan.entry.name}' ran with gridloop {now}, and the run that it replays with "
            f"{before}. Built-in estimators and models may have changed in between."
        )


def _inherited_expectations(recorded: RecordedRun, plan: Plan) -> dict[str, dict[str, float]]:
    """Return what was expected of the original estimator, if the new one is of the same kind."""
    manifest = recorded.manifest
    entry = plan.entry
    if method_of(manifest.estimators[plan.like].kind) != method_of(entry.kind):
        return {}
    stored = stored_scenario(recorded)
    if "expect" not in stored:  # those of a bundled scenario hold only for its own options
        before = stored.get("estimators", {}).get(plan.like, {})
        ignored = {"target": None, "timing": None}
        if DESCRIPTION not in entry.options:
            ignored[DESCRIPTION] = None
        if before | ignored != estimator_table(entry) | ignored:
            return {}
    # A budget of instructions or memory goes with the emulator, which a replay uses on request.
    is_emulated = entry.target.startswith(QEMU_SCHEME)
    unmeasured = _OF_THE_LOOP if is_emulated else _OF_THE_LOOP + EMULATED_FIGURES
    expect = {}
    for path, limits in manifest.expect.items():
        estimator, _, figure = path.partition(".")
        if estimator == plan.like and not figure.startswith(unmeasured):
            expect[f"{entry.name}.{figure}"] = limits
    return expect


def fill_folder(folder: Path, manifest: Manifest, recorded: RecordedRun, plan: Plan) -> Recorder:
    """Copy what the replay keeps into an empty folder, and return the recorder for the rest."""
    name = plan.entry.name
    manifest.save(folder)
    new = {"journal", *(f"{table}/{name}" for table in ("estimates", "sigmas", "steps"))}
    kept = [table for table in schemas(manifest) if table not in new]
    files = {INDEX: recorded.frames_folder / INDEX}
    for table in kept:
        is_of_frames = table == "samples" or table.startswith("frames/")
        home = recorded.frames_folder if is_of_frames else recorded.folder
        files[f"{table}.parquet"] = home / f"{table}.parquet"
    logs = [f"logs/{program}.log" for program in (*recorded.manifest.estimators, CONTROL)]
    for place in ("channels.csv", "registers.csv", DIAGRAM, *logs, *recorded.manifest.code):
        if _is_file_within(recorded.folder, place):
            files[place] = recorded.folder / place
    for place, path in (files | files_of_entry(plan.entry)).items():
        if not path.is_file():
            raise InputError(f"{path} is missing or damaged")
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, folder / place)

    (folder / "scenario.toml").write_text(_scenario_text(recorded, plan), encoding="utf-8")

    journal = read_table(recorded.folder, "journal").to_pylist()
    recorder = Recorder(folder, manifest, finished=kept)
    for line in journal:
        recorder.note(**line)
    return recorder


def _scenario_text(recorded: RecordedRun, plan: Plan) -> str:
    """Return the run's scenario with the new estimator, under the notes on what cannot run."""
    entry = plan.entry
    scenario = stored_scenario(recorded)
    scenario.setdefault("estimators", {})[entry.name] = estimator_table(entry)
    with (recorded.folder / "scenario.toml").open(encoding="utf-8") as lines:
        notes = list(takewhile(lambda line: line.startswith("#"), lines))
    if entry.given and entry.given.obstacle:
        notes.append(obstacle_note(f"estimators.{entry.name}", entry.given.obstacle))
    return "".join(notes) + tomlkit.dumps(scenario)


def _is_file_within(folder: Path, place: str) -> bool:
    """A manifest may come from anywhere, so its paths must not lead out of either folder."""
    is_inside = not Path(place).is_absolute() and ".." not in Path(place).parts
    return is_inside and (folder / place).is_file()
