"""Takes classes and decorated functions apart."""

import ast
import dataclasses
import enum
from collections.abc import Iterator
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from gridloop.core.options import annotation_of, named_parameters
from gridloop.scenarios.classes.definitions import definition_of, enclosed_values
from gridloop.scenarios.classes.libraries import is_own
from gridloop.scenarios.classes.literals import Write, type_hint

_BOOKKEEPING = {
    *("__module__", "__doc__", "__firstlineno__", "__static_attributes__", "__slotnames__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "__orig_bases__"),
    *("__abstractmethods__", "_abc_impl", "__dataclass_fields__", "__dataclass_params__"),
}
_DATACLASS_FLAGS = {"init": True, "repr": True, "eq": True, "order": False, "frozen": False}
_DEEPEST_DECORATION = 10


def members_of(cls: type) -> dict[str, Any]:
    """Return the class's own attributes, without those that Python keeps for itself."""
    members = {
        name: member
        for name, member in vars(cls).items()
        if name not in _BOOKKEEPING
        and not isinstance(member, GetSetDescriptorType | MemberDescriptorType)
    }
    if issubclass(cls, enum.Enum):
        values = {name: member.value for name, member in cls.__members__.items()}
        return values | {name: member for name, member in members.items() if _has_own_code(member)}
    if is_named_tuple(cls):
        return {name: member for name, member in members.items() if _has_own_code(member)}
    return members


def is_named_tuple(cls: type) -> bool:
    """Return whether the class was made by `NamedTuple` or `namedtuple`."""
    return cls.__bases__ == (tuple,) and "_fields" in vars(cls)


def declared_fields(cls: Any, write: Write) -> dict[str, str]:
    """Return the line that declares each field of a dataclass or a named tuple."""
    if is_named_tuple(cls):
        defaults = {name: f" = {write(value)}" for name, value in cls._field_defaults.items()}
        return {name: f"{name}: object{defaults.get(name, '')}" for name in cls._fields}
    if "__dataclass_fields__" not in vars(cls):
        return {}
    fields = [
        field
        for name, field in cls.__dataclass_fields__.items()
        if name in cls.__annotations__
        and (field in dataclasses.fields(cls) or isinstance(field.type, dataclasses.InitVar))
    ]
    return {
        field.name: f"{field.name}: {_annotation(cls, field, write)} = {_field(field, write)}"
        for field in fields
    }


def _field(field: dataclasses.Field[Any], write: Write) -> str:
    keys = {"default": field.default, "default_factory": field.default_factory}
    keys = {key: value for key, value in keys.items() if value is not dataclasses.MISSING}
    keys |= {key: False for key in ("init", "repr", "compare") if not getattr(field, key)}
    keys |= {"kw_only": True} if field.kw_only else {}
    arguments = ", ".join(f"{key}={write(value)}" for key, value in keys.items())
    return f"{write(dataclasses)}.field({arguments})"


def _annotation(cls: type, field: dataclasses.Field[Any], write: Write) -> str:
    """Only an estimator's options are converted by their types, so only those are imported."""
    options = named_parameters(cls) if hasattr(cls, "step") else {}
    if field.name in options:
        return type_hint(annotation_of(cls, options[field.name]), write)
    if isinstance(field.type, dataclasses.InitVar):
        return type_hint(dataclasses.InitVar(object), write)
    return repr(field.type.__name__ if isinstance(field.type, type) else str(field.type))


def class_decorators(cls: Any, write: Write) -> list[str]:
    """Return the line that makes a dataclass. What other decorators did is in the attributes."""
    if "__dataclass_fields__" not in vars(cls):
        return []
    flags = {name: getattr(cls.__dataclass_params__, name) for name in _DATACLASS_FLAGS}
    unusual = [f"{name}={flag}" for name, flag in flags.items() if flag != _DATACLASS_FLAGS[name]]
    unusual += ["slots=True"] if "__slots__" in vars(cls) else []
    return [f"@{write(dataclasses)}.dataclass({', '.join(unusual)})"]


def is_made_by_dataclass(cls: type, name: str, member: Any) -> bool:
    """Return whether the decorator `dataclass` has added this attribute."""
    if "__dataclass_fields__" not in vars(cls):
        return False
    code = getattr(getattr(member, "__wrapped__", member), "__code__", None)
    if code is None:
        return name in ("__match_args__", "__hash__", "__slots__")
    return bool(code.co_filename == "<string>" or code.co_filename == dataclasses.__file__)


def functions_behind(value: Any) -> list[FunctionType]:
    """Return the user's functions whose `def`, with its decorators, should give this value.

    There are several for a property with a setter, and none if it is anything else.
    """
    parts = [value.fget, value.fset, value.fdel] if isinstance(value, property) else [value]
    found = []
    for part in filter(lambda part: part is not None, parts):
        own = [
            layer for layer in _layers(part) if isinstance(layer, FunctionType) and is_own(layer)
        ]
        decorated = [layer for layer in own if _is_decorated(layer)]
        found += decorated[-1:] or [layer for layer in own if layer is value]
    return found


def wrapped_by(value: Any) -> Any:
    """Return what a library's decorator, such as `functools.cache`, has wrapped, or None."""
    if not callable(value) and not hasattr(type(value), "__get__"):
        return None
    if isinstance(value, staticmethod | classmethod):
        return value.__func__
    attributes = getattr(value, "__dict__", {})
    is_cached_property = type(value).__name__ == "cached_property"
    return attributes.get("func" if is_cached_property else "__wrapped__")


def _layers(value: Any) -> Iterator[Any]:
    """Yield the value, then what it wraps, and so on."""
    for _ in range(_DEEPEST_DECORATION):
        yield value
        inner = wrapped_by(value)
        if inner is None and isinstance(value, FunctionType):  # a wrapper without functools.wraps
            enclosed = [each for each in enclosed_values(value).values() if each is not value]
            inner = next((each for each in enclosed if _was_replaced_by(each, value)), None)
        if inner is None:
            return
        value = inner


def _was_replaced_by(function: Any, wrapper: FunctionType) -> bool:
    if not isinstance(function, FunctionType) or not is_own(function):
        return False
    maker = wrapper.__code__.co_qualname.partition(".")[0]
    decorators = getattr(definition_of(function).node, "decorator_list", ())
    return any(maker in ast.unparse(decorator) for decorator in decorators)


def _is_decorated(function: FunctionType) -> bool:
    return bool(getattr(definition_of(function).node, "decorator_list", ()))


def _has_own_code(member: Any) -> bool:
    return any(map(is_own, _layers(member.fget if isinstance(member, property) else member))) and (
        not isinstance(member, type)
        and getattr(getattr(wrapped_by(member), "__code__", None), "co_filename", "") != "<string>"
    )
