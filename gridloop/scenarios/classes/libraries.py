"""Tells the user's own code, which must be written out, from libraries, which are imported."""

import sys
import sysconfig
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any

from gridloop.scenarios.classes.definitions import NoSourceError


def is_library(module: str | None) -> bool:
    """Return whether the module of that name belongs to Python, gridloop or a library."""
    top = (module or "__main__").partition(".")[0]
    if top == "gridloop":
        return True
    if top == "__main__":
        return False
    spec = getattr(sys.modules[top], "__spec__", None) if top in sys.modules else find_spec(top)
    if spec is None:
        return False
    if spec.origin in ("built-in", "frozen"):
        return True
    places = list(spec.submodule_search_locations or ()) or [spec.origin]
    return places[0] is not None and _holds_libraries(Path(places[0]).parent)


def is_own(value: Any) -> bool:
    """Return whether the value is a function or a class in the user's own code."""
    if isinstance(value, FunctionType):
        return not is_loaded_library(value.__globals__.get("__name__"))
    return isinstance(value, type) and not is_loaded_library(value.__module__)


def home_of(value: Any, called: str | None) -> tuple[str, str] | None:
    """Return the library's module and the name by which to import a class, a function or a type.

    The shortest path is taken, since that is the public one.
    """
    is_type_hint = type(value).__module__ in ("typing", "types", "typing_extensions")
    if not (callable(value) or is_type_hint) or is_own(value) or is_own(type(value)):
        return None
    names = [name for name in (getattr(value, "__name__", None), called) if isinstance(name, str)]
    parts = str(getattr(value, "__module__", "")).split(".")
    parents = [".".join(parts[:count]) for count in range(1, len(parts) + 1)]
    for modules in (parents, sorted(sys.modules, key=lambda name: ("._" in f".{name}", len(name)))):
        for module in modules:
            for name in names:
                if _offers(module, name, value) and is_library(module):
                    _refuse_patched(value)
                    return module, name
    return None


def _offers(module: str, name: str, value: Any) -> bool:
    names = getattr(sys.modules.get(module), "__dict__", {})
    if module.startswith("gridloop") and name in names.get("__all__", ()):  # exported lazily
        return getattr(sys.modules[module], name) is value
    return names.get(name) is value


def _refuse_patched(value: Any) -> None:
    for cls in value.__mro__ if isinstance(value, type) else ():
        for name, member in vars(cls).items():
            if is_own(getattr(member, "__func__", member)):
                raise NoSourceError(f"{cls.__name__}.{name} of a library was replaced in memory")


def is_loaded_library(module: Any) -> bool:
    """Return whether a module of that name is imported, and is a library's."""
    return module in sys.modules and is_library(module)


@cache
def _holds_libraries(folder: Path) -> bool:
    is_pythons = folder.is_relative_to(sysconfig.get_path("stdlib"))
    is_site = folder.name in ("site-packages", "dist-packages", "DLLs")
    return is_pythons or is_site or any(folder.glob("*.dist-info"))
