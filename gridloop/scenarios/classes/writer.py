"""Writes classes, functions and values as they are in memory, and all that they refer to.

A class is written from its present attributes, and not from its `class` statement. So whatever was
patched since is included. Only the bodies and decorators of functions are the user's own text.
"""

import abc
import ast
import copy
import enum
import sys
import typing
from collections.abc import Collection
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gridloop.scenarios.classes import members
from gridloop.scenarios.classes.definitions import (
    UNDEFINED,
    NoSourceError,
    assigned_globals,
    definition_of,
    enclosed_values,
    outer_values,
    written,
)
from gridloop.scenarios.classes.libraries import home_of, is_library, is_own
from gridloop.scenarios.classes.literals import SCALARS, literal, owner_of, scalar, view
from gridloop.scenarios.classes.namespace import Namespace
from gridloop.scenarios.classes.references import (
    attribute_paths,
    names_in,
    option_annotations,
    refuse_hidden_needs,
)

_INDENT = "    "
# Every run writes the source, so a class that has recorded much must be given up on quickly.
_MOST_VALUES = 100_000
_MOST_MEGABYTES = 32
_LARGEST_SLICED_ARRAY = 4 * 10**6  # bytes; a slice of a larger one is written as a copy
_OVERLAPS_TRIED = 100  # so that thousands of rows of one array take little time
_METACLASSES = (type, abc.ABCMeta, enum.EnumType)


class Writer:
    """Fills a `Namespace`. `shared` holds the ids of the objects that several places refer to."""

    def __init__(self, shared: Collection[int] = ()) -> None:
        self.file = Namespace()
        self.repeated: set[int] = set()
        """The ids of the objects that were written twice, and should have been `shared`."""
        self._shared = shared
        self._names: dict[int, str] = {}
        self._seen: dict[int, Any] = {}  # keeps each object alive, so that its id stays its own
        self._open: set[int] = set()
        self._bound: set[str] = set()
        self._waiting: list[tuple[str, Any]] = []
        self._attributes: dict[tuple[ModuleType, str], None] = {}
        self._homes: dict[str, set[int]] = {}
        self._assigned: set[str] = set()
        self._arrays: dict[int, list[np.ndarray]] = {}  # by the id of their owner
        self._count = 0
        self._bytes = 0

    def finish(self) -> None:
        """Write what the functions need only once they are called."""
        done: set[tuple[ModuleType, str]] = set()
        while self._waiting or len(done) < len(self._attributes):
            while self._waiting:
                self._bind(*self._waiting.pop(0))
            for module, name in [pair for pair in self._attributes if pair not in done]:
                done.add((module, name))
                value = self.expression(vars(module)[name], f"{module.__name__}.{name}")
                self.file.statements.append(f"{self.expression(module, '')}.{name} = {value}")
        for name in self._assigned:
            if len(self._homes[name]) > 1 or any(name == used for _, used in self._attributes):
                raise NoSourceError(f"several modules use `{name}`, and its code assigns to it")

    def expression(self, value: Any, what: str) -> str:
        """Return an expression for the value, after writing the statements that it needs."""
        self._count += 1
        if self._count > _MOST_VALUES:
            raise NoSourceError(f"with {what}, it holds more than {_MOST_VALUES:,} values")
        if type(value) in SCALARS:
            return scalar(value)
        key = id(value)
        if key in self._names:
            return self._names[key]
        if key in self._open:
            raise NoSourceError(f"{what} refers to itself")
        self._open.add(key)
        name = self._define(value, what)
        text = name or self._data(value, what)
        self._open.remove(key)
        if name is None and key in self._shared:
            name = self.file.name_of(value) or self.file.claim("shared", value)
            self.file.statements.append(f"{name} = {text}")
        if key in self._seen and not isinstance(value, tuple | frozenset | enum.Enum):
            self.repeated.add(key)
        self._seen[key] = value
        if name:
            self._names[key] = name
        return name or text

    def _data(self, value: Any, what: str) -> str:
        if type(value) is np.ndarray and self._stays_a_view(value):
            return view(value, lambda inner: self.expression(inner, what))
        self._bytes += value.nbytes if isinstance(value, np.ndarray) else 0
        if self._bytes > _MOST_MEGABYTES * 10**6:
            raise NoSourceError(f"with {what}, its arrays exceed {_MOST_MEGABYTES} MB")
        if isinstance(value, staticmethod | classmethod):
            return f"{type(value).__name__}({self.expression(value.__func__, what)})"
        if type(value) is property:
            parts = (self.expression(part, what) for part in (value.fget, value.fset, value.fdel))
            return f"property({', '.join(parts)})"
        return literal(value, what, lambda inner: self.expression(inner, what))

    def _stays_a_view(self, array: np.ndarray) -> bool:
        """A copy would miss changes to an array that overlaps it, and round otherwise in sums."""
        owner = owner_of(array)
        others = self._arrays.setdefault(id(owner), [])
        if any(other is not array and np.may_share_memory(other, array) for other in others):
            self.repeated.add(id(owner))
        others[:] = [*others[-_OVERLAPS_TRIED:], array]
        has_gaps = not array.flags.forc and owner.nbytes <= _LARGEST_SLICED_ARRAY
        return owner is not array and (has_gaps or id(owner) in self._shared)

    def _define(self, value: Any, what: str) -> str | None:
        """Import or define a module, class or function, and return its name. None for data."""
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type) and is_own(value):
            return self._class(value)
        if home := home_of(value, self.file.name_of(value)):
            module, attribute = home
            name = self.file.name_of(value) or self.file.claim(attribute, value)
            alias = "" if name == attribute else f" as {name}"
            if module != "builtins" or alias:
                self.file.imports[f"from {module} import {attribute}{alias}"] = None
            return name
        functions = members.functions_behind(value)
        if not functions or isinstance(value, staticmethod | classmethod | property):
            return None
        function = functions[0]
        wish = function.__code__.co_name.strip("<>").replace("lambda", "function")
        name = self.file.claim(wish, value, function.__globals__)
        self.file.statements.append(self._function(function, name, None))
        return name

    def _module(self, module: ModuleType) -> str:
        path = module.__name__
        name = self.file.name_of(module) or self.file.claim(path.rpartition(".")[2], module)
        if is_library(path):
            self.file.imports[f"import {path}" + ("" if name == path else f" as {name}")] = None
        else:  # `finish` adds those of its attributes that are used
            self.file.statements.append(f"{name} = {self.expression(SimpleNamespace, path)}()")
        return name

    def _bind(self, name: str, value: Any) -> None:
        if name not in self._bound:
            self._bound.add(name)
            text = self.expression(value, f"the variable `{name}`")
            if text != name:
                self.file.statements.append(f"{name} = {text}")

    def _class(self, cls: type) -> str:
        title = cls.__name__
        if type(cls) not in _METACLASSES:
            raise NoSourceError(f"{title} has the metaclass {type(cls).__name__}")
        name = self.file.claim(title, cls, getattr(sys.modules.get(cls.__module__), "__dict__", {}))

        def write(value: Any) -> str:
            return self.expression(value, title)

        bases = [write(base) for base in cls.__bases__ if base is not object]
        if members.is_named_tuple(cls):
            bases = [f"{write(typing)}.NamedTuple"]
        elif type(cls) is abc.ABCMeta and not any(type(b) is abc.ABCMeta for b in cls.__bases__):
            bases.append(f"metaclass={write(abc.ABCMeta)}")
        fields = members.declared_fields(cls, write)
        docstring = vars(cls).get("__doc__")
        body = [_INDENT + repr(docstring)] if isinstance(docstring, str) and not fields else []
        body += [_INDENT + line for line in fields.values()]
        for key, member in members.members_of(cls).items():
            if key not in fields and not members.is_made_by_dataclass(cls, key, member):
                body.append(self._member(cls, key, member))
        header = f"class {name}({', '.join(bases)}):" if bases else f"class {name}:"
        lines = [*members.class_decorators(cls, write), header]
        lines.append("\n\n".join(body) or f"{_INDENT}pass")
        self.file.statements.append("\n".join(lines))
        if name != title:
            self.file.statements.append(f"{name}.__name__ = {title!r}")
        return name

    def _member(self, cls: type, key: str, member: Any) -> str:
        functions = [] if isinstance(member, type) else members.functions_behind(member)
        if not functions and isinstance(member, staticmethod | classmethod):
            # Python makes such as __init_subclass__ a class method by itself.
            functions = members.functions_behind(member.__func__) if key.endswith("__") else []
        plain_key = key.removeprefix(f"_{cls.__name__.lstrip('_')}") if "__" in key else key
        places = [function.__code__.co_qualname.split(".")[-2:] for function in functions]
        if functions and all(place == [cls.__name__, plain_key] for place in places):
            return "\n\n".join(self._function(function, plain_key, cls) for function in functions)
        return f"{_INDENT}{key} = {self.expression(member, f'{cls.__name__}.{key}')}"

    def _function(self, function: FunctionType, name: str, owner: type | None) -> str:
        """Return the statement that defines a function, or a method of the owner."""
        original, text = definition_of(function)
        refuse_hidden_needs(function, original, owner)
        self._assigned.update(assigned_globals(function))
        scope = function.__globals__ | enclosed_values(function)
        needed = outer_values(function)
        if name == "__init__":
            needed |= {key: scope.get(key, UNDEFINED) for key in option_annotations(original)}
        decorators = getattr(original, "decorator_list", [])
        needed_now = {key: scope.get(key, UNDEFINED) for key in names_in(decorators) if key != name}
        for key, value in (needed | needed_now).items():
            self._homes.setdefault(key, set()).add(id(function.__globals__))
            if value is not UNDEFINED and key not in ("__class__", "__name__"):
                self.file.reserve(key, value)
                self._waiting.append((key, value))
                if isinstance(value, ModuleType):
                    self._use_module(value, attribute_paths(original, key), function)
        for key, value in needed_now.items():
            if value is not UNDEFINED:
                self._bind(key, value)

        node = copy.copy(original)
        node.args = self._with_present_defaults(function, original.args)
        if isinstance(node, ast.Lambda):
            return f"{name} = {ast.unparse(node)}"
        node.name = name
        return written(node, text, _INDENT if owner else "")

    def _with_present_defaults(self, function: FunctionType, old: ast.arguments) -> ast.arguments:
        def node_of(value: Any, before: ast.expr | None) -> ast.expr:
            text = self.expression(value, f"a default of {function.__qualname__}")
            is_same = before is not None and ast.unparse(before) == text
            return before if before and is_same else ast.Name(text)

        values = function.__defaults__ or ()
        before = old.defaults if len(old.defaults) == len(values) else [None] * len(values)
        named = function.__kwdefaults__ or {}
        new = copy.copy(old)
        new.defaults = [node_of(value, node) for value, node in zip(values, before, strict=True)]
        new.kw_defaults = [
            node_of(named[parameter.arg], node) if parameter.arg in named else None
            for parameter, node in zip(old.kwonlyargs, old.kw_defaults, strict=True)
        ]
        return new

    def _use_module(self, root: ModuleType, paths: list[list[str]], user: FunctionType) -> None:
        """Provide what a function takes from a module, such as `linalg.solve` from `scipy`."""
        for path in paths:
            module: Any = root
            for name in path:
                value = vars(module).get(name, UNDEFINED)
                if not is_library(module.__name__) and value is not UNDEFINED:
                    self._attributes[module, name] = None
                elif is_own(value):
                    raise NoSourceError(f"{module.__name__}.{name} was replaced in memory")
                elif getattr(value, "__name__", None) == f"{module.__name__}.{name}":
                    top = value.__name__.partition(".")[0]
                    self.file.reserve(top, sys.modules[top])
                    self.file.imports[f"import {value.__name__}"] = None
                module = value
                if not isinstance(module, ModuleType):
                    break
            if isinstance(module, ModuleType) and not is_library(module.__name__):
                raise NoSourceError(
                    f"{user.__qualname__} changes or passes on your module {module.__name__}"
                )
