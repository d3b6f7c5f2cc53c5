"""Turns the values that a scenario gets from Python into those that a file could hold.

Two things may stay as they are: a class as a `kind`, and an object as an estimator's option.
"""

import datetime
import os
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

from gridloop.core import limits
from gridloop.core.errors import KeyPath, OptionError
from gridloop.core.registry import (
    CONTROLLERS,
    ESTIMATORS,
    FAULTS,
    LINKS,
    MODELS,
    PLANTS,
    SENSORS,
    Registry,
)
from gridloop.core.table_keys import CONTROL_KEYS, ESTIMATOR_KEYS

CLASS_PREFIX = "class:"
"""Starts the kind that stands for a class in memory, wherever a kind must be text."""

_SINGLE_PARTS = {"plant": PLANTS, "model": MODELS, "control": CONTROLLERS}
_SEVERAL_PARTS = {"estimators": ESTIMATORS, "sensors": SENSORS, "links": LINKS, "faults": FAULTS}
_SCALARS = (bool, int, float, str)


@dataclass(frozen=True, eq=False)
class Held:
    """An option that is no plain data. Only the estimator's kind decides what becomes of it."""

    value: Any

    def __deepcopy__(self, memo: Any) -> "Held":
        return self


def scenario_value(value: Any, key: KeyPath) -> Any:
    """Return a copy of the value for that key of a scenario, or raise `OptionError`."""
    registry = _registry_at(key)
    if registry is not None and not isinstance(value, str):
        return _kind(value, registry, key)
    if _is_option(key):
        return _option(value, key)
    if value is None and key[:1] == ("model",):
        raise OptionError(key, "should not be None. Leave it out to keep the plant's value.")
    if isinstance(value, type) and _registry_at((*key, "kind")):
        raise OptionError(key, f'should be a table, such as {{"kind": {value.__name__}}}')
    return _converted(value, key, scenario_value)


def plain(value: Any, key: KeyPath = ()) -> Any:
    """Return a copy in the types that TOML and JSON share, or raise `OptionError`."""
    return _converted(value.value if isinstance(value, Held) else value, key, plain)


def holds_objects(value: Any) -> bool:
    """Return whether an option, as a scenario's table has it, is more than plain data."""
    if isinstance(value, dict):
        return any(map(holds_objects, value.values()))
    return any(map(holds_objects, value)) if isinstance(value, list) else isinstance(value, Held)


def as_given(value: Any) -> Any:
    """Return an option of a scenario's table with the objects that the user gave."""
    if isinstance(value, dict):
        return {name: as_given(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [as_given(inner) for inner in value]
    return value.value if isinstance(value, Held) else value


def kind_text(kind: Any) -> Any:
    """Return the text that stands for a class. Any other kind is returned as it is."""
    return f"{CLASS_PREFIX}{kind.__name__}" if isinstance(kind, type) else kind


def registered_kind(registry: Registry, cls: type) -> str | None:
    """Return the kind of a class that is built in, or that a plugin has registered."""
    home = f"{cls.__module__}:{cls.__qualname__}"
    kinds = registry.built_in if home.startswith("gridloop.") else registry.kinds()
    found = (kind for kind, reference in kinds.items() if reference == home)
    return next((kind for kind in found if registry.find(kind) is cls), None)


def refuse_lost_class(kind: str) -> None:
    """Raise `OptionError` for the kind that a run folder has in place of a class."""
    if kind.startswith(CLASS_PREFIX):
        name = kind.removeprefix(CLASS_PREFIX)
        raise OptionError(
            ("kind",),
            f"the class {name} was only in the memory of the Python program that made this run. "
            "To run it again, call gridloop.run with that class as an override of this key.",
        )


def _registry_at(key: KeyPath) -> Registry | None:
    """Return the registry of the kinds that this key may name, if it is a `kind`."""
    if key[-1:] != ("kind",) or len(key) not in (2, 3):
        return None
    return (_SINGLE_PARTS if len(key) == 2 else _SEVERAL_PARTS).get(str(key[0]))


def _is_option(key: KeyPath) -> bool:
    if key[:1] == ("control",):
        return len(key) >= 2 and key[1] not in CONTROL_KEYS
    return len(key) >= 3 and key[0] == "estimators" and key[2] not in ESTIMATOR_KEYS


def _kind(value: Any, registry: Registry, key: KeyPath) -> Any:
    """Return the kind of a registered class, and any other class itself."""
    if isinstance(value, type):
        return registered_kind(registry, value) or value
    if value is None or isinstance(value, (*_SCALARS, list, dict, os.PathLike)):
        return plain(value, key)  # the schema says what is wrong with it
    name = type(value).__name__
    if hasattr(value, "__code__"):
        remedy = "a class"
        if registry is ESTIMATORS:
            remedy += " with the methods __init__(self, model) and step(self, frame)"
        raise OptionError(key, f"{value.__name__} is a function. Give {remedy}.")
    wanted = "the class itself" if name == "partial" else f"the class itself, as in kind={name}"
    raise OptionError(
        key,
        f"this is an instance of {name}. Give {wanted}, and its arguments as further keys of the "
        "table. Each run makes an instance of its own.",
    )


def _option(value: Any, key: KeyPath) -> Any:
    is_table = type(value) is dict and all(type(name) is str for name in value)
    if is_table:
        return {name: _option(inner, (*key, name)) for name, inner in value.items()}
    if type(value) is list:
        return [_option(inner, (*key, index)) for index, inner in enumerate(value)]
    is_numpy_scalar = type(value).__module__ == "numpy" and not hasattr(value, "__len__")
    is_scalar = isinstance(value, _SCALARS) and not isinstance(value, Enum)
    if is_scalar or isinstance(value, os.PathLike) or (is_numpy_scalar and _is_real(value)):
        return plain(value, key)
    return value if isinstance(value, Held) else Held(value)


def _is_real(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("b", "i", "u", "f")


def _converted(value: Any, key: KeyPath, convert: Any) -> Any:
    """Convert the outermost level, and call `convert` for what is inside."""
    if value is None and key and isinstance(key[-1], int):
        raise OptionError(key, "an array cannot hold None")
    if value is None or type(value) in _SCALARS:
        return value
    if len(key) > limits.NESTING:
        raise OptionError(key[:3], f"it is nested more than {limits.NESTING} levels deep")
    if isinstance(value, Mapping):
        return _table(value.items(), key, convert)
    if isinstance(value, range) and value[limits.SCENARIO_BYTES :]:
        raise OptionError(key, "this range is too long for a scenario")
    if isinstance(value, list | tuple | range | type({}.keys()) | type({}.values())):
        return [convert(inner, (*key, index)) for index, inner in enumerate(value)]
    return convert(_simpler(value, key), key)


def _table(items: Any, key: KeyPath, convert: Any) -> dict[str, Any]:
    table = {}
    for given, inner in items:
        name = str(plain(given, key) if isinstance(given, str | Enum) else given)
        if name in table:
            raise OptionError((*key, name), "this key is given twice, as text and as a number")
        table[name] = convert(inner, (*key, name))
    return table


def _simpler(value: Any, key: KeyPath) -> Any:
    """Return the built-in value that means the same, or raise `OptionError`."""
    name = type(value).__name__
    if isinstance(value, type):
        raise OptionError(key, f"the class {value.__name__} can only be the `kind` of a table")
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    unit = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, datetime.timedelta) or unit in ("m", "M"):
        raise OptionError(key, "give a length of time in seconds, and a date as text")
    if name == "DataFrame":
        raise OptionError(
            key, 'a DataFrame cannot stand here. Give .to_dict("records"), or save it as a file.'
        )
    if hasattr(value, "tolist") and type(simpler := value.tolist()) is not type(value):
        return simpler
    if isinstance(value, str):
        return "".join(value)
    if isinstance(value, Real | Decimal):
        return int(value) if isinstance(value, int) else float(value)
    remedy = "Give text, a number, true or false, a list or a dict."
    if isinstance(value, set | frozenset):
        remedy = "It has no order, so give a list."
    raise OptionError(key, f"a scenario cannot hold a value of the type {name}. {remedy}")
