"""One run, packed with all that it needs to run on any machine."""

import hashlib
import json
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import gridloop
from gridloop.c.compiler import host_toolchain
from gridloop.c.firmware.cortex_m4 import compiler_version
from gridloop.core.arguments import argument
from gridloop.core.errors import InputError
from gridloop.core.table_keys import DESCRIPTION
from gridloop.hil.boards.on_board import SOURCES, digest, files_under, same_line_ends
from gridloop.hil.sweeps.flashed import Flashed, flashed_on
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.factory import targets_for
from gridloop.hil.targets.local import LocalTarget
from gridloop.hil.targets.plugin_files import plugin_files, plugins_of
from gridloop.hil.targets.qemu import QemuTarget
from gridloop.hil.targets.ssh import SshTarget
from gridloop.scenarios.document import Table
from gridloop.scenarios.scenario import Scenario
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.snapshot import code_files, full_table

Outcome = dict[str, Any]
"""A run's summary. One that could not start has only the status `error`, and `reasons`."""


@dataclass(frozen=True)
class Job:
    """One run of a sweep. Unless it has a `scenario`, it can be sent anywhere."""

    table: Table
    """The scenario, written out in full."""
    files: Mapping[str, bytes]
    """The content of the users' files, by their places beside the scenario."""
    surroundings: str
    """A hash of the plugins' code, followed by the definitions of the boards that are used."""
    remote: bool
    """Whether an estimator runs on another machine."""
    keep: str | None = None
    """Where to leave the run folder, if it is wanted."""
    scenario: Scenario | None = None
    """The scenario with its classes, if the job must run in this process."""
    flashed: tuple[Flashed, ...] = ()
    """The firmware that it needs on each serial device."""
    labels: Mapping[str, Any] = field(default_factory=dict)
    """The summary's `descriptions` and `own`, which a stored outcome may have otherwise."""
    only_described: tuple[str, ...] = ()
    """The estimators whose `description` is none of their options, and so changes no result."""

    @classmethod
    def of(cls, scenario: Scenario, keep_classes: bool = False) -> "Job":
        """Pack a scenario, or raise `InputError` if it cannot be part of a sweep.

        With `keep_classes`, it uses the very classes in memory even if they have a source.
        """
        with scenario.document.blame():
            targets = targets_for(scenario)
            flashed = flashed_on(targets)
        if any(target.entry.target == EXTERNAL for target in targets):
            raise InputError(
                "an external device takes one run at a time: use `gridloop run` for each"
            )
        table = full_table(scenario)
        for sensor in table["sensors"].values():
            sensor.pop("port", None)  # runs side by side cannot share one
        try:
            files = {place: path.read_bytes() for place, path in code_files(scenario).items()}
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
        boards = [target.board for target in targets if isinstance(target, SshTarget)]
        classes = scenario.classes()
        # Nothing shows whether a class without a source has changed, so its runs are never reused.
        unknown = uuid.uuid4().hex if any(classes.values()) else ""
        # Nor does anything show beforehand what a serial device holds.
        device = uuid.uuid4().hex if flashed else ""
        compiler = "".join(map(_compiler_of, targets))
        entries = scenario.estimators.values()
        return cls(
            table=table,
            files=files,
            surroundings=_plugin_digest(scenario) + ascii(boards) + unknown + device + compiler,
            remote=any(target.computer for target in targets),
            scenario=scenario if unknown or (classes and keep_classes) else None,
            flashed=flashed,
            labels={
                "descriptions": {entry.name: entry.description for entry in entries},
                "own": [entry.name for entry in entries if entry.own],
            },
            only_described=tuple(each.name for each in entries if DESCRIPTION not in each.options),
        )

    @property
    def seed(self) -> int:
        """The scenario's seed."""
        return int(self.table["seed"])

    def seeded(self, seed: int, keep: Path | None = None) -> "Job":
        """Return the same job with another seed."""
        folder = str(keep.resolve()) if keep else None
        return replace(self, table=self.table | {"seed": seed}, keep=folder)

    @property
    def key(self) -> str:
        """A hash of all that could change the result. The table holds the input files' hashes."""
        hashes = {
            place: hashlib.sha256(same_line_ends(place, content)).hexdigest()
            for place, content in self.files.items()
        }
        estimators = {name: dict(table) for name, table in self.table["estimators"].items()}
        for name in self.only_described:
            estimators[name].pop(DESCRIPTION, None)
        inputs = [
            self.table | {"estimators": estimators},
            hashes,
            self.surroundings,
            gridloop_digest(),
        ]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:24]

    @property
    def runs_alone(self) -> bool:
        """Runs on a board take turns, and real-time runs would spoil each other's timing."""
        return self.remote or self.table["clock"] == "realtime"


def why_in_process(jobs: Iterable[Job]) -> str | None:
    """Return a sentence on the first class that keeps a job from other processes, if any does."""
    for job in jobs:
        for key, obstacle in job.scenario.classes().items() if job.scenario else ():
            if obstacle:
                return f"{key} can only run in this process, since {obstacle}."
    return None


def require_portable(jobs: Iterable[Job], asked_by: str) -> None:
    """Raise `InputError` if the argument of that name asks for what a class does not allow."""
    if reason := why_in_process(jobs):
        raise InputError(
            f"{reason} Leave out {argument(asked_by)} to make the runs one after another, "
            "or move the class and what it needs into a file."
        )


def failure(reason: str) -> Outcome:
    """Return the outcome of a run that could not start."""
    return {"status": "error", "reasons": [reason]}


@cache
def gridloop_digest() -> str:
    """Return a hash of gridloop's own source."""
    package = Path(gridloop.__file__).parent
    files = files_under(package, package)
    return digest({name: path for name, path in files.items() if name.endswith(SOURCES)})


def _compiler_of(target: Target) -> str:
    """Results from another compiler, or other flags in `CC`, must not be mixed with new ones."""
    compilers = compiler_version() if isinstance(target, QemuTarget) else ""
    control = target.entry.control
    is_c_apart = control and control.runs_apart and control.code and control.code.build
    if is_c_apart or (isinstance(target, LocalTarget) and target.entry.builds):
        compilers += host_toolchain().fingerprint()
    return compilers


def _plugin_digest(scenario: Scenario) -> str:
    # An agent that was started by hand has plugins of its own, which are not on this machine.
    entries = [
        entry for entry in scenario.estimators.values() if not entry.target.startswith("tcp://")
    ]
    files = plugin_files(plugins_of(scenario, entries, testbed_too=True))
    return digest({name: path for name, path in files.items() if isinstance(path, Path)})
