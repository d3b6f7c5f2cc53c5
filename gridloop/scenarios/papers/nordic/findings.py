"""What our runs show about each claim of the Nordic grid paper, and the limits that apply.

TVE is the total vector error.
"""

from collections.abc import Sequence

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, Finding, computer, diagnostic, over_seeds
from gridloop.scenarios.papers.controls import BLIND
from gridloop.scenarios.papers.intervals import Interval, none_fails
from gridloop.scenarios.papers.nordic.measures import (
    TRIP,
    diagnostics,
    mean_tve,
    named_phasors,
    slowest_snapshots,
    tve,
)

BUSES = 77
MOST = 0.5  # as a share of the runs or of the snapshots
MOST_FALSE_ALARMS = 0.1  # as a share of the snapshots
LEAST_WIDENING = 1.1  # of the envelope, that a reader of Fig. 3 could see
LIGHT_TRIP_BUSES = 6  # with dynamics, in the paper
COUNT_FACTOR = 2.0  # our grid is another variant, so a count of buses may be off by this factor
BUSES_AT_ONCE = 0.8  # as a share; the paper has 41 of 46, or 0.89
BUSES_SOON = 0.95  # as a share; the paper has all
FEW_SNAPSHOTS = 5
FEW_BAD_PHASORS = 3  # in a snapshot
SLOW_SHARE = 0.2  # of the snapshots after the heavy trip; in the paper, 8 to 12 s of 2 to 20 s
SLOW_BUSES = 0.5  # as a share of those in the other snapshots; the paper's count falls to none
OTHER_GRID = (
    "Our two lines carry 69 and 769 A, against the paper's 90 and 550 A, and after a trip our "
    "angles keep advancing instead of swinging back."
)
_GAP = (5, 17.9)  # s
_WARMUP = 1.0  # s


def missing_data(evidence: Evidence) -> Finding:
    """Test that the estimate follows a missing voltage, and that the envelope widens."""
    runs = evidence["missing"]
    gap_tve = mean_tve(runs, *_GAP, bus="4032")
    held_tve = mean_tve(runs, *_GAP, bus="4032", estimator=BLIND)
    raw_tve = 100 * over_seeds(runs, "paper.tve.raw_mean").mean()
    follows = Interval.ratio(gap_tve, held_tve).below(
        1, "TVE in the gap over that of the first estimate, held"
    )
    widening = Interval.mean(_widening(runs))
    widening_without_currents = _widening(evidence["no-currents"]).mean()
    return Finding(
        checks=[follows, widening.at_least(LEAST_WIDENING, "Envelope after the gap over before")],
        explained=none_fails([follows]),
        measured=f"A TVE of {gap_tve.mean():.3f} % in the gap, against {raw_tve:.2f} % for the raw "
        f"measurements; the envelope ends {widening.value:.2f} times as wide",
        figures={
            "tve_percent": gap_tve.mean(),
            "widening": widening.value,
            "widening_without_currents": widening_without_currents,
        },
        note="The estimate follows, but the envelope does not widen: the currents at the bus "
        "determine its voltage better than its own meter does. With no currents measured, the "
        f"envelope grows {widening_without_currents:.0f}-fold. So the cause may be the accuracy "
        "that we assume for the currents.",
    )


def drift_and_offset(evidence: Evidence) -> Finding:
    """Test that the drifting angle and the magnitude offset are identified, and little else."""
    drift_rates, offset_rates, false_alarm_rates = over_seeds(
        evidence["drift"],
        "paper.detection.channels.bus.4032.va.identification_rate",
        "paper.detection.channels.bus.1042.vm.identification_rate",
        "paper.detection.false_alarm_rate",
    ).T
    drift = Interval.mean(drift_rates, "%")
    offset = Interval.mean(offset_rates, "%")
    false_alarms = Interval.mean(false_alarm_rates, "%")
    return Finding(
        checks=[
            drift.above(MOST, "Snapshots of the drift that name its phasor and no other"),
            offset.above(MOST, "Snapshots of the offset that name its phasor and no other"),
            false_alarms.at_most(MOST_FALSE_ALARMS, "Snapshots without a fault that name a phasor"),
        ],
        measured=f"The drift is named in {drift.value:.0%} of its snapshots, and the offset in "
        f"{offset.value:.0%}; {false_alarms.value:.1%} of the others have a false alarm",
        figures={
            "share_of_seeds": np.mean((drift_rates > MOST) & (offset_rates > MOST)),
            "drift": drift.value,
            "offset": offset.value,
            "false_alarm_rate": false_alarms.value,
        },
        note="The paper gives no sizes, so this holds for ours: a drift of 0.01 rad/s for 6 s, and "
        "an offset of 0.02 pu.",
    )


def light_trip(evidence: Evidence) -> Finding:
    """Test for dynamics at a few buses, then for false bad data and a lag, and for their end."""
    runs = evidence["light"]
    buses = diagnostics(runs, "dynamic_buses")[:, 0]
    bad_at_first = Interval.mean(named_phasors(runs, TRIP, 4)[:, 0])
    bad_later = Interval.mean(named_phasors(runs, 4, 16).mean(axis=1))
    bad_at_end = Interval.mean(named_phasors(runs, 16, 20).mean(axis=1))
    lag = Interval.ratio(mean_tve(runs, 4, 16, "1042"), mean_tve(runs, TRIP, 4, "1042"))
    lags = [
        bad_later.at_least(1, "Good phasors named in a snapshot, from 4 to 16 s"),
        lag.above(1, "TVE at bus 1042 from 4 to 16 s over that from 2 to 4 s"),
    ]
    count_agrees = Interval.mean(buses).between(
        LIGHT_TRIP_BUSES / COUNT_FACTOR,
        LIGHT_TRIP_BUSES * COUNT_FACTOR,
        "Buses with dynamics in the first snapshot",
    )
    tve_early = np.median(mean_tve(runs, TRIP, 4))
    tve_later = np.median(mean_tve(runs, 4, 16))
    buses_when_settled = diagnostics(evidence["settled"], "dynamic_buses")[:, -1].mean()
    buses_when_loaded = diagnostics(evidence["loaded"], "dynamic_buses")[:, -1].mean()
    return Finding(
        checks=[
            count_agrees,
            bad_at_first.below(1, "Good phasors named in the first snapshot"),
            *lags,
            bad_at_end.below(1, "Good phasors named in a snapshot, after 16 s"),
        ],
        explained=none_fails(lags) and bool(buses.mean() < LIGHT_TRIP_BUSES),
        measured=f"Dynamics at {buses.mean():.1f} buses at first; from 4 to 16 s, "
        f"{bad_later.value:.1f} good phasors a snapshot are taken for bad, and the TVE of all "
        f"buses is {tve_later:.2f} % against {tve_early:.2f} % before; after 16 s, "
        f"{bad_at_end.value:.1f} are taken for bad",
        figures={
            "buses": np.median(buses),
            "false_bad_data": bad_later.value,
            "false_bad_data_at_end": bad_at_end.value,
            "tve_early": tve_early,
            "tve_later": tve_later,
        },
        note="The false bad data and the lag occur, but they do not end, and fewer buses show "
        f"dynamics. Their number grows as the filter settles ({buses_when_settled:.1f} for a trip "
        f"after 10 s) and with the line's load ({buses_when_loaded:.1f} for a line with 599 A). "
        f"The cause of both differences may be our grid. {OTHER_GRID}",
    )


def heavy_trip(evidence: Evidence) -> Finding:
    """Test for dynamics at nearly all buses, and for worse tracking while the voltages are slow."""
    runs = evidence["heavy"]
    buses = diagnostics(runs, "dynamic_buses")
    at_once = Interval.mean(buses[:, 0] / BUSES, "%")
    soon = Interval.mean(buses[:, :FEW_SNAPSHOTS].max(axis=1) / BUSES, "%")
    bad = Interval.mean(named_phasors(runs, TRIP, np.inf).mean(axis=1))
    raw_tve = 100 * over_seeds(runs, "paper.tve.raw_mean")[:, 0]
    follows = Interval.ratio(mean_tve(runs, TRIP, np.inf), raw_tve)

    slow = slowest_snapshots(runs[0], "4032", SLOW_SHARE)  # the truth is the same for every seed
    errors = np.array([tve(run).mean(axis=1).iloc[-len(slow) :] for run in runs])
    slow_buses = Interval.ratio(buses[:, slow].mean(axis=1), buses[:, ~slow].mean(axis=1))
    slow_tve = Interval.ratio(errors[:, slow].mean(axis=1), errors[:, ~slow].mean(axis=1))
    violent = [
        at_once.at_least(BUSES_AT_ONCE, "Buses with dynamics in the first snapshot"),
        soon.at_least(BUSES_SOON, f"Most buses with dynamics in the first {FEW_SNAPSHOTS}"),
        follows.below(1, "TVE after the trip over that of the raw measurements"),
        bad.at_most(FEW_BAD_PHASORS, "Good phasors named in a snapshot"),
    ]
    return Finding(
        checks=[
            *violent,
            slow_buses.at_most(SLOW_BUSES, "Buses with dynamics, slow snapshots over the others"),
            slow_tve.above(1, "TVE, slow snapshots over the others"),
        ],
        explained=none_fails(violent),
        measured=f"Dynamics at {np.median(buses[:, 0]):g} of {BUSES} buses at once, and still at "
        f"{buses[:, slow].mean():.0f} in the slowest snapshots; a TVE of {errors.mean():.3f} %",
        figures={
            "buses": np.median(buses[:, 0]),
            "tve_heavy": np.median(mean_tve(runs, 4, 16)),
            "tve_light": np.median(mean_tve(evidence["light"], 4, 16)),
            "tve_slow_over_fast": slow_tve.value,
        },
        note="The response to the trip agrees, but the dynamics never fade. The cause is our grid, "
        "so this says nothing against the paper: our voltages do not slow to a halt, and their "
        "slowest snapshots are those just after the trip. So their larger TVE does not confirm the "
        f"paper's slow interval either. {OTHER_GRID}",
    )


def status_error(size: str, snapshots: int, evidence: Evidence) -> Finding:
    """Test that the unreported trip of this size raises the alarm within so many snapshots."""
    runs = evidence[f"topology-{size}"]
    alarms = diagnostics(runs, "topology_alarm") > 0
    in_time = Interval.share(alarms[:, :snapshots].any(axis=1))
    at_once = alarms[:, 0].mean()
    before = diagnostics(runs, "topology_alarm", _WARMUP, TRIP)
    false_alarms = Interval.mean(before.mean(axis=1), "%")
    reported = diagnostics(evidence[size], "topology_alarm") > 0
    reported_in_time = reported[:, :snapshots].any(axis=1).mean()
    later = slice(1, 4)  # the other snapshots of Tables I and II
    lasting = alarms[:, later].mean()
    lasting_if_reported = reported[:, later].mean()
    later_alarms = "do" if lasting > MOST > lasting_if_reported else "do not"
    return Finding(
        checks=[
            in_time.above(MOST, f"Runs with an alarm by snapshot {snapshots} after the trip"),
            false_alarms.at_most(MOST_FALSE_ALARMS, "Snapshots with an alarm before the trip"),
        ],
        measured=f"Detected in time in {in_time.value:.0%} of seeds, and in the first snapshot in "
        f"{at_once:.0%}; if the trip is reported, it comes as soon in {reported_in_time:.0%}. "
        f"The alarms of snapshots 2 to 4 {later_alarms} tell the two cases apart",
        figures={
            "in_time": in_time.value,
            "at_once": at_once,
            "false_alarm_rate": over_seeds(runs, "paper.topology.false_alarm_rate").mean(),
            "in_time_if_reported": reported_in_time,
            "lasting": lasting,
            "lasting_if_reported": lasting_if_reported,
        },
        note="The alarm comes in time. But in the first snapshot it shows a trip and not a wrong "
        "status: the predicted voltages are those from before the trip, whether it is reported or "
        "not. The paper does not show this control. In the snapshots 2 to 4, the alarm is on "
        f"{lasting:.0%} of the time without the report, and {lasting_if_reported:.0%} with it. The "
        "verdict is about the detection alone. The paper also says that the test tells a status "
        "error from dynamics (section I), and a single alarm of ours does not do that.",
    )


def execution_time(evidence: Evidence) -> Finding:
    """Report the mean time of a step before and after the trip, without a verdict."""
    (run,) = evidence["clocked"]
    milliseconds = 1e3 * diagnostic(run, "compute")
    steady = milliseconds.loc[0.5:2.0].mean()
    dynamic = milliseconds.loc[2.05:].mean()
    return Finding(
        measured=f"{steady:.1f} ms in steady state and {dynamic:.1f} ms in dynamics",
        figures={"steady_ms": steady, "dynamic_ms": dynamic},
        note=f"Ours is Python on {computer(run)}, for {BUSES} buses; theirs is Matlab, for 46.",
    )


def _widening(runs: Sequence[Run]) -> Floats:
    """Return, for each run, the envelope at the end of the gap over that just before it."""
    envelopes = [diagnostic(run, "envelope.4032.re") for run in runs]
    return np.array([envelope[17.9] / envelope[4.9] for envelope in envelopes])
