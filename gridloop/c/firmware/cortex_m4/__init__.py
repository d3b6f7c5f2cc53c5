"""The bare-metal build for a Cortex-M4: as a Makefile, and as gridloop runs it for QEMU.

Both take the same two steps. The wire library and the files beside this one become one object
file. The estimator is then compiled with the scenario's flags, and linked with that. A
controller in files of its own is compiled with its own flags, and joins them.
"""

import posixpath
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from string import Template
from typing import NamedTuple

from gridloop.c import INCLUDE
from gridloop.c.compiler import CXX_SUFFIXES, BuildError, Toolchain, build, estimator_flags
from gridloop.c.firmware.parts import Files, Parts
from gridloop.c.flags import LINKED_SUFFIXES, for_compiling, grouped
from gridloop.c.structs import VERSION
from gridloop.core.errors import OptionError

TOOL_PREFIX = "arm-none-eabi-"
FIRMWARE = "build/firmware.elf"

_HERE = Path(__file__).parent
_OWN_SOURCES = ("startup.c", "runtime.c", "monitor.c", "port.c")
_OWN_FILES = (*_OWN_SOURCES, "board.h", "firmware.ld")
_SUPPORT_SOURCES = ("gridloop/gridloop_wire.c", *(f"cortex-m4/{name}" for name in _OWN_SOURCES))
_SUPPORT = "build/support.o"
_CONTROLLER = "build/controller.o"
_PROCESSOR = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16")
_SECTIONS = ("-ffunction-sections", "-fdata-sections")
_CXX_FLAGS = ("-fno-exceptions", "-fno-rtti", "-fno-threadsafe-statics")
_SYMBOL_SUFFIX = re.compile(r"_v\d+_(single|double)$")  # which gridloop.h adds to gl_step
_INSTALL = "sudo apt install gcc-arm-none-eabi libnewlib-arm-none-eabi"
_ENTRY_POINT_ADVICE = (
    "The estimator must include gridloop.h, and define gl_init and gl_step as it declares them."
)
_CONTROLLER_ADVICE = (
    "The controller must include gridloop.h, and define gl_control_init and gl_control_step as it "
    "declares them."
)
_TWICE_ADVICE = (
    "The estimator and the controller are linked into one firmware. Make what both define static, "
    "or rename it."
)
_CXX_LIBRARY_ADVICE = (
    "The C++ standard library for this processor is not installed. If the code needs it, install "
    "it with `sudo apt install libstdc++-arm-none-eabi-newlib`."
)


class ControllerBuildError(BuildError):
    """The controller's files do not build. The key is one of `[control]`."""


class Built(NamedTuple):
    """A firmware that has been linked."""

    path: Path
    warnings: str
    compiler: str
    """Its name and version."""


class _Recipe:
    """The arguments of both steps. The first runs in the project's root, the second in `folder`."""

    def __init__(self, parts: Parts, home: str = "estimator") -> None:
        self.folder = posixpath.normpath(f"{home}/{posixpath.dirname(parts.sources[0])}")
        self.root = posixpath.relpath(".", self.folder)
        self.sources = [f"{home}/{source}" for source in parts.sources]
        linked = [*parts.sources, *(parts.controller.sources if parts.controller else ())]
        self.has_cxx = any(source.endswith(CXX_SUFFIXES) for source in linked)
        usual = [flag for flag in estimator_flags(parts.precision) if flag != f"-I{INCLUDE}"]
        # With an option given twice, GCC links a C library for another processor, without a word.
        chosen = {flag.partition("=")[0] for flag in parts.flags}
        processor = [flag for flag in _PROCESSOR if flag.partition("=")[0] not in chosen]
        self.common = [*processor, *_SECTIONS, *usual]
        # Of the scenario's flags, the first step gets the processor's and the wire's capacities.
        joined = map("".join, grouped(parts.flags))
        self.shared = [flag for flag in joined if flag.startswith(("-m", "-DGL_WIRE_"))]
        functions = ["gl_init", "gl_step"]
        if parts.has_controller:
            self.shared.append("-DGL_MONITOR_CONTROLLER")
            functions += ["gl_control_init", "gl_control_step"]
        self.wraps = [f"-Wl,--wrap={name}_v{VERSION}_{parts.precision}" for name in functions]


def cortex_m4_files(parts: Parts) -> Files:
    """Return the Makefile and all that it reads, by their paths in the project."""
    controllers = parts.controller.files if parts.controller else {}
    return {
        "Makefile": _makefile(parts).encode(errors="surrogateescape"),
        **{f"estimator/{name}": content for name, content in parts.files.items()},
        **{f"controller/{name}": content for name, content in controllers.items()},
        **{f"gridloop/{name}": content for name, content in parts.library().items()},
        **{f"cortex-m4/{name}": (_HERE / name).read_bytes() for name in _OWN_FILES},
    }


def build_firmware(parts: Parts, project: Path) -> Built:
    """Build what `make` would in the folder that holds `cortex_m4_files`, with cached objects.

    Raises `BuildError` for a missing tool, or with the compiler's own words.
    """
    recipe = _Recipe(parts)
    compiler = f"{TOOL_PREFIX}gcc"
    if shutil.which(compiler) is None:
        raise BuildError(("kind",), f"`{compiler}` is missing. Install it with `{_INSTALL}`.")
    if not _has_library("libc.a"):
        problem = (
            f"newlib, the C library of `{compiler}`, is missing. Install it with `{_INSTALL}`."
        )
        raise BuildError(("kind",), problem)
    # The driver for C compiles C++ too, and does not insist on linking the C++ library.
    toolchain = Toolchain(c=[compiler], cxx=[compiler, *_CXX_FLAGS], install=_INSTALL)
    lacks_cxx_library = recipe.has_cxx and not _has_library("libstdc++.a")
    support_flags = [*recipe.common, *recipe.shared, "-Igridloop", "-r", "-nostdlib"]
    flags = [
        *recipe.common,
        f"-I{recipe.root}/gridloop",
        *parts.flags,
        "-nostartfiles",
        f"-T{recipe.root}/cortex-m4/firmware.ld",
        "-Wl,--gc-sections",
        *recipe.wraps,
        *(["-lstdc++"] if recipe.has_cxx and not lacks_cxx_library else []),
        "-lm",
    ]
    support = project / _SUPPORT
    support.parent.mkdir(exist_ok=True)
    build(toolchain, [project / name for name in _SUPPORT_SOURCES], support_flags, support, project)
    sources = [support, *(project / name for name in recipe.sources)]
    warnings = ""
    if parts.controller:
        warnings += _build_controller(toolchain, parts.controller, recipe, project)
        sources.append(project / _CONTROLLER)
    try:
        warnings += build(toolchain, sources, flags, project / FIRMWARE, project / recipe.folder)
    except BuildError as error:
        if lacks_cxx_library and any(word in error.problem for word in ("No such file", "std::")):
            raise BuildError(error.key, f"{error.problem}\n{_CXX_LIBRARY_ADVICE}") from None
        if re.search(r"undefined reference to .gl_(init|step)_v", error.problem):
            raise BuildError(error.key, f"{error.problem}\n{_ENTRY_POINT_ADVICE}") from None
        if re.search(r"undefined reference to .gl_control_(init|step)_v", error.problem):
            raise ControllerBuildError(
                error.key, f"{error.problem}\n{_CONTROLLER_ADVICE}"
            ) from None
        if parts.controller and "multiple definition" in error.problem:
            raise ControllerBuildError(error.key, f"{error.problem}\n{_TWICE_ADVICE}") from None
        raise
    return Built(project / FIRMWARE, warnings, compiler_version())


def _build_controller(toolchain: Toolchain, parts: Parts, main: _Recipe, project: Path) -> str:
    """Make one object file of a controller's own sources, and return the warnings."""
    own = _Recipe(parts, "controller")
    flags = [*main.common, *main.shared, f"-I{own.root}/gridloop", *parts.flags, "-r", "-nostdlib"]
    sources = [project / name for name in own.sources]
    try:
        return build(toolchain, sources, flags, project / _CONTROLLER, project / own.folder)
    except BuildError as error:
        raise ControllerBuildError(error.key, error.problem) from None


def compiler_version() -> str:
    """Return the compiler's name, and its version if it is installed."""
    return f"{TOOL_PREFIX}gcc {_ask('gcc', '-dumpversion')}"


def place_of(firmware: Path, address: int) -> str | None:
    """Return the function and the line of source at an address, if they are known."""
    found = _ask("addr2line", "-f", "-C", "-s", "-e", str(firmware), hex(address)).splitlines()
    if len(found) != 2 or found[0] == "??":
        return None
    function = _SYMBOL_SUFFIX.sub("", found[0])
    line = found[1].partition(" (discriminator")[0]
    return function if "?" in line else f"{function} ({line})"


def _has_library(name: str) -> bool:
    return _ask("gcc", *_PROCESSOR, f"-print-file-name={name}") not in (name, "")


def _ask(tool: str, *arguments: str) -> str:
    """Return what one of the toolchain's programs prints, or nothing if it cannot be run."""
    try:
        result = subprocess.run(
            [TOOL_PREFIX + tool, *arguments], stdin=subprocess.DEVNULL, capture_output=True
        )
    except OSError:
        return ""
    return result.stdout.decode(errors="replace").strip()


class _MakefileTemplate(Template):
    delimiter = "%%"


def _makefile(parts: Parts) -> str:
    recipe = _Recipe(parts)
    commands = []
    objects = []
    for index, source in enumerate(recipe.sources):
        name = posixpath.relpath(source, recipe.folder)
        name = f"./{name}" if name.startswith(("-", "@")) else name
        if source.endswith(LINKED_SUFFIXES):
            objects.append(_words([name]))
            continue
        is_cxx = source.endswith(CXX_SUFFIXES)
        objects.append(f"$(ROOT)/build/estimator-{index}.o")
        compiler = "$(COMPILE_CXX)" if is_cxx else "$(COMPILE_C)"
        flags = _words(for_compiling(parts.flags, is_cxx))
        commands.append(f"\t{compiler} {flags} $(EXTRA_FLAGS) -c {_words([name])} -o {objects[-1]}")
    if parts.controller:
        for command, made in _controller_steps(parts.controller, recipe):
            commands += [command] if command else []
            objects.append(made)
    objects.sort(key=lambda word: not word.rstrip("'").endswith(".o"))
    template = _MakefileTemplate((_HERE / "Makefile.template").read_text(encoding="utf-8"))
    return template.substitute(
        tool_prefix=TOOL_PREFIX,
        common=_words(recipe.common),
        cxx_flags=_words(_CXX_FLAGS),
        root=recipe.root,
        folder=_words([recipe.folder]),
        shared=_words(recipe.shared),
        support_sources=_words(_SUPPORT_SOURCES),
        compile_commands="\n".join(commands),
        objects=" ".join(objects),
        flags=_words(parts.flags),
        wraps=_words(recipe.wraps),
        libraries="$(CXX_LIBRARY) -lm" if recipe.has_cxx else "-lm",
    )


def _controller_steps(parts: Parts, main: _Recipe) -> Iterator[tuple[str | None, str]]:
    """Yield each source's command, unless it is compiled already, and what the linker gets."""
    own = _Recipe(parts, "controller")
    for index, source in enumerate(own.sources):
        if source.endswith(LINKED_SUFFIXES):
            yield None, _words([f"{main.root}/{source}"])
            continue
        is_cxx = source.endswith(CXX_SUFFIXES)
        made = f"build/controller-{index}.o"
        arguments = [
            *(_CXX_FLAGS if is_cxx else ["-Werror=implicit-function-declaration"]),
            *main.shared,
            f"-I{own.root}/gridloop",
            *for_compiling(parts.flags, is_cxx),
            *("-c", f"./{posixpath.relpath(source, own.folder)}", "-o", f"{own.root}/{made}"),
        ]
        command = f"\tcd {_words([own.folder])} && $(GCC) {_words(arguments)} $(EXTRA_FLAGS)"
        yield command, f"$(ROOT)/{made}"


def _words(arguments: Iterable[str]) -> str:
    """Return arguments for a recipe, quoted so that neither make nor the shell expands them."""
    arguments = list(arguments)
    for argument in arguments:
        if any(character in argument for character in "\n\r\0"):
            problem = f"a Makefile cannot hold the line break or zero byte in {argument!r}"
            raise OptionError(("build",), problem)
    return shlex.join(arguments).replace("$", "$$")
