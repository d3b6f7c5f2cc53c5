"""The baseline of dynamic state estimation, which reads each machine's phasor diagram."""

import numpy as np

from gridloop.core.arrays import Floats, wrap_angle
from gridloop.core.errors import OptionError, listing
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.options import Seconds
from gridloop.estimators.failures import unobservable
from gridloop.estimators.machines.samples import CURRENT, machine_model
from gridloop.models.base import Model
from gridloop.models.grid.machine_model import Terminals


class MachinePhasor(Estimator):
    """Takes each machine's rotor angle from its phasor diagram, and its speed from the frequency.

        delta = angle(V + j xq I)        w = f / nominal - 1

    The outputs are `gen.ID.delta` and `.w` of each machine whose voltage and current are measured.
    Both equations hold only in a steady state. The sigmas cover the noise, the instruments' stated
    errors and the tolerance of xq, so they are too small during a swing.
    """

    detects = False

    def __init__(self, model: Model, *, smoothing: Seconds = 0.0) -> None:
        """Check that the PMUs send their frequencies.

        - `smoothing`: the time constant of a first-order low-pass filter on the speed, in seconds.
        """
        self._model = machine_model(model)
        chosen = self._model.has_pmu
        self._machines = self._model.machines.take(chosen)
        names = self._machines.names
        signals = {channel.signal for channel in model.channels}
        needed = [f"bus.{model.parameters.machines[name].bus}.f" for name in names]
        if lacking := [signal for signal in needed if signal not in signals]:
            raise OptionError(
                ("sensors",),
                f"this estimator needs the frequency at each machine with a PMU, and none of its "
                f"sensors reads {listing(lacking, 5)}",
            )
        self.outputs = [f"gen.{name}.{key}" for name in names for key in ("delta", "w")]
        self._xq_tolerance = self._model.machine_tolerances()["xq"][chosen]
        self._smoothing = smoothing
        self._angle = np.zeros(len(names))
        self._speed = np.zeros(len(names))
        self._speed_variance = np.zeros(len(names))
        self._speed_time = np.full(len(names), -np.inf)

    def step(self, frame: Frame) -> Estimate:
        terminals = self._model.terminals(frame)
        terminals = Terminals._make(field[self._model.has_pmu] for field in terminals)
        errors = self._model.terminal_errors(frame)[self._model.has_pmu]
        drop = 1j * self._machines.xq * terminals.current
        inner = terminals.voltage + drop
        inner[inner == 0] = np.nan

        # A relative change e of the term T turns the sum by Im(e T / sum).
        with np.errstate(invalid="ignore"):
            shares = np.column_stack([terminals.voltage, drop]) / inner[:, None]
        noise = np.hypot(terminals.voltage_sigma, self._machines.xq * terminals.current_sigma)
        ratio_sigmas, phase_sigmas = errors[..., 0], errors[..., 1]
        variance = (noise / np.abs(inner)) ** 2
        variance += (self._xq_tolerance * shares[:, CURRENT].imag) ** 2
        variance += ((ratio_sigmas * shares.imag) ** 2 + (phase_sigmas * shares.real) ** 2).sum(1)
        angle = self._angle + wrap_angle(np.angle(inner) - self._angle)
        self._angle = np.where(np.isfinite(angle), angle, self._angle)

        self._smooth(terminals.frequency, terminals.frequency_sigma, terminals.frequency_time)
        speed = np.where(np.isfinite(terminals.frequency), self._speed, np.nan)
        values = np.column_stack([angle, speed]).ravel()
        if np.isnan(values).all():
            return unobservable(self.outputs)
        sigma = np.sqrt(np.column_stack([variance, self._speed_variance])).ravel()
        return Estimate(values, sigma=np.where(np.isnan(values), np.nan, sigma))

    def _smooth(self, frequency: Floats, sigma: Floats, time: Floats) -> None:
        new = time > self._speed_time
        span = time[new] - self._speed_time[new]
        kept = np.exp(-span / self._smoothing) if self._smoothing else 0.0
        nominal = self._machines.frequency
        self._speed[new] = kept * self._speed[new] + (1 - kept) * (frequency[new] / nominal - 1)
        added = ((1 - kept) * sigma[new] / nominal) ** 2
        self._speed_variance[new] = kept**2 * self._speed_variance[new] + added
        self._speed_time[new] = time[new]
