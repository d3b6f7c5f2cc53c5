"""The names, units and sizes of a battery system's signals and set-points.

`rated_mw` is the inverter's output at the battery's rated voltage and current.
"""

from collections.abc import Mapping
from typing import NamedTuple

from gridloop.core.control import SetPoint
from gridloop.core.signals import Signal
from gridloop.models.battery.cell import Battery
from gridloop.models.battery.converters import SIGNALS
from gridloop.plants.grid.battery_options import SystemOptions

_LEAST_DUTY_RATING = 0.05  # for a battery whose voltage is close to the DC link's


class _Quantity(NamedTuple):
    unit: str
    description: str
    rating: float  # its size at the rated current, in `unit`


def battery_signals(
    name: str, options: SystemOptions, rated_mw: float, base_mva: float
) -> list[Signal]:
    """Return the signals `bess.NAME.*`, in the order of `SIGNALS`."""
    quantities = _quantities(options, rated_mw, base_mva)
    return [
        Signal(
            name=f"bess.{name}.{part}",
            unit=quantities[part].unit,
            description=quantities[part].description,
            group="soc" if part == "soc" else None,
            base=quantities[part].rating,
            rating=quantities[part].rating,
        )
        for part in SIGNALS
    ]


def set_point_names(name: str) -> tuple[str, str, str]:
    """Return the names of a battery's set-points for its current, P and Q."""
    return f"bess.{name}.current", f"bess.{name}.p_mw", f"bess.{name}.q_mvar"


def battery_set_points(
    name: str, options: SystemOptions, rated_mw: float, initial: Mapping[str, float]
) -> list[SetPoint]:
    """Return the set-points `bess.NAME.*`. `initial` holds each one's first scheduled value."""
    current_name, p_name, q_name = set_point_names(name)
    amperes = options.rated_current
    mva = options.transformer.mva
    charging_mw = rated_mw / (options.dc_efficiency * options.ac_efficiency) ** 2
    return [
        SetPoint(
            name=current_name,
            unit="A",
            description="Discharge current",
            low=-amperes,
            high=amperes,
            initial=initial[current_name],
            base=amperes,
            excludes=(p_name,),
        ),
        SetPoint(
            name=p_name,
            unit="MW",
            description="Active power that the inverter injects",
            low=-min(charging_mw, mva),
            high=min(rated_mw, mva),
            initial=initial[p_name],
            base=min(rated_mw, mva),
            excludes=(current_name,),
        ),
        SetPoint(
            name=q_name,
            unit="Mvar",
            description="Reactive power that the inverter injects",
            low=-mva,
            high=mva,
            initial=initial[q_name],
            base=mva,
        ),
    ]


def _quantities(options: SystemOptions, rated_mw: float, base_mva: float) -> dict[str, _Quantity]:
    volts = Battery(options).rated_voltage
    amperes = options.rated_current
    v_dc = options.dc_voltage
    duty = max(abs(1 - volts / v_dc), _LEAST_DUTY_RATING)
    i_dc = options.dc_efficiency * volts * amperes / v_dc
    delta = options.transformer.x * rated_mw / options.transformer.mva
    power = rated_mw / base_mva
    return {
        "soc": _Quantity("1", "State of charge", 1.0),
        "v1": _Quantity("V", "Voltage of the first RC branch", options.r1 * amperes),
        "v2": _Quantity("V", "Voltage of the second RC branch", options.r2 * amperes),
        "i": _Quantity("A", "Discharge current", amperes),
        "v_dc": _Quantity("V", "DC link voltage", v_dc),
        "v": _Quantity("V", "Terminal voltage", volts),
        "duty": _Quantity("1", "Duty ratio of the DC/DC converter", duty),
        "i_dc": _Quantity("A", "DC link current", i_dc),
        "modulation": _Quantity("1", "Modulation ratio", options.ac_voltage / v_dc),
        "e": _Quantity("V", "Inverter voltage", options.ac_voltage),
        "delta": _Quantity("rad", "Bus angle less the inverter's", delta),
        "p": _Quantity("pu", f"Inverter's active power, on {base_mva:g} MVA", power),
        "q": _Quantity("pu", f"Inverter's reactive power, on {base_mva:g} MVA", power),
    }
