"""The built-in estimators. Each may be subclassed."""

from typing import TYPE_CHECKING

from gridloop.core.exports import lazy_exports

if TYPE_CHECKING:
    from gridloop.estimators.acdc.kalman import AcDcKalman as AcDcKalman
    from gridloop.estimators.acdc.tracker import AcDcTracker as AcDcTracker
    from gridloop.estimators.acdc.wls import AcDcWls as AcDcWls
    from gridloop.estimators.battery.ekf import BatteryEkf as BatteryEkf
    from gridloop.estimators.battery.holistic import Holistic as Holistic
    from gridloop.estimators.battery.holistic_tracker import HolisticTracker as HolisticTracker
    from gridloop.estimators.battery.tracker import BatteryTracker as BatteryTracker
    from gridloop.estimators.controls import AlwaysAlarm as AlwaysAlarm
    from gridloop.estimators.controls import Frozen as Frozen
    from gridloop.estimators.grid.lav import Lav as Lav
    from gridloop.estimators.grid.wls import Wls as Wls
    from gridloop.estimators.machines.phasor_diagram import MachinePhasor as MachinePhasor
    from gridloop.estimators.machines.ukf import MachineUkf as MachineUkf
    from gridloop.estimators.passthrough import Passthrough as Passthrough
    from gridloop.estimators.pmu.kalman import PmuKalman as PmuKalman
    from gridloop.estimators.pmu.linear_wls import LinearWls as LinearWls
    from gridloop.estimators.pmu.tracker import PmuTracker as PmuTracker
    from gridloop.estimators.send_on_delta.kalman import OpenLoop as OpenLoop
    from gridloop.estimators.send_on_delta.kalman import PeriodicKalman as PeriodicKalman
    from gridloop.estimators.send_on_delta.kalman import SodKalman as SodKalman
    from gridloop.estimators.send_on_delta.tracker import SodTracker as SodTracker
    from gridloop.estimators.wtg.tracker import TurbineTracker as TurbineTracker
    from gridloop.estimators.wtg.wls import TurbineWls as TurbineWls
else:
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "acdc.kalman": ["AcDcKalman"],
            "acdc.tracker": ["AcDcTracker"],
            "acdc.wls": ["AcDcWls"],
            "battery.ekf": ["BatteryEkf"],
            "battery.holistic": ["Holistic"],
            "battery.holistic_tracker": ["HolisticTracker"],
            "battery.tracker": ["BatteryTracker"],
            "controls": ["AlwaysAlarm", "Frozen"],
            "grid.lav": ["Lav"],
            "grid.wls": ["Wls"],
            "machines.phasor_diagram": ["MachinePhasor"],
            "machines.ukf": ["MachineUkf"],
            "passthrough": ["Passthrough"],
            "pmu.kalman": ["PmuKalman"],
            "pmu.linear_wls": ["LinearWls"],
            "pmu.tracker": ["PmuTracker"],
            "send_on_delta.kalman": ["OpenLoop", "PeriodicKalman", "SodKalman"],
            "send_on_delta.tracker": ["SodTracker"],
            "wtg.tracker": ["TurbineTracker"],
            "wtg.wls": ["TurbineWls"],
        },
    )
