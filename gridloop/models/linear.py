"""Linear time-invariant state-space models with unknown inputs.

    dx/dt = A x + d + B u + w
    z = C x + v

The state x has n entries. The drift d is constant and known, the inputs u are unknown to the
estimator, and w and v are white noise. The measurements z have one entry for each channel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError
from gridloop.core.frames import Frame
from gridloop.core.options import Options
from gridloop.core.signals import Channel
from gridloop.models.base import Model
from gridloop.models.observability import undetermined

_RANK_TOLERANCE = 1e-9  # smaller singular values count as zero


class DiscreteDynamics(NamedTuple):
    """One step of a linear system: x[k+1] = F x[k] + b + w, with cov(w) = Q."""

    transition: Floats
    """F, shape (n, n)."""
    shift: Floats
    """b, shape (n,)."""
    noise: Floats
    """Q, shape (n, n)."""


@dataclass(frozen=True)
class Dynamics:
    """A linear system in continuous time: dx/dt = A x + d + w."""

    matrix: Floats
    """A, shape (n, n), per second."""
    drift: Floats
    """d, shape (n,), in each state's unit per second."""
    noise: Floats
    """The intensity q of w on each state, shape (n,), in its unit squared per second."""

    def discretised(self, dt: float) -> DiscreteDynamics:
        """Return the exact discretisation for a step of `dt` seconds.

            F = exp(A dt)
            b = integral from 0 to dt of exp(A t) d
            Q = integral from 0 to dt of exp(A t) diag(q) exp(A' t)

        The integrals are blocks of matrix exponentials, by the method of Van Loan (1978); see
        docs/reference/references.md. That method contains exp(-A dt), which overflows for a long
        step of a stable system. So a short step is discretised, and then doubled until it is `dt`.
        """
        size = len(self.matrix)
        norm = np.abs(self.matrix).sum(axis=1).max() * dt
        halvings = max(int(np.ceil(np.log2(max(norm, 1e-30)))), 0)
        short_step = dt / 2**halvings

        van_loan = np.block(
            [[-self.matrix, np.diag(self.noise)], [np.zeros((size, size)), self.matrix.T]]
        )
        blocks = expm(van_loan * short_step)
        transition = blocks[size:, size:].T
        noise = transition @ blocks[:size, size:]
        with_drift = np.pad(np.column_stack([self.matrix, self.drift]), ((0, 1), (0, 0)))
        shift = expm(with_drift * short_step)[:size, size]

        for _ in range(halvings):
            shift = transition @ shift + shift
            noise = transition @ noise @ transition.T + noise
            transition = transition @ transition
        return DiscreteDynamics(transition=transition, shift=shift, noise=(noise + noise.T) / 2)

    def rest(self) -> Floats:
        """Return the equilibrium state, which solves A x + d = 0."""
        return np.linalg.solve(self.matrix, -self.drift).astype(float)


class LinearModel(Model):
    """A model with linear dynamics, whose signals are all linear functions of its state.

    A subclass passes `rows`, which maps each signal's name to its row of shape (n,). It then sets
    `states`, `dynamics`, `inputs` and `initial_covariance`. Every signal in `rows` is an output.
    """

    dynamics: Dynamics
    """A, d and the process noise."""
    inputs: Floats
    """B, shape (n, inputs). Each unknown input is scaled so that its typical step is 1."""
    set_point_inputs: Mapping[str, Floats] = MappingProxyType({})
    """By the name of a set-point, what a typical step of it adds to dx/dt, shape (n,). The drift d
    holds its value on the plant's schedule."""
    initial_covariance: Floats
    """The covariance of the initial state about the equilibrium, shape (n, n)."""

    def __init__(
        self, parameters: Options, channels: Sequence[Channel], rows: dict[str, Floats]
    ) -> None:
        super().__init__(parameters, channels)
        self.outputs = list(rows)
        self.output_matrix: Floats = np.array(list(rows.values()))
        """The map from the state to the outputs, shape (outputs, n)."""
        self.matrix: Floats = np.array([rows[channel.signal] for channel in channels])
        """The measurement matrix C, shape (channels, n)."""

    def initial_state(self, frame: Frame | None = None) -> Floats:
        """Return the equilibrium state."""
        return self.dynamics.rest()

    def measure(self, state: Floats, frame: Frame) -> Floats:
        """Return C x."""
        return self.matrix @ state

    def jacobian(self, state: Floats, frame: Frame) -> Floats:
        """Return C."""
        return self.matrix

    def evaluate(self, state: Floats, frame: Frame) -> Floats:
        return self.output_matrix @ state

    def unobservable(self) -> list[str]:
        """Return the states that the measurements do not determine, even over time.

        This is Kalman's rank test on [C; C A; C A^2; ...]. An orthonormal basis of those rows is
        grown by one power of A at a time, since the powers themselves are badly scaled.
        """
        largest_entry = np.abs(self.dynamics.matrix).max()
        basis = np.zeros((0, len(self.states)))
        for _ in self.states:
            rows = np.vstack([self.matrix, basis, basis @ self.dynamics.matrix / largest_entry])
            _, singular_values, directions = np.linalg.svd(rows)
            rank = int((singular_values > _RANK_TOLERANCE).sum())
            basis = directions[:rank]
        return undetermined(basis, self.states)


def linear_of(model: Model) -> LinearModel:
    """Return the model as a `LinearModel`, or raise `OptionError` if it is of another kind."""
    if not isinstance(model, LinearModel):
        raise OptionError(
            ("kind",),
            "this estimator needs a linear dynamic model, such as that of the plant 'microgrid'",
        )
    return model
