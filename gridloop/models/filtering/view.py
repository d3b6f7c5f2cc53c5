"""A model in the form that a textbook filter needs.

    x[k] = F x[k-1] + b + w,    cov(w) = Q
    z[k] = h(x[k]) + v,         cov(v) = R

`FilterView` holds what is the same throughout a run, and `FilterStep` what belongs to one frame.
These two work for any model, from its `measure`, `jacobian` and `evaluate` alone. A family of
models subclasses them where it knows more.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.core.frames import Frame
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.models.base import Model
from gridloop.models.filtering.step import FilterStep

_SPREAD_IN_SIGMAS = 100.0  # a state that nothing is known of may be this many sigmas from x0


class FilterView:
    """A model as a filter needs it. `Model.filter_view` makes one, and describes the options."""

    default_drift: ClassVar[float] = 0.01

    def __init__(self, model: Model, *, drift: float | None, snapshot: bool) -> None:
        drift = self.default_drift if drift is None else drift
        if not 0 <= drift < math.inf:
            raise ValueError(f"drift should be a finite number of at least 0, not {drift!r}")
        self.model = model
        self.drift = drift
        self.snapshot = snapshot
        left_out = self._needing_memory() if snapshot else set()
        self._is_output: Mask = np.array([name not in left_out for name in model.outputs], bool)
        self.outputs: Sequence[str] = [name for name in model.outputs if name not in left_out]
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

    @property
    def lasting_errors(self) -> list[str]:
        """The names of the p lasting errors that the model states; see `FilterStep.J`."""
        raise ValueError("only the view of a balanced grid without batteries has lasting errors")

    def at(self, frame: Frame) -> FilterStep:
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

    def _step(self, frame: Frame, previous: Any) -> FilterStep:
        return FilterStep(self, frame, previous)

    def _needing_memory(self) -> set[str]:
        """Return the outputs that follow only from the model's dynamics, and not from one frame."""
        return set()

    def _prior(self) -> tuple[list[str], Floats, Floats]:
        """Return the states' names, their nominal values and their sigmas about those.

        A state's unit is unknown, so its sigma is the largest of three: its nominal size, 1, and
        many times the change that its best meter can just see.
        """
        model = self.model
        nominal = np.array(model.initial_state(), dtype=float)
        nothing = np.full(len(model.channels), np.nan)
        frame = Frame(sequence=1, time=0.0, values=nothing, times=nothing)
        slopes = np.abs(np.nan_to_num(model.jacobian(nominal.copy(), frame)))
        in_sigmas = slopes / np.maximum(model.sigma, SMALLEST_SIGMA)[:, None]
        best = in_sigmas.max(axis=0, initial=0.0)
        resolution = np.divide(1.0, best, out=np.zeros_like(best), where=best > 0)
        spread = np.maximum(np.maximum(np.abs(nominal), 1.0), _SPREAD_IN_SIGMAS * resolution)
        return list(model.states), nominal, spread
