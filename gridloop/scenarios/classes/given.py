"""An estimator's class in this process, and the file from which other processes can build it."""

import atexit
import hashlib
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from gridloop.scenarios.classes.definitions import NoSourceError
from gridloop.scenarios.classes.source import source_of
from gridloop.scenarios.user_code import UserCode


@dataclass(frozen=True)
class GivenClass:
    """An estimator whose `kind` is a class."""

    cls: type
    objects: Mapping[str, Any]
    """Its options that are no plain data, such as arrays."""
    obstacle: str | None
    """Why it has no source, and so can only run in this process. None if it has one."""


def given_class(
    cls: type, objects: Mapping[str, Any], listed: Sequence[Path]
) -> tuple[GivenClass, UserCode | None]:
    """Write the source of the class as it is at this moment, if that is possible."""
    try:
        name, text = source_of(cls, objects)
    except NoSourceError as error:
        return GivenClass(cls, objects, obstacle=str(error)), None
    content = text.encode()
    # The suffix keeps the file from hiding a library of the same name.
    path = Path(_folder(), hashlib.sha256(content).hexdigest()[:16], f"{name}_source.py")
    if not path.is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    code = UserCode(source=path, class_name=name, listed=tuple(listed), is_generated=True)
    return GivenClass(cls, objects, obstacle=None), code


@cache
def _folder() -> str:
    """Return the folder of these files, which is deleted when Python exits."""
    folder = tempfile.mkdtemp(prefix="gridloop-classes-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
