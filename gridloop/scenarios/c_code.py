"""Finds the files of an estimator in C or C++, and checks its table `build`."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from gridloop.c import INCLUDE
from gridloop.c.build import LIBRARY_SUFFIXES, SOURCE_SUFFIXES, Build
from gridloop.c.flags import LINKED_SUFFIXES, check_flags, values_of
from gridloop.core.errors import KeyPath, OptionError
from gridloop.core.options import validate, within
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.user_code import UserCode

_INCLUDE_LINE = re.compile(rb'#[ \t]*include[ \t]*(["<])([^">\n]+)[">]')
_COMMENT = re.compile(rb"/\*.*?\*/|//[^\n]*", re.DOTALL)
_STRUCT = re.compile(rb"typedefstruct\{([^}]*)\}(gl_\w+);")  # in text without white space
_FURTHER_SUFFIXES = (*SOURCE_SUFFIXES, *LINKED_SUFFIXES, ".s", ".S")


def find_c_code(
    kind: str, build_table: Table, listed: Sequence[Path], key: KeyPath, document: Document
) -> UserCode:
    """Return the code of the estimator with this key. Its `build.sources` get their full paths."""
    with within("kind"):
        source = _existing(document.origin((*key, "kind")).path(kind))
    with within("build"):
        build = validate(Build, build_table)
        _check_build(source, build)
        with within("sources"):
            sources = [
                _existing(document.origin((*key, "build", "sources", index)).path(text))
                for index, text in enumerate(build.sources)
            ]
    headers = _headers(source, sources, build.flags)
    for header in headers:
        if header.name == "gridloop.h":
            _check_copy_of_header(header)
    return UserCode(
        source=source,
        class_name="",
        listed=tuple(listed),
        build=build.model_copy(update={"sources": list(map(str, sources))}),
        needed=(*sources, *headers, *_libraries(source, build.flags)),
    )


def _check_build(source: Path, build: Build) -> None:
    for key in ("sources", "flags"):
        if source.suffix in LIBRARY_SUFFIXES and getattr(build, key):
            raise OptionError((key,), f"{source.name} is built already, so this has no effect")
    for text in build.sources:
        if Path(text).suffix not in _FURTHER_SUFFIXES:
            raise OptionError(
                ("sources",),
                f"{text} is neither a source nor a library. A header is found by its #include, "
                "and any other file belongs in `files`.",
            )
    with within("flags"):
        check_flags(build.flags)


def _check_copy_of_header(copy: Path) -> None:
    """The compiler prefers the user's copy, so other structs in it would mix up the numbers."""
    ours = _structs_in(INCLUDE / copy.name)
    for name, members in _structs_in(copy).items():
        if not ours.get(name, b"").startswith(members):  # an earlier copy may lack the last ones
            raise OptionError(
                ("kind",),
                f"{name.decode()} in {copy} differs from gridloop's own. Delete that copy, or "
                "replace it with what `gridloop header` prints.",
            )


def _structs_in(header: Path) -> dict[bytes, bytes]:
    code = b"".join(_COMMENT.sub(b"", header.read_bytes()).split())
    return {name: members for members, name in _STRUCT.findall(code)}


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise OptionError((), f"there is no file {path}")
    return path


def _found(names: Iterable[str], folders: Sequence[Path]) -> Iterator[Path]:
    """Yield the file of each name, from the first folder that has it.

    A full path is left out: it means a file that each target has for itself.
    """
    for name in names:
        paths = [Path(os.path.normpath(folder / name)) for folder in folders]
        if not Path(name).is_absolute():
            yield from [path for path in paths if path.is_file()][:1]


def _folders(source: Path, flags: Sequence[str], *names: str) -> list[Path]:
    """Return the relative folders that these flags give, which start at the source's folder."""
    paths = map(Path, values_of(flags, *names))
    return [source.parent / path for path in paths if not path.is_absolute()]


def _libraries(source: Path, flags: Sequence[str]) -> list[Path]:
    """Return the user's own files that the flags give to the linker."""
    names = [f"lib{name}{end}" for name in values_of(flags, "-l") for end in LINKED_SUFFIXES]
    plain = [flag for flag in flags if flag.endswith(LINKED_SUFFIXES)]
    return [*_found(names, _folders(source, flags, "-L")), *_found(plain, [source.parent])]


def _headers(source: Path, sources: Sequence[Path], flags: Sequence[str]) -> list[Path]:
    """Return the user's files that the sources include, also through each other."""
    searched = _folders(source, flags, "-iquote", "-I", "-isystem", "-idirafter")
    forced = _found(values_of(flags, "-include", "-imacros"), [source.parent, *searched])
    headers = list(forced)
    waiting = [file for file in (source, *sources, *headers) if file.suffix not in LINKED_SUFFIXES]
    while waiting:
        file = waiting.pop()
        try:
            text = file.read_bytes()
        except OSError as error:
            raise OptionError(("kind",), f"cannot read {file}: {error.strerror}") from None
        for bracket, name in _INCLUDE_LINE.findall(text):
            folders = [file.parent, *searched] if bracket == b'"' else searched
            for header in _found([os.fsdecode(name)], folders):
                if header not in (source, *sources, *headers):
                    headers.append(header)
                    waiting.append(header)
    return headers
