"""Prepares a scenario for a run in which a person may pause an estimator for any time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario

DEBUG_WARNING = "This run was made for debugging, so its times include any pauses."
_CLOCK_WARNING = "It ran in lockstep, and not in real time as its scenario says."


def load_for_debugging(
    scenario: Source, overrides: Mapping[str, Any] | None = None, **arguments: Any
) -> Scenario:
    """Load a scenario as `load` does, but with its estimators inline and its clock in lockstep.

    Raises `InputError` if an argument asks for another target or clock.
    """
    arguments["target"] = debugged_target(arguments.get("target"))
    _require("clock", arguments.get("clock"), "lockstep")
    loaded = load(scenario, overrides, **arguments)
    warning = DEBUG_WARNING
    if loaded.clock != "lockstep":
        loaded = load(loaded, clock="lockstep")
        warning += f" {_CLOCK_WARNING}"
    return replace(loaded, warnings=[*loaded.warnings, warning])


def debugged_target(asked_for: str | None) -> str:
    """Return the target for debugging. Raises `InputError` if another one was asked for."""
    _require("target", asked_for, "inline")
    return "inline"


def _require(name: str, given: str | None, needed: str) -> None:
    if given not in (None, needed):
        raise InputError(
            f"{argument('debug')} needs the {name} '{needed}', but {argument(name)} is '{given}'"
        )
