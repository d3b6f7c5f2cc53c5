"""Finds what a function's definition refers to."""

import ast
from collections.abc import Iterable
from types import FunctionType

from gridloop.scenarios.classes.definitions import (
    UNDEFINED,
    FunctionNode,
    NoSourceError,
    enclosed_values,
    outer_values,
)
from gridloop.scenarios.classes.libraries import is_library

_HIDING_BUILTINS = ("globals", "eval", "exec", "__import__")
_OF_THIS_PROCESS = ("__file__", "get_ipython")


def names_in(nodes: Iterable[ast.AST]) -> list[str]:
    """Return the variables in these expressions."""
    inner = (each for node in nodes for each in ast.walk(node))
    return list(dict.fromkeys(each.id for each in inner if isinstance(each, ast.Name)))


def option_annotations(constructor: FunctionNode) -> list[str]:
    """Return the variables in the annotations of the options, by which those are converted."""
    arguments = constructor.args
    options = [*arguments.posonlyargs, *arguments.args][2:] + arguments.kwonlyargs
    return names_in(option.annotation for option in options if option.annotation)


def attribute_paths(node: FunctionNode, name: str) -> list[list[str]]:
    """Return the attributes that are read at each use of a variable: `a.b.c` gives [b, c]."""
    readers = {
        each.value: each
        for each in ast.walk(node)
        if isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Load)
    }
    paths = []
    for each in ast.walk(node):
        if isinstance(each, ast.Name) and each.id == name:
            path = []
            inner: ast.expr = each
            while inner in readers:
                path.append(readers[inner].attr)
                inner = readers[inner]
            paths.append(path)
    return paths


def refuse_hidden_needs(function: FunctionType, node: FunctionNode, owner: type | None) -> None:
    """Raise `NoSourceError` if the function needs something that its names do not show."""
    title = function.__code__.co_qualname
    for name, value in outer_values(function).items():
        if name in _OF_THIS_PROCESS or (name in _HIDING_BUILTINS and value is UNDEFINED):
            raise NoSourceError(f"{title} uses `{name}`")
    enclosed = enclosed_values(function)
    if enclosed.get("__class__", owner) is not owner:
        raise NoSourceError(f"{title} uses super(), and was moved out of its class")
    for each in ast.walk(node):
        if isinstance(each, ast.Nonlocal) and (names := enclosed.keys() & each.names):
            raise NoSourceError(f"{title} assigns to `{min(names)}` of the function around it")
        modules = [alias.name for alias in each.names] if isinstance(each, ast.Import) else []
        if isinstance(each, ast.ImportFrom):
            modules = [function.__module__ if each.level else str(each.module)]
        for module in modules:
            if not is_library(module):
                raise NoSourceError(f"{title} imports {module}, which is no installed package")
