"""Writes the firmware project of one of a scenario's estimators."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridloop.c.build import Precision
from gridloop.c.firmware.folder import write_project
from gridloop.c.firmware.parts import Parts
from gridloop.c.firmware.project import project_files
from gridloop.c.setup import Setup, setup_of
from gridloop.c.wire.digests import source_digest
from gridloop.c.wire.model_header import model_header
from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, listing, suggest
from gridloop.core.options import within
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.microcontrollers import has_c_source, serial_address_of
from gridloop.scenarios.scenario import EstimatorEntry, Scenario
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

    An earlier project is refreshed, and a file that you have edited in it is kept. If such a file
    needs new content, nothing is written. That and any other mistake raises `InputError`.
    """
    loaded = load(scenario, overrides, seed=seed)
    entry = _chosen(loaded, estimator)
    code = entry.code
    assert code is not None and code.build is not None
    with loaded.document.blame(), within("estimators", entry.name):
        model = loaded.model_for(entry.name)
        setup = setup_of(model, entry.options, 1 / entry.timing.rate, code.build.parameters)
        parts = parts_of(code, setup)
        address = serial_address_of(entry.target)
        files = project_files(parts, address.baud if address else DEFAULT_BAUD)
    kept = write_project(Path(out), files, inputs=code.contents().values())
    return Firmware(
        path=Path(out),
        estimator=entry.name,
        precision=parts.precision,
        files=sorted(files),
        kept=kept,
        warnings=list(loaded.warnings),
    )


def parts_of(code: UserCode, setup: Setup) -> Parts:
    """Read an estimator's files of C or C++. Raises `InputError` if one cannot be read."""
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
        model_header=model_header(setup, source_digest(files.values())),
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
