"""Confidence intervals over seeds, and the checks that compare them with a claim's limits.

A check holds only if its whole interval is within the limits, and fails only if its whole interval
is outside them. So a claim is never reproduced because too few seeds were run to refute it.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, stdtrit

CONFIDENCE = 0.95
"""The two-sided confidence level of every interval."""


class Outcome(StrEnum):
    """What the seeds say about a check or a whole criterion."""

    FAILS = "fails"
    UNDECIDED = "undecided"
    HOLDS = "holds"

    @classmethod
    def of_all(cls, outcomes: Iterable["Outcome"]) -> "Outcome":
        """Return the outcome of a criterion that needs all of these to hold."""
        return min(outcomes, key=list(cls).index)


class CheckRecord(TypedDict):
    """One check, as `claims.json` stores it. An undefined or infinite number is None."""

    name: str
    required: str
    value: float | None
    low: float | None
    high: float | None
    seeds: int
    outcome: str
    text: str
    """The value, its interval and the requirement, in words."""


@dataclass(frozen=True)
class Interval:
    """An estimate of a quantity, with its confidence interval.

    The samples of every constructor must be independent, so each takes one value for each seed.
    With `family = m`, the interval is widened by Bonferroni's rule, for one of m quantities of
    which any could refute the claim.
    """

    value: float
    low: float
    high: float
    seeds: int
    """The number of seeds behind it. It is 0 for a quantity that is not random."""
    unit: str = ""
    """The unit to show. With "%", the numbers are fractions and are shown in per cent."""

    @classmethod
    def exact(cls, value: float, unit: str = "") -> "Interval":
        """Return a quantity that does not depend on the seed, such as a count of states."""
        return cls(value=float(value), low=float(value), high=float(value), seeds=0, unit=unit)

    @classmethod
    def mean(cls, values: ArrayLike, unit: str = "", family: int = 1) -> "Interval":
        """Return the mean of n values, with Student's interval: mean +- t s / sqrt(n)."""
        samples = np.asarray(values, dtype=float)
        value = float(samples.mean())
        margin = _student_margin(samples, family)
        return cls(value, value - margin, value + margin, seeds=len(samples), unit=unit)

    @classmethod
    def share(cls, successes: ArrayLike, family: int = 1) -> "Interval":
        """Return the share of n seeds that are true, with the Clopper-Pearson interval."""
        samples = np.asarray(successes, dtype=bool)
        seeds = len(samples)
        count = int(samples.sum())
        tail = _tail(family)
        low = betaincinv(count, seeds - count + 1, tail) if count else 0.0
        high = betaincinv(count + 1, seeds - count, 1 - tail) if count < seeds else 1.0
        return cls(count / seeds, float(low), float(high), seeds=seeds, unit="%")

    @classmethod
    def ratio(cls, numerators: ArrayLike, denominators: ArrayLike, family: int = 1) -> "Interval":
        """Return r = mean(a) / mean(b), for values of 0 or more that are paired by their seed.

        The interval is that of the delta method for log r:

            r exp(+- t s / sqrt(n)),  with s the standard deviation of a / mean(a) - b / mean(b)
        """
        above = np.asarray(numerators, dtype=float)
        below = np.asarray(denominators, dtype=float)
        with np.errstate(all="ignore"):
            value = float(above.mean() / below.mean())
            margin = _student_margin(above / (above.mean() or 1) - below / below.mean(), family)
            factor = float(np.exp(margin))
        high = value * factor if factor < math.inf else math.inf
        return cls(value, value / factor, high, seeds=len(above))

    @classmethod
    def rms_ratio(cls, errors: ArrayLike, other_errors: ArrayLike, family: int = 1) -> "Interval":
        """Return the ratio of two RMSEs, each pooled over the seeds from its RMSE in each run."""
        return cls.ratio(np.square(errors), np.square(other_errors), family).mapped(math.sqrt)

    def mapped(self, function: Callable[[float], float], unit: str | None = None) -> "Interval":
        """Return the interval of a monotonic function of the quantity."""
        low, high = sorted([function(self.low), function(self.high)])
        unit = self.unit if unit is None else unit
        return replace(self, value=function(self.value), low=low, high=high, unit=unit)

    def at_least(self, limit: float, name: str) -> "Check":
        """Return the check that the quantity, which is called `name`, is `limit` or more."""
        return Check(name, self, f"at least {self.show(limit)}", least=limit)

    def at_most(self, limit: float, name: str) -> "Check":
        """Return the check that the quantity is `limit` or less."""
        return Check(name, self, f"at most {self.show(limit)}", most=limit)

    def above(self, limit: float, name: str) -> "Check":
        """Return the check that the quantity is more than `limit`. A tie fails."""
        least = math.nextafter(limit, math.inf)
        return Check(name, self, f"above {self.show(limit)}", least=least)

    def below(self, limit: float, name: str) -> "Check":
        """Return the check that the quantity is less than `limit`. A tie fails."""
        most = math.nextafter(limit, -math.inf)
        return Check(name, self, f"below {self.show(limit)}", most=most)

    def between(self, least: float, most: float, name: str) -> "Check":
        """Return the check that the quantity is from `least` to `most`."""
        required = self.show(least) if least == most else f"{self.show(least)} to {self.show(most)}"
        return Check(name, self, required, least=least, most=most)

    def typical(self, name: str) -> "Check":
        """Return the check that the paper's one run is typical, given the share of ours like it.

        It holds if most runs are like it. One run may be unusual, so it fails only below 5 %.
        """
        required = "above 50 % to confirm the paper's one run, or below 5 % to refute it"
        return replace(self.above(0.5, name), required=required, refuted_below=1 - CONFIDENCE)

    def show(self, number: float) -> str:
        """Return a number in this quantity's unit, with three significant digits."""
        scaled = 100 * number if self.unit == "%" else number
        digits = f"{scaled:,.0f}" if 999.5 <= abs(scaled) < 1e6 else f"{scaled:.3g}"
        return f"{digits} {self.unit}".strip()

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "undefined"
        if not self.seeds:
            return self.show(self.value)
        if self.seeds == 1 and math.isinf(self.high):
            return f"{self.show(self.value)} (1 seed, which gives no interval)"
        span = f"{self.show(self.low)} to {self.show(self.high)}"
        return f"{self.show(self.value)} ({span}, {self.seeds} seed{'s' * (self.seeds > 1)})"


@dataclass(frozen=True)
class Check:
    """One part of a criterion: a quantity, and the limits within which it must lie."""

    name: str
    interval: Interval
    required: str
    """The limits, in words."""
    least: float = -math.inf
    most: float = math.inf
    refuted_below: float = math.inf
    """If this is below `least`, a quantity between the two is undecided."""

    @property
    def outcome(self) -> Outcome:
        """Whether the interval is within the limits. An undefined quantity fails."""
        interval = self.interval
        if not math.isfinite(interval.value):
            return Outcome.FAILS
        if interval.high < min(self.least, self.refuted_below) or interval.low > self.most:
            return Outcome.FAILS
        if self.least <= interval.low and interval.high <= self.most:
            return Outcome.HOLDS
        return Outcome.UNDECIDED

    def __str__(self) -> str:
        return f"{self.name}: {self.interval}; required: {self.required}"

    def record(self) -> CheckRecord:
        """Return the check as JSON data."""
        return {
            "name": self.name,
            "required": self.required,
            "value": finite_or_none(self.interval.value),
            "low": finite_or_none(self.interval.low),
            "high": finite_or_none(self.interval.high),
            "seeds": self.interval.seeds,
            "outcome": self.outcome.value,
            "text": str(self),
        }


def weakest(checks: Iterable[Check]) -> Check:
    """Return the one check that decides for many of one kind, such as one for each bus.

    It has the worst outcome, and among those the value that is least within its limits.
    """

    def strength(check: Check) -> tuple[int, float]:
        value = check.interval.value
        slack = min(value - check.least, check.most - value)
        return list(Outcome).index(check.outcome), slack if math.isfinite(value) else -math.inf

    return min(checks, key=strength)


def none_fails(checks: Iterable[Check]) -> bool:
    """Return whether each of these checks holds or is undecided."""
    return all(check.outcome is not Outcome.FAILS for check in checks)


def finite_or_none(value: float) -> float | None:
    """Return a number as JSON can hold it."""
    return float(value) if math.isfinite(value) else None


def _tail(family: int) -> float:
    return (1 - CONFIDENCE) / (2 * family)


def _student_margin(samples: ArrayLike, family: int) -> float:
    """Return t s / sqrt(n), which is infinite for one sample."""
    count = np.size(samples)
    if count < 2:
        return math.inf
    with np.errstate(all="ignore"):
        deviation = np.std(np.asarray(samples), ddof=1)
    return float(stdtrit(count - 1, 1 - _tail(family)) * deviation / math.sqrt(count))
