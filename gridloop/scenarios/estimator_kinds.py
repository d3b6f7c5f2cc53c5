"""Finds what an estimator's `kind` stands for, and checks the options against it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gridloop.c.build import SOURCE_SUFFIXES, is_c_kind
from gridloop.core.errors import KeyPath, OptionError
from gridloop.core.options import named_parameters, validate, validate_arguments, within
from gridloop.core.registry import ESTIMATORS
from gridloop.core.requirements import parse_requirement
from gridloop.results.storage.manifest import FrameTiming
from gridloop.scenarios.c_code import find_c_code
from gridloop.scenarios.c_kinds import C_KINDS
from gridloop.scenarios.classes.given import GivenClass, given_class
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.scenario import EstimatorEntry
from gridloop.scenarios.schema import EXTERNAL, DeviceOptions, EstimatorTable
from gridloop.scenarios.user_code import UserCode, find_user_code
from gridloop.scenarios.values import as_given, holds_objects, kind_text, plain, refuse_lost_class


def checked_table(table: Table) -> EstimatorTable:
    """Validate the keys that every estimator takes. A class as `kind` becomes its text."""
    kind = {"kind": kind_text(table["kind"])} if "kind" in table else {}
    return validate(EstimatorTable, table | kind)


def entry_of(
    name: str,
    table: EstimatorTable,
    document: Document,
    *,
    sensors: Sequence[str],
    target: str,
    timing: FrameTiming,
) -> EstimatorEntry:
    """Return the entry of one of the document's estimators, or raise `OptionError`."""
    key = ("estimators", name)
    with within("requires"):
        for requirement in table.requires:
            parse_requirement(requirement)
    files = _listed_files(table, key, document)
    options = _options(table, files, key, document)
    cls = document.table.get("estimators", {}).get(name, {}).get("kind")
    kind = table.kind
    given = None
    code = None
    if target == EXTERNAL:
        kind = EXTERNAL
        options = _plain_options(options, DeviceOptions)
        validate(DeviceOptions, options)
    elif isinstance(cls, type):
        objects = {option: as_given(v) for option, v in options.items() if holds_objects(v)}
        options = {option: value for option, value in options.items() if option not in objects}
        given, code = _checked_class(cls, options, objects, files, target)
    elif is_c_kind(kind) or kind in C_KINDS:
        options = _plain_options(options, None)
        if kind in C_KINDS:
            built_in = validate(C_KINDS[kind], options)
            kind = str(built_in.source)
            options["build"] = {"parameters": built_in.parameters} | options.get("build", {})
        code = find_c_code(kind, options.pop("build", {}), files, key, document)
        kind = code.kind
    else:
        refuse_lost_class(kind)
        _refuse_other_c_suffix(kind)
        code = find_user_code(kind, document.origin((*key, "kind")), files)
        kind = code.kind if code else kind
        if code is None and files:
            problem = "only an estimator given as file.py:Class can bring files, or one in C or C++"
            raise OptionError(("files",), problem)
        # A user's file is checked where it runs, since it may import what only that target has.
        installed = None if code or target.startswith("tcp://") else ESTIMATORS.find(kind)
        options = _plain_options(options, installed)
        if installed:
            validate_arguments(installed, options)
    return EstimatorEntry(
        name=name,
        kind=kind,
        options=options,
        sensors=sensors,
        target=target,
        timing=timing,
        requires=[] if target == EXTERNAL else table.requires,
        code=code,
        given=given,
    )


def _refuse_other_c_suffix(kind: str) -> None:
    """Compilers disagree on the language of a file such as FILTER.C, so the user must choose."""
    looks_like_c = Path(kind).suffix.lower() in (*SOURCE_SUFFIXES, ".c++", ".h", ".hpp", ".ino")
    if looks_like_c and kind not in ESTIMATORS.kinds():
        problem = f"rename {kind}, so that it ends in .c for C or in .cpp for C++, in lower case"
        raise OptionError(("kind",), problem)


def _checked_class(
    cls: type, options: Table, objects: Table, files: Sequence[Path], target: str
) -> tuple[GivenClass, UserCode | None]:
    if not callable(getattr(cls, "step", None)):
        raise OptionError(("kind",), f"{cls.__name__} needs a method step(self, frame)")
    validate_arguments(cls, options, objects)
    given, code = given_class(cls, objects, files)
    if given.obstacle and target != "inline":
        raise OptionError(
            ("kind",),
            f"{cls.__name__} can only run on '{target}' from its source, but {given.obstacle}. "
            f'Run it inline, or save it in a file and give the kind "my_file.py:{cls.__name__}".',
        )
    return given, code


def _plain_options(options: Table, cls: type | None) -> Table:
    """Convert the options. A file cannot hold None, which may only stand where it is default."""
    parameters = named_parameters(cls) if cls else {}
    converted = {}
    for option, given in options.items():
        value = plain(given, (option,))
        if value is None and option in parameters and parameters[option].default is None:
            continue
        _refuse_none(value, (option,))
        converted[option] = value
    return converted


def _refuse_none(value: Any, key: KeyPath) -> None:
    if value is None:
        raise OptionError(key, "should not be None. Leave it out to get its default.")
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
            _refuse_none(inner, (*key, name))


def _listed_files(table: EstimatorTable, key: KeyPath, document: Document) -> list[Path]:
    files = []
    for index, text in enumerate(table.files):
        path = document.origin((*key, "files", index)).path(text)
        if not path.exists():
            raise OptionError(("files",), f"there is no file {path}")
        files.append(path)
    return files


def _options(table: EstimatorTable, files: list[Path], key: KeyPath, document: Document) -> Table:
    """An option that names one of `files` gets its full path, and so follows it when copied."""
    options = dict(table.model_extra or {})
    for option, value in options.items():
        if files and isinstance(value, str):
            path = document.origin((*key, option)).path(value)
            if path in files:
                options[option] = str(path)
    return options
