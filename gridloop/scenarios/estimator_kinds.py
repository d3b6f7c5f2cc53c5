"""Finds what the `kind` of an estimator or a controller stands for, and checks its options."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gridloop.c.build import SOURCE_SUFFIXES, is_c_kind
from gridloop.core.errors import KeyPath, OptionError
from gridloop.core.options import (
    named_parameters,
    require_step,
    validate,
    validate_arguments,
    within,
)
from gridloop.core.registry import ESTIMATORS, Registry
from gridloop.core.requirements import parse_requirement
from gridloop.core.table_keys import DESCRIPTION
from gridloop.results.storage.manifest import FrameTiming
from gridloop.scenarios.c_code import find_c_code
from gridloop.scenarios.c_kinds import C_KINDS
from gridloop.scenarios.classes.given import GivenClass, given_class
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.estimator_description import (
    description_of,
    is_own,
    stated_description,
    without_description,
)
from gridloop.scenarios.scenario import EstimatorEntry
from gridloop.scenarios.schema import (
    EXTERNAL,
    DeviceControlOptions,
    DeviceOptions,
    EstimatorTable,
    ProgramTable,
)
from gridloop.scenarios.user_code import UserCode, find_user_code
from gridloop.scenarios.values import as_given, holds_objects, kind_text, plain, refuse_lost_class


class Program(NamedTuple):
    """The code that a table names, with its options. The fields are those of `EstimatorEntry`."""

    kind: str
    options: Table
    requires: Sequence[str]
    code: UserCode | None
    given: GivenClass | None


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
    stated = stated_description(name, target, document)
    if target == EXTERNAL or table.kind in C_KINDS:  # their options are a fixed set
        if not isinstance(table.description, str | None):
            raise OptionError((DESCRIPTION,), "should be text")
    elif table.description is not None:  # it may be an option too
        table = table.model_copy()
        assert table.model_extra is not None
        table.model_extra[DESCRIPTION] = table.description
    program = program_of(table, ("estimators", name), document, target, ESTIMATORS)
    cls = program.given.cls if program.given else None
    if not (cls or program.code or target == EXTERNAL or target.startswith("tcp://")):
        cls = ESTIMATORS.find(program.kind)
    options = without_description(program.options, program.kind, cls, program.code)
    return EstimatorEntry(
        name=name,
        sensors=sensors,
        target=target,
        timing=timing,
        description=description_of(stated, table.kind, cls, program.code, target),
        stated_description=stated,
        own=is_own(name, table.kind, target, document),
        **program._replace(options=options)._asdict(),
    )


def program_of(
    table: ProgramTable, key: KeyPath, document: Document, target: str, registry: Registry
) -> Program:
    """Return the code of the document's table with this key, or raise `OptionError`."""
    with within("requires"):
        for requirement in table.requires:
            parse_requirement(requirement)
    files = _listed_files(table, key, document)
    options = _options(table, files, key, document)
    written = document.table
    for name in key:
        written = written.get(str(name), {})
    cls = written.get("kind")
    is_estimator = registry is ESTIMATORS
    kind = table.kind
    given = None
    code = None
    if target == EXTERNAL:
        kind = EXTERNAL
        options_class = DeviceOptions if is_estimator else DeviceControlOptions
        options = _plain_options(options, options_class)
        validate(options_class, options)
    elif isinstance(cls, type):
        objects = {option: as_given(v) for option, v in options.items() if holds_objects(v)}
        options = {option: value for option, value in options.items() if option not in objects}
        given, code = _checked_class(cls, options, objects, files, target, registry)
    elif is_c_kind(kind) or (is_estimator and kind in C_KINDS):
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
            noun = "an estimator" if is_estimator else "a controller"
            problem = f"only {noun} given as file.py:Class can bring files, or one in C or C++"
            raise OptionError(("files",), problem)
        # A user's file is checked where it runs, since it may import what only that target has.
        installed = None if code or target.startswith("tcp://") else registry.find(kind)
        options = _plain_options(options, installed)
        if installed:
            validate_arguments(installed, options)
    requires = [] if target == EXTERNAL else table.requires
    return Program(kind=kind, options=options, requires=requires, code=code, given=given)


def _refuse_other_c_suffix(kind: str) -> None:
    """Compilers disagree on the language of a file such as FILTER.C, so the user must choose."""
    looks_like_c = Path(kind).suffix.lower() in (*SOURCE_SUFFIXES, ".c++", ".h", ".hpp", ".ino")
    if looks_like_c and kind not in ESTIMATORS.kinds():
        problem = f"rename {kind}, so that it ends in .c for C or in .cpp for C++, in lower case"
        raise OptionError(("kind",), problem)


def _checked_class(
    cls: type,
    options: Table,
    objects: Table,
    files: Sequence[Path],
    target: str,
    registry: Registry,
) -> tuple[GivenClass, UserCode | None]:
    require_step(cls, registry.noun)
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


def _listed_files(table: ProgramTable, key: KeyPath, document: Document) -> list[Path]:
    files = []
    for index, text in enumerate(table.files):
        path = document.origin((*key, "files", index)).path(text)
        if not path.exists():
            raise OptionError(("files",), f"there is no file {path}")
        files.append(path)
    return files


def _options(table: ProgramTable, files: list[Path], key: KeyPath, document: Document) -> Table:
    """An option that names one of `files` gets its full path, and so follows it when copied."""
    options = dict(table.model_extra or {})
    for option, value in options.items():
        if files and isinstance(value, str):
            path = document.origin((*key, option)).path(value)
            if path in files:
                options[option] = str(path)
    return options
