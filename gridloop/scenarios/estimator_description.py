"""An estimator's description, and whether it is the user's own."""

import ast
from collections.abc import Mapping
from typing import Any

from gridloop.core.descriptions import describe_class, describe_file, describe_kind, one_line
from gridloop.core.options import takes_option
from gridloop.core.registry import ESTIMATORS
from gridloop.core.table_keys import DESCRIPTION
from gridloop.scenarios.c_kinds import C_KINDS
from gridloop.scenarios.document import Document
from gridloop.scenarios.files import is_bundled
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.user_code import UserCode


def stated_description(name: str, target: str, document: Document) -> str | None:
    """Return the `description` of the estimator's table, if it has one."""
    text = document.table.get("estimators", {}).get(name, {}).get(DESCRIPTION)
    origin = document.origin(("estimators", name, DESCRIPTION))
    # A device in the place of a bundled estimator is not what that scenario describes.
    is_outdated = target == EXTERNAL and is_bundled(origin)
    return text if isinstance(text, str) and not is_outdated else None


def description_of(
    stated: str | None, kind: str, cls: type | None, code: UserCode | None, target: str
) -> str:
    """Return the stated description, or else that of the estimator's class or file."""
    if stated is not None:
        return one_line(stated)
    if target == EXTERNAL:
        return describe_kind(EXTERNAL)
    if kind in ESTIMATORS.built_in:
        return describe_kind(kind)
    if cls := C_KINDS.get(kind, cls):
        return describe_class(cls)
    if code:
        return describe_file(code.source, code.class_name)
    return f"The plugin {kind}"  # only its target has it


def is_own(name: str, kind: str, target: str, document: Document) -> bool:
    """Return whether it is a user's code or device, or was added to a bundled scenario."""
    if target == EXTERNAL or not (kind in ESTIMATORS.built_in or kind in C_KINDS):
        return True
    has_bundled_part = any(map(is_bundled, document.origins.values()))
    return has_bundled_part and not is_bundled(document.origin(("estimators", name)))


def without_description(
    options: Mapping[str, Any], kind: str, cls: type | None, code: UserCode | None
) -> dict[str, Any]:
    """Return the options without `description`, unless the estimator may have such an option.

    Where only the target can tell, it stays, and `validate_arguments` leaves it out there.
    """
    if not isinstance(options.get(DESCRIPTION), str):
        return dict(options)
    if cls:
        is_option = takes_option(cls, DESCRIPTION)
    elif code:
        is_option = _may_take_description(code)
    else:
        is_option = kind not in ESTIMATORS.built_in
    return {key: value for key, value in options.items() if key != DESCRIPTION or is_option}


def _may_take_description(code: UserCode) -> bool:
    if code.build:  # C asks for an option by its name
        quoted = f'"{DESCRIPTION}"'.encode()
        return any(quoted in path.read_bytes() for path in code.contents().values())
    module = ast.parse(code.source.read_bytes())
    ours = {
        alias.asname or alias.name
        for node in module.body
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "gridloop"
        for alias in node.names
    }
    classes = {node.name: node for node in module.body if isinstance(node, ast.ClassDef)}
    cls = classes.get(code.class_name)
    if cls is None or cls.decorator_list:
        return True
    for node in cls.body:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            names = [argument.arg for argument in (*node.args.args, *node.args.kwonlyargs)]
            return DESCRIPTION in names or node.args.kwarg is not None
    return any(ast.unparse(base).split(".")[0] not in {"gridloop", *ours} for base in cls.bases)
