"""Writes data as Python expressions that give exactly the same values."""

import base64
import collections
import dataclasses
import enum
import functools
import logging
import math
import pathlib
import typing
from collections.abc import Callable
from types import SimpleNamespace, UnionType
from typing import Any

import numpy as np

import gridloop.core
from gridloop.scenarios.classes.definitions import NoSourceError

SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
Write = Callable[[Any], str]
"""Returns the expression for a value within another, or for a module or class that is needed."""

_LONGEST_LISTED_ARRAY = 100  # elements


def scalar(value: Any) -> str:
    """Return the expression for one of the `SCALARS`."""
    if isinstance(value, complex):
        return f"complex({scalar(value.real)}, {scalar(value.imag)})"
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return repr(value)


def literal(value: Any, what: str, write: Write) -> str:
    """Return the expression for a container, an array or a record, or raise `NoSourceError`."""
    cls = type(value)
    if cls is list:
        return f"[{', '.join(map(write, value))}]"
    if cls is tuple:
        return f"({', '.join(map(write, value))}{',' if len(value) == 1 else ''})"
    if cls is dict:
        return f"{{{', '.join(f'{write(key)}: {write(item)}' for key, item in value.items())}}}"
    if cls in (set, frozenset):
        return f"{cls.__name__}([{', '.join(sorted(map(write, value)))}])"
    if cls is np.ndarray or isinstance(value, np.generic):
        return _array(value, what, write)
    if isinstance(value, np.dtype) and not value.names:
        return f"{write(np)}.dtype({value.str!r})"
    if isinstance(value, pathlib.Path):
        return f"{write(pathlib.Path)}({str(value)!r})"
    if isinstance(value, enum.Enum):
        return f"{write(cls)}({write(value.value)})"
    if cls is logging.Logger:
        return f"{write(logging)}.getLogger({value.name!r})"
    if call := constructor_arguments(value):
        positional, named = call
        arguments = [*map(write, positional), *(f"{k}={write(v)}" for k, v in named.items())]
        return f"{write(cls)}({', '.join(arguments)})"
    raise NoSourceError(f"{what} holds an object of the type {cls.__name__}, not plain data")


def constructor_arguments(value: Any) -> tuple[list[Any], dict[str, Any]] | None:
    """Return the positional and the named arguments that make a record again, if it is one."""
    cls = type(value)
    if cls is SimpleNamespace:
        return [], vars(value)
    if cls is slice:
        return [value.start, value.stop, value.step], {}
    if cls is collections.deque:
        return [list(value), value.maxlen], {}
    if cls is collections.defaultdict:
        return [value.default_factory, dict(value)], {}
    if cls is functools.partial:
        return [value.func, *value.args], value.keywords
    if isinstance(value, tuple) and hasattr(cls, "_fields"):
        return list(value), {}
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls) if field.init]
        return [], {name: getattr(value, name) for name in names}
    return None


def type_hint(hint: Any, write: Write) -> str:
    """Return the expression for an annotation, such as `list[float] | None`."""
    if isinstance(hint, dataclasses.InitVar):
        return f"{write(dataclasses)}.InitVar[{type_hint(hint.type, write)}]"
    if hint in (type(None), Ellipsis):
        return "..." if hint is Ellipsis else "None"
    origin = typing.get_origin(hint)
    if origin is None:
        return write(hint)
    for name in vars(gridloop.core)["__all__"]:  # such as `Positive`, whose bounds are no data
        if getattr(gridloop.core, name) is hint:
            return f"{write(gridloop.core)}.{name}"
    arguments = [type_hint(argument, write) for argument in typing.get_args(hint)]
    if origin is UnionType:
        return " | ".join(arguments)
    if type(hint).__module__ == "typing" and origin is not typing.Union:
        origin = getattr(typing, hint.__name__)  # `List[int]` has the origin `list`
    return f"{write(origin)}[{', '.join(arguments)}]"


def owner_of(array: np.ndarray) -> np.ndarray:
    """Return the array that holds this one's memory, which is itself unless it is a view."""
    base = array.base
    return base if type(base) is np.ndarray and base.flags.forc else array


def view(array: np.ndarray, write: Write) -> str:
    """Return the expression for a view, which has the same place in its owner's memory."""
    owner = owner_of(array)
    offset = array.ctypes.data - owner.ctypes.data
    place = f"{write(owner)}, {offset}, {array.strides}"
    return f"{write(np)}.ndarray({array.shape}, {array.dtype.str!r}, {place})"


def _array(value: Any, what: str, write: Write) -> str:
    array = np.asarray(value)
    if array.dtype.kind not in "biufcUS":
        raise NoSourceError(f"{what} holds an array of the type {array.dtype}, not of numbers")
    numpy = write(np)
    dtype = repr(array.dtype.str if array.dtype.kind in "US" else str(array.dtype))
    is_short = 0 < array.size <= _LONGEST_LISTED_ARRAY and array.dtype.char not in "gG"
    if is_short:
        text = f"{numpy}.array({write(array.tolist())}, {dtype})"
    else:
        content = f"{write(base64)}.b64decode({base64.b64encode(array.tobytes()).decode()!r})"
        text = f"{numpy}.frombuffer({content}, {dtype}).reshape({array.shape}).copy()"
    if isinstance(value, np.generic):
        return f"{text}[()]"
    # The order in memory can change the last digits of a product.
    return f"{numpy}.asfortranarray({text})" if np.isfortran(array) else text
