"""Checks that what a written file defines is the same as what is in memory."""

import ast
import enum
import re
from collections.abc import Mapping
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gridloop.core.options import annotation_of, named_parameters
from gridloop.scenarios.classes.definitions import (
    NoSourceError,
    code_within,
    definition_of,
    enclosed_values,
    outer_values,
)
from gridloop.scenarios.classes.libraries import is_own
from gridloop.scenarios.classes.literals import SCALARS, constructor_arguments
from gridloop.scenarios.classes.members import members_of, wrapped_by

_MODULE_OR_ADDRESS = re.compile(r"(\w+|<locals>)\.(?=[A-Za-z_<])|0x\w+")


class Comparison:
    """Walks two objects side by side. The first difference raises `NoSourceError`."""

    def __init__(self) -> None:
        self._pairs: dict[int, tuple[Any, Any]] = {}

    def of_estimators(self, old: type, new: type) -> None:
        """Compare two classes, and the types to which their options are converted."""
        self.of(old, new, old.__name__)
        for name, parameter in named_parameters(old).items():
            hints = annotation_of(old, parameter), annotation_of(new, named_parameters(new)[name])
            texts = {_MODULE_OR_ADDRESS.sub("", repr(hint)) for hint in hints}
            _require(len(texts) == 1, f"the annotation of the option `{name}`")

    def of(self, old: Any, new: Any, what: str) -> None:
        """Compare two values. `what` names them."""
        if old is new:
            return
        if type(old) in SCALARS or isinstance(old, np.generic):
            _require(type(old) is type(new) and repr(old) == repr(new), what)
            return
        if id(old) in self._pairs and not isinstance(old, tuple | frozenset):
            _require(self._pairs[id(old)][1] is new, what)  # one object must not become two
            return
        self._pairs[id(old)] = old, new
        if isinstance(old, ModuleType) and isinstance(new, SimpleNamespace):
            self._of_tables({name: vars(old)[name] for name in vars(new)}, vars(new), what)
        elif isinstance(old, type):
            _require(isinstance(new, type) and is_own(old) and old.__name__ == new.__name__, what)
            self.of(old.__bases__, new.__bases__, f"a base of {what}")
            self._of_tables(members_of(old), members_of(new), old.__name__)
        else:
            self.of(type(old), type(new), what)
            self._of_instances(old, new, what)

    def _of_instances(self, old: Any, new: Any, what: str) -> None:
        if isinstance(old, FunctionType):
            self._of_functions(old, new, what)
        elif isinstance(old, np.ndarray):
            is_alike = (old.dtype, old.shape) == (new.dtype, new.shape)
            _require(is_alike and np.array_equal(old, new, old.dtype.kind in "fc"), what)
        elif isinstance(old, list | tuple):
            _require(len(old) == len(new), what)
            for pair in zip(old, new, strict=True):
                self.of(*pair, what)
        elif type(old) is dict:
            self.of(list(old.items()), list(new.items()), what)
        elif isinstance(old, set | frozenset):
            self.of(sorted(old, key=repr), sorted(new, key=repr), what)
        elif isinstance(old, enum.Enum):
            self.of(old.value, new.value, what)
        elif isinstance(old, property):
            self.of((old.fget, old.fset, old.fdel), (new.fget, new.fset, new.fdel), what)
        elif call := constructor_arguments(old):
            self.of(call, constructor_arguments(new), what)
            self._of_tables(getattr(old, "__dict__", {}), getattr(new, "__dict__", {}), what)
        elif is_own(type(old)):  # such as a decorator that is a class
            self._of_tables(vars(old), vars(new), what)
        elif wrapped_by(old) is not None:
            self.of(wrapped_by(old), wrapped_by(new), what)
        else:
            _require((old == new) is True, what)

    def _of_functions(self, old: FunctionType, new: FunctionType, what: str) -> None:
        self.of(old.__defaults__, new.__defaults__, f"a default of {what}")
        self.of(old.__kwdefaults__, new.__kwdefaults__, f"a default of {what}")
        self._of_tables(vars(old), vars(new), what)
        if is_own(old) and old.__code__.co_filename != "<string>":
            _require(_meaning(old) == _meaning(new), what)
            before, after = outer_values(old), outer_values(new)
        else:  # a library's wrapper, or a method that `dataclass` has made
            parts = ("co_code", "co_names", "co_consts")
            _require(all(getattr(old.__code__, p) == getattr(new.__code__, p) for p in parts), what)
            before, after = enclosed_values(old), enclosed_values(new)
        _require(before.keys() == after.keys(), what)
        for name in before.keys() - {"__name__"}:
            self.of(before[name], after[name], f"`{name}` in {what}")

    def _of_tables(self, old: Mapping[str, Any], new: Mapping[str, Any], what: str) -> None:
        for name in sorted((old.keys() | new.keys()) - {"__module__", "__qualname__", "__doc__"}):
            _require(name in old and name in new, f"{what}.{name}")
            self.of(old[name], new[name], f"{what}.{name}")


def _meaning(function: FunctionType) -> tuple[list[str], set[str]]:
    """Return the statements without a docstring, and the names as Python has mangled them."""
    node = definition_of(function).node
    body: list[Any] = [node.body] if isinstance(node, ast.Lambda) else node.body
    if not isinstance(node, ast.Lambda) and ast.get_docstring(node) is not None:
        body = body[1:]
    names = {name for code in code_within(function.__code__) for name in code.co_names}
    return list(map(ast.dump, body)), {name for name in names if "__" in name.strip("_")}


def _require(is_same: bool, what: str) -> None:
    if not is_same:
        raise NoSourceError(f"{what} in memory is not what its source gives")
