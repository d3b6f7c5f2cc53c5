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
    for name, needed in {"target": "inline", "clock": "lockstep"}.items():
        if arguments.get(name) not in (None, needed):
            raise InputError(
                f"{argument('debug')} needs the {name} '{needed}', "
                f"but {argument(name)} is '{arguments[name]}'"
            )
    arguments["target"] = "inline"
    loaded = load(scenario, overrides, **arguments)
    warning = DEBUG_WARNING
    if loaded.clock != "lockstep":
        loaded = load(loaded, clock="lockstep")
        warning += f" {_CLOCK_WARNING}"
    return replace(loaded, warnings=[*loaded.warnings, warning])
