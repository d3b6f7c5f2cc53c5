"""Finds the files of the plugins that a scenario uses.

They are sent to a board, and a sweep hashes them to notice a change.
"""

from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from gridloop.core.registry import (
    CONTROLLERS,
    ESTIMATORS,
    FAULTS,
    LINKS,
    MODELS,
    PLANTS,
    PROTOCOLS,
    SENSORS,
    Registry,
)
from gridloop.hil.boards.on_board import files_under
from gridloop.scenarios.scenario import EstimatorEntry, Scenario
from gridloop.scenarios.values import CLASS_PREFIX

_DIST_INFO = "gridloop_plugins-0.dist-info"
_METADATA = b"Metadata-Version: 2.1\nName: gridloop-plugins\nVersion: 0\n"


def plugins_of(
    scenario: Scenario, entries: Iterable[EstimatorEntry], testbed_too: bool = False
) -> list[tuple[Registry, str]]:
    """Return each kind that these estimators' agents look up, with its registry.

    With `testbed_too`, the kinds of the plant, sensors, links and faults are included.
    """
    kinds = [(MODELS, scenario.model.kind)]
    kinds += [(PROTOCOLS, sensor.cls.protocol) for sensor in scenario.sensors.values()]
    for entry in entries:
        if entry.code is None:
            kinds.append((ESTIMATORS, entry.kind))
        control = entry.control
        if control and control.code is None and (testbed_too or not control.runs_apart):
            kinds.append((CONTROLLERS, control.kind))
    if testbed_too:
        kinds.append((PLANTS, scenario.plant.kind))
        kinds += [(SENSORS, sensor.kind) for sensor in scenario.sensors.values()]
        kinds += [(LINKS, link.kind) for link in scenario.links.values()]
        kinds += [(FAULTS, fault.kind) for fault in scenario.faults]
    return [(registry, kind) for registry, kind in kinds if not kind.startswith(CLASS_PREFIX)]


def plugin_files(needed: Iterable[tuple[Registry, str]]) -> dict[str, Path | bytes]:
    """Return the files that install these kinds, by their paths under `plugins/`.

    They are the top-level package of each kind that is not built in, and the entry points.
    """
    files: dict[str, Path | bytes] = {}
    entry_points: dict[str, set[str]] = {}
    for registry, kind in needed:
        if kind in registry.built_in:
            continue
        reference = registry.kinds()[kind]  # as in "package.module:Class"
        entry_points.setdefault(registry.group, set()).add(f"{kind} = {reference}")
        module = reference.partition(":")[0]
        files |= _files_of_package(module.partition(".")[0])
    if entry_points:
        sections = ["\n".join([f"[{group}]", *lines, ""]) for group, lines in entry_points.items()]
        files[f"{_DIST_INFO}/entry_points.txt"] = "".join(sections).encode()
        files[f"{_DIST_INFO}/METADATA"] = _METADATA
    return {f"plugins/{name}": content for name, content in files.items()}


def _files_of_package(name: str) -> dict[str, Path]:
    """Return the files of a top-level package, or the one file of a top-level module."""
    spec = find_spec(name)
    assert spec is not None  # the scenario's loader has imported it
    if not spec.submodule_search_locations and spec.origin:
        return {Path(spec.origin).name: Path(spec.origin)}
    files: dict[str, Path] = {}
    for folder in map(Path, spec.submodule_search_locations or ()):
        files |= files_under(folder, folder.parent)
    return files
