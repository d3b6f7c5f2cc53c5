"""The effect of set-points on a linear plant that is simulated with a fixed step.

With u the set-points' distance from their constant schedule, the plant is dx/dt = A x + B u + ...
If u is u0 at the start of a step of length dt, and changes by du_j at the time r_j before its end,
then it adds exactly this to the next state:

    G(dt) u0 + sum of G(r_j) du_j,    G(r) = integral from 0 to r of exp(A t) B

So a set-point acts from the tick at which it arrives, also between two steps. A ramp becomes a
staircase, which holds the ramp's value at the middle of each step.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import expm

from gridloop.core.arrays import Floats
from gridloop.core.ticks import to_seconds
from gridloop.plants.actuators import Actuators


class HeldInputs:
    """Follows the actuators, and gives what they add to the state in each step."""

    def __init__(self, actuators: Actuators, matrix: Floats, inputs: Floats, step: int) -> None:
        """`matrix` is A, `inputs` is B with a column for each set-point, and `step` is in ticks."""
        self._actuators = actuators
        self._schedule = {point.name: point.initial for point in actuators.set_points}
        self._step = step
        self._states = len(matrix)
        self._generator = np.pad(np.hstack([matrix, inputs]), ((0, len(self._schedule)), (0, 0)))
        self._whole_step = self._response(step)  # G(dt)
        self._held = np.zeros(len(self._schedule))  # u
        self._goals = self._held
        self._is_ramping = False
        self._effect = np.zeros(self._states)  # of the present step
        self._next_effect = self._effect  # G(dt) u

    def command(self, tick: int, values: Mapping[str, float]) -> None:
        """Follow these set-points from this tick, which lies in the present step."""
        for name, value in values.items():
            self._actuators.command(name, to_seconds(tick), value, self._schedule[name])
        self._aim(tick)

    def release(self, tick: int, names: Sequence[str]) -> None:
        """Return these set-points to their schedule from this tick."""
        for name in names:
            self._actuators.release(name, to_seconds(tick), self._schedule[name])
        self._aim(tick)

    def finish_step(self, count: int) -> Floats:
        """Return what u adds to the state in the step with this number, and begin the next."""
        effect = self._effect
        self._effect = self._next_effect
        if self._is_ramping:
            self._hold((count + 1) * self._step)
        return effect

    def _aim(self, tick: int) -> None:
        self._goals = self._inputs_at(math.inf)
        self._hold(tick)

    def _hold(self, tick: int) -> None:
        """Take a new u for the rest of the present step."""
        remaining = self._step - tick % self._step
        held = self._inputs_at(to_seconds(tick) + to_seconds(remaining) / 2)
        response = self._whole_step if remaining == self._step else self._response(remaining)
        self._effect = self._effect + response @ (held - self._held)
        self._next_effect = self._whole_step @ held
        self._held = held
        self._is_ramping = not np.array_equal(held, self._goals)

    def _inputs_at(self, time: float) -> Floats:
        value = self._actuators.value
        return np.array([value(name, time, own) - own for name, own in self._schedule.items()])

    def _response(self, ticks: int) -> Floats:
        """Return G, which is a block of exp([[A, B], [0, 0]] r)."""
        blocks: Floats = expm(self._generator * to_seconds(ticks))
        return blocks[: self._states, self._states :]
