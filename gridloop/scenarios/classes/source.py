"""Writes a file that defines a class as it is in memory, with all that it needs."""

from collections.abc import Mapping
from typing import Any

from gridloop.scenarios.classes.definitions import NoSourceError


def source_of(cls: type, objects: Mapping[str, Any]) -> tuple[str, str]:
    """Return the class's name in the file, and the file's text. Raise `NoSourceError`."""
    raise NoSourceError(f"{cls.__name__} is only in memory")
