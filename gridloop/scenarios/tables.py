"""Walks a scenario's sections, and turns each table that has a `kind` into a `Part`."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import validate, within
from gridloop.core.registry import Registry
from gridloop.models.base import Model
from gridloop.network.link import Link
from gridloop.plants.base import Plant
from gridloop.scenarios.document import Table
from gridloop.scenarios.plugin_checks import options_class
from gridloop.scenarios.scenario import Part
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.values import kind_text, refuse_lost_class, registered_kind
from gridloop.sensors.base import Sensor, SensorOptions
from gridloop.sensors.faults import Fault

Label = TypeVar("Label", str, int)
_BASES = {"plant": Plant, "model": Model, "sensor": Sensor, "link": Link, "fault": Fault}


def enabled_tables(section: str, tables: Mapping[Label, Table]) -> Iterator[tuple[Label, Table]]:
    """Yield the name or index of each enabled table, and the table without its key `enabled`."""
    for label, table in tables.items():
        enabled = table.get("enabled", True)
        if not isinstance(enabled, bool):
            raise OptionError((section, label, "enabled"), "should be true or false")
        if enabled:
            yield label, {key: value for key, value in table.items() if key != "enabled"}


def require_plain_name(section: str, name: str) -> None:
    """Raise `OptionError` unless a table's name can be a part of a file name or a dotted path."""
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise OptionError((section, name), "a name may have up to 64 letters, digits, '_' and '-'")


def named_tables(section: str, tables: Mapping[str, Table]) -> Iterator[tuple[str, Table]]:
    """Check the tables' names, which become parts of file names, and yield the enabled tables."""
    folded = Counter(name.casefold() for name in tables)
    for name, table in tables.items():
        key = (section, name)
        require_plain_name(section, name)
        if "kind" not in table and table.get("target") != EXTERNAL:
            others = [other for other in tables if "kind" in tables[other]]
            hint = f" Or is the name misspelt? {suggest(name, others)}" if others else ""
            raise OptionError(key, f"a new table needs a `kind`.{hint}")
        if folded[name.casefold()] > 1:
            raise OptionError(key, "another name differs from this one only in letter case")
    return enabled_tables(section, tables)


def find_kind(registry: Registry, kind: str | type) -> tuple[str, Any]:
    """Return the kind as text, and its class."""
    if isinstance(kind, type):
        _require_base(registry, kind)
        return registered_kind(registry, kind) or kind_text(kind), kind
    refuse_lost_class(kind)
    return kind, registry.find(kind)


def _require_base(registry: Registry, cls: type) -> None:
    base = _BASES[registry.noun]
    if not issubclass(cls, base):
        package = ".".join(base.__module__.split(".")[:2])
        problem = f"{cls.__name__} should be a subclass of {package}.{base.__name__}"
        raise OptionError(("kind",), problem)


def part_of(
    registry: Registry, table: Table, sensor_defaults: Mapping[str, float] | None = None
) -> Part[Any, Any]:
    """Find the class of the table's `kind`, and validate the other keys as its options."""
    options = dict(table)
    kind = options.pop("kind", None)
    if not isinstance(kind, str | type):
        choices = suggest("", registry.kinds())
        raise OptionError(("kind",), f"name the kind of {registry.noun}. {choices}")
    kind, cls = find_kind(registry, kind)
    schema = options_class(registry, cls)
    if sensor_defaults and issubclass(schema, SensorOptions):
        options = schema.with_defaults(options, sensor_defaults)
    return Part(kind, cls, validate(schema, options))


def named_parts(
    registry: Registry,
    section: str,
    tables: Mapping[str, Table],
    sensor_defaults: Mapping[str, float] | None = None,
) -> dict[str, Part[Any, Any]]:
    """Return the part of each enabled table in a section such as `sensors`, by name."""
    parts = {}
    for name, table in named_tables(section, tables):
        with within(section, name):
            parts[name] = part_of(registry, table, sensor_defaults)
    return parts
