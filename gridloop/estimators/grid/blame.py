"""Decides whether a meter, a parameter or a whole branch is the cause of a failed test.

Each candidate is scored by how much of the cost it would remove if it were free. For one row or
parameter, that is the square of its test. For the parameters of a branch, with their columns J of
the Jacobian and the diagonal matrix G of the variances that gross errors have, it is

    g' (J' M J + G^-1)^-1 g        g = J' p
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Indices, Mask
from gridloop.estimators.grid.generalised_fit import GeneralisedProblem, Solution
from gridloop.estimators.grid.residual_noise import ResidualNoise
from gridloop.estimators.numerics.lasting_errors import plausible_share

# A parameter must score this much more than any meter, and a branch than any single cause. If the
# simpler cause is the true one, that takes noise of about 4 sigma, however alike the two are.
_MARGIN = 4.0**2
_TRUSTED_SHARE = 0.95  # of a score, since the variances are those of a nearby state
_BRANCHES_TRIED = 4


class Cause(NamedTuple):
    """What to act on."""

    tests: list[int]
    """The test of one row, or those of one or more parameters."""
    size: float
    """The size of the test that failed, in standard deviations."""
    evidence: float
    """The evidence against that test; see `residual_noise`."""


class CheckedFit:
    """A solution and its tests: those of the rows, and then those of the errors.

    `fresh` marks the tests that rest on a new sample. `plausible` is the sigma that each error
    could have if it were gross.
    """

    def __init__(
        self,
        problem: GeneralisedProblem,
        solution: Solution,
        noise: ResidualNoise,
        fresh: Mask,
        plausible: Floats,
    ) -> None:
        self.problem = problem
        self.solution = solution
        self._noise = noise
        self._plausible = plausible
        self._gain = problem.gain
        self._rows = problem.rows
        self._row_count = len(solution.multipliers)
        self.tests = self._gain.tests(solution.point, solution.multipliers)
        self._deviation = noise.deviation(self.tests, fresh)
        self.sizes = np.abs(self.tests) / self._deviation
        """Their absolute values, in units of the actual noise."""
        self.sizes[self._row_count :] *= plausible_share(self._gain.accuracies.errors, plausible)
        # A meter is tested by its row, and not by its lasting errors.
        self.sizes[self._row_count + self._rows.stated.parameter_count :] = 0.0
        self.evidence = noise.evidence(self.sizes, fresh)

    def cause(self, settled: Collection[int]) -> Cause | None:
        """Return the likeliest cause, or None if noise explains all but the `settled` tests."""
        scores = np.nan_to_num(self.sizes**2)
        scores[list(settled)] = -np.inf
        scores[self._row_count :] = _TRUSTED_SHARE * scores[self._row_count :] - _MARGIN
        worst = int(scores.argmax())
        if worst in settled or not self._noise.condemned(self.sizes, self.evidence)[worst]:
            return None
        tests = [worst]
        best = self.sizes[worst] ** 2 / _TRUSTED_SHARE + _MARGIN
        for branch_tests in self._suspect_branches(scores):
            score = self._joint_score(branch_tests - self._row_count)
            if score > best:
                tests = branch_tests.tolist()
                best = score
        return Cause(tests=tests, size=self.sizes[worst], evidence=self.evidence[worst])

    def cost_rise(self, change: Floats) -> float:
        """Return what a change of the readings would add to the cost, at the actual noise."""
        by_change = self._gain.multipliers(change)
        return float(change @ (2 * self.solution.multipliers + by_change)) / self._deviation**2

    def _suspect_branches(self, scores: Floats) -> list[Indices]:
        """Return the tests of the parameters of the few branches that have the highest scores."""
        branches = self._rows.stated.parameters.branches
        own_scores = scores[self._row_count :][: len(branches)]
        failed = np.flatnonzero(own_scores > self._noise.limit**2 - _MARGIN)
        ranked = list(dict.fromkeys(branches[failed[np.argsort(-own_scores[failed])]]))
        return [
            self._row_count + np.flatnonzero(branches == branch)
            for branch in ranked[:_BRANCHES_TRIED]
        ]

    def _joint_score(self, errors: Indices) -> float:
        slopes = self._rows.slopes(self.solution.point)
        gradient = self._rows.transposed_times(slopes, self.solution.multipliers)[errors]
        information = self._gain.information(errors) + np.diag(self._plausible[errors] ** -2.0)
        return float(gradient @ np.linalg.solve(information, gradient)) / self._deviation**2
