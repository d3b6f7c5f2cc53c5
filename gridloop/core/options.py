"""Validated options, with errors that name the key and the remedy."""

import inspect
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar, get_type_hints

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic.errors import PydanticUserError
from pydantic_core import CoreSchema, ErrorDetails

from gridloop.core import limits
from gridloop.core.control import Controller
from gridloop.core.errors import KeyPath, OptionError, suggest
from gridloop.core.table_keys import CONTROL_KEYS, DESCRIPTION, ESTIMATOR_KEYS

Positive = Annotated[float, Field(gt=0)]
"""An option that is a number above 0."""
NonNegative = Annotated[float, Field(ge=0)]
"""An option that is a number of 0 or more."""
Probability = Annotated[float, Field(ge=0, le=1)]
"""An option that is a number from 0 to 1."""
Rate = Annotated[float, Field(ge=1e-6, le=limits.RATE)]
"""An option that is a rate per second."""
Seconds = Annotated[float, Field(ge=0, le=1e9)]
"""An option that is a time of 0 seconds or more."""
PositiveSeconds = Annotated[float, Field(gt=0, le=1e9)]
"""An option that is a time above 0 seconds."""


class _OneOrMany:
    """Marks a list option that also accepts a single value."""

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
        return listed.__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> dict[str, Any]:
        many = handler(schema)
        return {"anyOf": [many["items"], many]}


OneOrMany = _OneOrMany()
Name = Annotated[
    str,
    BeforeValidator(lambda value: str(value) if type(value) is int else value),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "integer"}]}),
]
"""An option that is a name. A whole number, such as the bus 4032, needs no quotes."""
Names = Annotated[list[str], OneOrMany]
"""An option that is one name or a list of names. It becomes a list."""


class Options(BaseModel):
    """The base class for the keys of a table in a scenario. It is a frozen pydantic model.

    Declare each key as an annotated attribute, with its default. A docstring below it describes the
    key in `gridloop schema`. An unknown key is an error, and text is never accepted as a number.
    """

    model_config = ConfigDict(
        strict=True, frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config["extra"] == "forbid":
            for key in table:
                if key not in cls.model_fields:
                    raise OptionError((key,), f"unknown key. {suggest(key, cls.model_fields)}")
        return table


AnyOptions = TypeVar("AnyOptions", bound=Options)


@contextmanager
def within(*table: str | int) -> Iterator[None]:
    """Place the option errors of a block under a table's key."""
    try:
        yield
    except OptionError as error:
        raise error.under(*table) from error.__cause__


def validate(options: type[AnyOptions], table: Any) -> AnyOptions:
    """Build the options from a table, or raise an `OptionError` that names the wrong key."""
    try:
        return options.model_validate(table)
    except ValidationError as error:
        raise _explain(error, table) from None


def validate_arguments(
    cls: type, table: Mapping[str, Any], objects: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Check a table against an estimator's constructor, and return the keyword arguments.

    `objects` are further options that are no plain data. Only their names are checked.
    """
    arguments = {**(objects or {}), **table}
    parameters = list(inspect.signature(cls).parameters.values())
    if not parameters:
        raise OptionError(
            ("kind",), f"{cls.__name__} needs a constructor: def __init__(self, model)"
        )
    named = named_parameters(cls)
    is_controller = issubclass(cls, Controller)
    only_describes = not is_controller and not takes_option(cls, DESCRIPTION)
    if only_describes and not isinstance(arguments.pop(DESCRIPTION, ""), str):
        raise OptionError((DESCRIPTION,), "should be text")
    for key in arguments:
        if not takes_option(cls, key):
            known = [*named, *(CONTROL_KEYS if is_controller else (*ESTIMATOR_KEYS, DESCRIPTION))]
            raise OptionError((key,), f"{cls.__name__} has no such option. {suggest(key, known)}")
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise OptionError((name,), f"this option of {cls.__name__} is required")
    for name in table:
        if name in named:
            with within(name):
                arguments[name] = _convert(table[name], annotation_of(cls, named[name]))
    return arguments


def instantiate(cls: type, model: Any, arguments: Mapping[str, Any]) -> Any:
    """Call the constructor with the result of `validate_arguments`.

    One that takes `**options` may use a `description`, or pass it on to a class that refuses it.
    Only a call can tell, so after such a refusal it is called again without.
    """
    try:
        return cls(model, **arguments)
    except Exception as error:
        may_only_describe = (
            isinstance(arguments.get(DESCRIPTION), str)
            and DESCRIPTION not in named_parameters(cls)
            and not issubclass(cls, Controller)
        )
        if not may_only_describe or DESCRIPTION not in str(error):
            raise
    return cls(model, **{key: value for key, value in arguments.items() if key != DESCRIPTION})


def takes_option(cls: type, name: str) -> bool:
    """Return whether the constructor has a parameter of this name, or takes any keyword."""
    parameters = inspect.signature(cls).parameters.values()
    takes_anything = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return takes_anything or name in named_parameters(cls)


def require_step(cls: type, noun: str) -> None:
    """Raise `OptionError` unless the class of an "estimator" or a "controller" defines `step`."""
    is_abstract = "step" in getattr(cls, "__abstractmethods__", ())
    if is_abstract or not callable(getattr(cls, "step", None)):
        parameters = "time, values" if noun == "controller" else "frame"
        raise OptionError(("kind",), f"{cls.__name__} needs a method step(self, {parameters})")


def named_parameters(cls: type) -> dict[str, inspect.Parameter]:
    """Return the constructor's parameters that are options: the named ones after the first."""
    parameters = list(inspect.signature(cls).parameters.values())[1:]
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {parameter.name: parameter for parameter in parameters if parameter.kind in named}


def annotation_of(cls: type, parameter: inspect.Parameter) -> Any:
    """Return the type of a constructor's parameter, or `Any` if it has none that can be found."""
    if parameter.annotation is parameter.empty:
        return Any
    # Resolved alone, so that a name imported only for type checkers spoils no other option.
    holder = type("Holder", (), {"__annotations__": {"value": parameter.annotation}})
    namespace = getattr(inspect.getattr_static(cls, "__init__"), "__globals__", {})
    try:
        return get_type_hints(holder, namespace, include_extras=True)["value"]
    except NameError:
        return Any


def _convert(value: Any, annotation: Any) -> Any:
    try:
        adapter: TypeAdapter[Any] = TypeAdapter(annotation)
    except PydanticUserError:  # a type such as numpy's, which the estimator converts for itself
        return value
    try:
        # As JSON, a list may become a tuple and text a path, while "3" is still no number.
        return adapter.validate_json(json.dumps(value), strict=True)
    except ValidationError as error:
        raise _explain(error, value) from None


def _explain(error: ValidationError, table: Any) -> OptionError:
    """Turn pydantic's report into one sentence about one key."""
    # Of a union's alternatives, the one that got furthest is the one that the user meant.
    details = max(error.errors(), key=lambda details: len(_key(details, table)))
    key = _key(details, table)
    cause = details.get("ctx", {}).get("error")
    if isinstance(cause, OptionError):
        return cause.under(*key)
    if cause is not None:
        return OptionError(key, str(cause))
    if details["type"] == "missing":
        return OptionError(key, "this key is required")
    wanted = details["msg"].removeprefix("Input ")
    wanted = wanted.replace("a valid ", "a ").replace("a integer", "an integer")
    if details["type"] in ("dict_type", "model_type"):
        wanted = "should be a table"
    return OptionError(key, f"{wanted}, but is {json.dumps(details['input'], default=str)[:80]}")


def _key(details: ErrorDetails, table: Any) -> KeyPath:
    """Return the error's place in the table, without pydantic's labels for a union's members."""
    key: list[str | int] = []
    for part in details["loc"]:
        is_key = isinstance(table, dict) and part in table
        is_index = isinstance(table, list) and isinstance(part, int)
        if is_key or is_index:
            key.append(part)
            table = table[part]
    if details["type"] == "missing":
        key.append(details["loc"][-1])
    return tuple(key)
