"""A user's estimator file, and the files that must be copied with it. Nothing here runs them."""

import ast
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from gridloop.c.build import Build
from gridloop.core.errors import OptionError
from gridloop.scenarios.document import Origin


class MovedCode(NamedTuple):
    """The keys of an estimator's table that refer to a copy of its code."""

    kind: str
    files: list[str]
    options: dict[str, Any]
    build: Build | None


@dataclass(frozen=True)
class UserCode:
    """An estimator whose kind has the form `file.py:Class`, or is a file of C or C++."""

    source: Path
    class_name: str
    """It is empty for C and C++."""
    listed: tuple[Path, ...]
    """The scenario's `files`. Each may be a folder."""
    is_generated: bool = False
    """Whether the source was written for a class in memory, and lies in a temporary folder."""
    build: Build | None = None
    """How to build it, if it is C or C++. Its `sources` are full paths."""
    needed: tuple[Path, ...] = ()
    """Those further sources, and the user's headers and libraries that the build reads."""

    @property
    def kind(self) -> str:
        """The kind, with the file's full path."""
        return self.kind_at(str(self.source))

    def kind_at(self, path: str) -> str:
        """Return the kind of a copy of the source at that path."""
        return path if self.build else f"{path}:{self.class_name}"

    def contents(self) -> dict[str, Path]:
        """Return the source, the neighbours that it imports and the listed files, by `place`."""
        files = [self.source, *self.needed]
        if not self.build:
            files += _neighbours(self.source, self.source.parent, {self.source})
        files += [file for path in self.listed for file in _files_in(path)]
        return {self.place(file): file for file in files}

    def place(self, path: Path) -> str:
        """Return a file's path in a copy: relative to the folder that holds all the files."""
        if self.is_generated and path == self.source:
            return path.name
        files = self.listed if self.is_generated else (self.source, *self.listed, *self.needed)
        root = os.path.commonpath([file.parent for file in files])
        return path.relative_to(root).as_posix()

    def beside_source(self, path: Path) -> str:
        """Return a file's path in a copy, relative to the folder of the source."""
        if self.is_generated:
            return self.place(path)
        return Path(os.path.relpath(path, self.source.parent)).as_posix()

    def moved(self, folder: str, options: Mapping[str, Any]) -> MovedCode:
        """Return the keys that refer to a copy of `contents` in that folder."""
        copies = {
            str(path): str(PurePosixPath(folder, self.place(path)))
            for path in (self.source, *self.listed, *self.needed)
        }
        build = self.build
        if build:
            build = build.model_copy(update={"sources": [copies[path] for path in build.sources]})
        return MovedCode(
            kind=self.kind_at(copies[str(self.source)]),
            build=build,
            files=[copies[str(path)] for path in self.listed],
            options={
                key: copies.get(value, value) if isinstance(value, str) else value
                for key, value in options.items()
            },
        )


def find_user_code(kind: str, origin: Origin, listed: Sequence[Path]) -> UserCode | None:
    """Find the file of a kind `file.py:Class` and check its syntax. Return None for other kinds."""
    if kind.endswith(".py"):
        raise OptionError(("kind",), f"name the class too, as in '{kind}:MyFilter'")
    match = re.fullmatch(r"(.+\.py):(\w+)", kind)
    if match is None:
        return None
    source = origin.path(match[1])
    try:
        ast.parse(source.read_bytes(), str(source))
    except OSError as error:
        raise OptionError(("kind",), f"cannot read {source}: {error.strerror}") from None
    except (SyntaxError, ValueError) as error:
        line = getattr(error, "lineno", None)
        place = f"{source}, line {line}" if line else source
        raise OptionError(("kind",), f"{place}: {getattr(error, 'msg', error)}") from None
    return UserCode(source=source, class_name=match[2], listed=tuple(listed))


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file() and "__pycache__" not in file.parts
    ]


def _neighbours(source: Path, folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Yield the files in `folder` that the source imports, directly or through each other."""
    try:
        nodes = list(ast.walk(ast.parse(source.read_bytes())))
    except (SyntaxError, ValueError):
        return  # the import will report it
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [
        node.module
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module and not node.level
    ]
    for top in sorted({name.partition(".")[0] for name in names} - {"gridloop"}):
        files = [folder / f"{top}.py", *sorted((folder / top).rglob("*.py"))]
        for file in files:
            if file.is_file() and file not in seen:
                seen.add(file)
                yield file
                yield from _neighbours(file, folder, seen)
