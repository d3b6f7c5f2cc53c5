"""Reads the flags of a compiler in the style of GCC and Clang."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from gridloop.c.build import LIBRARY_SUFFIXES, SOURCE_SUFFIXES
from gridloop.core.errors import OptionError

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
_WITHOUT_NAN = ("-ffast-math", "-Ofast", "-ffinite-math-only", "-fno-honor-nans", "-ffp-model=fast")
_OF_GRIDLOOP = ("-o", "-c", "-S", "-E", "-M", "-MM", "-fsyntax-only")


def check_flags(flags: Sequence[str]) -> None:
    """Raise `OptionError` for a user's flag with which an estimator cannot work."""
    for index, flag in enumerate(flags):
        if flag in _WITHOUT_NAN and "-fno-finite-math-only" not in flags[index:]:
            raise OptionError(
                (),
                f"with {flag} the compiler removes each test for NAN, which marks a missing value. "
                'Leave it out, or add "-fno-finite-math-only" after it.',
            )
        if flag.startswith("@"):
            raise OptionError((), f"give the flags themselves, and not the file {flag[1:]}")
        if flag in _OF_GRIDLOOP:
            raise OptionError((), f"leave out {flag}, since gridloop chooses what is written")
    for first, *value in grouped(flags):
        if first in _WITH_VALUE and not value:
            raise OptionError((), f"{first} needs a value after it")
        if not first.startswith("-") and PurePath(first).suffix in SOURCE_SUFFIXES:
            raise OptionError((), f"{first} belongs in build.sources")
        if re.match(r"-[^D\s]\S*\s+-|-D\w+(=\S*)?\s+-[A-Za-z]", first):
            raise OptionError(
                (), f"'{first}' holds several flags. Give each as an entry of its own."
            )
    if any(macro.startswith("GRIDLOOP_SINGLE") for macro in values_of(flags, "-D")):
        raise OptionError((), 'set build.precision = "single" in place of -DGRIDLOOP_SINGLE')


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


def for_whole_firmware(flags: Sequence[str]) -> list[str]:
    """Return those flags that choose the processor, size the wire library, or go to the linker."""
    starts = (*_FOR_LINKER, "-m", "-DGL_WIRE_")
    joined = map("".join, grouped(flags))
    return [flag for flag in joined if flag.startswith(starts) or not flag.startswith("-")]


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
