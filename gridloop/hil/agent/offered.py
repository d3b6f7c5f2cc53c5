"""The code that an agent started by hand offers. No caller can make it run other code."""

import hashlib
import os
import re
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

from gridloop.c import INCLUDE
from gridloop.c.build import is_c_kind
from gridloop.c.flags import grouped
from gridloop.core.errors import InputError, OptionError
from gridloop.core.registry import CONTROLLERS, ESTIMATORS
from gridloop.hil.agent.loading import Preset, load_c_class, load_class
from gridloop.hil.agent.messages import EstimatorRequest

# Other flags can name a program or a plugin to run, or bring code as the text of a macro.
_HARMLESS_FLAG = re.compile(
    r"-O\w?|-g\d?|-w|-W[a-z][\w=+-]*|-pedantic|-pthread|-std=[\w+]+|-m(arch|cpu|tune|fpu)=[\w.+-]+"
    r"|-f(no-)?(unroll-loops|tree-vectorize|math-errno|exceptions|rtti|openmp|lto)"
    r"|-ffp-contract=\w+|-f(no-)?sanitize(-recover)?=[\w,-]+"
    r"|-D\w+(=[+-]?\.?\d[\w.]*([eE][+-]\d+f?)?)?|-U\w+|-l[\w+-]+|-[IL][^@].*"
)


class Offered(NamedTuple):
    """The files on an agent's command line, by their kinds as a testbed names them."""

    estimators: dict[str, Path]
    controllers: dict[str, Path]


def source_digest(path: Path) -> str:
    """Return a file's SHA-256, which is the same for Windows and Unix line ends."""
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()


def offered_file(kind: str) -> tuple[str, Path]:
    """Return the kind as a testbed names it, which is without folders, and its file."""
    if is_c_kind(kind):
        if not Path(kind).is_file():
            raise InputError(f"there is no file {kind}")
        return Path(kind).name, Path(kind).resolve()
    file, _, class_name = kind.rpartition(":")
    if not file.endswith(".py") or not Path(file).is_file():
        raise InputError(f"'{kind}' is not of the form file.py:Class, with a file that exists")
    return f"{Path(file).name}:{class_name}", Path(file).resolve()


def find_offered(offered: Offered, request: EstimatorRequest) -> type | Preset:
    """Return an installed kind, or an offered file's class if its files equal the testbed's.

    The estimator's folder becomes the working directory, to which its paths are relative. So the
    paths among a controller's options are made absolute, in the request itself.
    """
    kind = request["kind"]
    is_controller = "role" in request
    registry = CONTROLLERS if is_controller else ESTIMATORS
    if ":" not in kind and not is_c_kind(kind):
        installed: type = registry.find(kind)
        return installed
    shipped = {path.name: path for path in (INCLUDE.parent / "estimators").glob("*.c")}
    file = (offered.controllers if is_controller else shipped | offered.estimators).get(kind)
    if file is None:
        raise OptionError(
            ("kind",), f"this agent does not offer {kind}: start it with --{registry.noun} {kind}"
        )
    if not is_controller:
        os.chdir(file.parent)
        return _load(file, request)
    with chdir(file.parent):
        _make_paths_absolute(request)
        return _load(file, request)


def _load(file: Path, request: EstimatorRequest) -> type | Preset:
    kind = request["kind"]
    for name, digest in request["digests"].items():
        if not Path(name).is_file() or digest != source_digest(Path(name)):
            raise OptionError(
                ("kind",), f"the agent's copy of {name} differs from this one: copy it there again"
            )
    if not is_c_kind(kind):
        return load_class(file, kind.rpartition(":")[2])
    _check_build(request)
    return load_c_class(file, request)


def _make_paths_absolute(request: EstimatorRequest) -> None:
    options = request["options"]
    for option in request.get("paths", ()):
        options[option] = str(Path(options[option]).absolute())


def _check_build(request: EstimatorRequest) -> None:
    for source in request["build"]["sources"]:
        if source not in request["digests"]:
            raise OptionError(("build", "sources"), f"{source} is none of its files")
    for group in grouped(request["build"]["flags"]):
        if not _HARMLESS_FLAG.fullmatch("".join(group)):
            raise OptionError(
                ("build", "flags"),
                f"an agent that was started by hand does not take '{' '.join(group)}' from a "
                'caller. Give it to the agent in place of the scenario, as in CC="cc FLAG".',
            )
