"""Decides how a controller in C or C++ is built and run, together with its estimator."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gridloop.c.build import LIBRARY_SUFFIXES
from gridloop.core.errors import OptionError
from gridloop.scenarios.microcontrollers import is_microcontroller
from gridloop.scenarios.scenario import ControlEntry, EstimatorEntry
from gridloop.scenarios.user_code import UserCode


def fitted_to(estimator: EstimatorEntry, control: ControlEntry) -> ControlEntry:
    """Return the controller as it runs beside this estimator. Raises `OptionError`."""
    code = control.code
    if code is None or code.build is None:
        return control
    if estimator.code and _is_same_file(code, estimator.code):
        control = replace(
            control,
            code=_with_build_of(estimator.code, code, estimator.name),
            shares_program=not control.runs_apart,
        )
    if control.runs_apart:
        return control
    if is_microcontroller(estimator.target) and code.source.suffix in LIBRARY_SUFFIXES:
        raise OptionError(
            ("kind",),
            f"{code.source.name} was built for a computer, and its estimator runs on "
            f"{estimator.target}. Give its source, which becomes a part of the firmware.",
        )
    if estimator.given and estimator.given.obstacle:
        name = estimator.given.cls.__name__
        raise OptionError(
            ("kind",),
            f"C runs in a process of its own, together with its estimator. {name} can only get "
            f"there from its source, but {estimator.given.obstacle}. Save it in a file, and give "
            f'the kind "my_file.py:{name}".',
        )
    return control


def controller_notices(estimator: EstimatorEntry) -> list[str]:
    """Say where this estimator's controller runs, if a user may expect something else."""
    control = estimator.control
    if control is None:
        return []
    name = f"'{estimator.name}'"
    code = control.code if control.code and control.code.build else None
    if control.runs_apart:
        if code and estimator.code and _is_same_file(code, estimator.code):
            return [
                f"The controller runs on the testbed, in a copy of {code.source.name} of its own. "
                f"It shares no variable with {name}, and gl_init and gl_step do not run there."
            ]
        return []
    if is_microcontroller(estimator.target):
        if code:
            return [f"The controller runs in the firmware of {name}, and adds to its memory."]
        return [
            f"The controller is in Python, so it runs on the testbed with the estimates of {name}. "
            "Its time is not that of the microcontroller."
        ]
    if code and estimator.target == "inline" and not (estimator.code and estimator.code.build):
        return [f"{name} runs as on local, since its controller in C needs a process of its own."]
    return []


def _is_same_file(code: UserCode, other: UserCode) -> bool:
    """The content decides, since a run folder holds a copy for each of the two tables."""
    is_named_alike = other.build is not None and code.source.name == other.source.name
    return is_named_alike and code.source.read_bytes() == other.source.read_bytes()


def _with_build_of(estimators: UserCode, code: UserCode, name: str) -> UserCode:
    """Return the controller's code with the build of the estimator, whose file it shares."""
    assert code.build is not None and estimators.build is not None
    own = _build_settings(code)
    shared = _build_settings(estimators)
    if own == shared:
        return code
    for key, value in own.items():
        if value and value != shared[key]:
            raise OptionError(
                ("build", key),
                f"{code.source.name} also holds the estimator, so it is built once for both. "
                f"Give this in [estimators.{name}.build] alone.",
            )
    return replace(
        estimators,
        listed=tuple(dict.fromkeys([*estimators.listed, *code.listed])),
        build=estimators.build.model_copy(update={"parameters": code.build.parameters}),
    )


def _build_settings(code: UserCode) -> dict[str, Any]:
    assert code.build is not None
    return {
        "precision": code.build.precision,
        "sources": [code.beside_source(Path(source)) for source in code.build.sources],
        "flags": code.build.flags,
    }
