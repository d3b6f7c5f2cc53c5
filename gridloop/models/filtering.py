"""A model in the form that a textbook filter needs.

    x[k] = F x[k-1] + b + w,    cov(w) = Q
    z[k] = h(x[k]) + v,         cov(v) = R

`FilterView` holds what is the same throughout a run, and `FilterStep` what belongs to one frame.
These two work for any model, from its `measure`, `jacobian` and `evaluate` alone. A family of
models subclasses them where it knows more.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gridloop.core.arrays import Floats, Mask, wrap_angle
from gridloop.core.estimates import Estimate
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.models.base import Model
from gridloop.models.linear import DiscreteDynamics
from gridloop.models.prior_fit import fit_with_prior

START_WIDENING = 5.0
"""A start takes the frame's sigmas to be this many times larger. The filter's update uses the same
frame again, which therefore counts 1 + 1/25 times in all."""

_DIFFERENCE = 1e-6  # the step of central differences, relative to the state's size
_SPREAD_IN_SIGMAS = 100.0  # a state that nothing is known of may be this many sigmas from x0
_LEAST_SIZE = 0.1  # as a share of the state's sigma in P0


class Rows(NamedTuple):
    """The measurements of one step. Each field has an entry for each of them."""

    names: Sequence[str]
    z: Floats
    sigma: Floats
    is_angle: Mask


class FilterView:
    """A model as a filter needs it. `Model.filter_view` makes one, and describes the options."""

    def __init__(self, model: Model, *, drift: float, keep_held: bool) -> None:
        if not 0 <= drift < math.inf:
            raise ValueError(f"drift should be a finite number of at least 0, not {drift!r}")
        self.model = model
        self.drift = drift
        self.keep_held = keep_held
        self.outputs: Sequence[str] = list(model.outputs)
        """The names of the signals in an estimate."""
        states, self._nominal, self._spread = self._prior()
        self.states: Sequence[str] = states
        """The names of the n entries of x."""
        self._last: FilterStep | None = None
        self._before_last: FilterStep | None = None

    @property
    def x0(self) -> Floats:
        """A nominal state, shape (n,). `FilterStep.start` gives one that fits a frame."""
        return self._nominal.copy()

    @property
    def P0(self) -> Floats:
        """The covariance of the state about `x0` before anything is measured, shape (n, n)."""
        return np.diag(self._spread**2)

    def at(self, frame: Frame) -> "FilterStep":
        """Return the filter's problem for this frame.

        The view remembers the frame before, to tell the time step, the new samples and the
        breakers' last reports. Asking for the same frame again gives the same answer, and an
        earlier frame begins a new run. Nothing is remembered in the model or shared between views.
        """
        if np.shape(frame.values) != (len(self.model.channels),):
            raise ValueError(
                f"the frame has {np.size(frame.values)} values, but the model has "
                f"{len(self.model.channels)} channels. Take both from the same estimator."
            )
        previous = self._last
        if previous is not None and frame.time <= previous.frame.time:
            previous = self._before_last if frame.time == previous.frame.time else None
        self._last = self._step(frame, previous)
        self._before_last = previous
        return self._last

    def _step(self, frame: Frame, previous: Any) -> "FilterStep":
        return FilterStep(self, frame, previous)

    def _prior(self) -> tuple[list[str], Floats, Floats]:
        """Return the states' names, their nominal values and their sigmas about those.

        A state's unit is unknown, so its sigma is the largest of three: its nominal size, 1, and
        many times the change that its best meter can just see.
        """
        model = self.model
        nominal = np.array(model.initial_state(), dtype=float)
        count = len(model.channels)
        # Only known inputs are read from this frame. It is older than any report of a run.
        frame = Frame(sequence=0, time=0.0, values=np.ones(count), times=np.full(count, np.nan))
        slopes = np.abs(np.nan_to_num(model.jacobian(nominal.copy(), frame)))
        in_sigmas = slopes / np.maximum(model.sigma, SMALLEST_SIGMA)[:, None]
        best = in_sigmas.max(axis=0, initial=0.0)
        resolution = np.divide(1.0, best, out=np.zeros_like(best), where=best > 0)
        spread = np.maximum(np.maximum(np.abs(nominal), 1.0), _SPREAD_IN_SIGMAS * resolution)
        return list(model.states), nominal, spread


class FilterStep:
    """What a filter needs for one frame, with m measurements and n states.

    It does not change after it is made, and its methods change nothing.
    """

    def __init__(self, view: FilterView, frame: Frame, previous: "FilterStep | None") -> None:
        self._view = view
        values = np.array(frame.values, dtype=float)
        values[~np.isfinite(values)] = np.nan
        self.frame = replace(frame, values=values, times=np.array(frame.times, dtype=float))
        self.dt: float = frame.time - previous.frame.time if previous else 0.0
        """The time since the frame before, in seconds. It is 0 for the first."""

        seen = previous._sampled if previous else np.full(len(values), -np.inf)
        self._present: Mask = np.isfinite(values)
        self._sampled: Floats = np.fmax(seen, np.where(self._present, frame.times, np.nan))
        self._new: Mask = self._present & (view.keep_held | ~(self.frame.times <= seen))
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
        return self._evaluate(self._checked(x))

    def output_jacobian(self, x: ArrayLike) -> Floats:
        """Return G, the derivatives of `output_values` by the state, shape (outputs, n)."""
        return self._output_jacobian(self._checked(x))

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
        guess = self._guess()
        spread = self._view._spread
        state = guess
        for used in self._start_stages():
            weights = used / (START_WIDENING * self.sigma)
            state, covariance = fit_with_prior(self, weights, guess, spread, start=state)
        return state, covariance

    # What follows is what a family of models overrides.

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

    def _start_stages(self) -> list[Mask]:
        """Return the measurements that each of the successive fits of `start` uses."""
        return [np.ones(len(self.z), dtype=bool)]

    def _measure(self, state: Floats) -> Floats:
        return self._view.model.measure(state, self.frame)[self._channels]

    def _jacobian(self, state: Floats) -> Floats:
        return self._view.model.jacobian(state, self.frame)[self._channels]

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
