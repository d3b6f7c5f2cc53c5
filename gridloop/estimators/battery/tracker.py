"""Tracks the state of charge (SOC) of batteries without a grid, by a bank of filters for each."""

import math

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.estimators.battery.bank_prior import R0, SOC, BatteryUncertainty
from gridloop.estimators.battery.meters import Meter, batteries_of
from gridloop.estimators.battery.soc_filter_bank import SocFilterBank
from gridloop.estimators.battery.stated_errors import parameter_path, stated_errors
from gridloop.models.base import Model
from gridloop.models.battery.cell import Battery


class TrackedBattery:
    """One battery's bank of filters, together with the meters of its current, voltage and SOC.

    If `required` is true, the model must have channels for the current and the voltage.
    """

    def __init__(
        self, model: Model, name: str, battery: Battery, doubts: BatteryUncertainty, required: bool
    ) -> None:
        self.name = name
        self.battery = battery
        self.ammeter = Meter(model, f"bess.{name}.i", required)
        self.voltmeter = Meter(model, f"bess.{name}.v", required)
        self._soc_gauge = Meter(model, f"bess.{name}.soc")
        stated = stated_errors(model, name, battery, self.ammeter, self.voltmeter)
        self.bank = SocFilterBank(battery, doubts, stated)
        # No battery gives more than its short-circuit current, or takes more.
        data = battery.data
        self._largest_current = battery.rated_voltage / data.r0 if data.r0 else math.inf

    def read_meters(self, frame: Frame) -> list[int]:
        """Update the bank with the frame's current and voltage. Return the suspect channels."""
        current = self.ammeter.read(frame)
        voltage = self.voltmeter.read(frame)
        if math.isnan(current.value):
            return []
        if abs(current.value) > self._largest_current:
            return self.ammeter.channels
        self.bank.read_current(*current)
        if math.isnan(voltage.value):
            return []
        plausible = self.bank.read_voltage(*voltage)
        return [] if plausible else self.voltmeter.channels

    def read_gauge(self, frame: Frame) -> list[int]:
        """Update the bank with the frame's SOC, if it has one. Return the suspect channels."""
        soc = self._soc_gauge.read(frame)
        if math.isnan(soc.value):
            return []
        plausible = self.bank.read_soc(*soc)
        return [] if plausible else self._soc_gauge.channels

    def wrong_parameters(self, mean: Floats, variance: Floats) -> list[str]:
        """Return the paths of the resistances that are grossly wrong, by the bank's `estimate`."""
        wrong = self.bank.wrong_resistances(mean, variance)
        return [parameter_path(self.name, resistance) for resistance in wrong]


class BatteryTracker(Estimator):
    """A bank of extended Kalman filters (a Gaussian sum filter) for each battery's state of charge,
    from the battery's own meters. It tolerates a wrong starting SOC, a biased current meter and
    wrong resistances and capacitances. It uses the stated tolerances of the battery and the lasting
    errors of its meters, and names a resistance that is far outside its tolerance.

    `gridloop.estimators.battery.soc_filter_bank` states the equations. The diagnostic `r0.NAME` is
    the estimated series resistance, in ohms.
    """

    def __init__(
        self,
        model: Model,
        *,
        doubts: BatteryUncertainty = BatteryUncertainty(),  # noqa: B008
    ) -> None:
        """The option sets how much the filters trust the model.

        - `doubts`: how far the starting SOC, the current meter and the resistances may be off.
        """
        self._batteries = [
            TrackedBattery(model, name, battery, doubts, required=True)
            for name, battery in batteries_of(model).items()
        ]
        self.outputs = [f"bess.{tracked.name}.soc" for tracked in self._batteries]
        self._time: float | None = None

    def step(self, frame: Frame) -> Estimate:
        socs = np.empty(len(self._batteries))
        variances = np.empty(len(self._batteries))
        suspects = []
        wrong_parameters = []
        diagnostics = {}
        for index, tracked in enumerate(self._batteries):
            if self._time is not None:
                tracked.bank.predict(frame.time - self._time)
            suspects += tracked.read_meters(frame)
            suspects += tracked.read_gauge(frame)
            mean, variance = tracked.bank.estimate()
            socs[index] = mean[SOC]
            variances[index] = variance[SOC]
            wrong_parameters += tracked.wrong_parameters(mean, variance)
            diagnostics[f"r0.{tracked.name}"] = tracked.battery.data.r0 * (1 + mean[R0])
        self._time = frame.time
        return Estimate(
            socs,
            sigma=np.sqrt(variances),
            suspects=suspects,
            wrong_parameters=wrong_parameters,
            diagnostics=diagnostics,
        )
