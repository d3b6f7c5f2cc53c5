"""A new scenario for a user's own grid."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import tomlkit

from gridloop.core.errors import InputError, OptionError, listing
from gridloop.core.randomness import Streams
from gridloop.models.base import Model
from gridloop.models.grid.admittance import Network
from gridloop.models.grid.model import grid_of
from gridloop.models.grid.subgrid import observable_subgrid
from gridloop.plants.base import Surroundings
from gridloop.plants.grid.cases.case import Case
from gridloop.plants.grid.cases.files import GridFile
from gridloop.plants.grid.no_solution import NoSolutionError
from gridloop.plants.grid.user_grid import GridOptions, UserGrid
from gridloop.scenarios.authoring.grid_sensors import full_sensors, listed_sensors
from gridloop.scenarios.authoring.template import NewScenario
from gridloop.scenarios.files import FORMAT, relative_to
from gridloop.scenarios.loader import load

_DURATION = 20.0  # s
_TRIPS_TRIED = 50
_PSEUDO_SIGMA = 0.2

_TEMPLATE = """\
# Validate this file with `gridloop check`, and run it with `gridloop run`.
format = {format}
description = {description}
duration = {duration}  # seconds
seed = 1
record = [{record}]  # the truth to keep, besides what is measured

# The grid stays at the file's operating point, unless you set one of the keys below.
[plant]
kind = "grid"
file = {file}
# load_factor = {{ kind = "sine", mean = 1.0, amplitude = 0.05, period = 60.0 }}  # or a recording
# load_noise = 0.01
{plant_keys}

# [[events]]
# at = 5.0
{event}

{sensors}
# [sensors.pmus]
# kind = "pmu"
# rate = 1  # like the other meters; for a higher rate, give wls timing = {{ hold = 1.0 }}
# buses = [{bus}]

# [[faults]]
# channels = {channel}
# kind = "offset"
# sigmas = 20
# start = 5.0

[estimators.wls]
kind = "wls"
{wls_keys}
# [estimators.mine]
# kind = "my_filter.py:MyFilter"  # other keys are its options

{ending}"""
_ON_FULL_METERS = """\
# Every bus and one end of every branch have meters, so the grid is observable.
# For fewer meters, give narrower patterns or a list of names in `signals`.
"""
_ON_LISTED_METERS = """\
# These meters and their sigmas are those of the grid file's table `measurement`. Their values
# come from the simulation: the values in that table are not used. The breakers are added.
"""
_EXPECTATION = """\
[expect]
"wls.coverage" = { min = 0.99 }
"""
_PARTIAL = "partial = true  # estimate the observable buses, and name the others\n"
_ON_UNOBSERVABLE = f"""\
# These meters leave the grid unobservable, so no figure is expected. `gridloop check` names the
# states. Add meters, or use forecasts of the injections as pseudo-measurements:
# [model]
# pseudo_sigma = {_PSEUDO_SIGMA}
"""


class _Estimation(NamedTuple):
    """The parts of a new scenario that depend on how much its meters observe."""

    wls_keys: str = ""
    ending: str = _EXPECTATION
    warning: str | None = None


def grid_template(path: Path, grid: Path) -> str:
    """Return the text of a scenario at `path` that measures and estimates the grid in that file."""
    return grid_scenario(path, grid).text


def grid_scenario(path: Path, grid: Path) -> NewScenario:
    """Return a scenario at `path` for the grid in that file, with any meters that it lists."""
    try:
        case = GridFile(file=str(grid)).case()
    except OptionError as error:
        raise InputError(error.problem) from None
    doubts = [*case.doubts, *case.meter_doubts]
    if case.meter_doubts and not case.meters:
        doubts.append("none of its meters can be used, so the scenario has meters everywhere.")
    remedy: list[str] = []
    try:
        UserGrid(GridOptions(file=str(grid)), Surroundings(_DURATION, Streams(0)))
    except NoSolutionError as error:
        doubts.append(str(error))
        remedy = error.settings
    estimation = _estimation_for_meters(case, grid, remedy) if case.meters else _Estimation()
    if estimation.warning:
        doubts.append(estimation.warning)
    text = _text(case, grid, relative_to(path, grid), estimation, _commented(remedy))
    return NewScenario(text, [f"{grid.name}: {doubt}" for doubt in doubts])


def _text(case: Case, grid: Path, file: str, estimation: _Estimation, more_keys: list[str]) -> str:
    buses = case.network.buses
    branches = case.network.branches
    real_buses = [bus for bus in buses if bus[0].isdigit()]
    texts = {
        "description": f"{grid.name}: {len(buses)} buses and {len(branches)} branches.",
        "file": file,
        "bus": buses[0],
        "channel": case.meters[0].signal if case.meters else f"bus.{real_buses[-1]}.vm",
    }
    quoted = {key: tomlkit.item(text).as_string() for key, text in texts.items()}
    if case.meters:
        sensors = _ON_LISTED_METERS + listed_sensors(case.meters, case.network)
    else:
        sensors = _ON_FULL_METERS + full_sensors(case.network)
    return _TEMPLATE.format(
        format=FORMAT,
        duration=_DURATION,
        record='"bus.*.vm", "bus.*.va"' + (', "branch.*.status"' if branches else ""),
        plant_keys="\n".join([_plant_keys(case), *more_keys]),
        event=_event(case),
        sensors=sensors,
        wls_keys=estimation.wls_keys,
        ending=estimation.ending,
        **quoted,
    )


def _plant_keys(case: Case) -> str:
    lines = ["# reactive_limits = true"]
    if case.enforces_reactive_limits:
        lines = ["reactive_limits = true  # as the grid file's saved options say"]
    if any(meter.signal.endswith(".i_abs") for meter in case.meters):
        lines.append("current_magnitudes = true  # for the meters below")
    return "\n".join(lines)


def _commented(remedy: list[str]) -> list[str]:
    """Offer the settings, but leave them off: they would change the user's study unasked."""
    if not remedy:
        return []
    return [
        "# The file's power flow has no solution. It has one with:",
        *(f"# {line}" for line in remedy),
    ]


def _estimation_for_meters(case: Case, grid: Path, remedy: list[str]) -> _Estimation:
    """Try the file's own meters, and return settings with which `wls` estimates what it can."""
    with TemporaryDirectory() as folder:
        trial = Path(folder, "trial.toml")
        text = _text(case, grid, str(grid.resolve()), _Estimation(), remedy)
        trial.write_text(text, encoding="utf-8")
        try:
            model = load(trial).model_for("wls")
        except InputError:  # its power flow has no solution, so there is nothing to judge
            return _Estimation()
        states = model.unobservable()
        if not states:
            return _Estimation()
        with_forecasts = load(trial, {"model.pseudo_sigma": _PSEUDO_SIGMA}).model_for("wls")

    warning = f"its meters leave the grid unobservable, in {listing(states, 6)}."
    key = f"model.pseudo_sigma = {_PSEUDO_SIGMA}"
    if _has_observable_part(model):
        warning += " wls estimates only the rest. Add meters"
    else:
        warning += " They determine no voltage, so a run gives no estimate until you add meters"
    warning += "." if with_forecasts.unobservable() else f", or set {key}, which is enough."
    return _Estimation(wls_keys=_PARTIAL, ending=_ON_UNOBSERVABLE, warning=warning)


def _has_observable_part(model: Model) -> bool:
    grid = grid_of(model)
    part = observable_subgrid(
        grid,
        model.tolerances,
        closed=grid.network.normally_closed,
        present=np.ones(len(grid.channels), dtype=bool),
        energised=np.ones(len(grid.network.buses), dtype=bool),
    )
    return part is not None


def _event(case: Case) -> str:
    """Propose a trip that leaves the grid connected, or else a step of the largest load."""
    network = Network(case.network)
    closed = network.normally_closed
    islands = network.islands(closed).max()
    for index in np.flatnonzero(closed)[:_TRIPS_TRIED]:
        after_trip = closed & (np.arange(len(closed)) != index)
        if network.islands(after_trip).max() == islands:
            return f'# action = "trip"\n# element = "{network.branches[index]}"'
    loads_mw = {bus: case.loads.get(bus, 0j).real for bus in network.buses}
    bus = max(loads_mw, key=loads_mw.__getitem__)
    return f'# action = "load"\n# element = "{bus}"\n# p_mw = {0.1 * loads_mw[bus]:.2g}'
