"""Says in plain lines what changed, and what did not."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from gridloop.core.control import CONTROL
from gridloop.results.changes.contrasts import MISSES, Contrast, contrast, with_discoveries
from gridloop.results.changes.trends import Study, Trend, changed_keys
from gridloop.results.paired import Case
from gridloop.results.report.means import Mean, Metric
from gridloop.results.report.sections import Sentence

_MOST_LINES = 5
_MOST_TURNS = 2
_MOST_NAMES = 6
_ERRORS_RANKED = 3
_UNTESTED = "It takes several seeds of each setting to tell these differences from chance."
_JITTER = "The measured times that are left out changed by no more than jitter can explain."
_UNMET = re.compile(r"(\d+) (failed: Not met: \S+ is) (-?[\d.]+(?:e[-+]\d+)?)(, and should [^:]*)")


class _Finding(NamedTuple):
    trend: Trend
    contrast: Contrast


def what_changed(study: Study) -> list[Sentence]:
    """Return the largest changes, every fall in coverage, and the keys that had no effect."""
    findings = _chosen(study)
    lines = [Sentence(_describe(study, each.contrast), each.trend.estimator) for each in findings]
    if any(each.contrast.verdict == "untested" for each in findings):
        lines.append(Sentence(_UNTESTED))
    for index, subject in enumerate(study.keys or ["the change of run"]):
        verdicts = _verdicts(study.trends, index)
        untimed = [trend for trend in study.trends if not trend.metric.is_measured_time]
        where = f"with {subject}" if study.keys else "between the runs"
        if not verdicts:
            if not lines:
                lines.append(Sentence(f"There are too few scores to tell what changes {where}."))
        elif verdicts <= {"same", "jitter"}:
            lines.append(Sentence(f"No main figure changes {where}."))
        elif verdicts <= {"same", "jitter", "unclear"}:
            lines.append(
                Sentence(f"No figure changes clearly {where}. More seeds may show an effect.")
            )
        elif _verdicts(untimed, index) - {"same", "jitter"} == {"unclear"}:
            text = f"Besides the times, other figures differ {where}, but not clearly."
            lines.append(Sentence(f"{text} More seeds may show an effect."))
        elif not lines:
            lines.append(Sentence(f"Some figures differ {where}. The tables show them."))
    return lines + _baselines(study, findings)


def what_did_not(study: Study, jitter_is_shown: bool) -> list[str]:
    """Return lines that name the estimators and figures that are folded away."""
    moving = {trend.estimator for trend in study.moved()}
    still = [name for name in study.estimators if name not in moving]
    lines = []
    if still:
        where = f"by {' and '.join(study.keys)}" if study.keys else "between the runs"
        lines.append(f"Unchanged {where}: {', '.join(still)}.")
    alike: dict[str, list[str]] = {}
    for name in study.estimators:
        own = [trend for trend in study.trends if trend.estimator == name and not trend.is_shown]
        labels = [trend.metric.label for trend in own if trend.verdict == "same"]
        if labels and name in moving:
            alike.setdefault(_listed(labels), []).append(name)
    lines += [f"Unchanged for {', '.join(names)}: {labels}." for labels, names in alike.items()]
    if not jitter_is_shown and any(trend.verdict == "jitter" for trend in study.trends):
        lines.append(_JITTER)
    misses = [
        f"{trend.metric.show(most)} for {trend.estimator}"
        for trend in study.trends
        if trend.metric.keys == MISSES
        and not trend.is_shown
        and (most := max(mean.value or 0.0 for mean in trend.means.values()))
    ]
    if misses:
        lines.append(f"Deadline misses do not change clearly, but reach {', '.join(misses)}.")
    return lines


def ranking(study: Study) -> list[Sentence]:
    """For a study of one point, return the control's main figures, and who has the lowest error."""
    objectives = [
        trend for trend in study.trends if trend.metric.keys[:2] == (CONTROL, "objectives")
    ]
    lines = [
        Sentence(f"{CONTROL}: {trend.metric.label} is {_shown(trend.level, trend.metric)}.")
        for trend in objectives[:2]
    ]
    by_metric: dict[Metric, list[Trend]] = {}
    for trend in study.trends:
        if "rmse" in trend.metric.keys and trend.level.value is not None:
            by_metric.setdefault(trend.metric, []).append(trend)
    contested = [trends for trends in by_metric.values() if len(trends) > 1][:_ERRORS_RANKED]
    # The best two are known only from these runs, so every pair counts as a test.
    found = [
        contrast(study.cases, _only_case(lower), _only_case(higher), lower.metric)
        for trends in contested
        for lower, higher in combinations(sorted(trends, key=lambda t: t.level.value or 0.0), 2)
    ]
    best: dict[Metric, Contrast] = {}
    for each in with_discoveries([each for each in found if each]):
        best.setdefault(each.difference.metric, each)
    lines += [Sentence(_describe_lead(study, each)) for each in best.values()]
    if any(each.verdict == "untested" for each in best.values()):
        lines.append(Sentence("It takes several seeds to tell these differences from chance."))
    return lines


def merged(problems: Sequence[str]) -> list[str]:
    """Return a sweep's problems, with one line for all values that miss the same expectation."""
    alike: dict[object, list[re.Match[str]]] = {}
    for problem in problems:
        found = _UNMET.fullmatch(problem)
        alike.setdefault(found.group(2, 4) if found else problem, []).extend(
            [found] if found else []
        )
    lines = []
    for key, matches in alike.items():
        if len(matches) < 2:
            lines.append(matches[0][0] if matches else str(key))
            continue
        values = sorted((found[3] for found in matches), key=float)
        count = sum(int(found[1]) for found in matches)
        lines.append(f"{count} {matches[0][2]} {values[0]} to {values[-1]}{matches[0][4]}")
    return lines


def _verdicts(trends: Sequence[Trend], key: int) -> set[str]:
    """Return the verdicts on the contrasts that change this key alone."""
    contrasts = (each for trend in trends for each in trend.contrasts)
    return {each.verdict for each in contrasts if changed_keys(each) == [key]}


def _only_case(trend: Trend) -> Case:
    return next(iter(trend.means))


def _describe_lead(study: Study, each: Contrast) -> str:
    metric = each.difference.metric
    best, second = each.difference.case.estimator, each.difference.reference.estimator
    low, high = metric.show(each.after.value), metric.show(each.before.value)
    if each.verdict == "same":
        text = f"{metric.label} is {low} for both {best} and {second}."
    elif each.verdict == "clear":
        text = f"{metric.label} is lowest for {best}: {low}, against {high} for {second}"
        text += f"{_interval(each)}."
    else:
        text = f"{metric.label} is {low} for {best} and {high} for {second}{_interval(each)}."
    first = next(name for name in study.estimators if name != CONTROL)  # a user's own, if any
    for trend in study.trends:
        level = trend.metric.show(trend.level.value)
        if trend.metric == metric and trend.estimator == first and first not in (best, second):
            text += f" For {first} it is {level}."
        if (trend.estimator, trend.metric.path) == (best, "coverage") and trend.level.value != 1:
            text += f" The coverage of {best} is {level}."
    return text


def _chosen(study: Study) -> list[_Finding]:
    """Return the findings to state. Each estimator and key gets one before any gets another."""
    findings = [
        _Finding(trend, each)
        for trend in study.moved()
        for index in range(len(study.keys) or 1)
        if (each := trend.strongest(index)) and _is_worth_a_line(each)
    ]
    chosen = []
    turns: Counter[tuple[str, int]] = Counter()
    ranked = []
    for finding in _without_repeats(findings):
        if finding.contrast.is_harm or finding.contrast.is_failure:
            chosen.append(finding)
            continue
        subject = (finding.trend.estimator, changed_keys(finding.contrast)[0])
        turn = turns[subject] - (finding.trend.metric.keys[0] == CONTROL)  # it gets two at first
        ranked.append((max(turn, 0), finding))
        turns[subject] += 1
    ranked.sort(key=lambda entry: entry[0])
    chosen += [finding for turn, finding in ranked[:_MOST_LINES] if turn < _MOST_TURNS]
    return sorted(chosen, key=lambda each: study.estimators.index(each.trend.estimator))


def _is_worth_a_line(each: Contrast) -> bool:
    if each.is_harm or each.verdict == "clear":
        return True
    if each.verdict == "untested":
        metric = each.difference.metric
        return metric.show(each.before.value) != metric.show(each.after.value)
    return each.is_failure or (each.verdict == "unclear" and each.is_large)


def _without_repeats(findings: Sequence[_Finding]) -> Iterator[_Finding]:
    """Leave out a CRPS that only moves with its RMSE, and a quantile that follows another."""
    seen = set()
    for finding in findings:
        path = finding.trend.metric.path.replace("crps", "rmse").replace("p99", "p50")
        path = path.replace("median_settling_time", "settling_time")
        rises = (finding.contrast.difference.mean.value or 0.0) > 0
        story = (finding.trend.estimator, path, rises, *changed_keys(finding.contrast))
        if story not in seen:
            seen.add(story)
            yield finding


def _describe(study: Study, each: Contrast) -> str:
    case, reference, metric = (
        each.difference.case,
        each.difference.reference,
        each.difference.metric,
    )
    (index,) = changed_keys(each)
    old, new = reference.values[index], case.values[index]
    before, after = (_shown(mean, metric, margin=False) for mean in (each.before, each.after))
    start = f"at {study.keys[index]} = {old}" if study.keys else f"in {old}"
    end = f"at {new}" if study.keys else f"in {new}"
    if each.verdict == "clear":
        verb = "rises" if (each.difference.mean.value or 0.0) > 0 else "falls"
        text = f"{verb} from {before} {start} to {after} {end}"
    else:
        text = f"is {before} {start}, and {after} {end}"
    others = [f"{key} = {case.values[at]}" for at, key in enumerate(study.keys) if at != index]
    if others:
        text += f", with {' and '.join(others)}"
    return f"{case.estimator}: {metric.label} {text}{_interval(each)}."


def _interval(each: Contrast) -> str:
    mean = each.difference.mean
    if mean.margin is None or each.verdict == "undefined":
        return ""
    parts = [each.difference.cell().text]
    if each.difference.over == "steps":
        parts[0] += " within these runs"
    if mean.count < mean.total:
        parts.append(f"{mean.count} of {mean.total} seeds")
    if each.verdict == "unclear":
        parts.append("which may be chance")
    return f" ({', '.join(parts)})"


def _shown(mean: Mean, metric: Metric, margin: bool = True) -> str:
    cell = mean.cell(metric)
    if not margin and not mean.spoilt:
        return metric.show(mean.value)
    return f"{cell.text} ({cell.aside})" if cell.aside else cell.text


def _baselines(study: Study, findings: Sequence[_Finding]) -> list[Sentence]:
    """Give the first error that moved for the estimators in which it did not."""
    metric = next(
        (each.trend.metric for each in findings if "rmse" in each.trend.metric.keys), None
    )
    levels = [
        f"{trend.metric.show(trend.level.value)} for {trend.estimator}"
        for trend in study.trends
        if trend.metric == metric and not trend.is_shown
    ]
    if metric is None or not levels:
        return []
    return [Sentence(f"For comparison, {metric.label} stays at {', '.join(levels)}.")]


def _listed(labels: Sequence[str]) -> str:
    shown = "; ".join(labels[:_MOST_NAMES])
    return shown if len(labels) <= _MOST_NAMES else f"{shown}; and {len(labels) - _MOST_NAMES} more"
