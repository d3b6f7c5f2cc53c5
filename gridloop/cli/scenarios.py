"""The commands that work on scenarios without running them."""

import shlex
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gridloop
from gridloop.cli.common import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    TargetOption,
    option,
    overrides_from,
    print_json,
)
from gridloop.core.errors import InputError, listing

if TYPE_CHECKING:
    from gridloop.core.registry import Registry
    from gridloop.hil.check import EstimatorCheck, ScenarioCheck

_CHANNELS_SHOWN = 40
_NAMES_SHOWN = 8
_DEFAULT_PARENT = "wtg/noise"


def list_all(json: JsonOption = False) -> None:
    """List the bundled scenarios and the available components.

    The components are the kinds of plant, model, sensor, link, fault, estimator and controller that
    a scenario can use, including those of installed plugins.

    \b
    Example:
      gridloop list
    """
    from gridloop.cli.terminal import show_rows
    from gridloop.scenarios.authoring.kinds import SECTIONS, summary_of
    from gridloop.scenarios.c_kinds import C_KINDS
    from gridloop.scenarios.files import bundled, read_toml

    scenarios = {name: read_toml(path, name)["description"] for name, path in bundled().items()}
    sections = {"scenarios": scenarios}
    for registry in SECTIONS.values():
        descriptions = {kind: _describe_kind(registry, kind) for kind in registry.kinds()}
        sections[f"{registry.noun}s"] = descriptions
    in_c = {kind: summary_of(options) for kind, options in C_KINDS.items()}
    sections["estimators"] = dict(sorted((sections["estimators"] | in_c).items()))
    if json:
        print_json(sections)
        return
    width = max(len(name) for entries in sections.values() for name in entries)
    for title, entries in sections.items():
        show_rows([title.capitalize().ljust(width), ""], entries.items())


def _describe_kind(registry: "Registry", kind: str) -> str:
    """Return the first paragraph of a kind's docstring, or why the kind cannot be loaded."""
    from gridloop.scenarios.authoring.kinds import summary_of

    try:
        return summary_of(registry.find(kind))
    except InputError as error:
        return str(error)


def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The scenario file to create.")],
    parent: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="NAME", help=f"The scenario to extend. By default, {_DEFAULT_PARENT}."
        ),
    ] = None,
    grid: Annotated[
        Path | None,
        option("FILE", "Start from your own grid: a MATPOWER, pandapower or PSS/E RAW file."),
    ] = None,
    language: Annotated[
        str | None, option("c", "Also write an estimator in C beside it, for you to edit.")
    ] = None,
    fmu: Annotated[
        Path | None,
        option("FILE", "Start from your own plant: a co-simulation FMU, whose code is run."),
    ] = None,
) -> None:
    """Create a commented scenario file for you to edit.

    An existing file is never overwritten.

    \b
    Examples:
      gridloop new my.toml
      gridloop new my.toml --from nordic/steady
      gridloop new my.toml --grid case14.m
      gridloop new my.toml --fmu converter.fmu
      gridloop new my.toml --language c
    """
    from gridloop.cli.terminal import say
    from gridloop.scenarios.authoring.c_template import write_with_c_estimator
    from gridloop.scenarios.authoring.fmu_template import fmu_scenario
    from gridloop.scenarios.authoring.grid_template import grid_scenario
    from gridloop.scenarios.authoring.template import extending_template, write_new

    starts = {"--from": parent, "--grid": grid, "--fmu": fmu}
    given = [flag for flag, value in starts.items() if value]
    if len(given) > 1:
        raise InputError(f"give either {given[0]} or {given[1]}, not both")
    if language not in (None, "c", "C"):
        raise InputError(f"--language can only be c, not '{language}'")
    parent = parent or _DEFAULT_PARENT
    if grid:
        text, warnings = grid_scenario(file, grid)
    elif fmu:
        text, warnings = fmu_scenario(file, fmu)
    else:
        text, warnings = extending_template(file, parent), []
    if language:
        inherited = [] if grid or fmu else list(gridloop.load(parent).estimators)
        written = f"{file} and {write_with_c_estimator(file, text, inherited)}. Edit them"
    else:
        write_new(file, text)
        written = f"{file}. Edit it"
    for warning in warnings:
        say(warning, "yellow")
    say(f"Wrote {written}, then: gridloop run {shlex.quote(str(file))}")


def check(
    scenario: ScenarioArgument,
    assignments: SetOption = None,
    target: TargetOption = None,
    json: JsonOption = False,
) -> None:
    """Validate a scenario without running it.

    It shows the measurement channels and, for each estimator, any unobservable states and critical
    channels. A channel is critical if no other channel can reveal its errors. For a grid, it also
    lists critical sets and leverage points, and proposes the fewest further meters that make the
    grid observable. The estimators that run on this machine are constructed, so their options are
    checked too. For a serial target, it says whether the baud rate can carry the frames.

    It also lists the plant's set-points with their limits, and checks and shows the controller.

    \b
    Examples:
      gridloop check my.toml
      gridloop check wtg/noise --set sensors.scada.rate=10
      gridloop check my.toml --target serial:///dev/ttyACM0
    """
    with redirect_stdout(sys.stderr):
        result = gridloop.check(scenario, overrides_from(assignments), target=target)
    if json:
        print_json(result)
    else:
        _show_check(result)


def _show_check(result: "ScenarioCheck") -> None:
    from gridloop.cli.control_check import show_controller, show_set_points
    from gridloop.cli.meter_advice import show_buses, show_proposals, show_weak_points
    from gridloop.cli.terminal import say, show_rows
    from gridloop.core.shown_units import shown_unit

    channels = result["channels"]
    channel_rows = [
        [
            row["name"],
            row["sensor"],
            shown_unit(row["unit"]),
            f"{row['sigma']:g}",
            f"{row['rate']:g}",
        ]
        for row in channels[:_CHANNELS_SHOWN]
    ]
    show_rows(["Channel", "sensor", "unit", "sigma", "samples/s"], channel_rows)
    if len(channels) > _CHANNELS_SHOWN:
        say(f"... and {len(channels) - _CHANNELS_SHOWN} more, which --json lists.\n")
    show_buses(result)
    _show_parameters(result)
    show_set_points(result["set_points"])
    estimator_rows = [
        [name, row["kind"], row["target"], f"{row['rate']:g}", _describe_model(row)]
        for name, row in result["estimators"].items()
    ]
    show_rows(["Estimator", "kind", "target", "frames/s", "model"], estimator_rows)
    if result["control"]:
        show_controller(result["control"])
    show_weak_points(result)
    show_proposals(result)
    for warning in result["warnings"]:
        say(warning, "yellow")
    say(f"{result['name']} is valid: {result['duration']:g} s, {result['clock']}.", "green")


def _show_parameters(result: "ScenarioCheck") -> None:
    """Show one row for each pattern, since a grid has thousands of numbers."""
    from gridloop.cli.terminal import show_rows

    tolerances: dict[str, list[float]] = {}
    for parameter in result["parameters"]:
        tolerances.setdefault(parameter["pattern"], []).append(parameter["tolerance"])
    rows = []
    for pattern, sigmas in tolerances.items():
        ends = sorted({min(sigmas), max(sigmas)}) if any(sigmas) else []
        stated = " to ".join(f"{100 * sigma:g} %" for sigma in ends)
        rows.append([pattern, str(len(sigmas)), stated])
    if rows:
        show_rows(["Model parameter", "count", "tolerance"], rows)


def _describe_model(estimator: "EstimatorCheck") -> str:
    parts = [f"{estimator['states']} states, {estimator['channels']} channels"]
    if estimator["unobservable"]:
        parts.append(f"unobservable: {listing(estimator['unobservable'], _NAMES_SHOWN)}")
    else:
        parts.append("its outputs are observable")
    if estimator["critical"]:
        parts.append(f"critical: {listing(estimator['critical'], _NAMES_SHOWN)}")
    return "; ".join(parts)


def schema() -> None:
    """Print the JSON Schema of scenario files.

    With it, an editor can complete and check a scenario's keys.

    \b
    Example:
      gridloop schema > gridloop.schema.json
    """
    from gridloop.scenarios.authoring.json_schema import scenario_schema

    print_json(scenario_schema())


def header(
    folder: Annotated[
        bool, typer.Option("--folder", help="Print only the folder that holds it.")
    ] = False,
) -> None:
    """Print gridloop.h, the interface of estimators in C.

    A run finds this file by itself. You need it for your editor, or to build a library.

    \b
    Examples:
      gridloop header > gridloop.h
      gridloop header --folder
    """
    from gridloop.c import INCLUDE

    print(INCLUDE if folder else (INCLUDE / "gridloop.h").read_text(encoding="utf-8").rstrip())
