"""Compiles and links C and C++ with a compiler in the style of GCC and Clang.

Each source's object file is cached. Its key holds the compiler, the flags and the preprocessor's
output, and so every header that is read. Linking is quick and is always done, so that no change
of a library or of a linker script is missed.
"""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from gridloop.c import INCLUDE, cache
from gridloop.c.build import Precision
from gridloop.c.flags import LINKED_SUFFIXES, for_compiling
from gridloop.core.errors import OptionError

BUILD_TIMEOUT = 1800.0  # s

CXX_SUFFIXES = (".cpp", ".cc", ".cxx")
# Without fused multiply-adds, each operation rounds alike on every processor.
_COMMON_FLAGS = ("-O2", "-g", "-Wall", "-ffp-contract=off")
_C_FLAGS = ("-Werror=implicit-function-declaration",)
_WORKING_FOLDER = re.compile(rb'^# \d+ ".*//"\r?$', re.MULTILINE)  # GCC's note for a debugger
_ASSEMBLER_INCLUDE = re.compile(rb"\.(incbin|include)\b", re.IGNORECASE)
_LONGEST_MESSAGES = 20_000  # characters


class BuildError(OptionError):
    """A compiler is missing, or has refused the code. The key is the estimator's `kind`."""


@dataclass(frozen=True)
class Toolchain:
    """The commands that compile C and C++."""

    c: Sequence[str]
    cxx: Sequence[str]
    install: str
    """The command that installs them, such as `sudo apt install build-essential`."""

    def fingerprint(self) -> str:
        """Return a text that changes with the commands, and when their programs are replaced."""
        programs = filter(None, (shutil.which(self.c[0]), shutil.which(self.cxx[0])))
        times = [Path(program).stat().st_mtime_ns for program in programs]
        return ascii([self.c, self.cxx, times])


def host_toolchain() -> Toolchain:
    """Return this computer's own compilers: those in `CC` and `CXX`, or else `cc` and `c++`."""
    is_mac = sys.platform == "darwin"
    return Toolchain(
        c=_command_in("CC", "cc", "gcc", "clang"),
        cxx=_command_in("CXX", "c++", "g++", "clang++"),
        install="xcode-select --install" if is_mac else "sudo apt install build-essential",
    )


def estimator_flags(precision: Precision) -> list[str]:
    """Return the flags that any code which includes `gridloop.h` starts with."""
    single = ["-DGRIDLOOP_SINGLE"] if precision == "single" else []
    return [*_COMMON_FLAGS, f"-I{INCLUDE}", *single]


def build(
    toolchain: Toolchain, sources: Sequence[Path], flags: Sequence[str], output: Path, folder: Path
) -> str:
    """Compile the sources and link them into `output`. Return the compiler's warnings.

    - `sources`: files of C and C++, and any object files and libraries.
    - `flags`: for compiling and for linking. They follow the files, as `-lm` must.
    - `folder`: where the compiler runs, and so where relative paths in the flags start.

    Raises `BuildError` with the compiler's own words.
    """
    has_cxx = any(source.suffix in CXX_SUFFIXES for source in sources)
    messages = []
    with TemporaryDirectory(prefix="gridloop-build-") as scratch:
        inputs = []
        for index, source in enumerate(sources):
            if source.suffix in LINKED_SUFFIXES:
                inputs.append(source.resolve())
                continue
            inputs.append(Path(scratch, f"{index}-{source.stem}.o"))
            messages.append(_compile(toolchain, source, flags, inputs[-1], folder.resolve()))
        inputs.sort(key=lambda path: path.suffix != ".o")  # a library must follow its users
        linker = _found(toolchain, has_cxx)
        command = [*linker, *map(str, inputs), *flags, "-o", str(output.resolve())]
        messages.append(_run(command, folder, "linking failed")[1])
    return "".join(messages)


def _compile(
    toolchain: Toolchain, source: Path, flags: Sequence[str], output: Path, folder: Path
) -> str:
    """Write one source's object file, from the cache if possible. Return the warnings."""
    is_cxx = source.suffix in CXX_SUFFIXES
    # A relative name keeps the key the same wherever the user's files are copied to.
    name = os.path.relpath(source.parent.resolve() / source.name, folder)
    if name.startswith(("-", "@")):
        name = f"./{name}"
    own_flags = () if is_cxx else _C_FLAGS
    command = [*_found(toolchain, is_cxx), *own_flags, *for_compiling(flags, is_cxx), name]
    failure = f"{source.name} does not compile"
    key = _key(command, source, folder, failure)
    if key and (cached := cache.fetch(key)):
        output.write_bytes(cached.content)
        return cached.messages
    arguments = ["-c", f"-fdebug-prefix-map={folder}=.", "-o", str(output)]
    _, messages = _run([*command, *arguments], folder, failure)
    if not output.is_file():
        raise BuildError(("kind",), f"{shlex.join(command)} wrote no object file\n{messages}")
    if key and _key(command, source, folder, failure) == key:  # no file was saved meanwhile
        cache.store(key, cache.Compiled(output.read_bytes(), messages))
    return messages


def _key(command: Sequence[str], source: Path, folder: Path, failure: str) -> str | None:
    """Return the key in the cache, or None if the assembler reads files that it would not hold."""
    # -dD adds the macros, which tell the compiler's version and what -march=native stands for.
    text, _ = _run([*command, "-E", "-dD"], folder, failure)
    text = _WORKING_FOLDER.sub(b"", text, count=1) + source.read_bytes()
    if _ASSEMBLER_INCLUDE.search(text):
        return None
    program = Path(command[0]).stat()
    total = hashlib.sha256(repr((command, program.st_size, program.st_mtime_ns)).encode())
    total.update(text)
    return total.hexdigest()


def _run(command: Sequence[str], folder: Path, failure: str) -> tuple[bytes, str]:
    """Return the command's output and its messages. If it fails, `failure` heads the error."""
    try:
        result = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=BUILD_TIMEOUT,
        )
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        raise BuildError(("kind",), f"{failure}: {error}") from None
    messages = result.stderr.decode(errors="replace")
    if len(messages) > _LONGEST_MESSAGES:
        messages = messages[:_LONGEST_MESSAGES] + "\n[The compiler's further lines are left out.]\n"
    if result.returncode != 0:
        said = messages.rstrip() or f"{command[0]} ended with status {result.returncode}"
        raise BuildError(("kind",), f"{failure}:\n{said}")
    return result.stdout, messages


def _found(toolchain: Toolchain, is_cxx: bool) -> list[str]:
    """Return a language's command, with the full path of its program."""
    name, *arguments = toolchain.cxx if is_cxx else toolchain.c
    program = shutil.which(name)
    if program is None:
        raise BuildError(
            ("kind",),
            f"the {'C++' if is_cxx else 'C'} compiler `{name}` is missing on the computer that "
            f"builds it. Install it there with `{toolchain.install}`.",
        )
    return [str(Path(program).absolute()), *arguments]


def _command_in(variable: str, *usual: str) -> list[str]:
    try:
        chosen = shlex.split(os.environ.get(variable, ""), posix=os.name == "posix")
    except ValueError as error:
        raise BuildError(("kind",), f"the variable {variable} is no command: {error}") from None
    return chosen or [next(filter(shutil.which, usual), usual[0])]
