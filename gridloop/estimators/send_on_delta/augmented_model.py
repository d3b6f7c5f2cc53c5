"""A linear model whose unknown inputs and lasting errors are further states.

The augmented state is (x, u, 1, t). The constant 1 makes every affine map a matrix. The inputs u
are random walks:

    dx/dt = A x + B u + d + w
    du/dt = white noise of intensity drift^2

If a controller moves set-points, u has a further entry for each group of them that moves together.

t holds the lasting errors in units of their tolerances: first those of the parameters, then those
of the meters. A parameter with the stated value p and the relative tolerance sigma, and a meter
that should read y, have

    true parameter = p exp(sigma t)
    reading = (1 + ratio_sigma t_ratio) y + offset_sigma t_offset

The derivatives by the parameters are finite differences of the model's constructor. So any
parameter of any `LinearModel` can be learned, whether it enters A, B, d, C or the outputs.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from gridloop.core.arrays import Floats, Indices
from gridloop.core.errors import OptionError
from gridloop.core.options import validate
from gridloop.core.signals import SMALLEST_SIGMA
from gridloop.estimators.send_on_delta.bilinear_map import BilinearMap
from gridloop.models.linear import Dynamics, LinearModel
from gridloop.models.parameters import numbers_of

STRIDE = 16
"""The number of steps in a long prediction."""
_DIFFERENCE = 1e-6  # the relative change of a parameter in a finite difference
_LINEAR_RANGE = 0.1  # the relative change of a parameter up to which its derivatives are kept
_LARGEST_EXPONENT = 5.0  # a parameter is not off by a factor of more than about 150
_EXCITATION = 3.0  # sigmas of the noise by which a transient moves a reading
_NEGLIGIBLE = 1e-6  # of a reading
_MOST_SAMPLES = 1000  # of an average; more make no difference


class _System(NamedTuple):
    """The model at one set of parameters, as matrices that act on s = (x, u, 1)."""

    generator: Floats
    """G in ds/dt = G s."""
    design: Floats
    outputs: Floats
    start: Floats
    """Maps (0, 0, 1) to the initial s."""

    @classmethod
    def of(cls, model: LinearModel, groups: Sequence[Sequence[str]]) -> "_System":
        moved = [sum(model.set_point_inputs[name] for name in group) for group in groups]
        added = model.inputs.shape[1] + len(moved) + 1
        rows = np.column_stack([model.dynamics.matrix, model.inputs, *moved, model.dynamics.drift])
        start = np.eye(rows.shape[1])
        start[:-added, -1] = model.initial_state()
        return cls(
            generator=np.pad(rows, ((0, added), (0, 0))),
            design=np.pad(model.matrix, ((0, 0), (0, added))),
            outputs=np.pad(model.output_matrix, ((0, 0), (0, added))),
            start=start,
        )

    def transition(self, dt: float) -> Floats:
        """Return the matrix that advances s by `dt` seconds."""
        transition: Floats = expm(self.generator * dt)
        transition[-1] = np.eye(len(transition))[-1]  # rounding must not change the constant
        return transition


class AugmentedModel:
    """The maps of the augmented state for a filter that steps with the nodes' sampling instants.

    A node averages over a window that ends at its sampling instant. The state of a step is that at
    the start of this window, so that the average is an exact function of it. Step 0 has no window.
    """

    def __init__(
        self,
        model: LinearModel,
        period: float,
        window: float,
        drift: float,
        *,
        set_point_groups: Sequence[Sequence[str]] = (),
        set_point_drift: float = 0.0,
    ) -> None:
        self._model = model
        self.period = period
        """The time between two steps, in seconds."""
        self._window = window
        self._groups = set_point_groups
        self._intensities = [drift**2] * model.inputs.shape[1]  # of each entry of u
        self._intensities += [set_point_drift**2] * len(set_point_groups)
        numbers = numbers_of(model.parameters) if model.tolerances else []
        self._parameters = [
            number for number in numbers if number.value and model.tolerances.get(number.path)
        ]
        self.paths = [number.path for number in self._parameters]
        """The path of each parameter in t."""
        self._tolerances = np.array([model.tolerances[path] for path in self.paths])
        ratios = np.array([channel.ratio_sigma for channel in model.channels])
        offsets = np.array([channel.offset_sigma for channel in model.channels])
        self._ratios = np.diag(ratios)[ratios > 0]
        self._offsets = np.diag(offsets)[offsets > 0]
        self.meters = np.concatenate([np.flatnonzero(ratios), np.flatnonzero(offsets)])
        """The channel of each meter error in t."""

        states = len(model.inputs)
        inputs = len(self._intensities)
        self.size = states + inputs + 1
        """The number of entries before t."""
        self.inputs = slice(states, states + inputs)
        """Where u is in the augmented state."""
        self.locatable = max(len(model.channels) - inputs, 0) // 2
        """The most bad meters that the others can outvote, since at rest all depend only on u."""
        for group in set_point_groups:
            self.locatable = min(self.locatable, max(_witnesses(model, group) - 1, 0) // 2)
        self._outputs_by_horizon: dict[float, tuple[BilinearMap, Floats]] = {}  # the last one only
        try:
            self._linearise(np.zeros(len(self.paths)))
        except OptionError as error:
            problem = f"a parameter has a tolerance, but the model refuses any other value: {error}"
            raise OptionError(("kind",), problem) from None
        self._transient_errors = self._invisible_at_rest()

    def initial(self) -> tuple[Floats, Floats]:
        """Return the augmented state at step 0, and its covariance."""
        errors = len(self.paths) + len(self.meters)
        state = np.zeros(self.size + errors)
        state[self.size - 1] = 1.0
        covariance = block_diag(
            self._model.initial_covariance, np.diag([*self._intensities, 0.0, *[1.0] * errors])
        )
        start = self._expanded(lambda system: system.start)
        return _advanced(*start.at(state), np.zeros((self.size, self.size)), state, covariance)

    def predict(self, step: int, state: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the extended Kalman prediction from this step to the next."""
        motion, noise = self._motion if step else self._first_motion
        return _advanced(*motion.at(state), noise, state, covariance)

    def stride(self, state: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the prediction over `STRIDE` steps at once, which must not begin at step 0."""
        motion, _ = self._motion
        return _advanced(*motion.repeated(state, STRIDE), self._stride_noise, state, covariance)

    def forget(self, retention: float, state: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Let the lasting errors drift, as Gauss-Markov processes of unit variance.

        t <- retention t + noise of the variance 1 - retention^2
        """
        factors = np.ones(len(state))
        factors[self.size :] = retention
        return factors * state, np.outer(factors, factors) * covariance + np.diag(1 - factors**2)

    def unlearned(self, state: Floats, step_size: float) -> tuple[Floats, Floats]:
        """Return the state with t at its prior, and a covariance that keeps no evidence on t.

        x and u were fitted together with t, and would bring it back if they stayed certain. So x
        becomes as uncertain as at the start, and u as after a step of this size.
        """
        fresh, covariance = self.initial()
        fresh[: self.size] = state[: self.size]
        inputs = np.arange(self.size)[self.inputs]
        covariance[inputs, inputs] += step_size**2 / max(len(inputs), 1)
        return fresh, covariance

    def unexcited(self, state: Floats) -> Indices:
        """Return where the state has errors that readings cannot reveal at present.

        A parameter such as a time constant shows only in transients. At rest, the filter would fit
        it to the noise's correlation instead, and it would drift away.
        """
        if not len(self._transient_errors):
            return self._transient_errors
        motion, _ = self._motion
        moved, _ = motion.at(state)
        from_rest = self._distance_from_rest.dot((moved - state[: self.size])[: self.inputs.start])
        is_excited = (from_rest * from_rest > _EXCITATION**2 * self.variances).any()
        return self._transient_errors[:0] if is_excited else self._transient_errors

    def is_plausible(self, state: Floats) -> bool:
        """Whether the state is finite, and no parameter has run away."""
        exponents = state[self.size : self.size + len(self.paths)] * self._tolerances
        return bool(np.isfinite(state).all() and (np.abs(exponents) < _LARGEST_EXPONENT).all())

    def readings(self, step: int, state: Floats) -> tuple[Floats, Floats]:
        """Return what each channel would read without noise, and the Jacobian of that."""
        return (self._readings if step else self._first_readings).at(state)

    def outputs(self, step: int, time: float, state: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the outputs at a time from this step on, their Jacobian, and their added variance.

        The variance is that which the process noise adds between the step's state and `time`.
        """
        start = max(step * self.period - self._window, 0.0)
        horizon = round(max(time - start, 0.0), 9)
        if horizon not in self._outputs_by_horizon:
            outputs = self._expanded(lambda system: system.outputs @ system.transition(horizon))
            variances = _variances(self._system.outputs, self._noise(horizon))
            self._outputs_by_horizon = {horizon: (outputs, variances)}
        outputs, variances = self._outputs_by_horizon[horizon]
        return *outputs.at(state), variances

    def follow(self, state: Floats) -> None:
        """Take the derivatives anew if the state's parameters have moved far from their origin."""
        errors = state[self.size : self.size + len(self.paths)]
        if self.paths and (np.abs(errors - self._tried) * self._tolerances > _LINEAR_RANGE).any():
            with suppress(OptionError):  # if the model refuses them, the former derivatives stay
                self._linearise(errors.copy())

    def _invisible_at_rest(self) -> Indices:
        """Return where the state has errors that change no reading at the equilibrium."""
        state, covariance = self.initial()
        readings, design = self.readings(0, state)
        slopes = design @ covariance[:, self.size :]  # since t has the covariance I
        negligible = _NEGLIGIBLE * (np.abs(readings) + np.sqrt(self.variances))
        invisible: Indices = self.size + np.flatnonzero((np.abs(slopes.T) < negligible).all(axis=1))
        return invisible

    def _linearise(self, errors: Floats) -> None:
        self._tried = errors
        exponents = errors * self._tolerances
        system = self._system_at(exponents)
        neighbours = [self._neighbour(exponents, index) for index in range(len(errors))]
        self._origin = errors
        self._system = system
        self._neighbours = neighbours

        self._motion = self._motion_over(self.period)
        # C (x_rest - x) = C (I - F)^-1 (the change of x in one step)
        states = slice(self.inputs.start)
        decay = (np.eye(self.size) - self._motion[0].matrix)[states, states]
        self._distance_from_rest = self._model.matrix @ np.linalg.pinv(decay)
        self._stride_noise = self._noise(STRIDE * self.period)
        self._first_motion = self._motion_over(max(self.period - self._window, 0.0))
        self._readings = self._with_meter_errors(self._expanded(self._averaged_design))
        self._first_readings = self._with_meter_errors(self._expanded(lambda own: own.design))
        self._outputs_by_horizon = {}
        # The mean of a random walk over a window has a third of the variance of its end.
        in_window = _variances(system.design, self._noise(self._window)) / 3
        self.variances: Floats = np.maximum(self._model.sigma, SMALLEST_SIGMA) ** 2 + in_window
        """The variance of each channel's noise."""

    def _system_at(self, exponents: Floats) -> _System:
        """Build the model again with each uncertain parameter multiplied by exp(exponent)."""
        model = self._model
        if not exponents.any():
            return _System.of(model, self._groups)
        table = model.parameters.model_dump(mode="json", exclude_none=True)
        for number, factor in zip(self._parameters, np.exp(exponents).tolist(), strict=True):
            parent: Any = reduce(getitem, number.key[:-1], table)
            parent[number.key[-1]] = number.value * factor
        parameters = validate(type(model.parameters), table)
        constructor: Callable[..., LinearModel] = type(model)
        return _System.of(constructor(parameters, model.channels), self._groups)

    def _neighbour(self, exponents: Floats, index: int) -> tuple[_System, float]:
        """Return the system with one parameter slightly changed, and that change in tolerances."""
        change = _DIFFERENCE * np.eye(len(exponents))[index]
        step = _DIFFERENCE / self._tolerances.item(index)
        try:
            return self._system_at(exponents + change), step
        except OptionError:  # the parameter is at a bound
            return self._system_at(exponents - change), -step

    def _expanded(self, matrix_of: Callable[[_System], Floats]) -> BilinearMap:
        """Return a matrix of the system, expanded to first order in the parameters' errors."""
        matrix = matrix_of(self._system)
        slopes = [(matrix_of(neighbour) - matrix) / step for neighbour, step in self._neighbours]
        return BilinearMap(matrix, np.reshape(slopes, (-1, *matrix.shape)), self._origin)

    def _motion_over(self, dt: float) -> tuple[BilinearMap, Floats]:
        return self._expanded(lambda system: system.transition(dt)), self._noise(dt)

    def _noise(self, dt: float) -> Floats:
        """Return the covariance that the process noise adds to s in `dt` seconds."""
        dynamics = Dynamics(
            matrix=self._system.generator[:-1, :-1],
            drift=np.zeros(self.size - 1),
            noise=np.append(self._model.dynamics.noise, self._intensities),
        )
        noise: Floats = np.pad(dynamics.discretised(dt).noise, (0, 1))
        return noise

    def _averaged_design(self, system: _System) -> Floats:
        """Return the map from s to the readings. A sampled sensor reads at the window's end.

        A node's N evenly spaced samples have the mean C (I + E + ... + E^(N-1)) s / N, where E
        advances s from one to the next. That sum is a block of [[E, I], [0, I]]^N.
        """
        if not self._window:
            return system.design
        spacing = max(self.period - self._window, self._window / _MOST_SAMPLES)
        samples = max(round(self._window / spacing), 1) + 1
        advance = system.transition(self._window / (samples - 1))
        identity = np.eye(self.size)
        blocks = np.block([[advance, identity], [0 * identity, identity]])
        last, total = np.hsplit(np.linalg.matrix_power(blocks, samples - 1)[: self.size], 2)
        is_node = [[channel.period is not None] for channel in self._model.channels]
        averaged = system.design @ (total + last) / samples
        design: Floats = np.where(is_node, averaged, system.design @ last)
        return design

    def _with_meter_errors(self, exact: BilinearMap) -> BilinearMap:
        by_ratio = self._ratios[:, :, None] * exact.matrix
        by_offset = self._offsets[:, :, None] * np.eye(self.size)[-1]
        slopes = np.concatenate([exact.slopes, by_ratio, by_offset])
        return BilinearMap(exact.matrix, slopes, np.pad(self._origin, (0, len(self.meters))))


def _witnesses(model: LinearModel, group: Sequence[str]) -> int:
    """Return how many channels show a lasting change b of these set-points, by -C A^-1 b.

    Only those can outvote each other about it. A filter that left out the only one would not see
    the set-points move, and a controller would drive them to their limits.
    """
    column = np.sum([model.set_point_inputs[name] for name in group], axis=0)
    shifts = np.abs(model.matrix @ np.linalg.pinv(model.dynamics.matrix) @ column)
    return int(np.count_nonzero(shifts > _NEGLIGIBLE * shifts.max()))


def _advanced(
    moved: Floats, jacobian: Floats, noise: Floats, state: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """Return the state with s mapped, and J P J' + Q. Only the rows of s differ from I in J."""
    rows = jacobian.dot(covariance)
    corner = rows.dot(jacobian.T) + noise
    size = len(moved)
    if size == len(state):
        return moved, corner
    covariance = covariance.copy()
    covariance[:size] = rows
    covariance[:, :size] = rows.T
    covariance[:size, :size] = (corner + corner.T) / 2
    return np.concatenate([moved, state[size:]]), covariance


def _variances(rows: Floats, covariance: Floats) -> Floats:
    variances: Floats = (rows @ covariance * rows).sum(axis=1)
    return variances
