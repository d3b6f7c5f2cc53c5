"""A second opinion on the mechanical filter, from one that starts afresh.

A filter takes a fault that is there from the first frame for the truth, and fits its lasting errors
to it. When the fault ends, the filter sees one begin, and no later reading contradicts that. The
jump is the same in both cases. They differ in what else must be believed: parameters far from the
stated ones, or a rotor that stays away from the speed at which its controller holds it.

So whenever a meter has been in doubt, a new filter runs beside the old one for a while. Each gets
two scores, which are negative log probabilities up to a constant:

    surprise = -log p(lasting errors) - log p(mean of speed - reference)
    misfit   = -log p(readings)

The new filter takes over if it finds no faulty meter, and is clearly better both in the surprise
and in the sum of the two. Until then, it has no effect on the estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.wtg.mechanical import MechanicalFilter
from gridloop.estimators.wtg.screening import Fit

_SETTLING_TIME = 10.0  # s in which the new filter finds the wind's mode, so its misfit is ignored
_TRIAL_TIME = 30.0  # s
_MARGIN = 3.0  # odds of 20 to 1, as a fault that begins is likelier than an initial one that ends
# The speed's mean deviation from its reference over a trial has Student's t distribution. The heavy
# tails allow for stronger gusts, and for a wrong speed curve.
_DEVIATION_SCALE = 0.007  # pu
_DEVIATION_DOF = 8


@dataclass
class _Trial:
    """A new filter, and the sums by which it is judged. Each pair holds the old and the new one."""

    candidate: MechanicalFilter
    age: float = 0.0
    """In seconds."""
    deviations: Floats = field(default_factory=lambda: np.zeros(2))
    """The integrals of speed - reference, in pu s."""
    misfits: Floats = field(default_factory=lambda: np.zeros(2))

    def record(self, old: MechanicalFilter, elapsed: float, power: float) -> None:
        """Add the frame that both filters have just taken."""
        pair = (old, self.candidate)
        self.age += elapsed
        self.deviations += [elapsed * each.speed_deviation(power) for each in pair]
        if self.age > _SETTLING_TIME:
            self.misfits -= [each.log_likelihood for each in pair]

    def is_won(self, old: MechanicalFilter) -> bool:
        """Whether the new filter should replace the old one."""
        squares = (self.deviations / self.age / _DEVIATION_SCALE) ** 2
        surprises = (_DEVIATION_DOF + 1) / 2 * np.log1p(squares / _DEVIATION_DOF)
        surprises += [old.surprise(), self.candidate.surprise()]
        totals = surprises + self.misfits
        return bool(min(surprises[0] - surprises[1], totals[0] - totals[1]) > _MARGIN)


class SecondOpinion:
    """Runs a mechanical filter, and replaces it if it has learned from a faulty meter."""

    def __init__(self, new_filter: Callable[[], MechanicalFilter]) -> None:
        self._new_filter = new_filter
        self.filter = new_filter()
        """The filter that gives the estimate."""
        self._trial: _Trial | None = None
        self._was_bad: Mask = np.zeros(1, dtype=bool)  # each channel, at the last frame
        self._is_due = False  # whether a meter has been in doubt since the last whole trial began

    def advance(
        self,
        steps: list[float],
        readings: Floats,
        sigma: Floats,
        *,
        powers: tuple[float, float],
        failed: Mask,
    ) -> Fit:
        """Advance the filter and any trial. The arguments are those of `MechanicalFilter`."""
        fit = self.filter.advance(steps, readings, sigma, powers=powers, failed=failed)
        is_bad = failed | (fit.chance_of_bad > 0.5)
        self._is_due |= bool((is_bad & self._was_bad).any()) or self.filter.doubts_a_meter()
        self._was_bad = is_bad
        if failed.any():
            self._abandon_trial()
            return fit
        if self._trial is None:
            if not self._is_due:
                return fit
            self._trial = _Trial(candidate=self._new_filter())
            self._is_due = False
            steps = []  # the new filter starts at this frame

        trial = self._trial
        trial.candidate.advance(steps, readings, sigma, powers=powers, failed=failed)
        trial.record(self.filter, math.fsum(steps), powers[1])
        if trial.candidate.doubts_a_meter() or not trial.candidate.is_testable:
            self._abandon_trial()
        elif trial.age >= _TRIAL_TIME:
            self._trial = None
            if trial.is_won(self.filter):
                self.filter = trial.candidate
                self._is_due = False
        return fit

    def _abandon_trial(self) -> None:
        """End any trial without a verdict, so that another begins as soon as it can."""
        self._is_due |= self._trial is not None
        self._trial = None
