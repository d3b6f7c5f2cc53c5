"""Decides which estimator a replay runs, under which name, and on whose frames."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError, OptionError, listing
from gridloop.core.options import validate, within
from gridloop.core.registry import ESTIMATORS
from gridloop.hil.replay.choice import default_frames, method_of, own_estimator, with_other_frames
from gridloop.hil.replay.recorded import RecordedRun
from gridloop.hil.replay.scratch import copy_contents
from gridloop.results.storage.manifest import EstimatorRecord, FrameTiming
from gridloop.scenarios.document import Document, Origin, Table, checked_overrides, split_key
from gridloop.scenarios.estimator_kinds import checked_table, entry_of
from gridloop.scenarios.files import read_toml
from gridloop.scenarios.microcontrollers import is_microcontroller, require_c_source
from gridloop.scenarios.scenario import EstimatorEntry
from gridloop.scenarios.schema import EXTERNAL, EstimatorTable, Timing
from gridloop.scenarios.tables import named_tables
from gridloop.scenarios.values import CLASS_PREFIX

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
    warnings: list[str]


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
    is_in_table = isinstance(estimator, Mapping) or "kind" in changes
    kind = changes.pop("kind", table.pop("kind", None))
    is_installed = is_in_table and isinstance(kind, str) and kind in ESTIMATORS.kinds()
    own = None if is_installed else own_estimator(recorded, kind, frames_of)
    like = frames_of or own or default_frames(recorded, kind)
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
    warnings = []
    if not (frames_of or own) and (others := with_other_frames(recorded, like)):
        warnings.append(
            f"'{name}' got the frames of '{like}'. The frames or the missed steps of "
            f"{listing(others)} differ from those. To choose, use {argument('frames_of')}."
        )
    with document.blame():
        entry = _entry(document, name, recorded, like)
    if own:
        warnings += _precision_warning(entry, own, recorded.manifest.estimators[own].target)
    return Plan(entry, like, document, warnings)


def _precision_warning(entry: EstimatorEntry, own: str, ran_on: str) -> Iterator[str]:
    """The default precision of C differs between a microcontroller and a computer."""
    build = entry.code.build if entry.code else None
    is_on_chip = is_microcontroller(entry.target)
    if build and build.precision is None and is_on_chip != is_microcontroller(ran_on):
        now, before = ("single", "double") if is_on_chip else ("double", "single")
        yield (
            f"'{entry.name}' ran in {now} precision on {entry.target}, and '{own}' in {before} "
            f"precision on {ran_on}. Set build.precision to choose."
        )


def stored_scenario(recorded: RecordedRun) -> Table:
    """Return the content of the run's `scenario.toml`."""
    return read_toml(recorded.folder / "scenario.toml", str(recorded.path / "scenario.toml"))


def _free_name(recorded: RecordedRun, wanted: str) -> str:
    stem = re.sub(r"[^\w-]+", "-", wanted)[:_LONGEST_STEM].strip("-") or "replayed"
    taken = {name.casefold() for name in recorded.manifest.estimators}
    if _has_control_figures(recorded):
        taken.add(CONTROL)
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
    if name.casefold() == CONTROL and _has_control_figures(recorded):
        raise InputError(f"{argument('name')}: the figures of the control have this name.")


def _has_control_figures(recorded: RecordedRun) -> bool:
    return bool(recorded.manifest.control or recorded.manifest.objectives)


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
            copy_contents(recorded.folder / "code" / own, scratch / "code" / own)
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
        require_c_source(table.kind, target)
        if recorded.in_memory.model and target != "inline" and not is_microcontroller(target):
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
