"""What the runs show about each claim of the battery paper.

Table and figure numbers are that paper's; see docs/reference/references.md.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, Finding, computer, over_seeds
from gridloop.scenarios.papers.ieee33.measures import (
    BUSES,
    FAULTS,
    LEVELS,
    READINGS,
    TABLE_1,
    error,
    fault_times,
    soc_errors,
    voltage_errors,
)
from gridloop.scenarios.papers.intervals import Check, Interval, weakest

FACTOR = 2.0
"""The factor within which two errors count as alike."""
PUBLISHED_RATIOS = 0.78, 0.96
"""The range of the holistic error over the isolated one, in the rows of Table I."""
CLEARLY_LOWER_RATIO = 0.8
VAST_MAJORITY = 27
"""Four fifths of the 33 buses."""
LEAST_IDENTIFICATION_RATE = 0.99
MOST_FALSE_NAMING_RATE = 0.01
LEAST_OFFSET_RATIO = 3.0

_CURRENT = "bess.alpha.i"
_SOC = "bess.alpha.soc"
_VOLTAGE = "bus.25.vm"


def soc_rmse(evidence: Evidence) -> Finding:
    """Compare the SOC errors with Table I, in both readings of its process noise."""
    ratios = soc_errors(evidence, "plain") / TABLE_1[:, None, :]  # (levels, seeds, 2)
    each_figure = [
        _mean_factor(ratios[row, :, column], family=TABLE_1.size).between(
            1 / FACTOR, FACTOR, f"Our error over the published one, in row {row + 1}, {method}"
        )
        for row in range(len(LEVELS))
        for column, method in enumerate(["isolated", "holistic"])
    ]
    # This follows from the ten checks, but needs far fewer seeds.
    all_figures = _mean_factor(ratios.mean(axis=2).ravel()).between(
        1 / FACTOR, FACTOR, "The same, as the mean of all ten"
    )
    plain = ratios.mean(axis=1)
    small = soc_errors(evidence, "small").mean(axis=1) / TABLE_1
    return Finding(
        checks=[weakest(each_figure), all_figures],
        explained=bool(plain.min() > FACTOR),
        measured=f"{plain.min():.0f} to {plain.max():.0f} times the published figures; in the "
        f"small reading, {small.min():.1f} to {small.max():.1f} times",
        figures={
            "plain_least": plain.min(),
            "plain_most": plain.max(),
            "small_least": small.min(),
            "small_most": small.max(),
        },
        note="No filter can reach Table I if noise of 0.005 % is added to the SOC in each second. "
        "The published error is below the noise of one step, and the voltage curve is too flat to "
        "correct that noise. With a hundredth of it, as if the per cent were applied twice, the "
        "filters in effect integrate the current, and come close to the table.",
    )


def _mean_factor(factors: Floats, family: int = 1) -> Interval:
    """Return the mean of positive factors, with an interval on a logarithmic scale."""
    return Interval.ratio(factors, np.ones_like(factors), family)


def soc_gain(evidence: Evidence) -> Finding:
    """Test the holistic filter's measured gain over the isolated one, at each level and overall."""
    by_level = {reading: _ratios_by_level(evidence, reading) for reading in READINGS}
    overall = {reading: _ratio_of_all_levels(evidence, reading) for reading in READINGS}
    figures = {}
    for reading in READINGS:
        for level, ratio in zip(LEVELS, by_level[reading], strict=True):
            figures[f"{reading}_{level}"] = 1 - ratio.value
        figures[f"{reading}_overall"] = 1 - overall[reading].value
        figures[f"{reading}_expected"] = _expected_gain(evidence, reading)
    # All five must hold, so their intervals need no widening to keep "reproduced" at its level.
    checks = [
        ratio.below(1, f"The holistic error over the isolated one, in row {row}")
        for row, ratio in enumerate(by_level["plain"], start=1)
    ]
    checks.append(overall["plain"].between(*PUBLISHED_RATIOS, "The same, over all rows"))
    gains = np.array([1 - ratio.value for ratio in by_level["plain"]])
    small_gain = overall["small"].mapped(lambda ratio: 1 - ratio, unit="%")
    return Finding(
        checks=checks,
        measured=f"{gains.min():.1%} to {gains.max():.1%} below in the plain reading, in which "
        f"Table I's errors are not reproduced; in the small reading, {small_gain} below, where "
        f"the filters' covariances predict {figures['small_expected']:.1%}",
        figures=figures,
        note="This verdict is for the plain reading of the process noise only. The small "
        "reading has too few runs to measure a gain. The gain comes from the converters' "
        "meters, which make the terminal voltage more accurate, and hardly from the grid's.",
    )


def _ratios_by_level(evidence: Evidence, reading: str) -> list[Interval]:
    isolated, holistic = soc_errors(evidence, reading).transpose(2, 0, 1)
    return list(map(Interval.ratio, holistic, isolated))


def _ratio_of_all_levels(evidence: Evidence, reading: str) -> Interval:
    """Pool the levels, whose seeds differ. Each error is divided by its level, to weigh alike."""
    scaled = soc_errors(evidence, reading) / np.reshape(LEVELS, (-1, 1, 1))
    isolated, holistic = scaled.reshape(-1, 2).T
    return Interval.ratio(holistic, isolated)


def _expected_gain(evidence: Evidence, reading: str) -> float:
    """Return the gain that the two filters' sigmas of the SOC predict, at the first level."""
    run = evidence[f"{reading}-1"][0]
    holistic = run.sigmas("paper").filter(like=".soc").to_numpy()
    isolated = run.sigmas("isolated").filter(like=".soc").to_numpy()
    return float(1 - np.linalg.norm(holistic) / np.linalg.norm(isolated))


def voltage_1(evidence: Evidence) -> Finding:
    """Test that the holistic voltage error is clearly below the grid-only one at every bus."""
    runs = evidence["voltage-1"]
    worst = _ranked_voltage_ratio(runs, rank=len(BUSES))
    name = "The holistic error over the grid-only one, at each run's worst bus"
    return _voltage_finding(runs, worst.at_most(CLEARLY_LOWER_RATIO, name))


def voltage_2(evidence: Evidence) -> Finding:
    """Test that the holistic voltage error is below the grid-only one at most buses."""
    runs = evidence["voltage-2"]
    ratio = _ranked_voltage_ratio(runs, rank=VAST_MAJORITY)
    name = f"The holistic error over the grid-only one, at each run's {VAST_MAJORITY}th best bus"
    return _voltage_finding(runs, ratio.below(1, name))


def _ranked_voltage_ratio(runs: Sequence[Run], rank: int) -> Interval:
    """Return the ratio of the errors that `rank` of the buses do not exceed in a run."""
    ratios = voltage_errors(runs, "paper") / voltage_errors(runs, "wls")
    return Interval.mean(np.sort(ratios, axis=1)[:, rank - 1])


def _voltage_finding(runs: Sequence[Run], check: Check) -> Finding:
    ratios = voltage_errors(runs, "paper").mean(axis=0) / voltage_errors(runs, "wls").mean(axis=0)
    lower = int((ratios < 1).sum())
    return Finding(
        checks=[check],
        measured=f"{ratios.min():.2f} to {ratios.max():.2f} times the grid-only error; lower at "
        f"{lower} of {len(BUSES)} buses",
        figures={"least_ratio": ratios.min(), "largest_ratio": ratios.max(), "buses_lower": lower},
        note="The gain comes from the inverters' voltage and modulation ratio, which act as "
        "additional voltmeters.",
    )


def bad_data(evidence: Evidence) -> Finding:
    """Test that each error of Table III is named, that little else is, and that it does no harm."""
    runs = evidence["bad-data"]
    naming = np.array([_naming_rates(run) for run in runs])
    named = Interval.mean(naming[:, :-1].min(axis=1), unit="%")
    falsely_named = Interval.mean(naming[:, -1], unit="%")
    harms = np.array(list(map(_harms, runs, evidence["no-error"])))
    harm = Interval.mean(harms.max(axis=1))
    paths = [f"paper.detection.channels.{channel}.identification_rate" for channel in FAULTS]
    return Finding(
        checks=[
            named.at_least(
                LEAST_IDENTIFICATION_RATE, "Steps of an error that name it, for the worst of three"
            ),
            falsely_named.at_most(MOST_FALSE_NAMING_RATE, "Steps that name a sound channel"),
            harm.at_most(FACTOR, "The error over that without bad data, for the worst of nine"),
        ],
        measured=f"Each is named in at least {named.value:.1%} of its steps, and a sound channel "
        f"in {falsely_named.value:.2%} of all steps. The estimates' errors are at most "
        f"{harm.value:.2f} times those without bad data",
        figures={
            "least_named": over_seeds(runs, *paths).mean(axis=0).min(),
            "largest_error_ratio": _largest_ratio_to_the_start(runs),
            "falsely_named": falsely_named.value,
            "largest_ratio_to_no_error": harm.value,
        },
    )


def _naming_rates(run: Run) -> list[float]:
    """Return the share of each error's steps that name it, then of all that name a sound one."""
    steps = run.steps("paper").set_index("time")
    suspects = steps["suspects"].map(set)
    rates = [
        np.mean([channel in names for names in suspects.loc[start : end - 1]])
        for channel, (start, end) in fault_times(run).items()
    ]
    sound = suspects - steps["faulty"].map(set)
    return [*map(float, rates), sound.map(bool).mean()]


def _harms(run: Run, twin: Run) -> list[float]:
    """Return the RMSE of each signal of Figs. 6 to 8 during each error, over that in the twin.

    The twin has the same noise and no bad data. Its filter has no test, so it corrects nothing.
    """
    ratios = []
    for signal in (_CURRENT, _SOC, _VOLTAGE):
        squares = error(run, signal, "paper") ** 2
        twin_squares = error(twin, signal, "unprocessed") ** 2
        for start, end in fault_times(run).values():
            during = slice(start, end - 1)
            ratios.append(np.sqrt(squares.loc[during].mean() / twin_squares.loc[during].mean()))
    return ratios


def _largest_ratio_to_the_start(runs: Sequence[Run]) -> float:
    """Return the largest RMSE during an error, over that before the first one."""
    times = fault_times(runs[0])
    first_start, _ = times[_CURRENT]
    ratios = []
    for signal in (_CURRENT, _VOLTAGE):
        squares = pd.concat([error(run, signal, "paper") ** 2 for run in runs], axis=1).mean(axis=1)
        before = squares.loc[: first_start - 1].mean()
        for start, end in times.values():
            ratios.append(np.sqrt(squares.loc[start : end - 1].mean() / before))
    return float(np.max(ratios))


def soc_offset(evidence: Evidence) -> Finding:
    """Test that an uncorrected error in the current leaves a lasting error in the SOC."""
    runs = evidence["current-error"]
    start, end = fault_times(runs[0])[_CURRENT]
    duration = end - start
    later = end + duration - 1
    last = runs[0].truth["time"].iloc[-1] - 1

    def offsets(estimator: str, time: float, runs: Sequence[Run] = runs) -> Floats:
        return np.abs([error(run, _SOC, estimator).get(time, np.nan) for run in runs])

    at_the_end = offsets("unprocessed", end)
    remaining = offsets("unprocessed", later)
    final = offsets("unprocessed", last)
    final_processed = offsets("paper", last)
    final_without_error = offsets("unprocessed", last, evidence["no-error"])
    return Finding(
        checks=[
            Interval.ratio(remaining, at_the_end).above(
                0.5, f"The share of the offset that remains after {duration:.0f} s"
            ),
            Interval.ratio(final, final_processed).above(
                LEAST_OFFSET_RATIO, "The final offset, over that with the processing"
            ),
            Interval.ratio(final_processed, final_without_error).at_most(
                FACTOR, "The final offset with the processing, over that without bad data"
            ),
        ],
        measured=f"{at_the_end.mean():.4f} when the error ends, {remaining.mean():.4f} after "
        f"{duration:.0f} s more, and {final.mean():.4f} at the end of the run, against "
        f"{final_processed.mean():.4f} with the processing",
        figures={
            "at_the_end": at_the_end.mean(),
            "later": remaining.mean(),
            "processed": offsets("paper", later).mean(),
            "final": final.mean(),
            "final_processed": final_processed.mean(),
        },
        note="The offset is far larger than the charge that the wrong reading would count, which "
        "is 0.028 of the capacity. To keep the power balance with too large a current, the fit "
        "lowers the terminal voltage, and the filter takes that for an empty battery. Its estimate "
        "can even be negative. The paper explains its own offset by the wrong charge alone.",
    )


def execution_time(evidence: Evidence) -> Finding:
    """Report the mean time of a step."""
    (run,) = evidence["clocked"]
    milliseconds = 1e3 * run.figure("paper.timing.compute.mean")
    return Finding(
        measured=f"{milliseconds:.2f} ms a step",
        figures={"mean_ms": milliseconds},
        note=f"Ours is Python on {computer(run)}; the paper's is Matlab.",
    )
