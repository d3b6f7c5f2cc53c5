"""Follows each figure of each estimator over the points of a sweep, or over compared runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

from gridloop.core.control import CONTROL
from gridloop.results.changes.contrasts import Contrast, Verdict, contrast, with_discoveries
from gridloop.results.paired import Case, Difference, ScoresByCase
from gridloop.results.report.means import Mean, Metric, signal_error

_VERDICTS: tuple[Verdict, ...] = get_args(Verdict)  # the most telling comes first
_MOST_FURTHER_SIGNALS = 12


@dataclass(frozen=True)
class Trend:
    """One figure of one estimator, or of the control, at every point."""

    estimator: str
    metric: Metric
    means: dict[Case, Mean]
    contrasts: list[Contrast]
    """It is empty if fewer than two points have scores."""

    @property
    def level(self) -> Mean:
        """The mean at the point with the most runs, which stands for all if nothing changed."""
        return max(self.means.values(), key=lambda mean: mean.count + mean.spoilt)

    def strongest(self, key: int | None = None) -> Contrast | None:
        """Return the most telling contrast, if asked only of those that change that one key."""
        return min(
            (each for each in self.contrasts if key is None or changed_keys(each) == [key]),
            key=lambda each: (len(changed_keys(each)), *strength(each)),
            default=None,
        )

    @cached_property
    def verdict(self) -> Verdict:
        """The most telling verdict of any contrast."""
        verdicts = (each.verdict for each in self.contrasts)
        return min(verdicts, key=_VERDICTS.index, default="untested")

    @property
    def is_shown(self) -> bool:
        """Whether it moved, or is a failure that must not be folded away, such as `not settled`."""
        return self.verdict not in ("same", "jitter") or bool(self.level.spoilt)


@dataclass(frozen=True)
class Study:
    """The scores of a sweep or a comparison."""

    keys: Sequence[str]
    """The varied keys. A comparison has none, and its cases have a run's name as their value."""
    cases: ScoresByCase
    """Those of the control come first, and then the estimators in the order of showing."""
    metrics: Sequence[Metric]
    over_steps: Sequence[Difference] = ()
    units: Mapping[str, str] | None = None
    """The unit of each signal."""

    @cached_property
    def is_varied(self) -> bool:
        """Whether there is more than one point."""
        return len({case.values for case in self.cases}) > 1

    @cached_property
    def estimators(self) -> list[str]:
        """The names of the estimators that have a figure, after that of the control."""
        return list(dict.fromkeys(trend.estimator for trend in self.trends))

    @cached_property
    def trends(self) -> list[Trend]:
        """Every figure that is defined anywhere, by estimator."""
        found = []
        for name in dict.fromkeys(case.estimator for case in self.cases):
            own = self._trends(name, self.metrics)
            if all(trend.verdict == "same" for trend in own if not trend.metric.is_measured_time):
                own += self._further_signals(name)
            found += own
        judged = iter(with_discoveries([each for trend in found for each in trend.contrasts]))
        return [
            Trend(old.estimator, old.metric, old.means, [next(judged) for _ in old.contrasts])
            for old in found
        ]

    def moved(self) -> list[Trend]:
        """Return the trends to show, with those of the control and the largest changes first."""
        return sorted((trend for trend in self.trends if trend.is_shown), key=_rank)

    def _trends(self, name: str, metrics: Sequence[Metric]) -> list[Trend]:
        cases = [case for case in self.cases if case.estimator == name]
        pairs = list(_pairs([case for case in cases if any(self.cases[case].values())]))
        by_step = {(each.case, each.reference, each.metric): each for each in self.over_steps}
        trends = []
        for metric in metrics:
            means = {case: metric.mean(self.cases[case].values()) for case in cases}
            if any(mean.count or mean.spoilt for mean in means.values()):
                found = [
                    contrast(self.cases, *pair, metric, by_step.get((*pair, metric)))
                    for pair in pairs
                ]
                trends.append(Trend(name, metric, means, [each for each in found if each]))
        return trends

    def _further_signals(self, name: str) -> list[Trend]:
        """Return signals' errors that moved although no main figure did, so that none is missed."""
        first: dict[int, Mapping[str, object]] = {}
        differing: dict[str, None] = {}
        for case in (case for case in self.cases if case.estimator == name):
            for seed, scores in self.cases[case].items():
                if errors := (scores or {}).get("rmse"):
                    earlier = first.setdefault(seed, errors)
                    differing |= {key: None for key in errors if errors[key] != earlier.get(key)}
        metrics = (signal_error(signal, self.units) for signal in differing)
        trends = self._trends(name, [metric for metric in metrics if metric not in self.metrics])
        moved = [trend for trend in trends if trend.contrasts and trend.is_shown]
        return sorted(moved, key=_rank)[:_MOST_FURTHER_SIGNALS]


def changed_keys(each: Contrast) -> list[int]:
    """Return the positions of the keys in which the two cases differ."""
    values = zip(each.difference.case.values, each.difference.reference.values, strict=True)
    return [index for index, (new, old) in enumerate(values) if new != old]


def strength(each: Contrast) -> tuple[bool, int, bool, float]:
    """Return a key that sorts the most telling contrast first."""
    standing = _VERDICTS.index("unclear" if each.verdict == "undefined" else each.verdict)
    return (
        not each.is_harm,
        0 if each.is_failure or (each.verdict == "unclear" and each.is_large) else standing,
        each.difference.metric.is_measured_time,
        -each.size,
    )


def _rank(trend: Trend) -> tuple[object, ...]:
    keys = trend.metric.keys
    best = min(map(strength, trend.contrasts), default=(True, len(_VERDICTS), False, 0.0))
    is_aside = "crps" in keys or "median_settling_time" in keys
    is_aside |= keys[0] == CONTROL and keys[1] != "objectives"
    return (keys[0] != CONTROL, *best[:2], is_aside, *best[2:])


def _pairs(cases: Sequence[Case]) -> Iterator[tuple[Case, Case]]:
    """Yield each case with the first, and with the first that differs from it in one key alone."""
    first_along: dict[tuple[object, ...], Case] = {}
    for case in cases:
        references = [cases[0]]
        for index in range(len(case.values)):
            others = (index, *case.values[:index], *case.values[index + 1 :])
            references.append(first_along.setdefault(others, case))
        yield from ((case, each) for each in dict.fromkeys(references) if each != case)
