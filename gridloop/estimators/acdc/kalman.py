"""A linear Kalman filter for a hybrid AC/DC grid, with optional PECE and a test for bad data.

This is the method of the AC/DC paper, whose equation numbers are used here; see
docs/reference/references.md. The state of `AcDcModel` is a random walk:

    x[k] = x[k-1] + w,    cov(w) = q I
    z[k] = H[k] x[k] + e,    cov(e) = R[k]

H depends on the frame's modulation indices, and on the transistors' resistance at the currents of
the last estimate. R is diagonal, and is computed from the measured values. In the code, the rows of
H and z are divided by their sigmas, so that R = I.

The predicted covariance is P + q I, or else that of prediction-error covariance estimation (PECE),
which `gridloop.estimators.numerics.pece` describes.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Complexes, Floats, Indices
from gridloop.core.errors import OptionError, suggest
from gridloop.core.estimates import Estimate, Estimator
from gridloop.core.frames import Frame
from gridloop.core.options import Positive
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.acdc.error_slopes import InstrumentErrors
from gridloop.estimators.failures import unobservable
from gridloop.estimators.numerics.covariance_roots import inverse_root
from gridloop.estimators.numerics.kalman import KalmanUpdate, posterior_root
from gridloop.estimators.numerics.pece import InnovationWindow, diagonal_form, full_form
from gridloop.models.acdc.model import acdc_of, modulation_or_nominal
from gridloop.models.base import Model

Window = Annotated[int, Field(ge=2, le=100_000)]
"""The number of frames whose innovations PECE uses."""


class AcDcKalman(Estimator):
    """The AC/DC paper's linear Kalman filter, with converter losses and optional PECE.

    While the largest normalised residual is over `threshold`, that reading is removed as bad data.
    """

    def __init__(
        self,
        model: Model,
        *,
        losses: bool = True,
        process_variance: Positive = 1e-6,
        pece: Literal["off", "full", "diagonal"] = "off",
        window: Window = 2000,
        remove_bad_data: bool = True,
        threshold: Positive = 4.5,
        watch: Sequence[str] = (),
        dc_process_variance: Positive | None = None,
        noise_scale: Positive = 1.0,
        lasting_as_noise: bool = False,
    ) -> None:
        """The options are:

        - `losses`: whether the converter equations include the transistors' conduction loss. They
          always include the filter. The switching loss does not enter the equation of the DC
          voltage, which is the only one that this filter uses.
        - `process_variance`: the variance that each state gains in a frame, in per unit squared.
        - `pece`: the form of prediction-error covariance estimation (PECE). It replaces
          `process_variance` once `window` frames have passed.
        - `window`: the number of frames whose innovations PECE uses.
        - `remove_bad_data`: whether to apply the largest normalised residual test.
        - `threshold`: the normalised residual above which a reading is removed.
        - `watch`: states and channels to report as diagnostics. A state gives
          `predicted_sigma.NAME`, and a channel gives `residual.NAME` and `residual_sigma.NAME`.
        - `dc_process_variance`: if given, it replaces `process_variance` for the DC currents.
        - `noise_scale`: a factor on the sigma that the filter assumes for every reading.
        - `lasting_as_noise`: whether to add the variance of each instrument's stated lasting errors
          to that of its noise. The paper treats the transformers' errors in this way.
        """
        grid = acdc_of(model)
        self._model = grid
        self.outputs = grid.outputs
        self._has_losses = losses
        process_variances = np.full(len(grid.states), process_variance)
        process_variances[-len(grid.circuit.dc_lines) :] = dc_process_variance or process_variance
        self._process_noise = np.diag(process_variances)
        self._noise_scale = noise_scale
        self._instrument_errors = InstrumentErrors(grid) if lasting_as_noise else None
        self._pece_form = {"off": None, "full": full_form, "diagonal": diagonal_form}[pece]
        self._window = window
        self._innovations = (
            InnovationWindow(window, len(grid.measured)) if self._pece_form else None
        )
        self._threshold = threshold if remove_bad_data else np.inf
        self.detects = remove_bad_data
        self._undetermined = lru_cache(maxsize=32)(self._find_undetermined)

        self._has_started = False
        self._state = grid.initial_state()
        self._voltages = grid.flat_voltages()
        self._covariance = self._process_noise

        channels = [grid.channels[index].name for index in grid.measured.tolist()]
        for name in watch:
            if name not in grid.states and name not in channels:
                hint = suggest(name, [*grid.states, *channels])
                raise OptionError(("watch",), f"'{name}' is neither a state nor a channel. {hint}")
        self._watched_states = {
            name: grid.states.index(name) for name in watch if name in grid.states
        }
        self._watched_channels = {name: channels.index(name) for name in watch if name in channels}

    def step(self, frame: Frame) -> Estimate:
        """Predict, update with the frame's usable readings, and remove bad data."""
        model = self._model
        modulation = model.modulation(frame)
        used = model.usable(frame, modulation)
        undetermined = self._undetermined(used.tobytes())
        if undetermined:
            self._covariance = self._covariance + self._process_noise
            return unobservable(undetermined)

        channels = model.measured[used]
        sigma = self._assumed_sigmas(frame)[channels]
        readings = frame.values[channels] / sigma
        rows = model.measured_rows[used] / sigma[:, None]
        finite_modulation = modulation_or_nominal(modulation)
        if not self._has_started:
            self._start(rows, readings, finite_modulation)

        to_voltages = self._state_to_voltages(finite_modulation)
        design = rows @ to_voltages
        innovation = readings - design @ self._state
        root, predicted_variances = self._covariances(design, innovation, sigma, used)
        update = KalmanUpdate(root, design, innovation)
        suspects = update.remove_bad_data(self._threshold, channels, most=len(used))

        self._state = self._state + update.change
        self._voltages = to_voltages @ self._state
        self._covariance = update.covariance()
        values = model.output_rows @ self._voltages
        return Estimate(
            np.where(model.lacking_outputs(modulation), np.nan, values),
            sigma=update.sigma(model.output_rows @ to_voltages),
            suspects=suspects,
            diagnostics=self._diagnostics(update, predicted_variances, sigma, used),
        )

    def _assumed_sigmas(self, frame: Frame) -> Floats:
        """Return the root of R's diagonal, with an entry for each channel."""
        sigma = self._model.sigmas(frame)
        if self._instrument_errors:
            slopes = self._instrument_errors.slopes(np.nan_to_num(frame.values))
            sigma = np.hypot(sigma, np.linalg.norm(slopes, axis=1))
        return np.maximum(self._noise_scale * sigma, SMALLEST_SIGMA)

    def _find_undetermined(self, used: bytes) -> list[str]:
        return self._model.undetermined(np.frombuffer(used, dtype=np.intp))

    def _start(self, rows: Floats, readings: Floats, modulation: Complexes) -> None:
        """Start from a WLS fit, which finds the converters' currents. The paper gives no start."""
        self._has_started = True
        to_voltages = self._state_to_voltages(modulation)
        self._state = np.linalg.lstsq(rows @ to_voltages, readings, rcond=None)[0].astype(float)
        self._voltages = to_voltages @ self._state
        self._covariance = np.eye(len(self._state))

    def _state_to_voltages(self, modulation: Complexes) -> Floats:
        """Return the model's matrix T, with the losses at the last estimate's currents."""
        circuit = self._model.circuit
        impedance = circuit.converters.filter
        if self._has_losses:
            impedance = circuit.converters.impedance(circuit.currents(self._voltages))
        return self._model.spread(modulation, impedance)

    def _covariances(
        self, design: Floats, innovation: Floats, sigma: Floats, used: Indices
    ) -> tuple[Floats, Floats]:
        """Return a square root of the updated covariance, and the predicted variances.

        With H' H = U' U, and PECE's solution D = V diag(d) V', eqs. (3) to (5) give:

            predicted covariance = U^-1 V diag(1 / d - 1) V' U^-T
            updated covariance = U^-1 V diag(1 - d) V' U^-T
        """
        if self._pece_form and self._innovations:
            # The window is kept in per unit, since the sigmas change from frame to frame.
            in_per_unit = np.zeros(len(self._model.measured))
            in_per_unit[used] = innovation * sigma
            self._innovations.add(in_per_unit)
            if self._innovations.count > self._window:
                fit_root = inverse_root(design.T @ design)  # U^-1
                basis = np.zeros((len(in_per_unit), len(fit_root)))
                basis[used] = design @ fit_root / sigma[:, None]
                vectors, precisions = self._pece_form(self._innovations.seen_through(basis))
                axes = fit_root @ vectors
                return axes * np.sqrt(1 - precisions), axes**2 @ (1 / precisions - 1)
        predicted = self._covariance + self._process_noise
        return posterior_root(predicted, design.T @ design), predicted.diagonal()

    def _diagnostics(
        self, update: KalmanUpdate, predicted_variances: Floats, sigma: Floats, used: Indices
    ) -> dict[str, float]:
        """Return the figures that `watch` asks for, in per unit."""
        diagnostics = {
            f"predicted_sigma.{name}": np.sqrt(predicted_variances[index])
            for name, index in self._watched_states.items()
        }
        for name, position in self._watched_channels.items():
            for row in np.flatnonzero((used == position) & update.kept):  # one row, or none
                residual_variance = max(1 - update.leverage[row], 0.0)  # eq. (51)
                diagnostics[f"residual.{name}"] = sigma[row] * update.residual[row]
                diagnostics[f"residual_sigma.{name}"] = sigma[row] * np.sqrt(residual_variance)
        return diagnostics
