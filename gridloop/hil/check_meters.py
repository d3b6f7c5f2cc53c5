"""Turns a model's proposal of further meters into lines for the scenario, and verifies them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, TypedDict

import tomlkit

from gridloop.core.registry import SENSORS
from gridloop.models.base import FurtherMeters, Model
from gridloop.scenarios.document import Table
from gridloop.scenarios.scenario import Scenario, build_sensor
from gridloop.scenarios.tables import part_of

_RATED_SIGMA = 0.01
# A sensor must fit one Modbus server, or one C37.118 frame.
_SIGNALS_PER_SENSOR = 16_000
_PMUS_PER_SENSOR = 150
_LINE_WIDTH = 100


class Proposal(TypedDict):
    """The further meters that make an estimator's states observable."""

    signals: list[str]
    """The signals that need a meter."""
    pmu_buses: list[str]
    """The buses that need a PMU."""
    is_fewest: bool
    """Whether it is proved that fewer would not do."""
    sensors: dict[str, Table]
    """The new sensors' tables, by name."""
    toml: str
    """The same tables as lines to paste at the end of the scenario."""
    estimator_keys: dict[str, Any]
    """The keys to set in the estimator's own table, if it would not get the new sensors."""


def new_sensors(
    scenario: Scenario, estimator: str, further: FurtherMeters, taken: Collection[str]
) -> dict[str, Table]:
    """Return the tables of sensors for these meters, under names that are not `taken`.

    They sample as fast as the estimator's fastest sensor, so that its frames keep their rate.
    """
    rate = _fastest_rate(scenario, estimator)
    tables: list[Table] = [
        {"kind": "scada", "rate": rate, "rated_sigma": _RATED_SIGMA, "signals": signals}
        for signals in _chunks(further.signals, _SIGNALS_PER_SENSOR)
    ]
    tables += [
        {"kind": "pmu", "rate": math.ceil(rate), "breakers": False, "buses": buses}
        for buses in _chunks(further.pmu_buses, _PMUS_PER_SENSOR)
    ]
    stem = "further_pmus" if further.pmu_buses else "further_meters"
    written = scenario.document.table.get("sensors", {})  # also those that are switched off
    in_use = {name.casefold() for name in (*taken, *written, *scenario.sensors)}
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return dict(zip((name for name in names if name not in in_use), tables, strict=False))


def model_with(scenario: Scenario, estimator: str, sensors: dict[str, Table]) -> Model:
    """Build the model that the estimator would get with these sensors besides its own."""
    channels = scenario.channels_of(*scenario.estimators[estimator].sensors)
    for name, table in sensors.items():
        sensor = build_sensor(name, part_of(SENSORS, table), scenario.plant_signals, scenario.seed)
        channels += [
            replace(channel, sensor=name, name=f"{name}:{channel.signal}")
            for channel in sensor.channels
        ]
    return scenario.model.cls(scenario.model.options, channels)


def proposal_for(
    scenario: Scenario, estimator: str, further: FurtherMeters, sensors: dict[str, Table]
) -> Proposal:
    """Return all that the user must write to give the estimator these sensors."""
    entry = scenario.estimators[estimator]
    keys: dict[str, Any] = {}
    if scenario.document.table.get("estimators", {}).get(estimator, {}).get("sensors"):
        keys["sensors"] = [*entry.sensors, *sensors]
    rate = _fastest_rate(scenario, estimator)
    if entry.timing.rate == rate and any(table["rate"] > rate for table in sensors.values()):
        keys["timing.rate"] = rate
    return {
        "signals": list(further.signals),
        "pmu_buses": list(further.pmu_buses),
        "is_fewest": further.is_fewest,
        "sensors": sensors,
        "toml": "\n".join(f"[sensors.{name}]\n{toml_lines(sensors[name])}" for name in sensors),
        "estimator_keys": keys,
    }


def toml_lines(table: Table) -> str:
    """Return a line of TOML for each key, or several short ones for a long list."""
    lines = []
    for key, value in table.items():
        line = f"{key} = {tomlkit.item(value).as_string()}"
        if len(line) <= _LINE_WIDTH:
            lines.append(line)
            continue
        lines += [f"{key} = [", " "]
        for element in value:
            text = f" {tomlkit.item(element).as_string()},"
            if len(lines[-1] + text) > _LINE_WIDTH:
                lines.append(" ")
            lines[-1] += text
        lines.append("]")
    return "\n".join(lines) + "\n"


def _fastest_rate(scenario: Scenario, estimator: str) -> float:
    names = scenario.estimators[estimator].sensors
    return max(scenario.sensors[name].options.frame_rate for name in names)


def _chunks(names: Sequence[str], size: int) -> list[list[str]]:
    return [list(names[start : start + size]) for start in range(0, len(names), size)]
