"""Collects what the operator has stated about the errors of one battery and of its own meters."""

import math
from dataclasses import dataclass

import numpy as np

from gridloop.core.errors import dotted
from gridloop.estimators.battery.meters import Meter
from gridloop.models.base import Model
from gridloop.models.battery.cell import Battery, BatteryModelData, SocTable


@dataclass(frozen=True)
class StatedErrors:
    """Standard deviations of lasting errors. Each is 0 if nothing is stated."""

    soc: float = 0.0
    """Of the starting SOC, from its tolerance."""
    charge: float = 0.0
    """Of the counted charge, relative: the capacity, the charge efficiency and the meter's gain."""
    current_offset: float = 0.0
    """Of the measured current, in A."""
    resistances: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Of r0, r1 and r2, relative."""
    capacitances: tuple[float, ...] = (0.0, 0.0)
    """Of c1 and c2, relative."""
    curves: float = 0.0
    """Of the voltage at rest, in V, from the tolerances of `ocv` and `hysteresis`."""
    voltmeter: float = 0.0
    """Of the measured voltage, in V."""


def parameter_path(battery: str, *key: str | int) -> str:
    """Return the dotted path of a battery's parameter, such as `batteries.alpha.r0`."""
    return dotted(("batteries", battery, *key))


def stated_errors(
    model: Model, name: str, battery: Battery, ammeter: Meter, voltmeter: Meter
) -> StatedErrors:
    """Return the errors that the model's tolerances and the meters' channels state."""
    data = battery.data
    assert isinstance(data, BatteryModelData)

    def tolerance(*key: str | int) -> float:
        return model.tolerances.get(parameter_path(name, *key), 0.0)

    def curve_variance(key: str, curve: SocTable | list[float] | float) -> float:
        """Return the mean over all SOCs of the variance of a curve's voltage."""
        if isinstance(curve, float | int):
            return (tolerance(key) * curve) ** 2
        if isinstance(curve, list):  # the mean of SOC^(2 k) is 1 / (2 k + 1)
            return sum(
                (tolerance(key, power) * coefficient) ** 2 / (2 * power + 1)
                for power, coefficient in enumerate(curve)
            )
        points = range(len(curve.soc))
        socs = np.array(curve.soc)
        volts = np.array(curve.volts)
        volt_errors = volts * [tolerance(key, "volts", point) for point in points]
        soc_errors = socs * [tolerance(key, "soc", point) for point in points]
        variances = volt_errors**2 + (np.gradient(volts, socs) * soc_errors) ** 2
        return float(np.average(variances, weights=np.gradient(socs)))

    curves = curve_variance("ocv", data.ocv) + curve_variance("hysteresis", data.hysteresis)
    return StatedErrors(
        soc=tolerance("soc") * data.soc,
        charge=math.hypot(
            tolerance("capacity_ah"), tolerance("charge_efficiency"), ammeter.ratio_sigma
        ),
        current_offset=ammeter.offset_sigma,
        resistances=(tolerance("r0"), tolerance("r1"), tolerance("r2")),
        capacitances=(tolerance("c1"), tolerance("c2")),
        curves=math.sqrt(curves),
        voltmeter=math.hypot(voltmeter.ratio_sigma * battery.rated_voltage, voltmeter.offset_sigma),
    )
