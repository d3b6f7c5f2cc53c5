"""Runs a scenario from start to report."""

import platform
import traceback
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, nullcontext, suppress
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads its BLAS now, so that the limit on threads reaches it)
from threadpoolctl import threadpool_limits

from gridloop import __version__
from gridloop.core.control import CONTROL
from gridloop.core.errors import GridloopError, InputError, OptionError, RunError
from gridloop.core.sockets import LOOPBACK
from gridloop.core.table_keys import DESCRIPTION
from gridloop.core.text import printable
from gridloop.core.ticks import to_seconds
from gridloop.core.tracebacks import describe_exception
from gridloop.hil.debugging import load_for_debugging
from gridloop.hil.diagram import store_diagram
from gridloop.hil.in_memory import remember
from gridloop.hil.loop.dispatch import Dispatcher
from gridloop.hil.loop.wiring import RunLoop
from gridloop.hil.monitor import Monitor
from gridloop.hil.notebook import default_monitor
from gridloop.hil.process_settings import ending_gently, responsive
from gridloop.hil.register_maps import write_maps
from gridloop.hil.targets.base import Target, sensor_endpoint
from gridloop.hil.targets.lone_controller import LoneController
from gridloop.hil.targets.startup import started_targets
from gridloop.network.protocol import Server, warnings_of
from gridloop.results.run import Run, conclude
from gridloop.results.storage.folder import (
    TRACEBACK_LOG,
    clear,
    locked,
    new_folder,
    replaceable_files,
    writing,
)
from gridloop.results.storage.frames import write_models
from gridloop.results.storage.manifest import ControlRecord, Endpoint, EstimatorRecord, Manifest
from gridloop.results.storage.recorder import Recorder
from gridloop.scenarios.loader import Source, load
from gridloop.scenarios.scenario import Scenario
from gridloop.scenarios.schema import EXTERNAL
from gridloop.scenarios.snapshot import (
    code_files,
    expectation_tables,
    full_table,
    recordings_in,
    write_snapshot,
)

_INTERRUPTED = "The run was interrupted."
_RECORDED_LIBRARIES = ("numpy", "scipy", "pymodbus", "paho-mqtt")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM has ended a run. Its attribute `run` holds the results so far."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.run = run

    def _render_traceback_(self) -> list[str]:
        """Return what IPython shows in place of a traceback."""
        opening = f"gridloop.open_run({str(self.run.path)!r})"
        return [f"{_INTERRUPTED} What it recorded is scored, and {opening} returns it."]


def run(
    scenario: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    seed: int | None = None,
    target: str | None = None,
    clock: str | None = None,
    direct: bool | None = None,
    strict: bool | None = None,
    debug: bool = False,
    report: bool = True,
    monitor: Monitor | None = None,
) -> Run:
    """Run a scenario, score it, and return its results.

    - `scenario`: a file, a bundled name such as `wtg/noise`, a dict, or what `load` has returned.
    - `overrides`: values by dotted path, such as `{"sensors.scada.rate": 10}`.
    - `out`: the run folder. By default, a new one under `runs/`. An earlier run in it is replaced.
    - `seed`: the seed of all random streams, in place of the scenario's.
    - `target`: where every estimator runs: `local`, `inline`, a board's name, or an `ssh://` or
      `tcp://` address. With `external`, a device is added beside the scenario's estimators. A
      `serial://` or `qemu://` address takes only the estimators with C source.
    - `clock`: `lockstep` runs as fast as possible, and `realtime` follows the wall clock.
    - `direct`: whether the traffic to boards bypasses the SSH tunnel.
    - `strict`: whether the run fails if an estimator earns a warning for doing badly.
    - `debug`: whether to run inline and in lockstep, with no time limit, and to open the debugger
      where an estimator raises.
    - `report`: whether to write the HTML page. `gridloop.report` can add it later.
    - `monitor`: a `Monitor` that follows the run. By default, a notebook shows a progress bar.

    Raises `InputError` for a mistake in the scenario, in an argument, or in an estimator's
    constructor. Raises `RunError` if a target cannot be started, or the results cannot be written.
    A run that breaks after its start raises nothing, and is returned with the status `aborted`.

    After Ctrl-C, what was recorded is scored, and a `KeyboardInterrupt` is raised whose attribute
    `run` holds the results.
    """
    monitor = monitor or default_monitor()
    with threadpool_limits(1), ending_gently(), ExitStack() as until_scored:
        loader = load_for_debugging if debug else load
        loaded = loader(
            scenario, overrides, seed=seed, target=target, clock=clock, direct=direct, strict=strict
        )
        table = full_table(loaded)
        inputs = [*loaded.document.files, *code_files(loaded).values()]
        if out is not None:
            replaceable_files(Path(out), inputs)  # refuses a wrong folder before anything starts
        with ExitStack() as while_running:
            taps = _open_taps(loaded, while_running)
            targets = while_running.enter_context(started_targets(loaded, monitor, debug))
            # Again, for a BLAS that an inline estimator has imported.
            while_running.enter_context(threadpool_limits(1))
            # Only now is the input known to be good, so only now may an earlier run be replaced.
            folder = new_folder(loaded.name) if out is None else Path(out)
            until_scored.enter_context(locked(folder))
            manifest = _new_manifest(loaded, table, targets, taps)
            with writing(folder):
                clear(folder, inputs)
                manifest.save(folder)
                store_diagram(loaded, manifest, folder)
                write_snapshot(loaded, table, folder)
                write_maps(loaded, targets, folder)
                _write_models(loaded, manifest, folder)
                for started in targets:
                    started.log.keep_in(folder / "logs" / f"{started.entry.name}.log")
                    if started.controller_host is not started:
                        started.controller_host.log.keep_in(folder / "logs" / f"{CONTROL}.log")
                recorder = Recorder(folder, manifest)
            _run_loop(loaded, targets, taps, recorder, monitor, folder, manifest)
        remedy = f". What was recorded is kept: make room, and run `gridloop report {folder}`."
        with writing(folder, RunError, remedy):
            manifest.save(folder)
            result = conclude(folder, manifest, page=report)
    remember(result, loaded)
    if manifest.aborted == _INTERRUPTED:
        raise Interrupted(result)
    return result


def _write_models(scenario: Scenario, manifest: Manifest, folder: Path) -> None:
    names = [name for name, record in manifest.estimators.items() if record.frames]
    if names:
        write_models(folder, {name: scenario.model_description(name) for name in names})


def _run_loop(
    scenario: Scenario,
    targets: Sequence[Target],
    taps: Mapping[str, Server],
    recorder: Recorder,
    monitor: Monitor,
    folder: Path,
    manifest: Manifest,
) -> None:
    """Run the loop, and enter in the manifest how it ended."""
    loop = None
    settings = responsive() if scenario.clock == "realtime" else nullcontext()
    try:
        with closing(recorder), settings, ExitStack() as cleanup:
            monitor.started(folder, manifest)
            for target in targets:
                target.attach(monitor.noted)
            loop = RunLoop(scenario, targets, taps, recorder, monitor, cleanup)
            loop.run()
        recorder.raise_if_failed()
        manifest.aborted = None
        manifest.warnings += dict.fromkeys(loop.idle_fault_warnings())  # each text once
    except KeyboardInterrupt:
        manifest.aborted = _INTERRUPTED
    except Exception as error:
        seconds = to_seconds(loop.clock.tick) if loop else 0.0
        cause = str(error) if isinstance(error, GridloopError) else _log_traceback(error, folder)
        manifest.aborted = printable(f"The run broke after {seconds:g} s: {cause}")
    finally:
        monitor.ended()
    server_warnings = warnings_of([*targets, *taps.values()])
    manifest.warnings += [text for text in server_warnings if text not in (manifest.aborted or "")]
    if loop:
        for dispatcher in loop.dispatchers:
            _enter_estimator_outcome(dispatcher, manifest)


def _log_traceback(error: Exception, folder: Path) -> str:
    """Store the traceback of an exception in a plant, sensor or link, and describe it in a line."""
    # simpy raises a copy of a process's exception, whose cause has the original traceback.
    original = error.__cause__ or error
    with suppress(OSError):  # a full disk is the recorder's to report
        text = "".join(traceback.format_exception(original))
        (folder / TRACEBACK_LOG).write_text(text, encoding="utf-8", errors="replace")
    return describe_exception(original)


def _enter_estimator_outcome(dispatcher: Dispatcher, manifest: Manifest) -> None:
    name = dispatcher.target.entry.name
    record = manifest.estimators[name]
    record.host = dispatcher.target.host
    record.memory = dispatcher.target.memory
    record.serial = dispatcher.target.serial_counts()
    record.lost = printable(dispatcher.lost) if dispatcher.lost else None
    host = dispatcher.target.controller_host
    if manifest.control and isinstance(host, LoneController) and host.lost:
        manifest.control.lost = printable(host.lost)
    if dispatcher.step_log.overstated_compute:
        advice = "Check their unit: JSON takes seconds, and Modbus takes microseconds."
        if record.serial is not None:
            advice = "Check that gl_port_ticks counts upwards in 32 bits, at the stated rate."
        manifest.warnings.append(
            f"'{name}' reported compute times longer than the round trip, so they were dropped. "
            + advice
        )


def _open_taps(scenario: Scenario, cleanup: ExitStack) -> dict[str, Server]:
    """Open a server for each sensor that has a `port`, from which any client may read it.

    If an external device reads the sensor, the device's own server gets that port instead.
    """
    read_by_devices = {
        name
        for entry in scenario.estimators.values()
        if entry.target == EXTERNAL
        for name in entry.sensors
    }
    taps = {}
    for name, sensor in scenario.sensors.items():
        if sensor.options.port is None or name in read_by_devices:
            continue
        with scenario.document.blame():
            try:
                taps[name] = scenario.protocol_of(name).serve(LOOPBACK, sensor.options.port)
            except InputError as error:
                raise OptionError(("sensors", name, "port"), str(error)) from None
        cleanup.callback(taps[name].close)
    return taps


def _new_manifest(
    scenario: Scenario, table: dict[str, Any], targets: Sequence[Target], taps: Mapping[str, Server]
) -> Manifest:
    """Return the manifest at the start of a run. `table` is the scenario as the folder has it."""
    libraries = {name: version(name) for name in _RECORDED_LIBRARIES}
    estimators = {
        target.entry.name: EstimatorRecord(
            kind=table["estimators"][target.entry.name]["kind"],
            target=target.entry.target,
            sensors=list(target.entry.sensors),
            outputs=target.outputs,
            detects=target.detects,
            timing=target.entry.timing,
            host=target.host,
            memory=target.memory,
            frames=target.entry.name if target.sends_receipts else None,
            description=target.entry.description,
            takes_description=DESCRIPTION in target.entry.options,
            own=target.entry.own,
        )
        for target in targets
    }
    return Manifest(
        name=scenario.name,
        description=scenario.description,
        started=datetime.now().astimezone().isoformat(" ", "seconds"),
        duration=scenario.duration,
        warmup=scenario.warmup,
        seed=scenario.seed,
        clock=scenario.clock,
        versions={"gridloop": __version__, "python": platform.python_version(), **libraries},
        signals=list(scenario.signals),
        channels=list(scenario.channels),
        estimators=estimators,
        objectives=dict(scenario.objectives),
        expect=expectation_tables(scenario),
        strict=scenario.strict,
        recordings={found["file"]: found["sha256"] for found in recordings_in(table["plant"])},
        code=list(code_files(scenario)),
        endpoints=_endpoints(scenario, targets, taps),
        warnings=list(scenario.warnings),
        control=_control_record(scenario, table, targets),
    )


def _control_record(
    scenario: Scenario, table: dict[str, Any], targets: Sequence[Target]
) -> ControlRecord | None:
    control = scenario.control
    if control is None:
        return None
    (host,) = [target.controller_host for target in targets if target.entry.control]
    assert host.controller is not None
    return ControlRecord(
        kind=table[CONTROL]["kind"],
        estimator=control.estimator,
        ideal=control.ideal,
        timing=control.timing,
        inputs=host.controller["inputs"],
        set_points=[scenario.set_points[name] for name in host.controller["outputs"]],
    )


def _endpoints(
    scenario: Scenario, targets: Sequence[Target], taps: Mapping[str, Server]
) -> list[Endpoint]:
    endpoints = [
        sensor_endpoint(scenario, scenario.protocol_of(name), LOOPBACK, tap.port, estimator=None)
        for name, tap in taps.items()
    ]
    for target in targets:
        endpoints += target.endpoints
    return endpoints
