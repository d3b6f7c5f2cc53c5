"""Makes a file that defines a class as it is in memory, and proves that by loading the file."""

import hashlib
import linecache
import sys
from collections.abc import Collection, Mapping
from functools import lru_cache
from types import ModuleType
from typing import Any

from gridloop.core.estimates import OBJECT_OPTIONS
from gridloop.core.tracebacks import describe_exception
from gridloop.scenarios.classes.comparison import Comparison
from gridloop.scenarios.classes.definitions import NoSourceError
from gridloop.scenarios.classes.writer import Writer

_DOCSTRING = "An estimator and all that it uses, written by gridloop as they were in memory."


def source_of(cls: type, objects: Mapping[str, Any]) -> tuple[str, str]:
    """Return the class's name in the file, and the file's text. Raise `NoSourceError`.

    `objects` are the options that are no plain data, which the file must hold too.
    """
    try:
        name, writer = _written(cls, objects, shared=())
        if writer.repeated:
            name, writer = _written(cls, objects, shared=writer.repeated)
        text = writer.file.text(_DOCSTRING)
        module = _loaded(text)
        comparison = Comparison()
        comparison.of_estimators(cls, getattr(module, name))
        for option, value in objects.items():
            comparison.of(value, getattr(module, OBJECT_OPTIONS)[option], f"the option `{option}`")
    except NoSourceError:
        raise
    except Exception as error:  # a class that is beyond us can still run inline
        raise NoSourceError(f"writing its source failed with {describe_exception(error)}") from None
    return name, text


def _written(cls: type, objects: Mapping[str, Any], shared: Collection[int]) -> tuple[str, Writer]:
    writer = Writer(shared)
    writer.file.reserve(OBJECT_OPTIONS, objects)
    name = writer.expression(cls, cls.__name__)
    items = [
        f"{option!r}: {writer.expression(value, f'the option `{option}`')}"
        for option, value in objects.items()
    ]
    writer.finish()
    if items:
        writer.file.statements.append(f"{OBJECT_OPTIONS} = {{{', '.join(items)}}}")
    return name, writer


@lru_cache(maxsize=8)
def _loaded(text: str) -> ModuleType:
    """Run the file. Of the user's code, that calls only decorators and records' constructors."""
    module = ModuleType(f"gridloop_source_{hashlib.sha256(text.encode()).hexdigest()[:16]}")
    file = f"<{module.__name__}>"
    linecache.cache[file] = (len(text), None, [f"{line}\n" for line in text.split("\n")], file)
    sys.modules[module.__name__] = module  # where `dataclass` looks for it
    try:
        exec(compile(text, file, "exec", dont_inherit=True), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module
