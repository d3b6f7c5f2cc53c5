"""Turns what a C estimator has written into gridloop's own terms, wherever it ran."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop.c.setup import Setup
from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError
from gridloop.core.estimates import Status, TimedEstimate

_STATUSES = {0: Status.OK, 1: Status.UNOBSERVABLE, 2: Status.NOT_CONVERGED}


@dataclass(frozen=True)
class Declaration:
    """A `gl_declaration`; see include/gridloop.h."""

    outputs: Sequence[str]
    diagnostics: Sequence[str]
    detects: bool


@dataclass(frozen=True)
class RawEstimate:
    """A `gl_estimate`, with the indices of the set flags in place of each array of flags."""

    values: Floats
    sigmas: Floats
    diagnostics: Floats
    suspects: Sequence[int]
    wrong_branches: Sequence[int]
    wrong_parameters: Sequence[int]
    alarm: bool
    topology_alarm: bool
    model_alarm: bool
    status: int
    message: str


def require_options_read(setup: Setup, was_read: Sequence[bool], init: str = "gl_init") -> None:
    """Raise `OptionError` for the first option that the function `init` has not asked for."""
    for option, is_read in zip(setup.options, was_read, strict=True):
        if not is_read:
            problem = f"{init} does not read this option. Check its spelling."
            if option.text is not None:
                problem += " It is text, which gl_find_option reads, but gl_option does not."
            raise OptionError(tuple(option.name.split(".")), problem)


def estimate_of(
    raw: RawEstimate, setup: Setup, declaration: Declaration, compute: float
) -> TimedEstimate:
    """Return the estimate, whose step took `compute` seconds. The agent checks it as any other."""
    diagnostics = zip(declaration.diagnostics, raw.diagnostics.tolist(), strict=True)
    return TimedEstimate(
        raw.values,
        sigma=None if np.isnan(raw.sigmas).all() else raw.sigmas,
        suspects=tuple(raw.suspects),
        alarm=raw.alarm,
        wrong_branches=tuple(setup.branches[index] for index in raw.wrong_branches),
        topology_alarm=raw.topology_alarm,
        wrong_parameters=tuple(setup.parameters[index].name for index in raw.wrong_parameters),
        model_alarm=raw.model_alarm,
        status=_STATUSES.get(raw.status, str(raw.status)),
        message=raw.message,
        diagnostics={name: number for name, number in diagnostics if not math.isnan(number)},
        compute=compute,
    )
