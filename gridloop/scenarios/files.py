"""Finds and reads scenario files, and follows `extends`."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridloop.core import limits
from gridloop.core.errors import InputError, suggest
from gridloop.core.text import is_unicode, read_text
from gridloop.scenarios.document import Document, Origin, Table
from gridloop.scenarios.nesting import parse_toml, require_shallow, shortened
from gridloop.scenarios.values import CLASS_PREFIX, kind_text, scenario_value

FORMAT = 1
_BUNDLED = Path(__file__).parent / "bundled"
_DICT = "the scenario's dict"


def bundled() -> dict[str, Path]:
    """Return the file of each bundled scenario, by name."""
    return {f"{path.parent.name}/{path.stem}": path for path in sorted(_BUNDLED.glob("*/*.toml"))}


def is_bundled(origin: Origin) -> bool:
    """Return whether a key was set by the file of a bundled scenario."""
    return origin.is_file and origin.folder.resolve().parent == _BUNDLED.resolve()


def read_document(source: str | Path | Mapping[str, Any]) -> Document:
    """Read a file, a bundled name, a run folder or a dict, merged with all that it extends."""
    if isinstance(source, Mapping):
        return _dict_document(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "a scenario is a file, a bundled name, a run folder or a dict, "
            f"but this is of the type {type(source).__name__}"
        )
    return _file_document(*_locate(os.fspath(source), Origin("", Path.cwd())))


def _dict_document(source: Mapping[str, Any]) -> Document:
    require_shallow(source, _DICT)
    origin = Origin(_DICT, Path.cwd())
    if not isinstance(source.get("extends"), str | os.PathLike | None):
        raise InputError(
            f"{_DICT}: extends: should be a file, a bundled name or a run folder. "
            "To change a dict or a loaded scenario, pass it with overrides."
        )
    with Document.blame_on(_DICT):
        given = scenario_value(source, ())
    table = dict(source)
    for key in ("format", "extends"):
        if key in given:
            table[key] = given[key]
    parent = _take_parent(table, origin)
    document = _file_document(*parent) if parent else Document(name="scenario")
    inherited_name = document.table.pop("name", None)
    document.table.pop("description", None)
    document.overlay(table, origin)
    document.given = given
    plant = document.table.get("plant")
    plant_kind = kind_text(plant.get("kind")) if isinstance(plant, dict) and not parent else None
    name = given.get("name") or inherited_name or plant_kind or document.name
    document.name = str(name).removeprefix(CLASS_PREFIX)
    return document


def _file_document(path: Path, label: str) -> Document:
    lineage = _lineage(path, label)
    document = Document(name=label if label in bundled() else path.stem, files=tuple(lineage))
    document.guessed_encodings = tuple(path for path in lineage if not is_unicode(path))
    for table, origin in reversed(lineage.values()):
        # These describe one file, not those that extend it.
        document.table.pop("name", None)
        document.table.pop("description", None)
        document.overlay(table, origin)
    return document


def read_toml(path: Path, label: str) -> Table:
    """Read a TOML file. Errors name it by the label."""
    limits.require_size(path, limits.SCENARIO_BYTES, "a scenario")
    text = read_text(path)
    try:
        return parse_toml(text, label)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text and any(word in str(error) for word in ("Unescaped", "hex value")):
            hint = " Write a Windows path in single quotes, or with forward slashes."
        elif any(quote in text for quote in "\u201c\u201d\u2018\u2019\u00a0"):
            hint = " The file holds curly quotes or no-break spaces, as word processors write them."
        raise InputError(f"{label}: not valid TOML: {error}.{hint}") from None


def relative_to(scenario: Path, file: Path) -> str:
    """Return the path by which the scenario file refers to the other file."""
    try:
        return Path(os.path.relpath(file.resolve(), scenario.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()


def _locate(source: str, origin: Origin) -> tuple[Path, str]:
    """Return the scenario's file, and the label by which errors name it."""
    try:
        path = origin.path(source)
        is_file = path.is_file()
    except (OSError, ValueError):  # such as a scenario's text in place of its file's name
        raise InputError(f"{shortened(source)!r} cannot be the name of a file") from None
    if is_file:
        return path, source if origin.folder == Path.cwd() else str(path)
    names = bundled()
    if source in names:
        return names[source], source
    if (path / "scenario.toml").is_file():  # a run folder
        return path / "scenario.toml", str(path / "scenario.toml")
    if source.endswith(".toml"):
        neighbours = [file.name for file in path.parent.glob("*.toml")]
        hint = f" {suggest(path.name, neighbours)}" if neighbours else ""
        raise InputError(f"there is no file {path}.{hint}")
    raise InputError(
        f"'{source}' is neither a file nor a bundled scenario. {suggest(source, names)}"
    )


def _lineage(path: Path, label: str) -> dict[Path, tuple[Table, Origin]]:
    """Read the file, then the one that it extends, and so on."""
    lineage: dict[Path, tuple[Table, Origin]] = {}
    while True:
        table = read_toml(path, label)
        origin = Origin(label, path.parent, is_file=True)
        parent = _take_parent(table, origin)
        lineage[path] = table, origin
        if parent is None:
            return lineage
        path, label = parent
        if path in lineage:
            raise InputError(f"{origin.label}: extends: '{label}' leads in a circle")


def _take_parent(table: Table, origin: Origin) -> tuple[Path, str] | None:
    """Remove `format` and `extends`. Return the file that the table extends, and its label."""
    version = table.pop("format", FORMAT)
    parent = table.pop("extends", None)
    if type(version) is not int or version != FORMAT:
        newer = " Upgrade gridloop." if type(version) is int and version > FORMAT else ""
        raise InputError(
            f"{origin.label}: format: this gridloop reads format {FORMAT}, not {version!r}.{newer}"
        )
    if parent is None:
        return None
    try:
        if not isinstance(parent, str):
            raise InputError("should be one file or bundled name, in quotes")
        return _locate(parent, origin)
    except InputError as error:
        raise InputError(f"{origin.label}: extends: {error}") from None
