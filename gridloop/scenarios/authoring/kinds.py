"""The options of every kind of part, for the JSON Schema and for the reference page."""

import inspect
import re
from typing import Any, NamedTuple

from pydantic import BaseModel, Field, create_model

from gridloop.core import registry
from gridloop.core.errors import InputError
from gridloop.core.options import Options, annotation_of, named_parameters
from gridloop.scenarios.c_kinds import C_KINDS
from gridloop.scenarios.plugin_checks import options_class
from gridloop.scenarios.schema import EXTERNAL, DeviceControlOptions, DeviceOptions

SECTIONS = {
    "plant": registry.PLANTS,
    "model": registry.MODELS,
    "sensors": registry.SENSORS,
    "links": registry.LINKS,
    "faults": registry.FAULTS,
    "estimators": registry.ESTIMATORS,
    "control": registry.CONTROLLERS,
}
PROGRAMS = ("estimators", "control")
"""The sections whose options are those of a constructor, and whose kind may be a user's file."""


class Kind(NamedTuple):
    """The class of a kind, and the pydantic model of its options."""

    cls: Any
    options: type[BaseModel]


def kinds_of(section: str) -> dict[str, Kind]:
    """Return the kinds of one of `SECTIONS`. A plugin that fails to load is left out."""
    found = {}
    for kind in SECTIONS[section].kinds():
        try:
            cls = SECTIONS[section].find(kind)
            if section in PROGRAMS:
                options = _from_constructor(cls)
            else:
                options = options_class(SECTIONS[section], cls)
        except InputError:
            continue
        found[kind] = Kind(cls, options)
    if section == "estimators":
        found |= {kind: Kind(options, options) for kind, options in C_KINDS.items()}
        found[EXTERNAL] = Kind(DeviceOptions, DeviceOptions)
    if section == "control":
        found[EXTERNAL] = Kind(DeviceControlOptions, DeviceControlOptions)
    return found


def actions() -> dict[str, dict[str, type[BaseModel]]]:
    """Return the class of each event, by the kind of plant and then by action."""
    return {name: dict(kind.cls.actions) for name, kind in kinds_of("plant").items()}


def summary_of(cls: type) -> str:
    """Return the first paragraph of the class's docstring, on one line."""
    return " ".join(inspect.cleandoc(cls.__doc__ or "").partition("\n\n")[0].split())


def _from_constructor(cls: type) -> type[BaseModel]:
    """Make a model of the options of an estimator or a controller."""
    meanings = _meanings(cls)
    fields: dict[str, Any] = {}
    for name, parameter in named_parameters(cls).items():
        default = ... if parameter.default is parameter.empty else parameter.default
        fields[name] = annotation_of(cls, parameter), Field(default, description=meanings.get(name))
    return create_model(f"{cls.__name__}Options", __base__=Options, **fields)


def _meanings(cls: type) -> dict[str, str]:
    """Read list items such as "- `a`, `b`: their meaning" from the constructors' docstrings."""
    meanings = {}
    for base in reversed(cls.__mro__):
        text = inspect.cleandoc(getattr(vars(base).get("__init__"), "__doc__", None) or "")
        for names, meaning in re.findall(r"^- (`.+?`): (.+(?:\n +.+)*)", text, re.MULTILINE):
            sentence = " ".join(meaning.split())
            for name in re.findall(r"`(\w+)`", names):
                meanings[name] = sentence[0].upper() + sentence[1:]
    return meanings
