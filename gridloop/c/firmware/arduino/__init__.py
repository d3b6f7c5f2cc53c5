"""The Arduino sketch of a firmware, with a project file for PlatformIO.

The Arduino IDE takes no flags. It compiles each `.c` and `.cpp` file below `src`, ignores files
with unusual suffixes, and finds a header only by its path from the file that includes it. So the
sketch holds adapted copies of the files:

- The precision and the flags `-D`, `-U` and `-include` become a header, which each source includes
  in a new first line.
- Each `#include` of a file of the project gets that file's relative path. This replaces `-I`.
- A file gets a further suffix if the IDE would otherwise treat it wrongly.
- A character in a path that the IDE's commands cannot hold, such as a quote, becomes its code.
"""

import posixpath
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from pathlib import Path
from string import Template

from gridloop.c.firmware.parts import Files, Parts
from gridloop.c.flags import LINKED_SUFFIXES, grouped, values_of
from gridloop.c.wire.model_header import c_string

SKETCH = "gridloop_sketch"
"""The name of the sketch's folder, which the IDE also demands of its main file."""

_HERE = Path(__file__).parent
_CONFIG = "gridloop_config.h"
_OWN = "src/gridloop"
_CONTROL_CONFIG = "gridloop_control_config.h"
_INCLUDE = re.compile(rb'^([ \t]*#[ \t]*include[ \t]*)(?:"([^"\n]+)"|<([^>\n]+)>)', re.MULTILINE)
_UNQUOTABLE = re.compile(r"""["'\\{}$#:;]""")
_SEARCH_FLAGS = ("-iquote", "-I", "-isystem", "-idirafter")
_NEEDLESS_FLAGS = ("-W", "-g", "-pedantic", "-lm")
_CONFIG_OPENING = """\
/* The scenario's precision and flags. Each source that they are for includes this file first, since
 * the Arduino IDE takes no flags. */
#ifndef GRIDLOOP_CONFIG_H
#define GRIDLOOP_CONFIG_H
"""
_DOUBLE = """\
#if __SIZEOF_DOUBLE__ < 8
#error "build.precision is double, but a double has only 32 bits on this board"
#endif"""


def arduino_files(parts: Parts, baud: int) -> Files:
    """Return the sketch and `platformio.ini`, by their paths in the project."""

    def filled(name: str) -> bytes:
        template = Template((_HERE / name).read_text(encoding="utf-8"))
        return template.substitute(baud=baud, sketch=SKETCH).encode()

    files = {f"{SKETCH}.ino": filled("sketch.ino")}
    if parts.controller:
        files |= _Copies(parts.controller, "src/controller", _CONTROL_CONFIG, []).files()
    files |= _Copies(parts, "src/estimator", _CONFIG, [f"{_OWN}/gridloop_wire.c"]).files()
    return {
        "arduino/platformio.ini": filled("platformio.ini"),
        **{f"arduino/{SKETCH}/{path}": content for path, content in files.items()},
    }


class _Copies:
    """Adapts the sources, and all files that they include. Paths start in the sketch's folder."""

    def __init__(self, parts: Parts, home: str, config: str, own_sources: list[str]) -> None:
        self._parts = parts
        self._config_name = config
        self._originals = {f"{home}/{path}": content for path, content in parts.files.items()}
        self._originals |= {f"{_OWN}/{name}": content for name, content in parts.library().items()}
        compiled = [path for path in parts.sources if not path.endswith(LINKED_SUFFIXES)]
        self._sources = [*own_sources, *(f"{home}/{path}" for path in compiled)]
        self._flags_folder = posixpath.dirname(f"{home}/{parts.sources[0]}")
        folders = values_of(parts.flags, *_SEARCH_FLAGS)
        self._search_path = [_OWN, *(f"{self._flags_folder}/{folder}" for folder in folders)]
        # The usual headers are copied even if no line names them, as one may be named by a macro.
        self._wanted = [*self._sources, *(path for path in self._originals if path.endswith(".h"))]

    def files(self) -> Files:
        files = {self._config_name: "\n".join(self._config()).encode(errors="surrogateescape")}
        for path in self._wanted:  # which grows meanwhile
            files[self._new_path(path)] = self._adapted(path)
        return files

    def _new_path(self, path: str) -> str:
        new = _UNQUOTABLE.sub(lambda found: f"_{ord(found[0]):02X}", path)
        if path in self._sources:
            return f"{new}.cpp" if path.endswith((".cc", ".cxx")) else new
        return new if path.endswith((".h", ".hpp")) else f"{new}.h"

    def _adapted(self, path: str) -> bytes:
        folder = posixpath.dirname(path)
        new_folder = posixpath.dirname(self._new_path(path))

        def redirected(line: re.Match[bytes]) -> bytes:
            name = (line[2] or line[3]).decode(errors="surrogateescape")
            found = self._include(name, beside=folder if line[2] else None)
            if found is None:
                return line[0]
            relative = posixpath.relpath(found, new_folder).encode(errors="surrogateescape")
            return line[1] + b'"' + relative + b'"'

        content = _INCLUDE.sub(redirected, self._originals[path].removeprefix(BOM_UTF8))
        if path not in self._sources:
            return content
        # With #line, the compiler's messages give the line numbers of the original.
        config = posixpath.relpath(self._config_name, folder)
        return f'#include "{config}"\n#line 1\n'.encode() + content

    def _include(self, name: str, beside: str | None) -> str | None:
        """Find a file as the compiler would, see that it is copied, and return the copy's path."""
        for folder in [beside, *self._search_path] if beside else self._search_path:
            path = posixpath.normpath(posixpath.join(folder, name))
            if path in self._originals:
                if path not in self._wanted:
                    self._wanted.append(path)
                return self._new_path(path)
        return None

    def _config(self) -> Iterator[str]:
        parts = self._parts
        yield _CONFIG_OPENING
        yield "#define GRIDLOOP_SINGLE" if parts.precision == "single" else _DOUBLE
        for group in grouped(parts.flags):
            yield from self._in_place_of(group)
        # The compiler, too, reads these after all macros are defined.
        for name in values_of(parts.flags, "-imacros", "-include"):
            yield f'#include "{self._include(name, beside=self._flags_folder) or name}"'
        for path in parts.sources:
            if path.endswith(LINKED_SUFFIXES):
                yield "#error " + c_string(f"a sketch cannot link {path}: it needs its source")
        yield "\n#endif\n"

    def _in_place_of(self, group: list[str]) -> Iterator[str]:
        """Yield the lines that stand for one flag."""
        flag = "".join(group)
        if flag.startswith(("-D", "-U")):
            macro, equals, value = flag[2:].partition("=")
            yield f"#undef {macro.partition('(')[0]}"
            if flag.startswith("-D"):
                yield f"#define {macro} {value if equals else 1}"
        elif flag.startswith("-Wl,") or not flag.startswith(
            (*_SEARCH_FLAGS, *_NEEDLESS_FLAGS, "-imacros", "-include")
        ):
            yield "#pragma message " + c_string(f"a sketch is built without {' '.join(group)}")
