"""The keys of `[plant]` for an FMU."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from gridloop.core.options import Names, Positive
from gridloop.core.paths import flatten
from gridloop.plants.actuators import ActuatorTable
from gridloop.plants.input_file import InputFile
from gridloop.plants.inputs.profiles import Profile

SHORTEST_STEP = 1e-8  # s


def _by_name(table: Any) -> Any:
    """Undo the nesting that TOML gives to `line.R = 0.1`, since the names have dots."""
    if not isinstance(table, dict):
        return table
    values = flatten(table)
    if isinstance(values.get("file"), str):
        values.pop("sha256", None)  # a run folder adds it beside every key `file`
    return values


def _profiles_by_name(table: Any, prefix: str = "") -> Any:
    """Do the same for inputs, whose profiles are tables too, but have a key with text."""
    if not isinstance(table, dict):
        return table
    profiles: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not _holds_text(value):
            profiles |= _profiles_by_name(value, f"{prefix}{key}.")
        else:
            profiles[f"{prefix}{key}"] = float(value) if isinstance(value, bool) else value
    return profiles


def _holds_text(table: dict[str, Any]) -> bool:
    return any(isinstance(table.get(key), str) for key in ("kind", "file", "column"))


class FmuOptions(InputFile):
    """The file of an FMU, and how to simulate it."""

    file: str
    """The path of a co-simulation FMU of FMI 2 or 3. Its code runs with all your rights."""
    step: Annotated[float, Field(ge=SHORTEST_STEP, le=1e9)] | None = None
    """The communication step, in seconds. By default it is the one that the FMU proposes."""
    start_time: Annotated[float, Field(ge=-1e12, le=1e12)] | None = None
    """The FMU's own time at the start of the run, in seconds. By default it is that of the FMU's
    default experiment, or 0."""
    tolerance: Positive | None = None
    """The relative tolerance of the FMU's solver. By default it is that of its default
    experiment."""
    parameters: Annotated[dict[str, Any], BeforeValidator(_by_name)] = {}
    """Values of parameters, and start values of states, by name. Each is a number, a boolean, text,
    the name of an enumeration's item, or a list for an array."""
    inputs: Annotated[dict[str, Profile], BeforeValidator(_profiles_by_name)] = {}
    """The schedule of each input, by name. The others keep their start values."""
    actuators: ActuatorTable = {}
    """The limits and ramp rates of inputs under set-points, by name or pattern."""
    variables: Annotated[Names, Field(min_length=1)] | None = None
    """The variables that become signals, as names or patterns. By default they are the inputs, the
    outputs, and the local variables that change in time."""
    divergence_limit: Positive = 1e20
    """The run ends with an error if an output or a state grows beyond this many times its nominal
    value."""
    debug_logging: bool = False
    """Whether to ask the FMU for all its log messages. They go to the journal."""
