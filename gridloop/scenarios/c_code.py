"""Finds the files of an estimator in C or C++, and checks its table `build`."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from gridloop.c.build import LIBRARY_SUFFIXES, Build
from gridloop.core.errors import KeyPath, OptionError
from gridloop.core.options import validate, within
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.user_code import UserCode

_INCLUDE = re.compile(rb'^[ \t]*#[ \t]*include[ \t]*"([^"\n]+)"', re.MULTILINE)


def find_c_code(
    kind: str, build_table: Table, listed: Sequence[Path], key: KeyPath, document: Document
) -> UserCode:
    """Return the code of the estimator with this key. Its `build.sources` get their full paths."""
    with within("kind"):
        source = _existing(document.origin((*key, "kind")).path(kind))
    with within("build"):
        build = validate(Build, build_table)
        with within("sources"):
            sources = [
                _existing(document.origin((*key, "build", "sources", index)).path(text))
                for index, text in enumerate(build.sources)
            ]
    compiled = [] if source.suffix in LIBRARY_SUFFIXES else [source, *sources]
    seen = set(compiled)
    headers = [header for file in compiled for header in _included_by(file, seen)]
    return UserCode(
        source=source,
        class_name="",
        listed=tuple(listed),
        build=build.model_copy(update={"sources": list(map(str, sources))}),
        needed=(*sources, *headers),
    )


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise OptionError((), f"there is no file {path}")
    return path


def _included_by(file: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the files that `#include "..."` finds from this one, also through each other."""
    for name in _INCLUDE.findall(file.read_bytes()):
        header = (file.parent / name.decode(errors="replace")).resolve()
        if header not in seen and header.is_file():
            seen.add(header)
            yield header
            yield from _included_by(header, seen)
