"""What a scenario says about building an estimator in C or C++."""

from pathlib import PurePath
from typing import Literal

from gridloop.core.options import Names, Options
from gridloop.core.registry import ESTIMATORS

Precision = Literal["single", "double"]

SOURCE_SUFFIXES = (".c", ".cpp", ".cc", ".cxx")
LIBRARY_SUFFIXES = (".so", ".dylib", ".dll")


def is_c_kind(kind: str) -> bool:
    """Return whether a kind names a file of C or C++, or a library that was built from one.

    An installed kind comes first, even if its name ends as such a file's does.
    """
    has_suffix = PurePath(kind).suffix in SOURCE_SUFFIXES + LIBRARY_SUFFIXES
    return has_suffix and kind not in ESTIMATORS.kinds()


class Build(Options):
    """The table `build` of an estimator or a controller in C or C++."""

    precision: Precision | None = None
    """The type of `gl_real`. By default it is double on a computer, and single on a
    microcontroller."""
    sources: Names = []
    """Further files to compile and link with it."""
    flags: Names = []
    """Further arguments for the compiler, such as `"-O3"` or `"-DORDER=4"`."""
    parameters: Names = ["*"]
    """Patterns for the model's parameters that it gets. Fewer save memory on a microcontroller."""
