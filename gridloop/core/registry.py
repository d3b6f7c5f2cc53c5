"""Finds a class by its `kind`.

Other packages add kinds through entry points, in groups such as `gridloop.estimators`.
"""

from dataclasses import dataclass
from difflib import get_close_matches
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from gridloop.core.errors import OptionError, suggest
from gridloop.core.tracebacks import import_advice

_RUN_ON_TARGETS = ("model", "protocol", "estimator", "controller")


@dataclass(frozen=True, eq=False)
class Registry:
    """The kinds of one sort of part, such as plants."""

    noun: str
    built_in: dict[str, str]
    """The `module:Class` of each of our own kinds. They are not entry points, since a board gets
    the package without its metadata."""

    @property
    def group(self) -> str:
        """The name of the group of entry points."""
        return f"gridloop.{self.noun}s"

    def kinds(self) -> dict[str, str]:
        """Return each kind with its `module:Class`. A plugin cannot take a built-in's name."""
        plugins = {point.name: point.value for point in entry_points(group=self.group)}
        return dict(sorted((plugins | self.built_in).items()))

    def find(self, kind: str) -> Any:
        """Import and return the class of that kind, or raise `OptionError`."""
        if kind in self.built_in:
            return resolve_name(self.built_in[kind])
        kinds = self.kinds()
        if kind not in kinds:
            problem = f"there is no {self.noun} '{kind}'. {suggest(kind, kinds)}"
            if not get_close_matches(kind, kinds):
                problem += f" A plugin's kind needs an installed entry point in '{self.group}'."
            raise OptionError(("kind",), problem)
        try:
            return resolve_name(kinds[kind])
        except Exception as error:
            problem = f"the plugin {kinds[kind]} failed to load: {type(error).__name__}: {error}"
            if self.noun in _RUN_ON_TARGETS:
                problem += import_advice(error)
            raise OptionError(("kind",), problem) from error


PLANTS = Registry(
    "plant",
    {
        "acdc": "gridloop.plants.acdc.plant:AcDcGrid",
        "fmu": "gridloop.plants.fmu.plant:Fmu",
        "grid": "gridloop.plants.grid.user_grid:UserGrid",
        "ieee14": "gridloop.plants.grid.ieee14:Ieee14",
        "ieee33": "gridloop.plants.grid.ieee33:Ieee33",
        "microgrid": "gridloop.plants.microgrid:Microgrid",
        "nordic": "gridloop.plants.grid.nordic:NordicGrid",
        "recording": "gridloop.plants.replay:Replay",
        "wtg": "gridloop.plants.wtg.plant:WindTurbine",
    },
)
MODELS = Registry(
    "model",
    {
        "acdc": "gridloop.models.acdc.model:AcDcModel",
        "battery": "gridloop.models.battery.standalone:BatteriesModel",
        "battery-grid": "gridloop.models.battery.with_grid:BatteryGridModel",
        "grid": "gridloop.models.grid.model:GridModel",
        "machine-grid": "gridloop.models.grid.machine_model:MachineGridModel",
        "microgrid": "gridloop.models.microgrid:MicrogridModel",
        "signals": "gridloop.models.signals:SignalsModel",
        "wtg": "gridloop.models.wtg.model:TurbineModel",
    },
)
SENSORS = Registry(
    "sensor",
    {
        "periodic": "gridloop.sensors.iot.nodes:PeriodicNodes",
        "pmu": "gridloop.sensors.pmu:Pmus",
        "scada": "gridloop.sensors.scada:Scada",
        "send-on-delta": "gridloop.sensors.iot.nodes:SendOnDeltaNodes",
    },
)
FAULTS = Registry(
    "fault",
    {
        "angle-drift": "gridloop.sensors.faults:AngleDrift",
        "clock-offset": "gridloop.sensors.faults:ClockOffset",
        "drift": "gridloop.sensors.faults:Drift",
        "gain": "gridloop.sensors.faults:Gain",
        "magnitude": "gridloop.sensors.faults:Magnitude",
        "missing": "gridloop.sensors.faults:Missing",
        "noise": "gridloop.sensors.faults:Noise",
        "offset": "gridloop.sensors.faults:Offset",
        "stuck": "gridloop.sensors.faults:Stuck",
    },
)
LINKS = Registry(
    "link",
    {
        "delay": "gridloop.network.link_models.delay:DelayLink",
        "lorawan": "gridloop.network.link_models.lorawan:Lorawan",
        "wifi": "gridloop.network.link_models.wifi:Wifi",
    },
)
PROTOCOLS = Registry(
    "protocol",
    {
        "c37118": "gridloop.network.c37118.stream:C37118",
        "modbus": "gridloop.network.modbus.stream:Modbus",
        "mqtt": "gridloop.network.mqtt.stream:Mqtt",
    },
)
CONTROLLERS = Registry(
    "controller",
    {
        "pi": "gridloop.controllers.pi:PiController",
        "secondary-control": "gridloop.controllers.secondary:SecondaryControl",
        "voltage-control": "gridloop.controllers.voltage:VoltageControl",
    },
)
READERS = Registry("reader", {"capture": "gridloop.network.c37118.capture:capture_rows"})
"""Readers of recordings that need a protocol. They are found here, as no plant may import one."""
ESTIMATORS = Registry(
    "estimator",
    {
        "acdc-kalman": "gridloop.estimators.acdc.kalman:AcDcKalman",
        "acdc-tracker": "gridloop.estimators.acdc.tracker:AcDcTracker",
        "acdc-wls": "gridloop.estimators.acdc.wls:AcDcWls",
        "always-alarm": "gridloop.estimators.controls:AlwaysAlarm",
        "battery-ekf": "gridloop.estimators.battery.ekf:BatteryEkf",
        "battery-tracker": "gridloop.estimators.battery.tracker:BatteryTracker",
        "frozen": "gridloop.estimators.controls:Frozen",
        "holistic": "gridloop.estimators.battery.holistic:Holistic",
        "holistic-tracker": "gridloop.estimators.battery.holistic_tracker:HolisticTracker",
        "lav": "gridloop.estimators.grid.lav:Lav",
        "linear-wls": "gridloop.estimators.pmu.linear_wls:LinearWls",
        "machine-phasor": "gridloop.estimators.machines.phasor_diagram:MachinePhasor",
        "machine-ukf": "gridloop.estimators.machines.ukf:MachineUkf",
        "open-loop": "gridloop.estimators.send_on_delta.kalman:OpenLoop",
        "passthrough": "gridloop.estimators.passthrough:Passthrough",
        "periodic-kalman": "gridloop.estimators.send_on_delta.kalman:PeriodicKalman",
        "pmu-kalman": "gridloop.estimators.pmu.kalman:PmuKalman",
        "pmu-tracker": "gridloop.estimators.pmu.tracker:PmuTracker",
        "sod-kalman": "gridloop.estimators.send_on_delta.kalman:SodKalman",
        "sod-tracker": "gridloop.estimators.send_on_delta.tracker:SodTracker",
        "wls": "gridloop.estimators.grid.wls:Wls",
        "wtg-tracker": "gridloop.estimators.wtg.tracker:TurbineTracker",
        "wtg-wls": "gridloop.estimators.wtg.wls:TurbineWls",
    },
)
