"""A new scenario for a user's FMU."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import tomlkit

from gridloop.core import limits
from gridloop.core.errors import InputError, OptionError, RunError
from gridloop.core.randomness import Streams
from gridloop.core.text import printable
from gridloop.core.ticks import to_ticks
from gridloop.plants.base import Surroundings
from gridloop.plants.fmu.options import FmuOptions
from gridloop.plants.fmu.plant import Fmu, describe
from gridloop.plants.fmu.variables import Variable
from gridloop.scenarios.authoring.template import NewScenario
from gridloop.scenarios.files import FORMAT, relative_to

_USUAL_STEPS = 10_000  # in the run of an FMU that proposes no duration
_FEWEST_STEPS = 10
_MOST_STEPS = 100_000
_MOST_SAMPLES = 2000
_MOST_LISTED = 40
_NOISE = 0.01
_ROUNDING = 1e-12  # a variable that stays below this share of its nominal value counts as zero

_TEMPLATE = """\
# Validate this file with `gridloop check`, and run it with `gridloop run`.
format = {format}
description = {description}
duration = {duration!r}  # seconds
seed = 1
record = []  # the truth to keep, besides what is measured; "*" keeps every variable

# An FMU is native code. It runs with all your rights, also in `gridloop check`.
[plant]
kind = "fmu"
file = {file}
step = {step!r}  # seconds; the sensor's period should be a multiple of it

# Parameters and start values, as the FMU has them.
[plant.parameters]
{parameters}

# An input takes a number, a profile or a recording, unless a controller sets it:
# {{ kind = "ramp", initial = 0.0, final = 1.0 }} or {{ file = "a.csv", column = "u" }}
[plant.inputs]
{inputs}

[sensors.scada]
kind = "scada"
rate = {rate!r}  # samples per second
signals = [
{signals}
]

# The noise, in each signal's unit. It is 1 % of the signal's largest value in a trial run.
[sensors.scada.sigma]
{sigmas}

[estimators.raw]
kind = "passthrough"  # the measurements as they are

# [estimators.mine]
# kind = "my_filter.py:MyFilter"  # other keys are its options

# A controller turns one estimator's estimates into values of the inputs.
# [control]
# kind = "my_control.py:Mine"
# estimator = "raw"

[expect]
"raw.coverage" = {{ min = 0.99 }}
"""


def fmu_scenario(path: Path, fmu: Path) -> NewScenario:
    """Return a scenario at `path` that measures the FMU's outputs. The FMU is tried out for it."""
    warnings: list[str] = []
    options = FmuOptions(file=str(fmu))
    try:
        description = describe(options)
        step = description.default_step
        duration = description.duration or _rounded(_USUAL_STEPS * step)
        if duration < _FEWEST_STEPS * step:
            duration = _rounded(_FEWEST_STEPS * step)
        elif duration > _MOST_STEPS * step:
            duration = _rounded(_MOST_STEPS * step)
            warnings.append(f"{fmu.name}: the run takes only its first {duration:g} s.")
        surroundings = Surroundings(duration, Streams(0), warn=warnings.append)
        with closing(Fmu(options, surroundings)) as plant:
            duration, peaks = _trial(plant, duration, fmu, warnings)
    except OptionError as error:
        raise InputError(error.problem) from None
    except RunError as error:
        raise InputError(f"{fmu} cannot run, as {error}") from None
    variables = [one for one in description.variables().values() if not one.is_alias]
    inputs = [one for one in variables if one.causality == "input" and one.is_number]
    parameters = [one for one in variables if one.settable and one.causality != "input"]
    parameters.sort(key=lambda variable: variable.causality != "parameter")
    measured = _measured(plant.variables)
    origin = f", from {description.tool}" if description.tool else ""
    text = _TEMPLATE.format(
        format=FORMAT,
        description=_quoted(f"{description.name}: an FMU of FMI {description.version}{origin}."),
        duration=duration,
        file=_quoted(relative_to(path, fmu)),
        step=step,
        parameters=_commented_keys(parameters),
        inputs=_commented_keys(inputs),
        rate=_rate(step, duration),
        signals=_signal_lines(measured),
        sigmas=_sigma_lines(measured[:_MOST_LISTED], peaks),
    )
    return NewScenario(text, warnings)


def _trial(
    plant: Fmu, duration: float, fmu: Path, warnings: list[str]
) -> tuple[float, dict[str, float]]:
    """Return how much of the duration the FMU lasts, and each variable's largest magnitude.

    Raises `RunError` if it stops at once.
    """
    peaks = np.abs(plant.observe())
    for number in range(1, math.ceil(duration / plant.step)):
        try:
            plant.advance(to_ticks(number * plant.step))
        except RunError as error:
            if number < _FEWEST_STEPS:
                raise
            duration = _rounded((number - 1) * plant.step)
            warnings.append(f"{fmu.name}: the run ends at {duration:g} s, since {error}")
            break
        peaks = np.fmax(peaks, np.abs(plant.observe()))
    names = [variable.name for variable in plant.variables]
    return duration, dict(zip(names, peaks.tolist(), strict=True))


def _rate(step: float, duration: float) -> float:
    """Return a rate whose period is 1, 2, 5, 10, 20, ... steps."""
    rates = (1 / (digit * 10**power * step) for power in range(7) for digit in (1, 2, 5))
    highest = min(_MOST_SAMPLES / duration, limits.RATE)
    return _rounded(next(rate for rate in rates if rate <= highest), digits=15)


def _rounded(value: float, digits: int = 12) -> float:
    return float(f"{value:.{digits}g}")


def _measured(variables: Sequence[Variable]) -> list[Variable]:
    """Return the outputs, or else the states, or else any variables."""
    outputs = [variable for variable in variables if variable.causality == "output"]
    chosen = outputs or [variable for variable in variables if variable.is_state] or variables
    return [variable for variable in chosen if not variable.is_alias]


def _sigma_lines(variables: Sequence[Variable], peaks: Mapping[str, float]) -> str:
    lines = []
    for variable in variables:
        peak = peaks[variable.name]
        size = peak if _ROUNDING * variable.nominal < peak < math.inf else variable.nominal
        lines.append(f"{_quoted(variable.signal().name)} = {_rounded(_NOISE * size, digits=2)!r}")
    return "\n".join(lines)


def _signal_lines(chosen: Sequence[Variable]) -> str:
    lines = [f"    {_quoted(one.signal().name)},{_remark(one)}" for one in chosen[:_MOST_LISTED]]
    return "\n".join([*lines, *_rest(chosen, "    ")])


def _commented_keys(variables: Sequence[Variable]) -> str:
    lines = [
        f"# {_quoted(variable.name)} = {_start_text(variable)}{_remark(variable)}"
        for variable in variables[:_MOST_LISTED]
    ]
    return "\n".join([*lines, *_rest(variables, "")]) or "# This FMU has none."


def _rest(variables: Sequence[Variable], indent: str) -> list[str]:
    count = len(variables) - _MOST_LISTED
    return [f"{indent}# ... and {count} more"] if count > 0 else []


def _start_text(variable: Variable) -> str:
    if not variable.is_number:
        return _quoted(variable.start or "")
    value = variable.start_number or 0
    return str(bool(value)).lower() if variable.type == "Boolean" else repr(value)


def _remark(variable: Variable) -> str:
    words = "; ".join(text for text in (variable.unit, variable.description) if text)
    return f"  # {_one_line(words)[:60]}" if words else ""


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def _quoted(text: str) -> str:
    return str(tomlkit.item(text).as_string())
