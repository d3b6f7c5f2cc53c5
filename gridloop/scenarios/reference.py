"""Generates the reference page of options from the classes that check them.

python -m gridloop.scenarios.reference > docs/reference/options.md
"""

import inspect
import json
import re
from collections.abc import Iterator

from pydantic import BaseModel

from gridloop.c.build import Build
from gridloop.scenarios.authoring.json_schema import FILE_KEYS, Schema, Schemas
from gridloop.scenarios.authoring.kinds import SECTIONS, actions, summary_of
from gridloop.scenarios.objectives import Objective
from gridloop.scenarios.schema import (
    Bounds,
    ControlTable,
    EstimatorTable,
    ScenarioFile,
    SetPointTiming,
    Timing,
)

_LEAD = """\
# Options

This page lists every key of a scenario file, with its default. It is generated from the classes
that check the keys, by `python -m gridloop.scenarios.reference`.

Times are in seconds. A *profile* is a number, or
[an input that varies in time](../guides/scenarios.md#inputs-that-vary-in-time). Each sensor, link,
estimator, fault, event, objective and expectation also takes `enabled = false`, which removes it.
In `[control]`, that opens the loop.
"""
_KIND = "One of the kinds below, `FILE.py:CLASS`, or [a file of C or C++](../guides/c.md)."
_ESTIMATOR_KIND = f'{_KIND} With `target = "external"` it may be left out.'
_WORDS = {
    "number": "number",
    "integer": "integer",
    "string": "text",
    "boolean": "true or false",
    "object": "table",
}
_LONGEST_DEFAULT = 40  # characters


class _Page:
    def __init__(self) -> None:
        self._schemas = Schemas()
        self._actions = actions()
        self._inner_tables: dict[str, Schema] = {}
        """Those that a key has referred to so far, by title."""

    def lines(self) -> Iterator[str]:
        yield _LEAD
        yield from self._common_keys()
        for section, kinds in self._schemas.kinds.items():
            noun = SECTIONS[section].noun
            yield f"\n## {noun.capitalize()}s\n"
            for kind, (cls, options) in kinds.items():
                yield f"\n### {noun} `{kind}`\n"
                yield from self._kind(section, kind, cls, options)
        yield "## Inner tables\n"
        # A table's own keys may refer to further tables.
        shown: set[str] = set()
        while waiting := [title for title in self._inner_tables if title not in shown]:
            shown.update(waiting)
            for title in waiting:
                yield f"### {title}\n"
                yield _summary(self._inner_tables[title]) + "\n"
                yield from self._table(self._inner_tables[title])

    def _common_keys(self) -> Iterator[str]:
        schemas = self._schemas
        file_keys = FILE_KEYS | schemas.keys(ScenarioFile)
        kind = {"type": "string", "description": _KIND}
        control_keys = schemas.keys(ControlTable) | {"kind": kind}
        estimator_kind = kind | {"description": _ESTIMATOR_KIND}
        estimator_keys = schemas.keys(EstimatorTable) | {"kind": estimator_kind}
        tables = {
            "The file": {"properties": file_keys, "required": ["plant"]},
            "Timing": schemas.of(Timing),
            "Each objective": schemas.of(Objective),
            "Each expectation": schemas.of(Bounds),
            "Every estimator": {"properties": estimator_keys, "required": ["kind"]},
            "The table `build` of an estimator in C or C++": schemas.of(Build),
            "The table `control`": {"properties": control_keys, "required": ["kind"]},
            "The table `control.timing`": schemas.of(SetPointTiming),
        }
        for title, schema in tables.items():
            yield f"## {title}\n"
            yield from self._table(schema)

    def _kind(self, section: str, kind: str, cls: type, options: type[BaseModel]) -> Iterator[str]:
        yield summary_of(cls) + "\n"
        yield from self._table(self._schemas.of(options))
        if section == "plant":
            for action, event in self._actions[kind].items():
                keys = self._schemas.of(event)
                further = {
                    key: schema
                    for key, schema in keys["properties"].items()
                    if key not in ("at", "action")
                }
                yield f"The event `{action}` takes `at`{' and these keys:' if further else '.'}\n"
                yield from self._table(keys | {"properties": further})

    def _table(self, schema: Schema) -> Iterator[str]:
        if not schema.get("properties"):
            return
        yield "| Key | Takes | Default | Meaning |\n|---|---|---|---|"
        for key, rule in schema["properties"].items():
            default = "required" if key in schema.get("required", ()) else _default(rule)
            meaning = " ".join(rule.get("description", "").split()).replace("|", "\\|")
            yield f"| `{key}` | {self._takes(rule)} | {default} | {meaning} |"
        yield ""

    def _takes(self, schema: Schema) -> str:
        """Describe the values that a key takes, in a few words."""
        rule = self._schemas.resolved(schema)
        if "$ref" in schema:
            title = schema["$ref"].rpartition("/")[2].replace("gridloop__", "").replace("__", " ")
            self._inner_tables.setdefault(title, rule)
            return f"[{title}](#{title.lower().replace(' ', '-')})"
        if "anyOf" in rule:
            # Described for a profile too, so that its alternatives join the inner tables.
            alternatives = [self._takes(one) for one in rule["anyOf"] if one.get("type") != "null"]
            return "profile" if rule.get("x-profile") else " or ".join(dict.fromkeys(alternatives))
        if "enum" in rule or "const" in rule:
            values = rule.get("enum", [rule.get("const")])
            return ", ".join(f"`{json.dumps(value)}`" for value in values)
        if rule.get("type") == "array":
            return f"list of {self._takes(rule.get('items', {}))}"
        entries = rule.get("additionalProperties")
        if isinstance(entries, dict) and entries:
            return f"table of {self._takes(entries)}"
        return _WORDS.get(str(rule.get("type")), "any")


def _summary(schema: Schema) -> str:
    first_paragraph = inspect.cleandoc(schema.get("description", "")).partition("\n\n")[0]
    return " ".join(first_paragraph.split())


def _default(rule: Schema) -> str:
    if rule.get("default") in (None, {}, []):
        return ""
    text = json.dumps(rule["default"])
    return f"`{text}`" if len(text) <= _LONGEST_DEFAULT else "built in"


def reference_page() -> str:
    """Return the page as Markdown."""
    return re.sub(r"\n{3,}", "\n\n", "\n".join(_Page().lines())).rstrip() + "\n"


if __name__ == "__main__":
    print(reference_page(), end="")
