"""Decides which estimator a replay runs, under which name, and on whose frames."""

import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import count, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, OptionError, listing
from gridloop.core.options import validate, within
from gridloop.core.registry import ESTIMATORS
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.results.storage.frames import frame_rows
from gridloop.results.storage.manifest import EstimatorRecord, FrameTiming
from gridloop.results.storage.tables import read_table
from gridloop.scenarios.document import Document, Origin, Table, checked_overrides, split_key
from gridloop.scenarios.estimator_kinds import checked_table, entry_of
from gridloop.scenarios.files import read_toml
from gridloop.scenarios.scenario import EstimatorEntry
from gridloop.scenarios.schema import EXTERNAL, EstimatorTable, Timing
from gridloop.scenarios.tables import named_tables
from gridloop.scenarios.values import CLASS_PREFIX, kind_text, registered_kind

Choice = type | str | Path | Mapping[str, Any] | None
"""A class, a kind, the name of one of the run's estimators, or an estimator's table."""

_LABEL = "the replay"
_FREE_TIMING = {"timeout", "start_timeout"}  # all other keys have shaped the frames or the steps
_LONGEST_STEM = 56  # characters, which leaves room for a number in a name of 64


@dataclass(frozen=True)
class Plan:
    """A checked request for a replay."""

    entry: EstimatorEntry
    """The new estimator."""
    like: str
    """The run's estimator whose frames it gets."""
    document: Document
    """It holds the new estimator's table alone."""


def plan_replay(
    recorded: RecordedRun,
    estimator: Choice,
    options: Mapping[str, Any] | None,
    *,
    frames_of: str | None,
    name: str | None,
    target: str | None,
    scratch: Path,
) -> Plan:
    """Check the arguments of `replay`, or raise `InputError`.

    The code of one of the run's own estimators is copied to `scratch`, since Python writes
    bytecode beside the files that it imports.
    """
    table = dict(estimator) if isinstance(estimator, Mapping) else {"kind": estimator}
    changes = checked_overrides(options or {})
    kind = table.pop("kind", None)
    kind = changes.pop("kind", kind)
    own = _own_estimator(recorded, kind, frames_of)
    like = frames_of or own or _only_frames(recorded, kind)
    recorded.model_description(like)
    if name is None:
        name = _free_name(recorded, f"{own}-replay" if own else method_of(kind))
    _check_name(recorded, name)

    document = Document(name)
    here = Origin(_LABEL, Path.cwd())
    if own:
        own_table, origin = _own_table(recorded, own, scratch)
        document.overlay({"estimators": {name: own_table}}, origin)
    else:
        document.overlay({"estimators": {name: {"kind": kind}}}, here)
    document.overlay({"estimators": {name: table}}, here)
    for key in changes:
        split_key(key)  # so that an error shows the key as the user wrote it
    changes = {f"estimators.{name}.{key}": value for key, value in changes.items()}
    document = document.overridden(changes, argument("options"))
    if target is not None:
        document = document.overridden({f"estimators.{name}.target": target}, argument("target"))
    with document.blame():
        return Plan(_entry(document, name, recorded, like), like, document)


def method_of(kind: Any) -> str:
    """Return an installed kind, or the name of the class that a kind stands for."""
    if isinstance(kind, type):
        kind = registered_kind(ESTIMATORS, kind) or kind
    return str(kind_text(kind)).rpartition(":")[2]


def stored_scenario(recorded: RecordedRun) -> Table:
    """Return the content of the run's `scenario.toml`."""
    return read_toml(recorded.folder / "scenario.toml", str(recorded.path / "scenario.toml"))


def _candidates(recorded: RecordedRun) -> list[str]:
    records = recorded.manifest.estimators
    names = [name for name, record in records.items() if record.target != EXTERNAL]
    return names or [recorded.in_the_loop(next(iter(records)))]  # which raises for a device


def _own_estimator(recorded: RecordedRun, kind: Any, frames_of: str | None) -> str | None:
    """Return the run's estimator that is to be replayed, or None if a new one is given."""
    manifest = recorded.manifest
    if kind is not None:
        is_name = isinstance(kind, str) and kind in manifest.estimators
        if not is_name or kind in ESTIMATORS.kinds():
            return None
        recorded.in_the_loop(kind)
        return str(kind)
    if frames_of is not None:
        return frames_of
    if manifest.replay:
        return manifest.replay["estimator"]
    names = _candidates(recorded)
    if len(names) > 1:
        raise InputError(
            f"this run has the estimators {listing(names)}. Say which to replay with "
            f"{argument('frames_of')}, or give the kind of another one."
        )
    return names[0]


def _only_frames(recorded: RecordedRun, kind: Any) -> str:
    """Return whose frames a new estimator gets, if the choice makes no difference to it.

    An estimator of the same kind is preferred, since its expectations then apply.
    """
    manifest = recorded.manifest
    names = _candidates(recorded)
    sources = list(dict.fromkeys(map(recorded.in_the_loop, names)))
    if manifest.replay:
        source = manifest.replay["frames_of"]
        names = [name for name in names if recorded.in_the_loop(name) == source]
    elif not all(_got_the_same(recorded, sources[0], other) for other in sources[1:]):
        raise InputError(
            f"the estimators {listing(sources)} did not all get the same frames in the same time. "
            f"Say whose frames to replay with {argument('frames_of')}."
        )
    alike = [name for name in names if method_of(manifest.estimators[name].kind) == method_of(kind)]
    return (alike or names)[0]


def _got_the_same(recorded: RecordedRun, first: str, second: str) -> bool:
    """Return whether two estimators had the same model and frames, and missed the same steps."""

    def frames(name: str) -> Any:
        rows = frame_rows(recorded.frames_folder, name)
        return ((row.sequence, row.tick, row.first, row.checksum) for row in rows)

    def unmet_steps(name: str) -> Any:
        latency = read_table(recorded.folder, f"steps/{name}", ["latency"]).column(0).to_numpy()
        if recorded.manifest.clock == "lockstep":
            return np.isnan(latency)
        return ~(latency <= recorded.manifest.estimators[name].timing.deadline)

    return (
        recorded.model_description(first) == recorded.model_description(second)
        and np.array_equal(unmet_steps(first), unmet_steps(second))
        and all(one == other for one, other in zip_longest(frames(first), frames(second)))
    )


def _free_name(recorded: RecordedRun, wanted: str) -> str:
    stem = re.sub(r"[^\w-]+", "-", wanted)[:_LONGEST_STEM].strip("-") or "replayed"
    taken = {name.casefold() for name in recorded.manifest.estimators}
    if stem.casefold() in taken and not stem.endswith("-replay"):
        return _free_name(recorded, f"{stem[: _LONGEST_STEM - len('-replay')]}-replay")
    stem = re.sub(r"(-replay(-\d+)?)+$", "-replay", stem)
    names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(name for name in names if name.casefold() not in taken)


def _check_name(recorded: RecordedRun, name: Any) -> None:
    try:
        named_tables("estimators", {name if isinstance(name, str) else "": {"kind": ""}})
    except OptionError as error:
        raise InputError(f"{argument('name')}: {error.problem}") from None
    if name.casefold() in map(str.casefold, recorded.manifest.estimators):
        raise InputError(
            f"{argument('name')}: the replay keeps the results of the run's own '{name}' beside "
            "the new ones, so choose another name."
        )


def _own_table(recorded: RecordedRun, own: str, scratch: Path) -> tuple[Table, Origin]:
    """Return the table of one of the run's estimators, without its place in the loop."""
    label = str(recorded.path / "scenario.toml")
    table = recorded.in_memory.estimators.get(own)
    origin = Origin(label, Path.cwd())
    if table is None:
        table = stored_scenario(recorded).get("estimators", {}).get(own)
        if table is None:
            raise InputError(f"{label} has no table of the estimator '{own}'")
        if table.get("kind", "").startswith(CLASS_PREFIX):
            raise InputError(
                f"the class {method_of(table['kind'])} was only in the memory of the Python "
                "program that made this run. Give that class as the estimator to replay."
            )
        origin = Origin(label, scratch)
        if (recorded.folder / "code" / own).is_dir():
            shutil.copytree(recorded.folder / "code" / own, scratch / "code" / own)
    of_the_loop = ("sensors", "timing", "target", "enabled")
    return {key: value for key, value in table.items() if key not in of_the_loop}, origin


def _entry(document: Document, name: str, recorded: RecordedRun, like: str) -> EstimatorEntry:
    record = recorded.manifest.estimators[like]
    written = document.table["estimators"][name]
    with within("estimators", name):
        table = checked_table(written)
        if table.sensors is not None and list(table.sensors) != record.sensors:
            problem = f"the frames of '{like}' hold {listing(record.sensors)}, and cannot change"
            raise OptionError(("sensors",), problem)
        is_in_memory = isinstance(written["kind"], type) or recorded.in_memory.model
        # Code that needed a process of its own may crash the one that it runs in.
        target = table.target or (
            "inline" if is_in_memory or record.target == "inline" else "local"
        )
        if EXTERNAL in (target, table.kind):
            raise OptionError((), "an external device cannot be given stored frames")
        if recorded.in_memory.model and target != "inline":
            raise OptionError(("target",), "the model is a class in memory, so it must be inline")
        timing = _timing(table, record)
        entry = entry_of(
            name, table, document, sensors=record.sensors, target=target, timing=timing
        )
    stored = stored_scenario(recorded).get("estimators", {}).get(like, {})
    return replace(entry, follows_rows="rate" not in stored.get("timing", {"rate": 0}))


def _timing(table: EstimatorTable, record: EstimatorRecord) -> FrameTiming:
    with within("timing"):
        given = validate(Timing, table.timing).model_dump(exclude_unset=True, exclude_none=True)
        for key, value in given.items():
            if key not in _FREE_TIMING and value != getattr(record.timing, key):
                raise OptionError(
                    (key,),
                    f"it was {getattr(record.timing, key)} in the run, and a replay can change "
                    "only `timeout` and `start_timeout`. Run the scenario again to change it.",
                )
    return record.timing.model_copy(update=given)
