"""Checks the `[estimators.NAME]` tables and fills in their defaults."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from gridloop.c.build import is_c_kind
from gridloop.core import limits
from gridloop.core.errors import OptionError, dotted, suggest
from gridloop.core.options import validate, within
from gridloop.core.registry import PROTOCOLS
from gridloop.core.rows import Rows
from gridloop.core.ticks import to_ticks
from gridloop.results.storage.manifest import FrameTiming
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.estimator_kinds import checked_table, entry_of
from gridloop.scenarios.microcontrollers import (
    has_c_source,
    is_microcontroller,
    is_serial,
    require_c_source,
)
from gridloop.scenarios.row_timing import RowTiming
from gridloop.scenarios.scenario import EstimatorEntry, ModelPart, SensorPart
from gridloop.scenarios.schema import EXTERNAL, EstimatorTable, ScenarioFile, Timing
from gridloop.scenarios.tables import named_tables
from gridloop.scenarios.values import kind_text

SERIAL_START_TIMEOUT = 15.0
"""The seconds that a microcontroller may take to boot and to run `gl_init`, by default."""

_START_TIMEOUT = 60.0  # s
_DEVICE_START_TIMEOUT = 600.0  # s; a person may have to start it


def with_device(file: ScenarioFile) -> ScenarioFile:
    """Turn `target = "external"` into a further estimator, unless the file has such a device.

    A device cannot run the scenario's estimators, so those stay on this machine.
    """
    if file.target != EXTERNAL:
        return file
    estimators = dict(file.estimators)
    placements = [(table.get("kind"), table.get("target")) for table in estimators.values()]
    if not any(EXTERNAL in placement for placement in placements):
        estimators[EXTERNAL] = {"kind": EXTERNAL} | estimators.get(EXTERNAL, {})
    return file.model_copy(update={"target": "local", "estimators": estimators})


def estimator_entries(
    file: ScenarioFile,
    sensors: Mapping[str, SensorPart],
    document: Document,
    rows: RowTiming | None = None,
    model: ModelPart | None = None,
) -> dict[str, EstimatorEntry]:
    """Return the enabled estimators by name. There must be at least one."""
    entries = {}
    for name, table in named_tables("estimators", file.estimators):
        with within("estimators", name):
            checked = checked_table(table)
            is_class = isinstance(table.get("kind"), type) or _has_class_beside(name, file)
            target = _target(checked, file, document, is_class, model)
            entries[name] = _entry(name, checked, target, file, sensors, document, rows)
    if not entries:
        example = 'add one, as in [estimators.raw] with kind = "passthrough"'
        raise OptionError(("estimators",), example)
    return entries


def inherited_target_warnings(
    file: ScenarioFile, entries: Mapping[str, EstimatorEntry]
) -> list[str]:
    """Warn of each estimator that runs here by default, though the scenario names a board."""
    if file.target in ("local", "inline") or is_microcontroller(file.target):
        return []
    return [
        f"'{name}' runs inline, and not on {file.target}, because of a class in memory. "
        f"Set {dotted(('estimators', name, 'target'))} to choose where it runs."
        for name, entry in entries.items()
        if entry.target == "inline" and not file.estimators[name].get("target")
    ]


def dropped_key_warnings(document: Document, names: Iterable[str]) -> list[str]:
    """Warn of each `requires` and `files` that these estimators lost by a change of `kind`."""
    warnings = []
    for name in names:
        before = document.replaced.get(("estimators", name), {})
        table = document.table["estimators"].get(name, {})
        for key in ("requires", "files"):
            if before.get(key) and key not in table:
                kind = str(kind_text(table.get("kind")))
                is_allowed = key == "requires" or ":" in kind or is_c_kind(kind)
                again = "again, or to [] if none is needed" if is_allowed else "to [] to confirm"
                warnings.append(
                    f"The new kind of the estimator '{name}' drops its {key} = {before[key]!r}. "
                    f"Set {dotted(('estimators', name, key))} {again}."
                )
    return warnings


def _has_class_beside(name: str, file: ScenarioFile) -> bool:
    """Return whether this estimator's controller is a class in memory, and shares its target."""
    control = file.control or {}
    is_beside = control.get("estimator", name) == name and control.get("ideal") is not True
    is_enabled = control.get("enabled") is not False
    return is_beside and is_enabled and isinstance(control.get("kind"), type)


def _target(
    table: EstimatorTable,
    file: ScenarioFile,
    document: Document,
    is_class: bool,
    model: ModelPart | None,
) -> str:
    """A class in memory runs inline, unless its own table or the Python call names a target.

    A microcontroller that is the scenario's target takes only the estimators with C source.
    """
    if table.kind == EXTERNAL:
        return EXTERNAL
    named = table.target or file.target
    if is_microcontroller(named) and (table.target or has_c_source(table.kind)):
        require_c_source(table.kind, named)
        return named
    default = "local" if is_microcontroller(file.target) else file.target
    model_in_memory = model.cls.__name__ if model and model.is_in_memory else None
    is_asked_for = (
        document.table.get("target") == default and not document.origin(("target",)).is_file
    )
    is_inline = (is_class or model_in_memory) and not is_asked_for
    target = table.target or ("inline" if is_inline else default)
    if model_in_memory and target not in ("inline", EXTERNAL):
        raise OptionError(
            ("target",),
            f"the model {model_in_memory} is a class in memory, which cannot reach '{target}'. "
            "Run the estimator inline, or install the model as a plugin.",
        )
    return target


def _entry(
    name: str,
    table: EstimatorTable,
    target: str,
    file: ScenarioFile,
    sensors: Mapping[str, SensorPart],
    document: Document,
    rows: RowTiming | None,
) -> EstimatorEntry:
    chosen = list(dict.fromkeys(table.sensors or sensors))
    for sensor in chosen:
        if sensor not in sensors:
            problem = f"there is no sensor '{sensor}'. {suggest(sensor, sensors)}"
            raise OptionError(("sensors",), problem)
    with within("timing"):
        parts = {sensor: sensors[sensor] for sensor in chosen}
        stated = file.timing | table.timing
        follows_rows = rows is not None and "rate" not in stated and rows.makes_frames(parts)
        if follows_rows:
            stated["rate"] = max(part.options.rate for part in parts.values())
        timing = _timing(stated, list(parts.values()), target)
        if not follows_rows:
            _check_frames(timing.rate, file)
    if rows and follows_rows:
        _check_rows(rows.rows, file)
    entry = entry_of(name, table, document, sensors=chosen, target=target, timing=timing)
    return replace(entry, follows_rows=follows_rows)


def _timing(table: Table, sensors: Sequence[SensorPart], target: str) -> FrameTiming:
    """Fill in what the table leaves out. With the period T = 1 / rate,

    wait     = min(T / 2, deadline / 2), or 0 if all sensors send events
    deadline = max(T, wait + T / 2)
    """
    defaults = {"start_timeout": _DEVICE_START_TIMEOUT if target == EXTERNAL else _START_TIMEOUT}
    if is_serial(target):
        defaults["start_timeout"] = SERIAL_START_TIMEOUT
    if all(PROTOCOLS.find(sensor.cls.protocol).carries_events for sensor in sensors):
        defaults["wait"] = 0.0
    given = validate(Timing, defaults | table)
    rate = given.rate or max(sensor.options.frame_rate for sensor in sensors)
    wait = 0.5 / rate if given.wait is None else given.wait
    deadline = given.deadline or max(1 / rate, wait + 0.5 / rate)
    if given.wait is None:
        wait = min(wait, deadline / 2)
    if wait >= deadline:
        problem = f"{deadline:g} s leaves no time after waiting {wait:g} s for samples"
        raise OptionError(("deadline",), problem)
    worked_out = {"rate": rate, "wait": wait, "deadline": deadline}
    return FrameTiming.model_validate(given.model_dump() | worked_out)


def _check_frames(rate: float, file: ScenarioFile) -> None:
    limits.require_samples(rate, file.duration)
    first_scored = math.ceil(file.warmup * rate - 1e-6) / rate
    if to_ticks(first_scored) >= to_ticks(file.duration):
        raise OptionError(("rate",), f"at {rate:g} frames/s, none falls after the warm-up")


def _check_rows(rows: Rows, file: ScenarioFile) -> None:
    if rows.count(to_ticks(file.duration)) == rows.count(to_ticks(file.warmup)):
        problem = (
            f"it gets no frame to score, since the recording has no row from {file.warmup:g} s "
            f"until {file.duration:g} s. Raise `duration`, or lower `warmup`."
        )
        raise OptionError((), problem)
