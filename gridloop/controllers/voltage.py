"""Keeps a balanced grid's voltages within a band, with its PV inverters and batteries."""

import math
import re
from typing import NamedTuple

import numpy as np

from gridloop.controllers.voltage_projection import Bounds, least_move
from gridloop.controllers.voltage_sensitivity import voltage_sensitivities
from gridloop.core.arrays import Floats
from gridloop.core.control import Controller, SetPoint
from gridloop.core.errors import OptionError
from gridloop.core.options import Names, NonNegative, Positive, within
from gridloop.core.signals import select
from gridloop.models.base import Model
from gridloop.models.battery.converters import inverter_bus
from gridloop.models.grid.admittance import Pair
from gridloop.models.grid.equations import Quantity
from gridloop.models.grid.model import GridModel

_REACTIVE, _BATTERY, _CURTAILMENT = range(3)  # the order in which they are used
_RANKS = {"q_mvar": _REACTIVE, "p_mw": _BATTERY, "limit_mw": _CURTAILMENT}
_USABLE = re.compile(r"(pv|bess)\.(.+)\.(q_mvar|p_mw|limit_mw)")

_RANK_COSTS = np.array([1e-4, 1e-3, 1e-2])  # times the largest sensitivity
_LARGEST_GAIN = 0.5  # half of what a loop with a delay of one whole frame can bear
_MET = 1e-5  # pu; a smaller shortfall does not call on the next rank
_AT_REST = 1e-3  # of a set-point's range
_DE_ENERGISED = 0.5  # pu
_SOC_TAPER = 0.05


class _Device(NamedTuple):
    """A set-point, and what it does to the grid."""

    set_point: SetPoint
    owner: str  # the battery's name, or the PV plant's bus
    bus: str
    rank: int


class VoltageControl(Controller):
    """Feedback optimisation of the voltages of a balanced grid. It uses reactive power first, then
    the batteries' active power, and curtails PV last.

    With the estimated voltages v, the last set-points u, their scheduled values u0, the model's
    sensitivities S and the time dt since the last step, the new set-points u' are

        r  = u0 + (u - u0) exp(-dt / release_time)
        g  = min(1 - exp(-dt / response_time), 0.5)
        u' = the set-points nearest to r, within their limits and ramp rates, for which
             g (low + margin - v) <= S (u' - u) <= g (high - margin - v)

    So each step removes the share g of a violation, and set-points that are not needed fade. The
    estimate closes the loop, so an error in S changes the speed but not the final voltage. While
    all set-points are at u0, nothing is sent.
    """

    def __init__(
        self,
        model: Model,
        *,
        band: Pair = [0.95, 1.05],  # noqa: B006
        margin: NonNegative = 0.015,
        response_time: Positive = 2.0,
        release_time: Positive = 30.0,
        soc_range: Pair = [0.2, 0.9],  # noqa: B006
        set_points: Names | None = None,
    ) -> None:
        """The options are:

        - `band`: the lowest and the highest allowed voltage, in per unit.
        - `margin`: how far inside the band it aims, in per unit. This covers the estimate's error,
          and the change of the voltage until a set-point acts.
        - `response_time`: the time constant with which it removes a violation, in seconds. It
          should be at least half the delay from a sample to its set-point's effect.
        - `release_time`: the time constant with which it returns to the schedule, in seconds.
        - `soc_range`: it discharges no battery below the first state of charge, and charges none
          above the second. The power fades over the last 0.05 before each.
        - `set_points`: those that it may use, as names or patterns. By default it uses `q_mvar`,
          `p_mw` and `limit_mw` of every battery and PV plant.
        """
        if not 0 < band[0] < band[1]:
            raise OptionError(("band",), "should be [low, high], with 0 < low < high")
        if 2 * margin >= band[1] - band[0]:
            raise OptionError(("margin",), f"{margin:g} pu on each side leaves nothing of the band")
        if not 0 <= soc_range[0] < soc_range[1] <= 1:
            raise OptionError(("soc_range",), "should be [low, high], with 0 <= low < high <= 1")
        grid = getattr(model, "grid", None)
        if not isinstance(grid, GridModel) or not grid.parameters.references:
            raise OptionError(("kind",), "this controller needs a balanced AC grid with a slack")
        self._aim = band[0] + margin, band[1] - margin
        self._response_time = response_time
        self._release_time = release_time
        self._soc_range = soc_range

        devices = _devices(model, set_points)
        points = [device.set_point for device in devices]
        self._ranks = np.array([device.rank for device in devices])
        self._limits = Bounds(
            low=np.array([point.low for point in points]),
            high=np.array([point.high for point in points]),
        )
        self._ramps = np.array([point.ramp for point in points])
        self._schedule = np.clip([point.initial for point in points], *self._limits)

        injections = [
            (device.bus, Quantity.Q if device.rank == _REACTIVE else Quantity.P)
            for device in devices
        ]
        buses, per_unit = voltage_sensitivities(grid.parameters, injections)
        # An inverter's own terminal lies behind its transformer, and supplies no customer.
        batteries = getattr(model, "batteries", {})
        is_watched = ~np.isin(buses, [inverter_bus(name) for name in batteries])
        self._sensitivities = per_unit[is_watched] / [point.model_base for point in points]
        if not self._sensitivities.any():
            raise OptionError(("set_points",), "none of them moves any bus's voltage")
        self._costs = _RANK_COSTS[self._ranks] * np.abs(self._sensitivities).max()

        self.inputs = [
            *(f"bus.{bus}.vm" for bus in np.array(buses)[is_watched]),
            *(f"bess.{device.owner}.soc" for device in devices if device.rank == _BATTERY),
        ]
        self.outputs = [point.name for point in points]
        self._last = self._schedule.copy()
        self._time: float | None = None

    def step(self, time: float, values: Floats) -> Floats | None:
        dt = 0.0 if self._time is None else time - self._time
        self._time = time
        if dt <= 0:  # the first frame only starts the clock
            return None
        voltages, socs = np.split(values, [len(self._sensitivities)])
        last = self._last
        reach = self._reach(dt, socs)
        proposal = np.clip(self._released(dt), *reach)

        is_live = voltages > _DE_ENERGISED
        sensitivities = self._sensitivities[is_live]
        gain = min(-math.expm1(-dt / self._response_time), _LARGEST_GAIN)
        by_release = sensitivities @ (proposal - last)
        wanted = Bounds(*(gain * (aim - voltages[is_live]) - by_release for aim in self._aim))

        self._last = proposal + self._correction(
            sensitivities, wanted, Bounds(reach.low - proposal, reach.high - proposal)
        )
        is_idle = (last == self._schedule).all() and (self._last == self._schedule).all()
        return None if is_idle else self._last.copy()

    def _released(self, dt: float) -> Floats:
        """Return r: the last set-points, moved towards the schedule."""
        offsets = (self._last - self._schedule) * math.exp(-dt / self._release_time)
        offsets[np.abs(offsets) < _AT_REST * (self._limits.high - self._limits.low)] = 0.0
        released: Floats = self._schedule + offsets
        return released

    def _reach(self, dt: float, socs: Floats) -> Bounds:
        """Return the values that the set-points can take in this step."""
        low, high = (limit.copy() for limit in self._limits)
        batteries = self._ranks == _BATTERY
        may_discharge = np.clip((socs - self._soc_range[0]) / _SOC_TAPER, 0, 1)
        may_charge = np.clip((self._soc_range[1] - socs) / _SOC_TAPER, 0, 1)
        scheduled = self._schedule[batteries]
        high[batteries] = np.clip(may_discharge * high[batteries], scheduled, high[batteries])
        low[batteries] = np.clip(may_charge * low[batteries], low[batteries], scheduled)
        ramped = self._last - self._ramps * dt, self._last + self._ramps * dt
        return Bounds(np.clip(low, *ramped), np.clip(high, *ramped))

    def _correction(self, sensitivities: Floats, wanted: Bounds, box: Bounds) -> Floats:
        """Return u' - r. A rank takes part only if those before it cannot meet the constraints."""
        correction = np.zeros(len(self._ranks))
        for rank in np.unique(self._ranks):
            if not (wanted.excess(sensitivities @ correction) > _MET).any():
                break
            used = self._ranks <= rank
            correction[used] = least_move(
                sensitivities[:, used],
                wanted,
                Bounds(box.low[used], box.high[used]),
                self._costs[used],
            )
        return correction


def _devices(model: Model, patterns: Names | None) -> list[_Device]:
    """Return the set-points that the patterns choose, or all that this controller can use."""
    usable = {}
    for name, set_point in model.set_points.items():
        if match := _USABLE.fullmatch(name):
            kind, owner, key = match.groups()
            bus = inverter_bus(owner) if kind == "bess" else owner
            usable[name] = _Device(set_point, owner=owner, bus=bus, rank=_RANKS[key])
    if not usable:
        raise OptionError(("kind",), "this controller needs a battery or a PV plant in the grid")
    with within("set_points"):
        names = select(patterns or ["*"], list(usable), "set-point that this controller can use")
    return [usable[name] for name in names]
