"""What our runs show about each claim of the wind turbine paper, and the limits that apply."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.scenarios.papers.base import Evidence, Finding, computer, over_seeds
from gridloop.scenarios.papers.intervals import Check, Interval, none_fails, weakest
from gridloop.scenarios.papers.wtg.experiments import TURBULENCE_PERCENTS, UNCORRECTED
from gridloop.scenarios.papers.wtg.measures import (
    PUBLISHED_AEE,
    PUBLISHED_RAW,
    SIGNALS,
    aee,
    aee_by_seed,
    gross_errors,
    scored_steps,
)

# Table III comes from one short run. Every entry of its raw column has the same expected value, so
# that column's scatter shows the sampling error of an entry. The tolerance is twice that scatter.
_EXPECTED_RAW = 0.01 * np.sqrt(2 / np.pi)  # the mean absolute value of Gaussian noise of 0.01 pu
AEE_TOLERANCE = 2 * float(np.sqrt(np.mean((PUBLISHED_RAW - _EXPECTED_RAW) ** 2)))
MOST_FALSE_ALARMS = 0.1  # as a share of the steps; twice the chi-square test's alpha
LEAST_SHARE_WITHIN_TWO = 1 - MOST_FALSE_ALARMS  # a false alarm adds iterations
MOST_ITERATIONS = 13
STEPS_IN_TEST_1 = 162
MOST_RUNS = 0.5  # the paper shows one run, which is taken to be a typical one
_WIND = SIGNALS.index("wind_speed")


def raw_error(evidence: Evidence) -> Finding:
    """Compare the measurements' errors with the raw column of Table III."""
    by_seed = aee_by_seed(evidence["noise"], "paper.raw")
    raw = by_seed.mean(axis=0)
    in_range = [
        Interval.mean(errors, "pu", family=len(SIGNALS)).between(
            PUBLISHED_RAW.min(), PUBLISHED_RAW.max(), f"Raw error of {signal}, the worst of nine"
        )
        for signal, errors in zip(SIGNALS, by_seed.T, strict=True)
    ]
    return Finding(
        checks=[weakest(in_range)],
        measured=f"{raw.min():.4f} to {raw.max():.4f} pu",
        figures=dict(zip(SIGNALS, raw, strict=True)),
        note="This checks our noise, and says nothing about the method. Gaussian noise of 0.01 pu "
        f"has a mean absolute error of {_EXPECTED_RAW:.4f} pu.",
    )


def estimated_error(evidence: Evidence) -> Finding:
    """Compare the estimates' errors with Table III, and explain the difference in wind speed."""
    estimated = aee_by_seed(evidence["noise"], "paper")
    raw = aee_by_seed(evidence["noise"], "paper.raw")
    close = []
    ratios = []
    for index, signal in enumerate(SIGNALS):
        excess = Interval.mean(estimated[:, index] - PUBLISHED_AEE[index], "pu", len(SIGNALS))
        name = f"Error of {signal} minus that of Table III"
        close.append(excess.between(-AEE_TOLERANCE, AEE_TOLERANCE, name))
        ratios.append(Interval.ratio(estimated[:, index], raw[:, index], len(SIGNALS)))
    below_raw = [
        ratio.below(1, f"Error of {signal} over the raw error")
        for signal, ratio in zip(SIGNALS, ratios, strict=True)
    ]
    others = [weakest(_without_wind(close)), weakest(_without_wind(below_raw))]
    wind = [close[_WIND], ratios[_WIND].above(1, "Error of wind_speed over the raw error")]

    means = estimated.mean(axis=0)
    lower_count = (means < raw.mean(axis=0)).sum()
    published_ratio = PUBLISHED_AEE[_WIND] / PUBLISHED_RAW[_WIND]
    turbulent_ratios = []
    for percent in TURBULENCE_PERCENTS:
        runs = evidence[f"turbulence-{percent}"]
        ratio = aee(runs, "paper")[_WIND] / aee(runs, "paper.raw")[_WIND]
        turbulent_ratios.append(f"{ratio:.2f} at {percent} %")
    return Finding(
        checks=[*others, *wind],
        explained=none_fails(others) and ratios[_WIND].value < 1,
        measured=f"{listed(means)} pu; lower than raw on {lower_count} of 9",
        figures=dict(zip(SIGNALS, means, strict=True)),
        note="Only the wind speed differs, and ours is the better: in our smooth wind, its error "
        f"is {ratios[_WIND].value:.2f} times the raw one, where the paper has "
        f"{published_ratio:.2f}. The cause may be our wind, since the paper gives no parameters "
        "for its own. In turbulence the pitch lags eq. (8), and the ratio rises to "
        f"{' and '.join(turbulent_ratios)} intensity. This does not contradict the paper's "
        "conclusion that the estimates are about as accurate as the measurements.",
    )


def iteration_counts(evidence: Evidence) -> Finding:
    """Compare the counts of iterations with the paper's, at the expected noise and at twice it."""
    normal = [scored_steps([run])["iterations"] for run in evidence["noise"]]
    within_two = Interval.mean([(counts <= 2).mean() for counts in normal], "%")
    noisy = [scored_steps([run])["iterations"] for run in evidence["timing"]]
    maxima = np.array([counts.max() for counts in noisy])
    reaches_zero = Interval.share([counts.min() == 0 for counts in noisy])
    stays_within = Interval.share(maxima <= MOST_ITERATIONS)
    usual = within_two.at_least(LEAST_SHARE_WITHIN_TWO, "Steps with at most two, at sigma 0.01")
    lower_end = reaches_zero.typical("Runs at sigma 0.02 with a step of 0")
    upper_end = stays_within.typical("Runs at sigma 0.02 with no step above 13")

    pooled = pd.concat(noisy)
    return Finding(
        checks=[usual, lower_end, upper_end],
        explained=none_fails([usual]),
        measured=f"At most two in {within_two.value:.1%} of steps at sigma 0.01; {pooled.min():g} "
        f"to {pooled.max():g} in {len(pooled):,} steps at 0.02, where the median run's maximum is "
        f"{np.median(maxima):g}",
        figures={
            "share_within_two": within_two.value,
            "median_maximum": np.median(maxima),
            "runs_reaching_0": reaches_zero.value,
            "runs_within_13": stays_within.value,
            # The probabilities for one run, if its steps are independent.
            "reaches_0": 1 - (pooled != 0).mean() ** STEPS_IN_TEST_1,
            "reaches_13": 1 - (pooled < MOST_ITERATIONS).mean() ** STEPS_IN_TEST_1,
            "stays_within_13": (pooled <= MOST_ITERATIONS).mean() ** STEPS_IN_TEST_1,
        },
        note="Most of our runs exceed the paper's maximum, so its range is unconfirmed. Nor is it "
        f"refuted, since it reports one run, and {stays_within.value:.0%} of ours stay within 13 "
        "too. Leaving out the factor 1/2 of eq. (2), as we do, raises the counts.",
    )


def execution_time(evidence: Evidence) -> Finding:
    """Fit a straight line to the median time of a step against its count of iterations."""
    steps = scored_steps(evidence["clocked"]).dropna()
    milliseconds = 1e3 * steps.groupby("iterations")["compute"].median()
    counts = milliseconds.index.to_numpy()
    slope = base = r_squared = np.nan
    if len(counts) > 2:
        slope, base = np.polyfit(counts, milliseconds, 1)
        r_squared = np.corrcoef(counts, milliseconds)[0, 1] ** 2
    host = computer(evidence["clocked"][0])
    return Finding(
        measured=f"{base:.2f} ms + {slope:.3f} ms an iteration (R\u00b2 {r_squared:.2f}); "
        f"{base + 2 * slope:.2f} ms for two",
        figures={"base_ms": base, "per_iteration_ms": slope, "r_squared": r_squared},
        note=f"Ours is Python on {host}; the paper's is LabVIEW on a cRIO-9074.",
    )


def gross_error_accuracy(evidence: Evidence) -> Finding:
    """Compare the estimate's error with the measurement's at each gross error of Table IV."""
    runs = evidence["gross-errors"]
    errors = gross_errors(runs)
    closer = Interval.share((errors["paper"] < errors["measured"]).groupby(errors["seed"]).all())
    faults = _by_fault(errors)
    over_raw = [
        Interval.ratio(fault["paper"], fault["measured"], family=len(faults)).below(
            1, f"Mean error over the raw one for {label}, the worst of six"
        )
        for label, fault in faults.items()
    ]
    ratios = np.array([check.interval.value for check in over_raw])
    uncorrected = [
        fault[UNCORRECTED].mean() / fault["measured"].mean() for fault in faults.values()
    ]
    coverage = over_seeds(runs, "paper.coverage").mean()
    return Finding(
        checks=[
            closer.above(MOST_RUNS, "Runs that are closer than raw at all six errors"),
            weakest(over_raw),
        ],
        measured=f"Closer at all six in {closer.value:.0%} of seeds; the mean error is "
        f"{ratios.min():.2f} to {ratios.max():.2f} of the raw one (coverage {coverage:.0%})",
        figures={
            "share_of_seeds": closer.value,
            "lowest_ratio": ratios.min(),
            "highest_ratio": ratios.max(),
        },
        note="The estimate is closer, as the paper says. But that does not show that the bad data "
        "detector works: a least-squares fit spreads each error over several channels, and alone "
        f"leaves {min(uncorrected):.2f} to {max(uncorrected):.2f} of it. The claim "
        "wtg.identification tests the detector.",
    )


def gross_error_identification(evidence: Evidence) -> Finding:
    """Test that each gross error of Table IV is named, and that the correction reduces it."""
    runs = evidence["gross-errors"]
    errors = gross_errors(runs)
    faults = _by_fault(errors)
    named = []
    reduced = []
    others = []
    for label, fault in faults.items():
        share = Interval.share(fault["named"], family=len(faults))
        named.append(share.above(MOST_RUNS, f"Runs that name {label}, the worst of six"))
        ratio = Interval.ratio(fault["paper"], fault[UNCORRECTED], family=len(faults))
        name = f"Error with the correction over that without, for {label}, the worst of six"
        reduced.append(ratio.below(1, name))
        if label != "wind_speed at 8 s":
            others += [named[-1], reduced[-1]]
    false_alarms = Interval.mean(over_seeds(runs, "paper.detection.false_alarm_rate")[:, 0], "%")
    quiet = false_alarms.at_most(MOST_FALSE_ALARMS, "Steps without an error that raise an alarm")
    in_weaker_wind = _by_fault(gross_errors(evidence["weaker-wind"]))
    return Finding(
        checks=[weakest(named), weakest(reduced), quiet],
        explained=none_fails([*others, quiet]),
        measured=f"The share of runs that name each error is: {_shares_named(faults)}",
        figures={
            "lowest_share_named": min(check.interval.value for check in named),
            "highest_ratio": max(check.interval.value for check in reduced),
            "false_alarm_rate": false_alarms.value,
        },
        note="The error in wind speed at 8 s is blamed on the rotor speed, whose correction makes "
        "the estimate worse. The two share one equation, and the method blames whichever is "
        "smaller in per unit. Above 14.4 m/s, as at 8 s, that is the rotor speed. So the cause may "
        "be our wind, since the paper gives no parameters for its own. With a wind of 12 to "
        f"13 m/s, the shares are: {_shares_named(in_weaker_wind)}. A run counts even if it also "
        "names a good channel, as the paper's own run does at 33 s. The row 'Faults identified' "
        "below does not count such steps, and is lower.",
    )


def listed(figures: Floats) -> str:
    """Return errors in pu as text, with the digits of Table III."""
    return ", ".join(f"{figure:.4f}" for figure in figures)


def _without_wind(checks: Sequence[Check]) -> list[Check]:
    return [check for index, check in enumerate(checks) if index != _WIND]


def _by_fault(errors: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the rows of each gross error, by a label such as "p at 13 s"."""
    return {
        f"{fault['channel'].iloc[0]} at {fault['time'].iloc[0]:g} s": fault
        for _, fault in errors.groupby(["time", "channel"])
    }


def _shares_named(faults: Mapping[str, pd.DataFrame]) -> str:
    return ", ".join(f"{fault['named'].mean():.0%} for {label}" for label, fault in faults.items())
