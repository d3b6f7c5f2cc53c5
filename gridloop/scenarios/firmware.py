"""Writes the firmware project of one of a scenario's estimators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridloop.c.build import SOURCE_SUFFIXES, Precision
from gridloop.c.firmware.folder import write_project
from gridloop.c.firmware.parts import Parts
from gridloop.c.firmware.project import project_files
from gridloop.c.flags import for_whole_firmware
from gridloop.c.setup import Setup, setup_of
from gridloop.c.wire.digests import source_digest
from gridloop.c.wire.model_header import model_header
from gridloop.core.arguments import argument
from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError, OptionError, listing, suggest
from gridloop.core.options import within
from gridloop.models.base import Model
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.microcontrollers import has_c_source, serial_address_of
from gridloop.scenarios.scenario import ControlEntry, EstimatorEntry, Scenario
from gridloop.scenarios.serial_address import DEFAULT_BAUD
from gridloop.scenarios.user_code import UserCode


@dataclass(frozen=True)
class Firmware:
    """The result of `firmware`."""

    path: Path
    """The project's folder."""
    estimator: str
    """The name of the estimator that it is for."""
    precision: Precision
    """`"single"` or `"double"`."""
    files: list[str]
    """The project's files, by their paths within the folder."""
    kept: list[str]
    """The files that you have edited in the folder, and that were left as they are."""
    warnings: list[str]
    """Likely mistakes in the scenario."""
    has_controller: bool = False
    """Whether it also holds that estimator's controller."""


def firmware(
    scenario: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path,
    estimator: str | None = None,
    seed: int | None = None,
) -> Firmware:
    """Write a project for microcontrollers around an estimator in C or C++. No compiler is needed.

    - `scenario`, `overrides`: as for `run`.
    - `out`: the project's folder. It must be new, empty, or that of an earlier project.
    - `estimator`: the estimator's name, if the scenario has several with C or C++ source.
    - `seed`: in place of the scenario's. A model with a `mismatch` depends on it.

    If that estimator's controller has C or C++ source, the firmware holds it too.

    An earlier project is refreshed, and a file that you have edited in it is kept. If such a file
    needs new content, nothing is written. That and any other mistake raises `InputError`.
    """
    loaded = load(scenario, overrides, seed=seed)
    entry = _chosen(loaded, estimator)
    code = entry.code
    assert code is not None and code.build is not None
    with loaded.document.blame():
        with within("estimators", entry.name):
            model = loaded.model_for(entry.name)
            setup = setup_of(model, entry.options, 1 / entry.timing.rate, code.build.parameters)
        parts = parts_of(entry, setup, control_setup_of(loaded, entry, model))
        with within("estimators", entry.name):
            address = serial_address_of(entry.target)
            files = project_files(parts, address.baud if address else DEFAULT_BAUD)
    inputs = [
        path for each in entry.programs if each.code for path in each.code.contents().values()
    ]
    kept = write_project(Path(out), files, inputs)
    return Firmware(
        path=Path(out),
        estimator=entry.name,
        precision=parts.precision,
        files=sorted(files),
        kept=kept,
        warnings=list(loaded.warnings),
        has_controller=parts.has_controller,
    )


def control_setup_of(scenario: Scenario, entry: EstimatorEntry, model: Model) -> Setup | None:
    """Return what the controller in this estimator's firmware is told, or None if there is none."""
    control = entry.control
    if control is None or control.runs_apart or not has_c_source(control.kind):
        return None
    assert control.code is not None and control.code.build is not None
    with within(CONTROL):
        patterns = control.code.build.parameters
        setup = setup_of(model, control.options, 1 / entry.timing.rate, patterns)
    return replace(setup, set_points=list(scenario.set_points.values()))


def parts_of(entry: EstimatorEntry, setup: Setup, control_setup: Setup | None) -> Parts:
    """Read the files of an estimator, and those of its controller if that has a setup.

    Raises `InputError` if one cannot be read, or if the two cannot be in one firmware.
    """
    assert entry.code is not None
    parts = _read(entry.code)
    source = source_digest(parts.files.values())
    if control_setup is None:
        return replace(parts, model_header=model_header(setup, source))
    control = entry.control
    assert control is not None and control.code is not None
    own = _read(control.code)
    header = model_header(setup, source, control_setup, source_digest(own.files.values()))
    parts = replace(parts, model_header=header, has_controller=True)
    if control.shares_program:
        return parts
    with within(CONTROL, "build"):
        _require_one_program(parts, own, control)
    flags = [flag for flag in own.flags if flag != "-lm"]  # which every firmware is linked with
    own = replace(own, flags=flags, precision=parts.precision, model_header=header)
    return replace(parts, controller=own)


def _require_one_program(estimator: Parts, own: Parts, control: ControlEntry) -> None:
    """Raise `OptionError` for a key of the controller's `build` that a firmware cannot follow."""
    assert control.code is not None and control.code.build is not None
    table = f"[estimators.{control.estimator}.build]"
    if control.code.build.precision not in (None, estimator.precision):
        problem = f"a firmware has one precision, which is {estimator.precision} here."
        raise OptionError(("precision",), f"{problem} Choose it in {table}.")
    if flags := [flag for flag in for_whole_firmware(own.flags) if flag != "-lm"]:
        problem = f"a firmware takes {listing(flags)} only for all of its code."
        raise OptionError(("flags",), f"{problem} Give that in {table}.")
    compiled = {estimator.files[path] for path in estimator.sources}
    for path in own.sources:
        if path.endswith(SOURCE_SUFFIXES) and own.files[path] in compiled:
            raise OptionError(
                ("sources",),
                f"the estimator has {path} too, but a firmware can hold it only once. Make the two "
                f"one program: give both the same `kind`, and list all other sources in {table}.",
            )


def _read(code: UserCode) -> Parts:
    """Return a program's files and build, without a model."""
    assert code.build is not None
    try:
        files = {place: path.read_bytes() for place, path in code.contents().items()}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    return Parts(
        files=files,
        sources=[code.place(Path(path)) for path in (str(code.source), *code.build.sources)],
        flags=code.build.flags,
        precision=code.build.precision or "single",
        model_header="",
    )


def _chosen(scenario: Scenario, name: str | None) -> EstimatorEntry:
    entries = scenario.estimators
    in_c = [entry.name for entry in entries.values() if has_c_source(entry.kind)]
    if name is not None and name not in entries:
        raise InputError(f"there is no estimator '{name}'. {suggest(name, in_c or entries)}")
    if name is not None and name not in in_c:
        raise InputError(
            f"firmware is built from C or C++ source, and '{name}' has the kind "
            f"'{entries[name].kind}'."
        )
    if not in_c:
        raise InputError(
            f"firmware is built from C or C++ source, and none of the estimators has any "
            f'({listing(entries)}). Add one with kind = "my_filter.c", or start from '
            "`gridloop new my.toml --language c`."
        )
    if name is None and len(in_c) > 1:
        raise InputError(
            f"several estimators are in C or C++ ({listing(in_c)}). "
            f"Choose one with {argument('estimator')}."
        )
    return entries[name or in_c[0]]
