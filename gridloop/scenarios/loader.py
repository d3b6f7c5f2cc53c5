"""Checks a scenario's tables against each other and turns them into a `Scenario`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridloop.core.arguments import argument
from gridloop.core.errors import KeyPath, OptionError, RunError, suggest
from gridloop.core.options import validate, within
from gridloop.core.registry import FAULTS, LINKS, MODELS, PLANTS, SENSORS
from gridloop.core.signals import Channel, Signal, select
from gridloop.core.ticks import to_ticks
from gridloop.plants.base import Event, Plant
from gridloop.plants.optional import (
    call_if_fitting,
    closing_on_failure,
    closing_plant,
    set_points_of,
)
from gridloop.results.scoring.expectations import check_figure
from gridloop.scenarios.bundled_expectations import bundled_expectations
from gridloop.scenarios.c_controllers import controller_notices
from gridloop.scenarios.control_entry import control_entry, control_warnings
from gridloop.scenarios.control_expectations import control_expectations, is_of_control
from gridloop.scenarios.diagram import plant_diagram
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.estimator_entries import (
    dropped_key_warnings,
    estimator_entries,
    inherited_target_warnings,
    with_device,
)
from gridloop.scenarios.event_entries import events_of, late_event_warnings
from gridloop.scenarios.files import read_document
from gridloop.scenarios.microcontrollers import (
    has_c_source,
    is_microcontroller,
    microcontroller_notices,
    require_c_estimator,
)
from gridloop.scenarios.mismatch import check_named_parameter, idle_tolerances, mismatched
from gridloop.scenarios.model_entry import model_part
from gridloop.scenarios.objectives import objectives_of, signals_of
from gridloop.scenarios.plugin_checks import (
    plugin_code,
    require_complete_model,
    require_complete_plant,
)
from gridloop.scenarios.row_timing import RowTiming
from gridloop.scenarios.scenario import (
    FaultPart,
    ModelPart,
    PlantPart,
    Scenario,
    build_plant,
    build_sensor,
)
from gridloop.scenarios.schema import EXTERNAL, Bounds, ScenarioFile, Timing
from gridloop.scenarios.sensor_entries import (
    build_protocol,
    check_sensors,
    named_channels,
    unused_links,
)
from gridloop.scenarios.tables import enabled_tables, named_parts, part_of
from gridloop.sensors.base import SensorOptions
from gridloop.sensors.injector import affected_channels
from gridloop.sensors.instruments import InstrumentOptions

Source = str | Path | Mapping[str, Any] | Scenario
"""A scenario file, a bundled name, a run folder, a dict, or a scenario that was loaded before."""


def load(
    scenario: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    seed: int | None = None,
    target: str | None = None,
    clock: str | None = None,
    direct: bool | None = None,
    strict: bool | None = None,
) -> Scenario:
    """Read a scenario and check it.

    - `scenario`: a file, a bundled name such as `"wtg/noise"`, a run folder, a dict with the
      keys of a file, or a `Scenario`.
    - `overrides`: values by their dotted paths, such as `{"sensors.scada.rate": 10}`.
    - `seed`, `clock`, `direct`, `strict`: these replace the scenario's keys of the same names.
    - `target`: where every estimator runs. `"external"` instead adds a device beside them. A
      microcontroller takes only the estimators with C source, and the others stay where they are.

    In a dict and in overrides, a `kind` can be a class.
    Raises `InputError`, which names the file and the key that is wrong.
    """
    flags = {"seed": seed, "clock": clock, "direct": direct, "strict": strict, "target": target}
    flags = {key: value for key, value in flags.items() if value is not None}
    # A class may have changed since it was loaded, and its source must follow it.
    if isinstance(scenario, Scenario) and not (overrides or flags or scenario.classes()):
        return scenario
    document = scenario.document if isinstance(scenario, Scenario) else read_document(scenario)
    document = document.overridden(overrides or {})
    takes_only_c = isinstance(target, str) and is_microcontroller(target)
    if takes_only_c:
        del flags["target"]  # the scenario's own target still holds for the other estimators
    for key, value in flags.items():
        document = document.overridden({key: value}, argument(key))
    if target is not None and target != EXTERNAL:
        document = _with_estimators_on(target, document, takes_only_c)
    with document.blame():
        loaded = _resolve(document)
    if target is not None:
        with document.blame_on(argument("target")):
            require_c_estimator(target, loaded.estimators)
    return loaded


def changed(scenario: Source, changes: Mapping[str, Any], label: str) -> Scenario:
    """Load a scenario with overrides that are not the user's. Errors name them by the label."""
    document = scenario.document if isinstance(scenario, Scenario) else read_document(scenario)
    document = document.overridden(changes, label)
    with document.blame():
        return _resolve(document)


def _with_estimators_on(target: str, document: Document, only_c: bool) -> Document:
    """Move also those estimators that name a target of their own."""
    estimators = document.table.get("estimators")
    if not isinstance(estimators, dict):
        return document
    moved = {
        name: {"target": target}
        for name, table in estimators.items()
        if isinstance(table, dict) and "kind" in table
        if has_c_source(table["kind"]) or not only_c
    }
    return document.overridden({"estimators": moved}, argument("target"))


def _idle_keys(options: SensorOptions, channels: Sequence[Channel]) -> dict[str, str]:
    """Return each of a sensor's keys that is set but has no effect, with the reason."""
    idle = dict(options.idle_keys())
    if isinstance(options, InstrumentOptions) and not any(channel.sigma for channel in channels):
        idle |= dict.fromkeys(options.noise_keys(), "the sensor has no noise")
    return idle


def _resolve(document: Document) -> Scenario:
    file = with_device(validate(ScenarioFile, _with_full_paths(document.table, (), document)))
    warnings: list[str] = []
    with within("plant"):
        plant_part = part_of(PLANTS, file.plant)
    with closing_plant(_started_plant(plant_part, file, warnings)) as plant:
        return _scenario_around(plant, plant_part, file, document, warnings)


def _scenario_around(
    plant: Plant, plant_part: PlantPart, file: ScenarioFile, document: Document, warnings: list[str]
) -> Scenario:
    """Check the other tables against the plant, and return the scenario."""
    file = _with_duration(file, plant)
    events = events_of(file.events, plant)
    with plugin_code(PLANTS, plant_part.kind, "plant"):
        model = model_part(file.model, plant)
    model, tolerances = mismatched(model, file.mismatch, file.seed)
    warnings += idle_tolerances(model, file.mismatch)
    with within("timing"):
        validate(Timing, file.timing)

    links = named_parts(LINKS, "links", file.links)
    sensor_parts = named_parts(SENSORS, "sensors", file.sensors, plant.defaults().sensors)
    rows = plant.rows()
    row_timing = RowTiming.of(rows, sensor_parts, file.sensors) if rows else None
    row_sensors = row_timing.sensors if row_timing else frozenset()
    check_sensors(sensor_parts, links, file.duration, row_sensors)
    sensors = {}
    for name, part in sensor_parts.items():
        with plugin_code(SENSORS, part.kind, "sensors", name):
            sensors[name] = build_sensor(name, part, plant.signals, file.seed)
    channels = named_channels(sensors)
    objectives = objectives_of(file, plant)
    signals = _recorded_signals([*file.record, *signals_of(objectives)], plant, channels, events)
    estimators = estimator_entries(file, sensor_parts, document, row_timing, model)
    require_c_estimator(file.target, estimators)
    set_points = {set_point.name: set_point for set_point in set_points_of(plant)}
    if control := control_entry(file, estimators, links, set_points, document):
        estimators[control.estimator] = replace(estimators[control.estimator], control=control)
        warnings += control_warnings(control, estimators[control.estimator], file.duration)

    if row_timing:
        end = to_ticks(file.duration)
        warnings += row_timing.warnings(sensor_parts, list(estimators.values()), end)
    warnings += dropped_key_warnings(document, estimators)
    warnings += inherited_target_warnings(file, estimators)
    warnings += late_event_warnings(events, file.duration)
    for name in unused_links(sensor_parts, links, file.control):
        warnings.append(f'No sensor has link = "{name}", so that link has no effect.')
    for name, part in sensor_parts.items():
        for key, reason in _idle_keys(part.options, sensors[name].channels).items():
            warnings.append(f"sensors.{name}.{key} has no effect, since {reason}.")
        rate = getattr(part.options, "rate", None)
        if rate and (warning := call_if_fitting(plant.sampling_warning, rate)):
            warnings.append(f"sensors.{name}.rate: {warning}")
    has_errors = tolerances or any(channel.has_lasting_errors for channel in channels)
    if file.mismatch.scale not in (0, 1) and not has_errors:
        warnings.append("mismatch.scale has no effect, since no lasting error is stated.")
    for path in document.guessed_encodings:
        warnings.append(
            f"{path.name} is not UTF-8, and was read as Windows-1252. "
            "If its text looks wrong, save it as UTF-8."
        )
    received = {
        name: [channel for channel in channels if channel.sensor in entry.sensors]
        for name, entry in estimators.items()
    }
    of_events = [text for event in events for text in event.scenario_warnings(received)]
    warnings += dict.fromkeys(of_events)
    diagram = plant_diagram(plant, model.options, warnings)

    scenario = Scenario(
        name=file.name or document.name,
        description=file.description,
        duration=file.duration,
        warmup=file.warmup,
        seed=file.seed,
        clock=file.clock,
        direct=file.direct,
        plant=plant_part,
        model=model,
        events=events,
        sensors=sensor_parts,
        links=links,
        faults=_faults(file.faults, channels),
        estimators=estimators,
        expect=_expectations(file, list(estimators), signals, channels, model)
        | control_expectations(file, objectives, plant)
        or bundled_expectations(document, estimators.values()),
        plant_signals=plant.signals,
        signals=signals,
        channels=channels,
        protocols={name: build_protocol(name, built, channels) for name, built in sensors.items()},
        warnings=warnings,
        document=document,
        mismatch=file.mismatch,
        tolerances=tolerances,
        objectives=objectives,
        strict=file.strict,
        rows=rows,
        row_sensors=row_sensors,
        notices=[
            *microcontroller_notices(document, estimators),
            *(notice for entry in estimators.values() for notice in controller_notices(entry)),
        ],
        set_points=set_points,
        diagram=diagram,
    )
    # Some things only the model itself can check.
    with within("model"), plugin_code(MODELS, model.kind):
        require_complete_model(scenario.model_for(next(iter(estimators))))
    return scenario


def _with_full_paths(value: Any, key: KeyPath, document: Document) -> Any:
    """Make each key `file` absolute, relative to the scenario file that set it."""
    # In these tables the user chooses the keys, so one called `file` need not be a path.
    has_own_keys = key in (("estimators",), ("control",), ("expect",), ("mismatch",))
    if has_own_keys or key[-1:] == ("where",):
        return value
    if isinstance(value, dict):
        return {
            name: _with_full_paths(inner, (*key, name), document) for name, inner in value.items()
        }
    if isinstance(value, list):
        return [
            _with_full_paths(inner, (*key, index), document) for index, inner in enumerate(value)
        ]
    if key[-1] == "file" and isinstance(value, str):
        return str(document.origin(key).path(value))
    return value


def _started_plant(part: PlantPart, file: ScenarioFile, warnings: list[str]) -> Plant:
    try:
        with plugin_code(PLANTS, part.kind, "plant"):
            duration = file.duration
            if "duration" not in file.model_fields_set:
                with within("plant"):
                    duration = call_if_fitting(part.cls.default_duration, part.options) or duration
            plant = build_plant(part, duration, file.seed, warn=warnings.append)
            with closing_on_failure(plant):
                require_complete_plant(plant)
    except RunError as error:
        raise OptionError(("plant",), f"it cannot start, as {error}") from None
    return plant


def _with_duration(file: ScenarioFile, plant: Plant) -> ScenarioFile:
    """Take the plant's default duration where the file gives none, and check the duration."""
    default = plant.defaults().duration
    if default and "duration" not in file.model_fields_set:
        file = file.model_copy(update={"duration": default})
    with within("plant"):
        plant.check_duration(file.duration)
    if file.warmup >= file.duration:
        problem = f"{file.duration:g} s ends within the warm-up of {file.warmup:g} s."
        raise OptionError(("duration",), f"{problem} Lower `warmup`.")
    return file


def _recorded_signals(
    patterns: Sequence[str], plant: Plant, channels: Sequence[Channel], events: Sequence[Event]
) -> list[Signal]:
    """Return the signals that `record` selects or that a sensor reads, in the plant's order."""
    with within("record"):
        selected = select(patterns, [signal.name for signal in plant.signals], "signal")
    kept = {*selected, *(channel.signal for channel in channels)}
    # Scoring tells by a bus's voltage when it is de-energised.
    places = {name.rpartition(".")[0] for name in kept}
    kept |= {f"bus.{bus}.vm" for bus in plant.de_energised_by(events) if f"bus.{bus}" in places}
    return [signal for signal in plant.signals if signal.name in kept]


def _faults(tables: Sequence[Table], channels: Sequence[Channel]) -> list[FaultPart]:
    faults = []
    for index, table in enabled_tables("faults", dict(enumerate(tables))):
        with within("faults", index):
            fault = part_of(FAULTS, table)
            affected_channels(fault.options, channels)  # raises if there are none
            faults.append(fault)
    return faults


def _expectations(
    file: ScenarioFile,
    enabled: Sequence[str],
    signals: Sequence[Signal],
    channels: Sequence[Channel],
    model: ModelPart,
) -> dict[str, Bounds]:
    """Return the bounds by their paths, without those of estimators that are disabled."""
    expect = {}
    for path, table in enabled_tables("expect", file.expect):
        if is_of_control(path, file):
            continue
        estimator, _, figure = path.partition(".")
        with within("expect", path):
            if estimator not in file.estimators:
                problem = f"there is no estimator '{estimator}'. {suggest(estimator, enabled)}"
                raise OptionError((), problem)
            if estimator in enabled:
                check_figure(figure, signals, channels)
                check_named_parameter(figure, model)
                expect[path] = validate(Bounds, table)
    return expect
