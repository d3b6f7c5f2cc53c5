"""Loads a library of C code into this process, after building it if it is given as source."""

import atexit
import ctypes
import faulthandler
import os
import platform
import re
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any, get_args

from gridloop.c.build import LIBRARY_SUFFIXES, Build, Precision
from gridloop.c.compiler import build, estimator_flags, host_toolchain
from gridloop.c.flags import values_of
from gridloop.c.structs import VERSION
from gridloop.core.errors import OptionError

_ENTRY_POINT = re.compile(rb"\0_?gl_(?:control_)?(?:init|step)_v(\d+)_(?:single|double)\0")
_SIGNATURES = {
    "estimator": {
        "gl_init": "const char *gl_init(const gl_setup *setup, gl_declaration *declaration)",
        "gl_step": "void gl_step(const gl_frame *frame, gl_estimate *estimate)",
    },
    "controller": {
        "gl_control_init": "const char *gl_control_init(const gl_setup *setup, "
        "const gl_plant *plant, gl_control_declaration *declaration)",
        "gl_control_step": "void gl_control_step(const gl_control_frame *frame, "
        "gl_command *command)",
    },
}
_UNBUFFERED = 2  # _IONBF
_ELF_MAGIC = b"\x7fELF"
_ELF_MACHINES = {3: "x86", 40: "32-bit ARM", 62: "x86-64", 183: "64-bit ARM", 243: "RISC-V"}


@dataclass(frozen=True)
class Library:
    """The entry points of an estimator or of a controller."""

    precision: Precision
    init: Any
    step: Any


def load_library(file: Path, settings: Build) -> Library:
    """Return the estimator in a source or a built library. Raises `OptionError`."""
    return open_library(built_library(file, settings), file.name, settings.precision)


def built_library(file: Path, settings: Build) -> Path:
    """Return the library that a file is or compiles to. Warnings go to the standard error."""
    file = file.absolute()
    if file.suffix in LIBRARY_SUFFIXES:
        return file
    sources = [file, *(Path(source).absolute() for source in settings.sources)]
    precision = settings.precision or "double"
    flags = [
        *estimator_flags(precision),
        *_library_flags(),
        *settings.flags,
        *_search_paths(settings.flags, sources),
        "-lm",
    ]
    with TemporaryDirectory(prefix="gridloop-build-", ignore_cleanup_errors=True) as scratch:
        output = Path(scratch, f"{file.stem}.so")
        warnings = build(host_toolchain(), sources, flags, output, file.parent)
        print(warnings, end="", file=sys.stderr, flush=True)
        return _lasting_copy(output)


def _lasting_copy(path: Path) -> Path:
    """Return a copy that lasts as long as this process: in memory, if the system has such files.

    Debuggers and sanitizers read it later, a crash leaves nothing behind, and it can be loaded
    even if the temporary folder is mounted with `noexec`.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # some builds of Python lack the function
            copy = Path(f"/proc/{os.getpid()}/fd/{os.memfd_create(path.name[:200])}")
            copy.write_bytes(path.read_bytes())
            return copy
    folder = mkdtemp(prefix="gridloop-library-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(shutil.copy(path, folder))


def prepare_process() -> None:
    """Let what C prints leave at once, so that a crash loses none of it."""
    faulthandler.disable()  # Python's stack says nothing about a crash in C
    if sys.platform != "win32":
        libc = ctypes.CDLL(None)
        stdout = ctypes.c_void_p.in_dll(libc, "__stdoutp" if sys.platform == "darwin" else "stdout")
        libc.setvbuf(stdout, None, _UNBUFFERED, ctypes.c_size_t(0))


def _library_flags() -> list[str]:
    # Hidden and symbolic: a user's function named `step` or `index` must not become the C
    # library's function of that name.
    flags = ["-shared", "-fPIC", "-fvisibility=hidden"]
    if sys.platform == "linux":
        flags += ["-Wl,-Bsymbolic", "-Wl,--no-undefined"]
    return flags


def _search_paths(flags: Sequence[str], sources: Sequence[Path]) -> list[str]:
    """Return the flags by which the shared libraries that were linked are found on loading."""
    folders = [sources[0].parent / folder for folder in values_of(flags, "-L")]
    folders += [source.parent for source in sources if source.suffix in LIBRARY_SUFFIXES]
    return [part for path in folders for part in ("-Xlinker", "-rpath", "-Xlinker", str(path))]


def open_library(
    path: Path, name: str, asked_for: Precision | None, role: str = "estimator"
) -> Library:
    """Load a library, which messages call `name`. This runs its static constructors.

    A library has one state in each process, and its crash ends the process. So only an agent with
    a process of its own may call this.
    """
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        problem = _wrong_processor(path) or str(error).removeprefix(f"{path}: ")
        raise OptionError(("kind",), f"{name} cannot be loaded: {problem}") from None
    signatures = _SIGNATURES[role]
    offered = [
        precision
        for precision in get_args(Precision)
        if any(hasattr(library, _symbol(function, precision)) for function in signatures)
    ]
    if not offered:
        _refuse_other_version(path, name)
    elif asked_for and asked_for not in offered:
        problem = f"is '{asked_for}', but {name} was built in {offered[0]} precision"
        raise OptionError(("build", "precision"), problem)
    precision = asked_for or (offered[-1] if offered else "double")
    for function, signature in signatures.items():
        if not hasattr(library, _symbol(function, precision)):
            raise OptionError(
                ("kind",),
                f"{name} does not define {function}. It must include gridloop.h, which gives the "
                f"function the symbol {_symbol(function, precision)}, and then define exactly "
                f"`{signature}`, outside any namespace.",
            )
    init, step = (library[_symbol(function, precision)] for function in signatures)
    init.restype = ctypes.c_char_p
    step.restype = None
    return Library(precision, init, step)


def _symbol(function: str, precision: Precision) -> str:
    return f"{function}_v{VERSION}_{precision}"


def _refuse_other_version(path: Path, name: str) -> None:
    found = _ENTRY_POINT.search(path.read_bytes())
    if found and int(found[1]) != VERSION:
        raise OptionError(
            ("kind",),
            f"{name} was built with version {int(found[1])} of gridloop.h, but this gridloop has "
            f"version {VERSION}. Build it again with the file that `gridloop header` prints.",
        )


def _wrong_processor(path: Path) -> str | None:
    """Return a sentence if the library is for another processor. The system calls it missing."""
    theirs = _processor_of(path)
    ours = _processor_of(Path(sys.executable))
    if theirs is None or theirs == ours:
        return None
    return (
        f"it was built for Linux on {theirs}, but its target is {platform.system()} on "
        f"{ours or platform.machine()}. Build it for that target, or give its source as the kind."
    )


def _processor_of(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            header = file.read(20)
    except OSError:
        return None
    if not header.startswith(_ELF_MAGIC) or len(header) < 20:
        return None
    machine = int.from_bytes(header[18:], "little" if header[5] == 1 else "big")  # e_machine
    return _ELF_MACHINES.get(machine, f"the processor with the ELF number {machine}")
