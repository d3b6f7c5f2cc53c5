"""One frame in the form that a textbook filter needs; `view` states the equations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridloop.core.arrays import Floats, Mask, wrap_angle
from gridloop.core.estimates import Estimate, Status
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.models.filtering.prior_fit import fit_with_prior
from gridloop.models.filtering.snapshot import snapshot_sigmas
from gridloop.models.linear import DiscreteDynamics

if TYPE_CHECKING:
    from gridloop.models.filtering.view import FilterView

START_WIDENING = 5.0
"""A start takes the frame's sigmas to be this many times larger. The filter's update uses the same
frame again, which therefore counts 1 + 1/25 times in all."""

_DIFFERENCE = 1e-6  # the step of central differences, relative to the state's size
_LEAST_SIZE = 0.1  # as a share of the state's sigma in P0


class Rows(NamedTuple):
    """The measurements of one step. Each field has an entry for each of them."""

    names: Sequence[str]
    z: Floats
    sigma: Floats
    is_angle: Mask


class FilterStep:
    """What a filter needs for one frame, with m measurements and n states.

    It does not change after it is made, and its methods change nothing.
    """

    def __init__(self, view: "FilterView", frame: Frame, previous: "FilterStep | None") -> None:
        self._view = view
        values = np.array(frame.values, dtype=float)
        values[~np.isfinite(values)] = np.nan
        self.frame = replace(frame, values=values, times=np.array(frame.times, dtype=float))
        self.dt: float = frame.time - previous.frame.time if previous else 0.0
        """The time since the frame before, in seconds. It is 0 for the first."""

        seen = previous._sampled if previous else np.full(len(values), -np.inf)
        self._present: Mask = np.isfinite(values)
        self._sampled: Floats = np.fmax(seen, np.where(self._present, frame.times, np.nan))
        self._new: Mask = self._present & (view.snapshot | ~(self.frame.times <= seen))
        # The states that the prediction starts afresh. They wait for a frame that measures.
        self._afresh: Mask = np.full(len(view.states), previous is None)
        if previous and not len(previous.z):
            self._afresh |= previous._afresh

        rows = self._select(previous)
        self.names = rows.names
        """The name of each measurement: that of its channel, or of what else is known."""
        self.z: Floats = rows.z
        """The measurements, shape (m,). They are finite. m varies, and is 0 if nothing is new."""
        self.sigma: Floats = np.maximum(rows.sigma, SMALLEST_SIGMA)
        """The standard deviation of each measurement, shape (m,). It is positive."""
        self._is_angle = rows.is_angle

    @cached_property
    def R(self) -> Floats:
        """The covariance of the measurements, shape (m, m). It is diagonal."""
        return np.diag(self.sigma**2)

    def h(self, x: ArrayLike) -> Floats:
        """Return the expected measurements, shape (m,). An angle is within half a turn of its z."""
        expected = self._measure(self._checked(x))
        return np.where(self._is_angle, self.z - wrap_angle(self.z - expected), expected)

    def H(self, x: ArrayLike) -> Floats:
        """Return the Jacobian dh/dx, shape (m, n)."""
        return self._jacobian(self._checked(x))

    def J(self, x: ArrayLike) -> Floats:
        """Return the change of z for one sigma of each of the view's `lasting_errors`, (m, p)."""
        return self._error_jacobian(self._checked(x), len(self._view.lasting_errors))

    @property
    def is_start(self) -> bool:
        """Whether the past says nothing of the state, so that a filter should take `start`."""
        return bool(self._afresh.all())

    def start(self) -> tuple[Floats, Floats]:
        """Return an x that fits this frame, and a wide P, to be followed by this frame's update.

        A nonlinear filter that starts at `x0` linearises far from the truth. It then claims a
        small sigma for a large error, which this start avoids.
        """
        state, covariance = self._start
        return state.copy(), covariance.copy()

    def dynamics(self, x: ArrayLike) -> DiscreteDynamics:
        """Return F, b and Q of the step from the frame before to this one, near the state x.

        In the first frame, and where the past says nothing of the present, F is zero, and b and Q
        are those of `start`.
        """
        transition, shift, noise = (part.copy() for part in self._motion(self._checked(x)))
        afresh = self._afresh
        if afresh.any():
            state, covariance = self._start
            transition[afresh] = 0.0
            shift[afresh] = state[afresh]
            noise = noise * np.outer(~afresh, ~afresh) + covariance * np.outer(afresh, afresh)
        return DiscreteDynamics(transition=transition, shift=shift, noise=noise)

    def predict(self, x: ArrayLike, P: ArrayLike) -> tuple[Floats, Floats]:
        """Return F x + b and F P F' + Q."""
        transition, shift, noise = self.dynamics(x)
        covariance = transition @ self._checked(P, "P", axes=2) @ transition.T + noise
        return transition @ self._checked(x) + shift, (covariance + covariance.T) / 2

    def output_values(self, x: ArrayLike) -> Floats:
        """Return the value of each of the view's `outputs` at this state."""
        return self._evaluate(self._checked(x))[self._view._is_output]

    def output_jacobian(self, x: ArrayLike) -> Floats:
        """Return G, the derivatives of `output_values` by the state, shape (outputs, n)."""
        return self._output_jacobian(self._checked(x))[self._view._is_output]

    def estimate(self, x: ArrayLike, P: ArrayLike | None = None, **findings: Any) -> Estimate:
        """Return the outputs at x, with the sigmas sqrt(diag(G P G')).

        `findings` are further fields of `Estimate`, such as `alarm`. A negative variance gives the
        sigma NaN. An output that is known exactly has the sigma 0.
        """
        if P is None:
            return Estimate(self.output_values(x), **findings)
        slopes = self.output_jacobian(x)
        variances = np.sum(slopes @ self._checked(P, "P", axes=2) * slopes, axis=1)
        sigma = np.sqrt(np.where(variances < 0, np.nan, variances))
        return Estimate(self.output_values(x), sigma=sigma, **findings)

    def snapshot_estimate(self, x: ArrayLike, **findings: Any) -> Estimate:
        """Return the outputs of a weighted least-squares fit x to this frame alone.

        Their sigmas follow from P = (H' R^-1 H)^-1. An output that the frame does not determine is
        NaN, and if it determines none, the status is `unobservable`.
        """
        if len(self.z):
            sigma = snapshot_sigmas(self.H(x), self.sigma, self.output_jacobian(x))
            if (sigma > 0).any():
                values = np.where(np.isnan(sigma), np.nan, self.output_values(x))
                return Estimate(values, sigma=sigma, **findings)
        return Estimate(status=Status.UNOBSERVABLE, message="the frame determines no output")

    def _reading(self, signal: str) -> float:
        """Return the mean of the frame's new readings of a signal, or NaN if it has none."""
        reads = np.array([channel.signal == signal for channel in self._view.model.channels], bool)
        values = self.frame.values[reads & self._new]
        return float(values.mean()) if len(values) else math.nan

    def _checked(self, given: ArrayLike, name: str = "x", axes: int = 1) -> Floats:
        """Return a copy as floats. A column for x would broadcast to nonsense in a filter."""
        array = np.array(given, dtype=float)
        shape = (len(self._view.states),) * axes
        if array.shape != shape:
            raise ValueError(
                f"{name} has the shape {array.shape}, but the view's states need {shape}. "
                "Start from view.x0 and view.P0."
            )
        return array

    @cached_property
    def _start(self) -> tuple[Floats, Floats]:
        return self._fit_start()

    # What follows is what a family of models overrides.

    def _fit_start(self) -> tuple[Floats, Floats]:
        guess = self._guess()
        spread = self._start_spread()
        state = guess
        for used in self._start_stages():
            weights = used / (START_WIDENING * self.sigma)
            state, covariance = fit_with_prior(self, weights, guess, spread, start=state)
        return state, covariance

    def _select(self, previous: Any) -> Rows:
        """Return the new readings that have an equation."""
        model = self._view.model
        has_equation = np.isfinite(model.measure(model.initial_state(self.frame), self.frame))
        self._channels = np.flatnonzero(self._new & has_equation)
        channels = [model.channels[index] for index in self._channels]
        return Rows(
            names=[channel.name for channel in channels],
            z=self.frame.values[self._channels],
            sigma=model.sigmas(self.frame)[self._channels],
            is_angle=np.array([channel.role == "angle" for channel in channels], dtype=bool),
        )

    def _guess(self) -> Floats:
        """Return the state from which `start` iterates, which is also the mean of its prior."""
        return np.array(self._view.model.initial_state(self.frame), dtype=float)

    def _start_spread(self) -> Floats:
        """Return the sigmas of the prior of `start`."""
        return self._view._spread.copy()

    def _start_stages(self) -> list[Mask]:
        """Return the measurements that each of the successive fits of `start` uses."""
        return [np.ones(len(self.z), dtype=bool)]

    def _measure(self, state: Floats) -> Floats:
        return self._view.model.measure(state, self.frame)[self._channels]

    def _jacobian(self, state: Floats) -> Floats:
        return self._view.model.jacobian(state, self.frame)[self._channels]

    def _error_jacobian(self, state: Floats, count: int) -> Floats:
        raise NotImplementedError  # a view that has `lasting_errors` gives it

    def _evaluate(self, state: Floats) -> Floats:
        return np.array(self._view.model.evaluate(state, self.frame), dtype=float)

    def _output_jacobian(self, state: Floats) -> Floats:
        """Return central differences. A jump by a whole turn is that of an angle, and is undone."""
        steps = _DIFFERENCE * self._sizes(state)
        changes = np.column_stack(
            [self._evaluate(state + step) - self._evaluate(state - step) for step in np.diag(steps)]
        )
        has_wrapped = np.abs(np.abs(changes) - 2 * math.pi) < 100 * _DIFFERENCE
        slopes: Floats = np.where(has_wrapped, wrap_angle(changes), changes) / (2 * steps)
        return slopes

    def _motion(self, state: Floats) -> DiscreteDynamics:
        """Return a random walk, in which each state moves by `drift` of its size in a second."""
        variances = (self._view.drift * self._sizes(state)) ** 2 * self.dt
        return DiscreteDynamics(np.eye(len(state)), np.zeros(len(state)), np.diag(variances))

    def _sizes(self, state: Floats) -> Floats:
        return np.maximum(np.abs(state), _LEAST_SIZE * self._view._spread)
