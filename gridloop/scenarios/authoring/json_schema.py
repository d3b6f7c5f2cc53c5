"""The JSON Schema of the scenario file, generated from the classes that check it."""

import re
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from gridloop.c.build import LIBRARY_SUFFIXES, SOURCE_SUFFIXES, Build
from gridloop.plants.replay import Column
from gridloop.scenarios.authoring.kinds import PROGRAMS, SECTIONS, actions, kinds_of, summary_of
from gridloop.scenarios.files import FORMAT
from gridloop.scenarios.objectives import Objective
from gridloop.scenarios.schema import (
    Bounds,
    ControlTable,
    EstimatorTable,
    ScenarioFile,
    SetPointTiming,
    Timing,
)

Schema = dict[str, Any]
_C_SUFFIXES = (*SOURCE_SUFFIXES, *LIBRARY_SUFFIXES)
FILE_KEYS: Schema = {
    "format": {"const": FORMAT, "description": "The version of the file's format."},
    "extends": {
        "type": "string",
        "description": "The bundled scenario or the file whose keys this one inherits.",
    },
}
"""The keys that are consumed as the file is read, and so are not in `ScenarioFile`."""
_C_KIND = {"type": "string", "pattern": f"({'|'.join(map(re.escape, _C_SUFFIXES))})$"}
_ENABLED = {"enabled": {"type": "boolean", "description": "False removes an inherited table."}}


class Schemas:
    """The schemas of all classes of options, with shared definitions."""

    def __init__(self) -> None:
        self.kinds = {section: kinds_of(section) for section in SECTIONS}
        models: list[type[BaseModel]] = [ScenarioFile, EstimatorTable, Timing, Bounds, Build]
        models += [Objective, ControlTable, SetPointTiming]
        models.append(Column)  # pydantic 2.11.0 refers to it, but would not define it
        models += [event for events in actions().values() for event in events.values()]
        models += [kind.options for kinds in self.kinds.values() for kind in kinds.values()]
        self._references, whole = models_json_schema(
            [(model, "validation") for model in dict.fromkeys(models)]
        )
        self.definitions: dict[str, Schema] = whole["$defs"]

    def of(self, model: type[BaseModel]) -> Schema:
        """Return the schema of one class."""
        return self.resolved(self._references[model, "validation"])

    def resolved(self, schema: Schema) -> Schema:
        """Follow the schema's reference, if it is one."""
        return self.definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema

    def keys(self, model: type[BaseModel]) -> Schema:
        """Return the schema of each key of one class."""
        keys: Schema = self.of(model).get("properties", {})
        return keys


def scenario_schema() -> Schema:
    """Return what `gridloop schema` prints. No key is required, since a file may inherit any."""
    schemas = Schemas()
    timing = schemas.of(Timing)
    estimator_keys = schemas.keys(EstimatorTable) | _ENABLED | {"timing": timing}
    control_keys = schemas.keys(ControlTable) | _ENABLED | {"timing": schemas.of(SetPointTiming)}
    bounds = {"type": "object", "properties": schemas.keys(Bounds) | _ENABLED}
    sections = {
        "plant": _by_kind(schemas, "plant", {}),
        "model": _by_kind(schemas, "model", {}),
        "events": {"type": "array", "items": _any_event(schemas)},
        "sensors": _named(_by_kind(schemas, "sensors", _ENABLED)),
        "links": _named(_by_kind(schemas, "links", _ENABLED)),
        "faults": {"type": "array", "items": _by_kind(schemas, "faults", _ENABLED)},
        "timing": timing,
        "estimators": _named(_by_kind(schemas, "estimators", estimator_keys)),
        "objectives": _named(_only(schemas.keys(Objective) | _ENABLED)),
        "control": _by_kind(schemas, "control", control_keys),
        "expect": _named(bounds),
    }
    definitions = {
        name: {key: value for key, value in definition.items() if key != "required"}
        for name, definition in schemas.definitions.items()
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "gridloop scenario",
        "type": "object",
        **_only(schemas.keys(ScenarioFile) | FILE_KEYS | sections),
        "$defs": definitions,
    }


def _by_kind(schemas: Schemas, section: str, common: Schema) -> Schema:
    """Return the schema of a table whose `kind` decides its keys, besides the common ones."""
    choices: list[Schema] = []
    rules = []
    # An inherited table has no `kind`, so editors offer it the keys of all kinds.
    offered: Schema = {}
    for name, kind in schemas.kinds[section].items():
        keys = schemas.keys(kind.options)
        choices.append({"const": name, "description": summary_of(kind.cls)})
        has_kind = {"properties": {"kind": {"const": name}}, "required": ["kind"]}
        rules.append({"if": has_kind, "then": _only(keys | common | {"kind": {}})})
        offered |= {key: {"description": rule.get("description", "")} for key, rule in keys.items()}
    rule_for_c: Schema = {}
    if section in PROGRAMS:
        choices += [{"type": "string", "pattern": r"\.py:"}, _C_KIND]
        # A class in Python may have an option `build` of its own. The rule is not in `allOf`,
        # whose readers expect each entry to name one kind.
        is_c = {"properties": {"kind": _C_KIND}, "required": ["kind"]}
        rule_for_c = {"if": is_c, "then": {"properties": {"build": schemas.of(Build)}}}
        offered["build"] = {"description": summary_of(Build)}
    properties = offered | common | {"kind": {"anyOf": choices}}
    return {"type": "object", "properties": properties, "allOf": rules, **rule_for_c}


def _any_event(schemas: Schemas) -> Schema:
    alternatives = [
        _only(schemas.keys(event) | _ENABLED | {"action": {"const": action}})
        for events in actions().values()
        for action, event in events.items()
    ]
    return {"anyOf": alternatives}


def _only(keys: Schema) -> Schema:
    return {"properties": keys, "additionalProperties": False}


def _named(table: Schema) -> Schema:
    """Return the schema of a section whose tables have names that the user chooses."""
    return {"type": "object", "additionalProperties": table}
