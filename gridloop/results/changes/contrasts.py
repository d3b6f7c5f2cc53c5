"""Judges whether a figure differs between two cases, or only scatters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from scipy.special import stdtr, stdtrit

from gridloop.results.paired import Case, Difference, ScoresByCase
from gridloop.results.report.means import Mean, Metric, Scores

Verdict = Literal["clear", "undefined", "untested", "unclear", "jitter", "same"]
"""
- `clear`: the difference is beyond the scatter over the seeds.
- `undefined`: the figure is defined in the one case and not in the other.
- `untested`: it differs, but there are not two seeds to pair.
- `unclear`: it differs, but the scatter can explain that.
- `jitter`: it is a measured time, and differs no more than such times do anyway.
- `same`: it is equal for every seed.
"""

FALSE_DISCOVERY_RATE = 0.05
MISSES = ("timing", "miss_rate")
_ROUNDING = 1e-9  # relative
_JITTER = 0.01  # s
_FEW_STEPS = 0.05  # as a share of all
_LARGE_FACTOR = 3
_LARGE_SHARE = 0.25


@dataclass(frozen=True)
class Contrast:
    """One figure in two cases."""

    difference: Difference
    before: Mean
    """The reference's mean, over the runs that are compared."""
    after: Mean
    verdict: Verdict
    is_beyond_jitter: bool = False
    """Whether it is a measured time whose change would count with each seed alone."""

    @property
    def size(self) -> float:
        """How far the figure moved: absolutely for a share, and else relative to the larger one."""
        if self.before.value is None or self.after.value is None:
            return 0.5 if self.is_failure else 0.0
        change = abs(self.after.value - self.before.value)
        if self.difference.metric.is_bounded or not change:
            return change
        return change / max(abs(self.before.value), abs(self.after.value))

    @property
    def is_large(self) -> bool:
        """Whether it moved so far that it is stated even if chance can explain that.

        An estimator that diverges, by much with one seed and by far more with another, fails the
        t test by its own scatter.
        """
        if self.difference.metric.is_bounded:
            return self.size >= _LARGE_SHARE
        smaller, larger = sorted(abs(mean.value or 0.0) for mean in (self.before, self.after))
        return 0 < _LARGE_FACTOR * smaller <= larger

    @property
    def is_failure(self) -> bool:
        """Whether one of the cases is worse than any number, as a loop that never settled."""
        return self.verdict == "undefined" and bool(self.before.spoilt or self.after.spoilt)

    @property
    def is_harm(self) -> bool:
        """Whether fewer steps succeeded, which is shown even if it may be chance."""
        change = self.difference.mean.value or 0.0
        return self.difference.metric.keys == ("coverage",) and change < 0


def contrast(
    cases: ScoresByCase,
    case: Case,
    reference: Case,
    metric: Metric,
    over_steps: Difference | None = None,
) -> Contrast | None:
    """Compare a figure, on the seeds that both cases have if there are any.

    The verdict `clear` is left to `with_discoveries`. The result is None if neither case has the
    figure. `over_steps` is the same difference, paired step by step.
    """
    earlier, later = _scored(cases[reference]), _scored(cases[case])
    seeds = [seed for seed in later if seed in earlier]
    old_runs = [earlier[seed] for seed in seeds or earlier]
    new_runs = [later[seed] for seed in seeds or later]
    before, after = metric.mean(old_runs), metric.mean(new_runs)
    if not (before.count or after.count or before.spoilt or after.spoilt):
        return None
    pairs = [(metric.of(earlier[seed]), metric.of(later[seed])) for seed in seeds]
    pairs = pairs or [(before.value, after.value)]
    mean = Mean.of([None if old is None or new is None else new - old for old, new in pairs])
    mean = replace(mean, total=max(mean.total, len(cases[case].keys() & cases[reference].keys())))
    difference = Difference(case, reference, metric, mean)
    verdict: Verdict = "untested" if mean.margin is None else "unclear"
    if all(_equal(old, new) for old, new in pairs):
        verdict = "same"
    elif before.value is None or after.value is None:
        verdict = "unclear" if before.spoilt and after.spoilt else "undefined"
    elif metric.is_measured_time:
        verdict = verdict if _beyond_jitter(metric, old_runs, new_runs, mean) else "jitter"
        is_beyond = all(_beyond_jitter_alone(metric, earlier[seed], later[seed]) for seed in seeds)
        return Contrast(difference, before, after, verdict, is_beyond)
    elif mean.margin is None and _are_few_misses(difference):
        verdict = "jitter"
    elif mean.margin is None and over_steps:
        difference = over_steps
        if abs(over_steps.mean.value or 0.0) <= (over_steps.mean.margin or 0.0):
            verdict = "unclear"
    return Contrast(difference, before, after, verdict)


def with_discoveries(contrasts: Sequence[Contrast]) -> list[Contrast]:
    """Return the contrasts, with the verdict `clear` for those that chance does not explain.

    Of many paired t tests at 5 %, some succeed by chance. So this uses Benjamini and Hochberg's
    step-up rule: of m p-values in rising order, the first k are clear, for the largest k with

        p[k] <= 0.05 k / m

    A measured time that is not clear counts as jitter, unless each seed alone shows its change.
    A few missed deadlines count as jitter too.
    """
    p_values = {
        index: _p_value(each.difference)
        for index, each in enumerate(contrasts)
        if each.verdict == "unclear"
        and each.difference.over == "seeds"
        and each.before.value is not None
    }
    rising = enumerate(sorted(p_values.values()), start=1)
    limit = max((p for k, p in rising if p <= FALSE_DISCOVERY_RATE * k / len(p_values)), default=-1)
    judged = list(contrasts)
    for index, p_value in p_values.items():
        difference = judged[index].difference
        if p_value <= limit:
            judged[index] = replace(judged[index], verdict="clear")
        elif judged[index].is_beyond_jitter:
            continue
        elif difference.metric.is_measured_time or _are_few_misses(difference):
            judged[index] = replace(judged[index], verdict="jitter")
    return judged


def _p_value(difference: Difference) -> float:
    """Return that of the two-sided t test that the mean is zero.

    A share counts steps, so n seeds can agree on one more false alarm by chance, which leaves the
    t test without a scatter. A small change of that kind gets the sign test, p = 2^(1 - n).
    """
    mean = difference.mean
    if not mean.value or mean.margin is None:
        return 1.0
    if mean.margin <= _ROUNDING * abs(mean.value):
        is_count = difference.metric.is_bounded and abs(mean.value) < _FEW_STEPS
        return 2.0 ** (1 - mean.count) if is_count else 0.0
    standard_error = mean.margin / stdtrit(mean.count - 1, 0.975)
    return float(2 * stdtr(mean.count - 1, -abs(mean.value) / standard_error))


def _are_few_misses(difference: Difference) -> bool:
    is_small = abs(difference.mean.value or 0.0) < _FEW_STEPS
    return difference.metric.keys == MISSES and is_small


def _beyond_jitter(
    metric: Metric, old_runs: Sequence[Scores], new_runs: Sequence[Scores], change: Mean
) -> bool:
    """Return whether a time doubled or halved, or moved by more than 10 ms and than a step takes.

    A test over the seeds is not enough, since the runs of one case follow each other and so share
    the machine's load. The second limit admits a link's delay. With one seed a time must triple,
    and a 99th percentile, which a few steps decide, must pass both limits.
    """

    def smaller(of: Metric) -> float:
        return min(of.mean(runs).value or 0.0 for runs in (old_runs, new_runs))

    compute = replace(metric, keys=(metric.keys[0], "compute", "p50"))
    factor = 3 if change.margin is None else 2
    limits = ((factor - 1) * smaller(metric), max(_JITTER, smaller(compute)))
    is_rough = metric.keys[-1] == "p99" and change.margin is None
    return abs(change.value or 0.0) > (max(limits) if is_rough else min(limits))


def _beyond_jitter_alone(metric: Metric, old_run: Scores, new_run: Scores) -> bool:
    old, new = metric.of(old_run), metric.of(new_run)
    change = Mean.of([None if old is None or new is None else new - old])
    return _beyond_jitter(metric, [old_run], [new_run], change)


def _scored(by_seed: Mapping[int, Scores | None]) -> dict[int, Scores]:
    return {seed: scores for seed, scores in by_seed.items() if scores}


def _equal(old: float | None, new: float | None) -> bool:
    if old is None or new is None:
        return old is new
    return math.isclose(old, new, rel_tol=_ROUNDING)
