"""A scenario as plain tables, merged from files and overrides, with the origin of each key."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, KeyPath, OptionError, dotted
from gridloop.scenarios.nesting import parse_toml, require_shallow, shortened
from gridloop.scenarios.values import kind_text, scenario_value

Table = dict[str, Any]


@dataclass(frozen=True)
class Origin:
    """The file, dict, flag or argument that set a key."""

    label: str
    """How errors name it."""
    folder: Path
    """Where its relative paths start."""
    is_file: bool = False

    def path(self, text: str) -> Path:
        """Return the full path that this origin means by the text."""
        # `Path.expanduser` would raise for an unknown user.
        path = self.folder / os.path.expanduser(text)  # noqa: PTH111
        if "\\" in text and not path.exists():  # written on Windows
            path = self.folder / text.replace("\\", "/")
        return path.resolve()


@dataclass
class Document:
    """A scenario before it is checked."""

    name: str
    table: Table = field(default_factory=dict)
    origins: dict[KeyPath, Origin] = field(default_factory=dict)
    files: tuple[Path, ...] = ()
    """The file itself, then the one that it extends, and so on."""
    guessed_encodings: tuple[Path, ...] = ()
    """Those of the files that are not Unicode."""
    replaced: dict[KeyPath, Table] = field(default_factory=dict)
    """What each table held before it was replaced, as by a new `kind`."""
    given: Table | None = None
    """The scenario's own keys, if it is a dict. `files` then starts with what it extends."""

    def origin(self, key: KeyPath) -> Origin:
        """Return the origin of the key, or of the nearest table around it that has one."""
        while key not in self.origins and key:
            key = key[:-1]
        return self.origins[key]

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Put the origin of a wrong key before its error."""
        try:
            yield
        except OptionError as error:
            raise InputError(f"{self.origin(error.key).label}: {error}") from error.__cause__

    @staticmethod
    @contextmanager
    def blame_on(label: str) -> Iterator[None]:
        """Put the label before the error of a key that has no origin yet."""
        try:
            yield
        except OptionError as error:
            raise InputError(f"{label}: {error}") from None

    def overlay(self, table: Table, origin: Origin) -> None:
        """Merge a file into what it extends."""
        self.origins[()] = origin
        with self.blame_on(origin.label):
            table = scenario_value(table, ())
        for key, value in table.items():
            self._merge(self.table, (key,), value, origin)

    def overridden(self, overrides: Mapping[str, Any], label: str | None = None) -> "Document":
        """Return a copy in which each dotted path has the given value."""
        label = label or argument("overrides")
        document = copy.deepcopy(self)
        changes = []
        for key, value in checked_overrides(overrides).items():
            names = split_key(key)
            require_shallow(value, f"{label}: {shortened(key)}", levels_above=len(names))
            changes.append((names, value))
        changes_default_sensor = any(names[:-1][:2] == ["sensors", "scada"] for names, _ in changes)
        if changes_default_sensor:
            document.table.setdefault("sensors", {"scada": {"kind": "scada"}})
        changes.sort(key=lambda change: _precedence(change[0]))
        for names, value in changes:
            with self.blame_on(label):
                document._set(names, scenario_value(value, tuple(names)), Origin(label, Path.cwd()))
        return document

    def _set(self, names: list[str], value: Any, origin: Origin) -> None:
        """Walk down the path through what exists, then merge the rest in as nested tables."""
        if names[0] in ("extends", "format"):
            raise OptionError((names[0],), "can only be set in the scenario itself")
        parent: Any = self.table
        key: KeyPath = ()
        for depth, name in enumerate(names):
            key += (_index(parent, name, key) if isinstance(parent, list) else name,)
            inner = _get(parent, key[-1])
            rest = names[depth + 1 :]
            is_table = isinstance(inner, dict)
            is_container = is_table or isinstance(inner, list)
            if is_table and rest == ["file"] and "file" in inner:
                inner.pop("sha256", None)  # another file, read in the same way
            elif inner is None and depth == 0 and rest and rest[0].isdecimal():
                inner = parent[name] = []  # such as `faults.0`, where there is no fault yet
            elif not is_container or (is_table and len(rest) == 1) or name == "expect":
                for nested in reversed(rest):
                    value = {nested: value}
                break
            if rest:
                parent = inner
        self._merge(parent, key, value, origin)

    def _merge(self, parent: Any, key: KeyPath, value: Any, origin: Origin) -> None:
        """Put the value at the key. Tables merge key by key; anything else replaces the old."""
        old = _get(parent, key[-1])
        if key == ("expect",) and isinstance(value, dict):
            value = _flat_expectations(value)
        if isinstance(old, dict) and isinstance(value, dict) and not _replaces(key, old, value):
            for name, inner in value.items():
                self._merge(old, (*key, name), inner, origin)
            return
        if key == ("control",) and isinstance(old, dict) and isinstance(value, dict):
            self._replace_controller(old, value, origin)
            return
        if isinstance(old, dict):
            self.replaced[key] = self.replaced.get(key, {}) | old
        if key[-1] == len(parent):
            parent.append(value)
        else:
            parent[key[-1]] = value
        self.origins = {
            known: source for known, source in self.origins.items() if known[: len(key)] != key
        }
        self.origins[key] = origin

    def _replace_controller(self, table: Table, new: Table, origin: Origin) -> None:
        """Another controller takes the old one's place in the loop, but none of its options."""
        for name in table.keys() - {"estimator", "ideal", "timing"}:
            del table[name]
        for name, inner in new.items():
            self._merge(table, ("control", name), inner, origin)


def _precedence(names: list[str]) -> int:
    """Outer keys go first. A new kind or file empties its table, so it goes before its siblings."""
    return len(names) - 1 if names[-1] in ("kind", "file") else len(names)


def checked_overrides(overrides: Mapping[str, Any]) -> Table:
    """Return the overrides as a dict, or raise `InputError` if they are no mapping."""
    if not isinstance(overrides, Mapping):
        require_shallow(overrides, "overrides")  # or they could not be shown
        raise InputError(
            f'overrides map dotted paths to values, as in {{"duration": 8}}, but are {overrides!r}'
        )
    for key in overrides:
        if not isinstance(key, str):
            raise InputError(f"the override {key!r} should be a dotted path, as text")
    return dict(overrides)


def _get(parent: Any, name: str | int) -> Any:
    if isinstance(parent, dict):
        return parent.get(name)
    return parent[name] if name in range(len(parent)) else None


def _index(array: list[Any], name: str, key: KeyPath) -> int:
    if not name.isdecimal() or int(name) > len(array):
        raise OptionError(
            (*key, name),
            f"{dotted(key)} is an array: use 0 to {len(array)}. Index {len(array)} adds an entry.",
        )
    return int(name)


def _replaces(key: KeyPath, old: Table, new: Table) -> bool:
    """Return whether the table has another kind or input file, and so keeps no old key."""
    if "kind" in new:
        # A class that was defined again is the same kind.
        return bool(kind_text(new["kind"]) != kind_text(old.get("kind")))
    # Directly under [plant], an estimator or [control], `file` is one option among others.
    is_input = key != ("plant",) and key[0] not in ("estimators", "control")
    return is_input and "file" in new and new["file"] != old.get("file")


def _flat_expectations(table: Table, prefix: str = "") -> Table:
    """TOML nests a dotted key that is not quoted. Both spellings mean the same path."""
    flat: Table = {}
    for name, value in table.items():
        nested = isinstance(value, dict) and any(
            isinstance(inner, dict) or "." in key for key, inner in value.items()
        )
        flat |= _flat_expectations(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return flat


def split_key(key: str) -> list[str]:
    """Split a dotted path. A part in double quotes may contain dots."""
    if not re.fullmatch(r'("[^"]+"|[^."]+)(\.("[^"]+"|[^."]+))*', key):
        raise InputError(f"'{key}' is not a dotted path such as sensors.scada.rate")
    return [part.strip('"') for part in re.findall(r'"[^"]+"|[^."]+', key)]


def parse_value(text: str) -> Any:
    """Read a TOML value. Other text stays text, so that a word needs no quotes in a shell."""
    try:
        return parse_toml(f"value = {text}", shortened(text))["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith(("[", "{")):
            raise InputError(
                f'{text} is not TOML. Inside brackets, quote text: {{ file = "a.csv" }}'
            ) from None
        return text


def parse_values(text: str) -> list[Any]:
    """Read values between commas. A comma within brackets or quotes belongs to its value."""
    if any(mark in text for mark in "[{\"'"):
        values: list[Any] = parse_value(f"[{text}]")
        return values
    return [parse_value(part.strip()) for part in text.split(",") if part.strip()]


def parse_assignment(assignment: str) -> tuple[str, str]:
    """Split `KEY=VALUE`."""
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"'{assignment}' is not of the form KEY=VALUE")
    return key.strip(), text.strip()
