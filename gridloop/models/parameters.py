"""Lists the numbers among a model's parameters, with their paths and bounds."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from gridloop.core.errors import KeyPath, dotted
from gridloop.core.options import Options

Schema = dict[str, Any]
_JSON_TYPES = {float: "number", list: "array", dict: "object"}

Nominal = Annotated[float, Field(gt=0, json_schema_extra={"nominal": True})]
"""A number that is fixed by convention, such as a base power. It cannot have an error."""


class Parameter(NamedTuple):
    """One real number of a model."""

    key: KeyPath
    pattern: str
    """Its path with `*` for each name and index, such as `branches.*.r`."""
    value: float
    lowest: float
    highest: float
    """The least and the greatest value that the model accepts."""

    @property
    def path(self) -> str:
        """Its dotted path, as in a scenario's `[model]` table."""
        return dotted(self.key)


def numbers_of(parameters: Options) -> list[Parameter]:
    """Return every real number in the parameters, without counts, flags and `Nominal` ones."""
    schema = type(parameters).model_json_schema()
    definitions = schema.get("$defs", {})

    def rule_for(value: Any, rule: Schema) -> Schema:
        """Follow references, and pick the alternative that has the value's type."""
        if "$ref" in rule:
            return rule_for(value, definitions[rule["$ref"].rpartition("/")[2]])
        for alternative in rule.get("anyOf", ()):
            candidate = rule_for(value, alternative)
            if candidate.get("type") == _JSON_TYPES.get(type(value)):
                return candidate
        return rule

    def walk(value: Any, rule: Schema, key: KeyPath, pattern: KeyPath) -> Iterator[Parameter]:
        rule = rule_for(value, rule)
        if isinstance(value, float) and not rule.get("nominal"):
            yield Parameter(key, dotted(pattern), value, *_bounds(rule))
        elif isinstance(value, list):
            for index, inner in enumerate(value):
                yield from walk(inner, rule.get("items") or {}, (*key, index), (*pattern, "*"))
        elif isinstance(value, dict):
            fields = rule.get("properties", {})
            entries = rule.get("additionalProperties")
            for name, inner in value.items():
                inner_rule = fields.get(name, entries if isinstance(entries, dict) else {})
                word = name if name in fields else "*"
                yield from walk(inner, inner_rule, (*key, name), (*pattern, word))

    return list(walk(parameters.model_dump(mode="json"), schema, (), ()))


def _bounds(rule: Schema) -> tuple[float, float]:
    lowest = rule.get("minimum", -math.inf)
    highest = rule.get("maximum", math.inf)
    if "exclusiveMinimum" in rule:
        lowest = math.nextafter(rule["exclusiveMinimum"], math.inf)
    if "exclusiveMaximum" in rule:
        highest = math.nextafter(rule["exclusiveMaximum"], -math.inf)
    return lowest, highest
