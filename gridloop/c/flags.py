"""Reads the flags of a compiler in the style of GCC and Clang."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath

from gridloop.c.build import LIBRARY_SUFFIXES

LINKED_SUFFIXES = (".o", ".a", *LIBRARY_SUFFIXES)
"""Those of files that are compiled already."""

_WITH_VALUE = (
    *("-I", "-iquote", "-isystem", "-idirafter", "-include", "-imacros", "-D", "-U"),
    *("-L", "-l", "-T", "-u", "-Xlinker", "-framework"),
)
_FOR_LINKER = (
    "-L",
    "-l",
    "-T",
    "-Wl,",
    "-Xlinker",
    "-framework",
    "-shared",
    "-static",
    "-rdynamic",
)


def grouped(flags: Sequence[str]) -> Iterator[list[str]]:
    """Yield each flag in a list, together with its value if that is the next argument."""
    rest = iter(flags)
    for flag in rest:
        value = next(rest, None) if flag in _WITH_VALUE else None
        yield [flag] if value is None else [flag, value]


def values_of(flags: Sequence[str], *names: str) -> list[str]:
    """Return the values of these flags. For `-I`, both `-Ilib` and `-I lib` give `lib`."""
    return [
        "".join(group).removeprefix(name)
        for group in grouped(flags)
        for name in names
        if group[0].startswith(name)
    ]


def for_compiling(flags: Sequence[str], is_cxx: bool) -> list[str]:
    """Return the flags without the linker's, and without the other language's standard."""
    kept = []
    for group in grouped(flags):
        flag = group[0]
        is_linked_file = not flag.startswith("-") and PurePath(flag).suffix in LINKED_SUFFIXES
        is_other_standard = flag.startswith("-std=") and ("++" in flag) != is_cxx
        if not (flag.startswith(_FOR_LINKER) or is_linked_file or is_other_standard):
            kept += group
    return kept
