"""Finds the source of a function in memory, and proves that it is what the function runs.

The text comes from `linecache`, which has files and also the cells of IPython. It is compiled
again, and counts only if that gives the function's own code object.
"""

import __future__

import ast
import dis
import linecache
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple

FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
UNDEFINED: Any = object()
_TIMED_CELL = "<timed exec>"


class NoSourceError(Exception):
    """Something cannot be written as source. The message is a clause that names it."""


class Definition(NamedTuple):
    """A function's `def` or `lambda`."""

    node: FunctionNode
    text: str
    """The lines that hold it, with its decorators and comments."""


def definition_of(function: FunctionType) -> Definition:
    """Return the definition from which the function was compiled, or raise `NoSourceError`."""
    code = function.__code__
    lines = linecache.getlines(code.co_filename, function.__globals__)
    found = _find(code, "".join(lines))
    if found is None:
        linecache.checkcache(code.co_filename)  # the file may have been edited and loaded again
        found = _find(code, "".join(linecache.getlines(code.co_filename, function.__globals__)))
    if found is None and code.co_filename == _TIMED_CELL:
        found = next(filter(None, (_find(code, cell) for cell in _timed_cells(function))), None)
    if found:
        return found
    if "@pytest_ar" in outer_values(function):
        raise NoSourceError(f"pytest has rewritten an `assert` in {code.co_qualname}")
    if lines:
        raise NoSourceError(
            f"{code.co_qualname} in memory is not what {code.co_filename} holds, "
            "as when a file is edited after its import"
        )
    raise NoSourceError(f"Python has not kept the source of {code.co_qualname}, as in its prompt")


def written(node: ast.AST, original: str, indent: str) -> str:
    """Return the node as text. That is the original, with its comments, if it means the same."""
    text = textwrap.indent(textwrap.dedent(original), indent).rstrip()
    with suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
        parsed: Any = ast.parse(f"if 1:\n{text}").body[0] if indent else ast.parse(text)
        if list(map(ast.dump, parsed.body)) == [ast.dump(node)]:
            return text
    return textwrap.indent(ast.unparse(node), indent)


def outer_values(function: FunctionType) -> dict[str, Any]:
    """Return the present value of each global or enclosing variable that the function names.

    It is `UNDEFINED` for a builtin, and for a name that has no value yet.
    """
    names = _operands(function.__code__, ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL"))
    values = {name: function.__globals__.get(name, UNDEFINED) for name in names}
    return values | enclosed_values(function)


def enclosed_values(function: FunctionType) -> dict[str, Any]:
    """Return the variables that the function has from the functions around it."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values[name] = cell.cell_contents
        except ValueError:
            values[name] = UNDEFINED
    return values


def assigned_globals(function: FunctionType) -> list[str]:
    """Return the global variables that the function assigns or deletes."""
    return _operands(function.__code__, ("STORE_GLOBAL", "DELETE_GLOBAL"))


def code_within(code: CodeType) -> Iterator[CodeType]:
    """Yield the code object, and those of all that is defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_within(constant)


def _timed_cells(function: FunctionType) -> Iterator[str]:
    """Yield the cells that began with `%%time`, newest first. Only IPython's history has them."""
    for cell in reversed(function.__globals__.get("_ih", ())):
        if cell.startswith("get_ipython().run_cell_magic('time',"):
            statement: Any = ast.parse(cell).body[0]
            yield statement.value.args[-1].value.lstrip("\n")


def _operands(code: CodeType, operations: tuple[str, ...]) -> list[str]:
    steps = (step for inner in code_within(code) for step in dis.get_instructions(inner))
    return list(dict.fromkeys(step.argval for step in steps if step.opname in operations))


@lru_cache(maxsize=1024)
def _find(code: CodeType, text: str) -> Definition | None:
    tree = _parsed(text)
    line = code.co_firstlineno
    around = tuple(top for top in tree if _first_line(top) <= line <= (top.end_lineno or 0))
    flags = code.co_flags & __future__.annotations.compiler_flag
    # Python compiles a file as a whole, but IPython compiles each statement of a cell by itself.
    if not any(code in _compiled(statements, flags) for statements in (tree, around)):
        return None
    nodes = [
        node
        for top in around
        for node in ast.walk(top)
        if isinstance(node, FunctionNode)
        and getattr(node, "name", "<lambda>") == code.co_name
        and _first_line(node) == line
    ]
    if len(nodes) > 1:
        nodes = [node for node in nodes if _is_lambda_of(node, code)]
    if len(nodes) != 1:
        return None
    return Definition(nodes[0], "\n".join(text.split("\n")[line - 1 : nodes[0].end_lineno]))


def _is_lambda_of(node: Any, code: CodeType) -> bool:
    body = node.body
    return (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset) in set(
        code.co_positions()
    )


def _first_line(node: Any) -> int:
    return int(min(part.lineno for part in [node, *getattr(node, "decorator_list", ())]))


@lru_cache(maxsize=64)
def _parsed(text: str) -> tuple[ast.stmt, ...]:
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        return tuple(ast.parse(text).body)
    return ()


@lru_cache(maxsize=64)
def _compiled(statements: tuple[ast.stmt, ...], flags: int) -> list[CodeType]:
    module = ast.Module(list(statements), type_ignores=[])
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    with suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
        return list(code_within(compile(module, "", "exec", flags, dont_inherit=True)))
    return []
