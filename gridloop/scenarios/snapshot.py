"""Writes a scenario out in full, with copies of the user's code. The copy repeats the run."""

import copy
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomlkit

from gridloop.core.table_keys import DESCRIPTION
from gridloop.core.text import printable
from gridloop.plants.input_file import file_hash
from gridloop.scenarios.document import Table
from gridloop.scenarios.files import FORMAT
from gridloop.scenarios.scenario import ControlEntry, EstimatorEntry, ProgramEntry, Scenario
from gridloop.scenarios.values import kind_text


def full_table(scenario: Scenario) -> Table:
    """Return every key, defaults included.

    Each input file carries its hash, and users' code is referred to under `code/NAME`.
    """
    written = scenario.document.table
    table: Table = {
        "format": FORMAT,
        "name": scenario.name,
        "description": scenario.description,
        "duration": scenario.duration,
        "warmup": scenario.warmup,
        "seed": scenario.seed,
        "clock": scenario.clock,
        "direct": scenario.direct,
        "record": written.get("record"),
        "plant": scenario.plant.table(),
        # Only what the user wrote, so that a change to the copy's plant reaches its model too.
        "model": copy.deepcopy(written.get("model", {})),
        "mismatch": scenario.mismatch.model_dump(exclude_defaults=True),
        "events": [event.model_dump(mode="json", exclude_none=True) for event in scenario.events],
        "sensors": {name: part.table() for name, part in scenario.sensors.items()},
        "links": {name: part.table() for name, part in scenario.links.items()},
        "faults": [part.table() for part in scenario.faults],
        "estimators": {name: estimator_table(entry) for name, entry in scenario.estimators.items()},
        "objectives": {
            name: objective.model_dump(exclude_none=True)
            for name, objective in scenario.objectives.items()
        },
        "control": _control_table(scenario.control) if scenario.control else _open(written),
        # Not those of a bundled scenario, which would not hold for a changed copy.
        "expect": expectation_tables(scenario) if "expect" in written else None,
        "strict": scenario.strict or None,
    }
    if "kind" in table["model"]:
        table["model"]["kind"] = kind_text(table["model"]["kind"])
    for name in scenario.row_sensors:  # a stated rate would replace the rows' own times
        del table["sensors"][name]["rate"]
    for recording in recordings_in(table["plant"]):
        recording["sha256"] = file_hash(Path(recording["file"]))
    return {key: value for key, value in table.items() if value not in ({}, [], "", None)}


def expectation_tables(scenario: Scenario) -> dict[str, dict[str, float]]:
    """Return the `min` and `max` of each expectation, by its path."""
    return {path: bounds.model_dump(exclude_none=True) for path, bounds in scenario.expect.items()}


def recordings_in(value: Any) -> Iterator[Table]:
    """Yield each table within the value that names an input file."""
    if isinstance(value, dict):
        if isinstance(value.get("file"), str):
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for inner in value:
            yield from recordings_in(inner)


def code_files(scenario: Scenario) -> dict[str, Path]:
    """Return the users' files, by their places beside the written scenario."""
    entries: list[ProgramEntry] = list(scenario.estimators.values())
    if scenario.control:
        entries.append(scenario.control)
    return {place: path for entry in entries for place, path in files_of_entry(entry).items()}


def files_of_entry(entry: ProgramEntry) -> dict[str, Path]:
    """Return the files of an estimator or a controller, by their places beside the scenario."""
    contents = entry.code.contents() if entry.code else {}
    return {f"code/{entry.name}/{place}": path for place, path in contents.items()}


def write_snapshot(scenario: Scenario, table: Table, folder: Path) -> None:
    """Write the table as `scenario.toml`, and copy the users' code beside it."""
    notes = [obstacle_note(key, reason) for key, reason in scenario.classes().items() if reason]
    text = "".join(notes) + tomlkit.dumps(table)
    (folder / "scenario.toml").write_text(text, encoding="utf-8")
    for place, path in code_files(scenario).items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, folder / place)


def obstacle_note(key: str, reason: str) -> str:
    """Return the comment that says why a written scenario cannot build the table with this key."""
    return f"# This file cannot run by itself. For {key}, {' '.join(printable(reason).split())}.\n"


def estimator_table(entry: EstimatorEntry) -> Table:
    """Return an estimator's table in full, as it refers to the copies of `files_of_entry`."""
    timing = entry.timing.model_dump(exclude={"rate"} if entry.follows_rows else None)
    place: Table = {"sensors": list(entry.sensors), "target": entry.target}
    if entry.stated_description is not None:
        place[DESCRIPTION] = entry.stated_description
    return _program_table(entry, place) | {"timing": timing}


def _open(written: Table) -> Table | None:
    """Keep the link of a disabled controller, which would otherwise seem to be a mistake."""
    timing = (written.get("control") or {}).get("timing")
    link = timing.get("link") if isinstance(timing, dict) else None
    return {"enabled": False, "timing": {"link": link}} if link else None


def _control_table(entry: ControlEntry) -> Table:
    place = {"estimator": entry.estimator, "ideal": entry.ideal}
    return _program_table(entry, place) | {"timing": entry.timing.model_dump(exclude_none=True)}


def _program_table(entry: ProgramEntry, place: Table) -> Table:
    table: Table = {"kind": entry.kind, **place}
    options = entry.options
    if entry.code:
        moved = entry.code.moved(f"code/{entry.name}", entry.options)
        table["kind"] = moved.kind
        options = moved.options
        if moved.files:
            table["files"] = moved.files
        if moved.build and (build := moved.build.model_dump(exclude_defaults=True)):
            table["build"] = build
    if entry.requires:
        table["requires"] = list(entry.requires)
    return {**table, **options}
