"""A new scenario file, with comments that show what can be changed."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from gridloop.core.errors import InputError
from gridloop.scenarios.document import Table
from gridloop.scenarios.files import FORMAT, bundled, relative_to
from gridloop.scenarios.loader import load

_LINE = 118  # characters
_TEMPLATE = """\
# Validate this file with `gridloop check`, and run it with `gridloop run`.
format = {format}
extends = {parent}  # tables merge with the inherited ones; arrays replace them

duration = {duration}  # seconds
warmup = {warmup}  # not scored
seed = {seed}
# clock = "realtime"  # by default "lockstep": as fast as possible, and repeatable

# The plant as inherited. An input that varies in time takes a number, a profile or a recording:
# {{ kind = "turbulence", mean = 12.0 }} or {{ file = "measured.csv", column = "NAME" }}.
{plant}

# A slow, lossy network behind a sensor.
# [sensors.{sensor}]
# link = "wan"
#
# [links.wan]
# kind = "delay"
# mean = 0.020  # seconds
# jitter = 0.005
# loss = 0.01

# A bad measurement: offset, gain, drift, stuck, missing or noise.
# [[faults]]
# channels = {channel}  # or a pattern, or a list
# kind = "offset"
# sigmas = 10
# start = {fault_start:g}
# end = {fault_end:g}

# Your own estimator, scored beside the inherited ones ({estimators}).
# [estimators.mine]
# kind = "my_filter.py:MyFilter"  # other keys are its options

# The run fails if one of these figures of summary.json is outside its bounds.
# [expect]
# "{estimator}.coverage" = {{ min = 0.9 }}
"""


class NewScenario(NamedTuple):
    """A new scenario's text, and what its user should be told."""

    text: str
    warnings: list[str]


def extending_template(path: Path, parent: str) -> str:
    """Return the text of a scenario at `path` that extends `parent`."""
    scenario = load(parent)
    if parent not in bundled():
        parent = relative_to(path, Path(parent))
    plant = "\n".join(["[plant]", *_assignments(scenario.plant.table())])
    return _TEMPLATE.format(
        format=FORMAT,
        parent=tomlkit.item(parent).as_string(),
        duration=scenario.duration,
        warmup=scenario.warmup,
        seed=scenario.seed,
        plant=textwrap.indent(plant, "# "),
        sensor=tomlkit.key(scenario.channels[0].sensor).as_string(),
        channel=tomlkit.item(scenario.channels[0].name).as_string(),
        fault_start=scenario.duration * 0.5,
        fault_end=scenario.duration * 0.6,
        estimators=", ".join(scenario.estimators),
        estimator=next(iter(scenario.estimators)),
    )


def _assignments(table: Table, prefix: str = "") -> Iterator[str]:
    """Yield a line for each key. A long table gets dotted keys, and a long list is left out."""
    for key, value in table.items():
        name = prefix + tomlkit.key(key).as_string()
        line = f"{name} = {_inline(value)}"
        if len(line) <= _LINE and value != {}:
            yield line
        elif isinstance(value, dict):
            yield from _assignments(value, f"{name}.")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{tomlkit.key(key).as_string()} = {_inline(inner)}" for key, inner in value.items()
        )
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return str(tomlkit.item(value).as_string())


def write_new(path: Path, text: str) -> None:
    """Write a file that must not exist yet."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}") from None
