"""Validates a scenario as far as is possible without running it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any, TypedDict

from gridloop.core.errors import InputError, OptionError, RunError
from gridloop.core.estimates import Estimator
from gridloop.core.options import named_parameters, within
from gridloop.core.registry import ESTIMATORS
from gridloop.hil.check_control import (
    ControlCheck,
    SetPointCheck,
    describe_control,
    describe_set_point,
)
from gridloop.hil.check_meters import Proposal, model_with, new_sensors, proposal_for
from gridloop.hil.monitor import Monitor
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.baud_rate import baud_rate_warning
from gridloop.hil.targets.factory import targets_for
from gridloop.hil.targets.qemu import CORTEX_M4
from gridloop.hil.targets.serial import SerialTarget
from gridloop.hil.targets.startup import started_targets
from gridloop.models.base import Model
from gridloop.models.diagrams.unobservable import needed_states
from gridloop.models.parameters import numbers_of
from gridloop.scenarios.document import Table
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import EstimatorEntry, Scenario

_ON_THIS_MACHINE = ("local", "inline", CORTEX_M4)


class EstimatorCheck(TypedDict):
    """What `check` finds out about one estimator."""

    kind: str
    target: str
    rate: float
    """Frames per second."""
    channels: int
    states: int
    unobservable: list[str]
    """The states that it needs, and that a complete frame leaves undetermined."""
    critical: list[str]
    """The channels whose errors no other channel can reveal."""
    outputs: list[str] | None
    """None for an estimator on another machine, which `check` does not start."""
    critical_sets: list[list[str]]
    """The sets of channels that only check each other, so that an error cannot be traced."""
    leverage_points: dict[str, float]
    """The channels that pull the estimate far more than their neighbours, the strongest first.
    For a grid, each number is the projection statistic."""
    proposal: Proposal | None
    """None if nothing is unobservable, or if the model cannot propose meters."""
    partial: bool | None
    """Its option `partial`, which estimates the observable part. None if it has no such option."""


class ParameterCheck(TypedDict):
    """One number of the model, which `[model]` and `[mismatch]` can change."""

    path: str
    pattern: str
    """A pattern for this number of every element, such as `branches.*.r`."""
    tolerance: float
    """The relative sigma that `[mismatch]` gives it."""


class ScenarioCheck(TypedDict):
    """What `gridloop check --json` prints."""

    name: str
    duration: float
    clock: str
    channels: list[dict[str, Any]]
    """The fields of each `Channel`, and its sensor's `rate`."""
    parameters: list[ParameterCheck]
    estimators: dict[str, EstimatorCheck]
    warnings: list[str]
    buses: dict[str, list[str]]
    """For each sensor that has a device at each of its buses, as PMUs do: those buses."""
    set_points: list[SetPointCheck]
    """All that the plant has, also if the loop is open."""
    control: ControlCheck | None
    """None if the loop is open."""


def check(
    scenario: Source, overrides: Mapping[str, Any] | None = None, *, target: str | None = None
) -> ScenarioCheck:
    """Validate a scenario without running it, and describe its parts and the plant's set-points.

    The arguments are those of `load`. Each estimator and controller that runs on this machine is
    constructed, so its options are checked too, also on the emulator. No serial port is opened, but
    a warning says if its baud rate is too low. The result is the dict that `gridloop check --json`
    prints.
    Raises `InputError` if the scenario is wrong.
    """
    loaded = load(scenario, overrides, target=target)
    with loaded.document.blame():
        unstarted = targets_for(loaded)  # raises for an unknown board
        slow_lines = list(_slow_lines(unstarted))
    here = {
        name: entry for name, entry in loaded.estimators.items() if entry.target in _ON_THIS_MACHINE
    }
    with started_targets(replace(loaded, estimators=here), Monitor()) as targets:
        for started in targets:
            if started.lost_at_start:
                raise RunError(f"'{started.entry.name}' {started.lost_at_start}")
        outputs = {started.entry.name: started.outputs for started in targets}
    elsewhere = [each for each in unstarted if each.entry.name not in here]
    control = describe_control(loaded, [*targets, *elsewhere])
    analyses = _Analyses(loaded)
    return {
        "name": loaded.name,
        "duration": loaded.duration,
        "clock": loaded.clock,
        "channels": [
            asdict(channel) | {"rate": loaded.sensors[channel.sensor].options.rate}
            for channel in loaded.channels
        ],
        "parameters": [
            {
                "path": number.path,
                "pattern": number.pattern,
                "tolerance": loaded.tolerances.get(number.path, 0.0),
            }
            for number in numbers_of(loaded.model.options)
        ],
        "estimators": {name: analyses.of(name, outputs.get(name)) for name in loaded.estimators},
        "warnings": [*loaded.notices, *loaded.warnings, *slow_lines],
        "buses": _buses_by_sensor(loaded),
        "set_points": [describe_set_point(each) for each in loaded.set_points.values()],
        "control": control,
    }


def _slow_lines(targets: Iterable[Target]) -> Iterator[str]:
    for target in targets:
        if isinstance(target, SerialTarget) and target.address:
            warning = baud_rate_warning(target.entry, target.setup, target.address.baud)
            if warning:
                yield warning


def _buses_by_sensor(scenario: Scenario) -> dict[str, list[str]]:
    places = {signal.name: signal.place for signal in scenario.plant_signals}
    buses: dict[str, dict[str, None]] = {}
    for channel in scenario.channels:
        if channel.node and channel.node == places.get(channel.signal):
            buses.setdefault(channel.sensor, {})[channel.node] = None
    return {sensor: list(found) for sensor, found in buses.items()}


class _Analyses:
    """Analyses the estimators of one scenario. Those that need the same meters share sensors."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._proposed: list[dict[str, Table]] = []

    def of(self, name: str, outputs: list[str] | None) -> EstimatorCheck:
        """Return what is known of one estimator, given its outputs."""
        entry = self._scenario.estimators[name]
        model = self._scenario.model_for(name)
        if not hasattr(model, "states"):  # a run does not need it
            raise InputError(f"the model {type(model).__name__} needs the attribute `states`")
        cls = class_of(entry)
        with self._scenario.document.blame(), within("estimators", name):
            fitted = cls.fitted_part(model)
        unobservable = needed_states(fitted.unobservable(), outputs)
        has_partial = cls is not Estimator and "partial" in named_parameters(cls)
        return {
            "kind": entry.kind,
            "target": entry.target,
            "rate": entry.timing.rate,
            "channels": len(model.channels),
            "states": len(model.states),
            "unobservable": unobservable,
            "critical": fitted.critical(),
            "outputs": outputs,
            "critical_sets": fitted.critical_sets(),
            "leverage_points": fitted.leverage_points(),
            "proposal": self._proposal(name, cls, fitted, outputs) if unobservable else None,
            "partial": bool(entry.options.get("partial")) if has_partial else None,
        }

    def _proposal(
        self, name: str, cls: type[Estimator], fitted: Model, outputs: list[str] | None
    ) -> Proposal | None:
        """Return the model's proposal, if the same analysis then finds nothing unobservable."""
        scenario = self._scenario
        further = fitted.further_meters({signal.name for signal in scenario.plant_signals})
        if further is None:
            return None
        taken = [sensor for sensors in self._proposed for sensor in sensors]
        sensors = new_sensors(scenario, name, further, taken)
        tables = list(sensors.values())
        sensors = next((old for old in self._proposed if list(old.values()) == tables), sensors)
        completed = cls.fitted_part(model_with(scenario, name, sensors))
        if needed_states(completed.unobservable(), outputs):
            return None
        self._proposed.append(sensors)
        return proposal_for(scenario, name, further, sensors)


def class_of(entry: EstimatorEntry) -> type[Estimator]:
    """Return the estimator's class, or the base class if only its target can import it."""
    try:
        cls = entry.given.cls if entry.given else ESTIMATORS.find(entry.kind)
    except OptionError:
        return Estimator
    return cls if isinstance(cls, type) and issubclass(cls, Estimator) else Estimator
