"""Keeps the prior of the lasting errors and the corrected equations, from frame to frame."""

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.grid.error_beliefs import Block, LearnedBelief, StatedBelief
from gridloop.estimators.grid.generalised_fit import GeneralisedProblem, Solution
from gridloop.estimators.grid.residual_noise import ResidualNoise
from gridloop.models.grid.row_errors import CorrectedRows, RowErrors

_LONGEST_BLOCK = 32  # frames; the first block has one, and each has twice as many as the last
# The equations are built at errors within these limits. Beyond them, J carries the rest.
_LARGEST_ORDINARY_ERROR = 5.0  # tolerances, times the errors' scale
_LARGEST_LOG_FACTOR = 1.5  # unless a wide tolerance makes more than this ordinary
_GROSS_LOG_FACTOR = 1.0  # the sigma of ln(true / stated) for a grossly wrong parameter
_GROSS_READING_ERROR = 30.0  # tolerances; the sigma of any other gross error
_LINEAR_CHANGE = 0.3  # tolerances; a smaller change of a parameter needs no new equations
_LINEAR_LOG_FACTOR = 0.25  # the same for a gross error or a wide tolerance, as ln(new / old)
_LONGEST_LOG_STEP = 0.3  # of a parameter in `approach`
_ARRIVED_LOG_STEP = 0.03


class ErrorTracker:
    """Collects the fits into blocks, and revises its `belief` and `prior` after each block.

    Unless it `learns`, it starts with errors of `scale` times their tolerances.
    """

    def __init__(
        self,
        stated: RowErrors,
        noise: ResidualNoise,
        *,
        memory: float,
        learns: bool,
        scale: float = 1.0,
    ) -> None:
        self._stated = stated
        self._noise = noise
        self._memory = memory
        sigma = stated.parameters.sigma
        self.plausible = np.full(len(stated), _GROSS_READING_ERROR)
        """The sigma that each error could have if it were gross, in units of its tolerance."""
        self.plausible[: len(sigma)] = _GROSS_LOG_FACTOR / sigma
        is_parameter = np.arange(len(stated)) < stated.parameter_count
        self.belief = (
            LearnedBelief(is_parameter, self.plausible)
            if learns
            else StatedBelief(len(stated), scale)
        )
        self.prior = self.belief.prior(noise.variance)
        self._errors = np.zeros(len(stated))  # those at which the equations are built
        self._rows: tuple[bytes, CorrectedRows] | None = None
        self._revised_at: float | None = None  # s
        self._block: Block | None = None
        self._block_length = 1
        self._frames_left = 1

    def rows(self, closed: Mask) -> CorrectedRows:
        """Return the corrected equations for these branch statuses."""
        if self._rows is None or self._rows[0] != closed.tobytes():
            self._rows = closed.tobytes(), self._stated.at(self._errors, closed)
        return self._rows[1]

    def correct(self, errors: Floats, closely: bool) -> bool:
        """Move the equations to these errors if they are far off. Return whether they were.

        Unless `closely` is set, only a large relative change of a parameter counts.
        """
        bounded = self._bounded(errors)
        sigma = self._stated.parameters.sigma
        changes = np.abs(bounded - self._errors)[: len(sigma)]
        is_far = (changes * sigma > _LINEAR_LOG_FACTOR).any()
        if closely:
            is_far |= (changes > _LINEAR_CHANGE).any()
        if is_far:
            self._errors = bounded
            self._rows = None
        return bool(is_far)

    def approach(self, errors: Floats) -> bool:
        """Move the equations a limited way towards these errors. Return whether they were far."""
        change = self._bounded(errors) - self._errors
        sigma = self._stated.parameters.sigma
        step = np.abs(change[: len(sigma)] * sigma).max(initial=0.0)
        self._errors = self._errors + change * _LONGEST_LOG_STEP / max(step, _LONGEST_LOG_STEP)
        self._rows = None
        return bool(step > _ARRIVED_LOG_STEP)

    def free(self, errors: list[int]) -> None:
        """Take these errors to be gross and unknown. The open block may predate them."""
        self.belief.free(errors)
        self.prior = self.belief.prior(self._noise.variance)
        self._start_block(length=1)

    def forget_meter(self, channel: int) -> None:
        """Forget the values of this channel's gross errors."""
        gross = np.flatnonzero(self.belief.gross).tolist()
        if own := [error for error in gross if channel in self._stated.channels[error]]:
            self.free(own)

    def add(
        self,
        problem: GeneralisedProblem,
        solution: Solution,
        used: Mask,
        weights: Floats,
        time: float,
    ) -> None:
        """Add a frame's final fit. `used` and `weights` are as for `Block.add`."""
        self._block = self._block or Block(problem.rows, solution.state)
        self._block.add(problem.rows, solution, used, weights)
        self._frames_left -= 1
        noise = self._noise
        errors = solution.errors
        # A gross error that has vanished must not be named until the block ends.
        has_vanished = (self.belief.gross & (np.abs(errors) < noise.limit / 2)).any()
        if self._frames_left and not has_vanished:
            return
        if isinstance(self.belief, LearnedBelief):
            elapsed = 0.0 if self._revised_at is None else time - self._revised_at
            evidence = self._block.evidence() * (noise.independent_share / noise.variance)
            self.belief.revise(evidence, np.exp(-elapsed / self._memory), noise.limit)
        else:
            tests = problem.gain.tests(solution.point, solution.multipliers)[-len(errors) :]
            self.belief.revise(problem.gain, tests, errors, noise.limit)
        self._revised_at = time
        self.prior = self.belief.prior(noise.variance)
        self._errors = self._bounded(errors)
        self._rows = None
        self._start_block(length=min(2 * self._block_length, _LONGEST_BLOCK))

    def _start_block(self, length: int) -> None:
        self._block = None
        self._block_length = length
        self._frames_left = length

    def _bounded(self, errors: Floats) -> Floats:
        limits = np.where(self.belief.gross, np.inf, _LARGEST_ORDINARY_ERROR * self.belief.scale)
        sigma = self._stated.parameters.sigma
        widest = np.maximum(_LARGEST_LOG_FACTOR / sigma, _LARGEST_ORDINARY_ERROR)
        limits[: len(sigma)] = np.minimum(limits[: len(sigma)], widest)
        bounded: Floats = np.clip(np.nan_to_num(errors), -limits, limits)
        return bounded
