"""The search by which a published method's free parameters are tuned.

It is a coordinate search on a grid. It starts from the published values, tries every listed value
of one parameter while the others are held, keeps the best, and goes on to the next parameter. It
ends when no parameter changes. All candidates of one turn run on the same frames.

The objective is the geometric mean of the listed errors, each a root mean square over the seeds. A
candidate that answers fewer steps than the published method, by over five percentage points, is
out. The seeds are used for nothing else, so no reported figure comes from a seed that was tuned on.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle

import numpy as np

import gridloop
from benchmarks.field import runs_of

FIRST_SEED = 9001
COVERAGE_MARGIN = 0.05
LEAST_IMPROVEMENT = 0.005
"""A smaller share of the objective is no reason to leave the present value."""


@dataclass(frozen=True)
class Search:
    """One search, for one scenario."""

    scenario: str
    estimator: Mapping
    """The published method's table: its `kind`, and any key that is not tuned."""
    grid: Mapping[str, Sequence]
    """The values to try for each option, or dotted path in one. The first is the published one."""
    figures: Sequence[str]
    """The paths of the errors to minimise, such as `groups.vm.rmse`."""
    overrides: Mapping = field(default_factory=dict)
    seeds: int = 4


def tune(search, say=print):
    """Return the best options that the search finds."""
    best = {option: values[0] for option, values in search.grid.items()}
    published = _key(best)
    results = {}
    settled = 0
    for option in cycle(search.grid):
        candidates = [best | {option: value} for value in search.grid[option]]
        results |= _evaluate(search, [each for each in candidates if _key(each) not in results])
        least_coverage = results[published][0] - COVERAGE_MARGIN
        scores = [_objective(*results[_key(each)], least_coverage) for each in candidates]
        tried = zip(search.grid[option], scores, strict=True)
        say(f"  {option}: " + ", ".join(f"{value} -> {score:.4g}" for value, score in tried))
        if min(scores) < (1 - LEAST_IMPROVEMENT) * scores[candidates.index(best)]:
            best = candidates[int(np.argmin(scores))]
            settled = 0
        settled += 1
        if settled == len(search.grid):
            break
    for index, path in enumerate(search.figures):
        lowest = np.nanmin([errors[index] for _, errors in results.values()])
        say(
            f"  {path}: published {results[published][1][index]:.4g}, "
            f"tuned {results[_key(best)][1][index]:.4g}, lowest of any candidate {lowest:.4g}"
        )
    return best


def main(searches):
    """Run the searches that the command line names, by default all, and print their results."""
    for name in sys.argv[1:] or searches:
        search = searches[name]
        last_seed = FIRST_SEED + search.seeds - 1
        print(f"{name}: {search.scenario}, seeds {FIRST_SEED} to {last_seed}", flush=True)
        print(f"  tuned: {tune(search)}", flush=True)


def _key(options):
    return tuple(options.items())


def _objective(coverage, errors, least_coverage):
    if coverage < least_coverage or not np.isfinite(errors).all():
        return math.inf
    return float(np.exp(np.mean(np.log(errors))))


def _evaluate(search, candidates):
    """Return each candidate's coverage and pooled errors, by its key."""
    if not candidates:
        return {}
    named = {f"candidate{index}": options for index, options in enumerate(candidates)}
    bundled = gridloop.load(search.scenario, search.overrides).estimators
    overrides = {
        **search.overrides,
        **{f"estimators.{name}.enabled": False for name in bundled},
    }
    for name, options in named.items():
        overrides[f"estimators.{name}"] = dict(search.estimator)
        overrides |= {f"estimators.{name}.{option}": value for option, value in options.items()}
    paths = ["coverage", *search.figures]
    by_seed = [
        [[run.figure(f"{name}.{path}") for path in paths] for name in named]
        for run in runs_of(search.scenario, overrides, FIRST_SEED, search.seeds)
    ]
    figures = np.array(by_seed, dtype=float)  # (seeds, candidates, paths)
    coverages = figures[:, :, 0].mean(axis=0)
    errors = np.sqrt(np.mean(figures[:, :, 1:] ** 2, axis=0))
    return dict(zip(map(_key, candidates), zip(coverages, errors, strict=True), strict=True))
