"""Collects the data of a run's network diagram, in the form in which `assets/diagram.js` reads it.

An element is the index of a bus, or the number of buses plus the index of a branch.
"""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.diagram import Diagram
from gridloop.results.report.diagram_instants import ErrorCourse, chosen_instants, opening_of
from gridloop.results.report.diagram_marks import Changes, Mark, Marker
from gridloop.results.report.diagram_voltages import (
    errors_at,
    largest_errors,
    true_voltage,
    without_truth,
)
from gridloop.results.report.happenings import Happening
from gridloop.results.report.series import Packer
from gridloop.results.storage.aligned_tables import EstimatorRecords, Records
from gridloop.results.storage.diagram import diagram_of

_NUMBERS_ON_PAGE = 250_000
_FEWEST_INSTANTS = 24
_MOST_INSTANTS = 500
_DIGITS_OF_POSITION = 5


class Buses(TypedDict):
    """The columns of the table of buses. See `DiagramBus`."""

    name: list[str]
    x: list[float]
    y: list[float]
    kv: list[float | None]
    dc: list[bool]
    devices: list[str]
    places: list[list[str]]


class Branches(TypedDict):
    """The columns of the table of branches. See `DiagramBranch`."""

    name: list[str]
    ends: list[tuple[int, int]]
    kind: list[str]
    place: list[str]


class EstimatorView(TypedDict):
    """What the diagram shows of one estimator: at each instant, its newest step."""

    name: str
    magnitude: int | None
    """The packed errors of the voltage magnitudes in per unit, of shape (instants, buses). It is
    None if the estimator has given none."""
    angle: int | None
    """The same for the angles, in radians."""
    without_truth: dict[str, list[int]]
    """The buses whose `magnitude` or `angle` it estimates, but whose truth was not recorded."""
    status: list[str]
    """The status of its step at each instant. It is empty before the first step."""
    alarm: list[bool]
    """Whether that step raised an alarm of any kind."""
    meters: list[tuple[int, str, str]]
    unobservable: list[int]
    undetermined: Changes
    """The buses that are unobservable at some instants, besides those that always are."""
    misreported: Changes
    named: Changes
    suspects: Changes


class DiagramData(TypedDict):
    """A grid, and its state at some of the run's instants."""

    buses: Buses
    branches: Branches
    geographic: bool
    recorded: bool
    """Whether the voltages are themselves measurements, so that the errors are residuals."""
    times: list[float]
    """The instants, in seconds."""
    steps: int
    """The number of instants before thinning."""
    opening: int
    """The index of the instant that is shown first."""
    main: int | None
    """The index of the happening that it shows."""
    happenings: list[list[int]]
    """The elements of each of the run's happenings."""
    voltage: int
    """The packed true voltage magnitudes in per unit, of shape (instants, buses)."""
    marks: list[Mark]
    open: Changes
    faults: Changes
    estimators: list[EstimatorView]
    arrays: list[str]
    """The encoded arrays to which the packed values refer."""


def diagram_data(records: Records, happenings: Sequence[Happening]) -> DiagramData | None:
    """Return the data of the diagram, thinned to a bounded size, or None without a grid."""
    diagram = diagram_of(records.folder, records.manifest)
    if diagram is None or not diagram.buses:
        return None
    estimators = list(records.estimators.values())
    times = np.unique(np.concatenate([[], *(estimator.times for estimator in estimators)]))
    if not len(times):
        times = records.truth.times
    instants, opening, main = _instants(records, diagram, times, happenings)
    rows = np.searchsorted(records.truth.times, instants)
    voltages = np.column_stack([true_voltage(records, bus, rows) for bus in diagram.buses])
    packer = Packer(len(instants))
    marker = Marker(records, diagram, instants)
    views = [_view(records, diagram, own, instants, marker, packer) for own in estimators]
    open_branches = marker.open_branches()
    faults = marker.faults()
    return DiagramData(
        buses=_buses(diagram),
        branches=_branches(diagram),
        geographic=diagram.geographic,
        recorded=records.is_replay,
        times=instants.tolist(),
        steps=len(times),
        opening=opening,
        main=main,
        happenings=[_elements(marker, happening["places"]) for happening in happenings],
        voltage=packer.array(voltages),
        marks=marker.marks,
        open=open_branches,
        faults=faults,
        estimators=views,
        arrays=packer.arrays,
    )


def _instants(
    records: Records, diagram: Diagram, times: Floats, happenings: Sequence[Happening]
) -> tuple[Floats, int, int | None]:
    """Return the instants, the index of the opening one, and that of the main happening."""
    if not len(times):
        return times, 0, None
    estimators = records.estimators.values()
    numbers_per_instant = len(diagram.buses) * (1 + 2 * len(estimators))
    most = int(np.clip(_NUMBERS_ON_PAGE // numbers_per_instant, _FEWEST_INSTANTS, _MOST_INSTANTS))
    courses = []
    if len(times) > most or len(happenings) > 1:  # otherwise there is nothing to choose
        courses = [
            ErrorCourse(estimator.times, errors)
            for estimator in estimators
            for errors in largest_errors(records, estimator, diagram.buses)
        ]
    warmup = records.manifest.warmup
    opening = opening_of(times, happenings, courses, warmup)
    instants = chosen_instants(
        times, most, opening=opening.time, happenings=happenings, courses=courses, warmup=warmup
    )
    return instants, int(np.searchsorted(instants, opening.time)), opening.happening


def _view(
    records: Records,
    diagram: Diagram,
    estimator: EstimatorRecords,
    instants: Floats,
    marker: Marker,
    packer: Packer,
) -> EstimatorView:
    steps = np.searchsorted(estimator.times, instants, side="right") - 1
    errors = errors_at(records, estimator, diagram.buses, steps)
    alarms = estimator.steps[["alarm", "topology_alarm", "model_alarm"]].to_numpy().any(axis=1)
    unobservable = set(diagram.unobservable.get(estimator.name, ()))
    return EstimatorView(
        name=estimator.name,
        magnitude=packer.array(errors.magnitude) if np.isfinite(errors.magnitude).any() else None,
        angle=packer.array(errors.angle) if np.isfinite(errors.angle).any() else None,
        without_truth=without_truth(records, estimator, diagram.buses),
        # Before the first step the index is -1, which selects the appended value.
        status=np.append(estimator.steps["status"].to_numpy(dtype=object), "")[steps].tolist(),
        alarm=np.append(alarms, False)[steps].tolist(),
        meters=marker.meters(estimator),
        unobservable=[i for i, bus in enumerate(diagram.buses) if bus.name in unobservable],
        undetermined=marker.undetermined(estimator, steps),
        misreported=marker.misreported(estimator, steps),
        named=marker.named_branches(estimator, steps),
        suspects=marker.suspects(estimator, steps),
    )


def _elements(marker: Marker, places: Sequence[str]) -> list[int]:
    elements = dict.fromkeys(marker.element_of(place) for place in places)
    return [element for element in elements if element is not None]


def _buses(diagram: Diagram) -> Buses:
    buses = diagram.buses
    return Buses(
        name=[bus.name for bus in buses],
        x=[round(bus.x, _DIGITS_OF_POSITION) for bus in buses],
        y=[round(bus.y, _DIGITS_OF_POSITION) for bus in buses],
        kv=[bus.kv if bus.kv and np.isfinite(bus.kv) else None for bus in buses],
        dc=[bus.dc for bus in buses],
        devices=[", ".join(bus.devices) for bus in buses],
        places=[bus.places for bus in buses],
    )


def _branches(diagram: Diagram) -> Branches:
    index_of = {bus.name: index for index, bus in enumerate(diagram.buses)}
    branches = diagram.branches
    return Branches(
        name=[branch.name for branch in branches],
        ends=[(index_of[branch.from_bus], index_of[branch.to_bus]) for branch in branches],
        kind=[branch.kind for branch in branches],
        place=[branch.place for branch in branches],
    )
