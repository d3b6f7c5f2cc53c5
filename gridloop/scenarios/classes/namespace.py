"""The names and the statements of a file that is being written."""

import builtins
from collections.abc import Mapping
from itertools import count
from typing import Any

from gridloop.scenarios.classes.definitions import NoSourceError
from gridloop.scenarios.classes.literals import SCALARS


class Namespace:
    """One file's globals. They take in those of every cell, module and closure that is needed."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        """What each name stands for, or will once its statement is written."""
        self.imports: dict[str, None] = {}
        self.statements: list[str] = []

    def reserve(self, name: str, value: Any) -> None:
        """Keep the name by which the user's code refers to a value."""
        known = self.values.setdefault(name, value)
        is_equal = type(value) in SCALARS and repr(known) == repr(value)
        if known is not value and not is_equal:
            raise NoSourceError(f"its code uses the name `{name}` for two different things")

    def claim(self, wish: str, value: Any, home: Mapping[str, Any] | None = None) -> str:
        """Return a name for the value: the wish, unless it means another thing here or at home."""
        scopes = (self.values, home or {})
        if self.values.get(wish) is value:
            return wish
        names = (f"{wish}_{number}" if number > 1 else wish for number in count(1))
        name = next(
            name
            for name in names
            if all(scope.get(name, value) is value for scope in scopes)
            and vars(builtins).get(name, value) is value
        )
        self.values[name] = value
        return name

    def name_of(self, value: Any) -> str | None:
        """Return the first name that stands for this very object."""
        return next((name for name, known in self.values.items() if known is value), None)

    def text(self, docstring: str) -> str:
        """Return the file."""
        head = [f'"""{docstring}"""', "from __future__ import annotations"]
        imports = sorted(self.imports, key=lambda line: (line.startswith("from"), line))
        text = "\n\n".join([*head, "\n".join(imports)]).rstrip()
        was_block = True
        for statement in self.statements:
            is_block = "\n" in statement
            text += ("\n\n\n" if is_block or was_block else "\n") + statement
            was_block = is_block
        return text + "\n"
