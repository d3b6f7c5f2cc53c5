"""What our runs show about each claim of the DC microgrid paper."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.models.microgrid import STATES
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, Finding, over_seeds, pooled
from gridloop.scenarios.papers.intervals import Interval, none_fails, weakest
from gridloop.scenarios.papers.microgrid.consensus import disagreement, guaranteed_rate
from gridloop.scenarios.papers.microgrid.experiments import STATIC
from gridloop.scenarios.papers.microgrid.measures import (
    error_over_time,
    error_ratio,
    median_wait,
    message_count,
    per_second,
    settled_errors,
    state_errors,
)

CONVERGENCE_TIME = 0.6
"""The published time, in seconds."""
CONVERGED = 0.1
"""An estimate has converged when its error stays below this share of the initial disturbance."""
FEW_HUNDRED = 1000
"""The least number of events a second that is more than a few hundred."""
SAME_ERROR = 1.25
"""An error of up to this many times another counts as the same performance."""
SAME_TRAFFIC = 1.25
"""Up to this many times another's packets count as equal, since so few runs scatter as much."""
SPOILT = 2.0
"""A link spoils the estimate if it makes the error over this many times that without delay."""


def convergence(evidence: Evidence) -> Finding:
    """Measure how long the estimate takes to converge after the disturbed start."""
    runs = evidence["fast-raw"]
    disturbance = error_over_time(runs, "blind").iloc[0]

    def last_time_over_limit(some_runs: Sequence[Run], estimator: str = "paper") -> float:
        error = error_over_time(some_runs, estimator)
        is_over = ~(error <= CONVERGED * disturbance)  # NaN counts as over the limit
        return float(error.index[is_over].max()) if is_over.any() else 0.0

    time = Interval.mean([1e3 * last_time_over_limit([run]) for run in runs], "ms")
    later_errors = pd.DataFrame(
        (state_errors(run).loc[CONVERGENCE_TIME:] ** 2).mean(skipna=False) ** 0.5 for run in runs
    )
    worst_state = weakest(
        Interval.mean(later_errors[state] / disturbance, "%", family=len(STATES)).at_most(
            CONVERGED, f"The RMSE after 600 ms of the worst state, {state}, over the disturbance"
        )
        for state in STATES
    )
    averaged = evidence["fast-wifi"]
    averaged_time = Interval.mean([1e3 * last_time_over_limit([run]) for run in averaged], "ms")
    return Finding(
        checks=[time.at_most(1e3 * CONVERGENCE_TIME, "The time to converge"), worst_state],
        measured=f"The error is last over the limit at {time}. With nodes that average their "
        f"samples first, it converges in {averaged_time.value:.0f} ms",
        figures={
            "seconds": last_time_over_limit(averaged),
            "blind_seconds": last_time_over_limit(averaged, "blind"),
            "ideal_seconds": last_time_over_limit(evidence["ideal"]),
            "busy_seconds": last_time_over_limit(evidence["wifi"]),
            "raw_mean_seconds": time.value / 1e3,
            "raw_worst_state": worst_state.interval.value,
        },
        note="The error falls at once, but it keeps coming back. The paper's nodes overload even "
        "the fast cell whenever their threshold is low, and their events then come late. So our "
        "cell and droop may be the cause. The claim holds without delay, where the error is last "
        f"over the limit at {1e3 * last_time_over_limit(evidence['ideal-raw']):.0f} ms. It also "
        "holds if the nodes first average ten samples, which the paper does not describe.",
    )


def events(evidence: Evidence) -> Finding:
    """Count the events of the paper's nodes, and compare its error with the periodic filter's."""
    rate = Interval.mean(per_second(evidence["raw"], "paper", "events"))
    periodic = settled_errors(evidence["ideal"], "periodic")
    ratio = error_ratio(settled_errors(evidence["raw"]), periodic)
    undelayed = evidence["ideal-raw"]
    undelayed_rate = per_second(undelayed, "paper", "events").mean()
    undelayed_ratio = error_ratio(settled_errors(undelayed), periodic).value
    averaged_rate = per_second(evidence["wifi"], "paper", "events").mean()
    averaged_ratio = error_ratio(settled_errors(evidence["wifi"]), periodic).value
    return Finding(
        checks=[
            rate.below(FEW_HUNDRED, "Events a second"),
            ratio.at_most(SAME_ERROR, "The error over that of the periodic filter"),
        ],
        measured=f"{rate.value:,.0f} events a second in our overloaded cell, with "
        f"{ratio.value:.1f} times the error of a periodic filter that gets every message. Without "
        f"delay for either, the ratio is {undelayed_ratio:.2f}, with {undelayed_rate:,.0f} events",
        figures={
            "first_second": message_count(evidence["wifi"], "adaptive", "event", until=1.0),
            "whole_run": message_count(evidence["wifi"], "adaptive", "event"),
            "raw_per_second": rate.value,
            "raw_error_ratio": ratio.value,
            "averaged_error_ratio": averaged_ratio,
        },
        note="Our cell causes most of the error, so the verdict rests on the number of events. "
        "With Table II, noise alone takes a sample across the initial threshold a quarter of the "
        "time. Nodes that first average ten samples, which the paper does not describe, send "
        f"{averaged_rate:.0f} events a second. Their error is {averaged_ratio:.1f} times that of "
        "the periodic filter.",
    )


def traffic(evidence: Evidence) -> Finding:
    """Compare the traffic of the adaptive nodes with that of the static ones."""

    def adaptive_over_static(experiment: str, count: str) -> Interval:
        runs = evidence[experiment]
        return Interval.ratio(per_second(runs, "paper", count), per_second(runs, "static", count))

    packets = adaptive_over_static("raw", "transmitted")
    raw_events = adaptive_over_static("raw", "events")
    averaged = adaptive_over_static("wifi", "transmitted")
    return Finding(
        checks=[packets.below(0.6, "Packets of the adaptive nodes over those of the static ones")],
        measured=f"{packets.value:.2f} times as many packets, in a cell that the static nodes "
        f"overload. With nodes that average their samples first, {averaged.value:.1f} times",
        figures={
            "raw_packets": packets.value,
            "raw_events": raw_events.value,
            "packets": averaged.value,
            "events": adaptive_over_static("wifi", "events").value,
            "events_with_steps": adaptive_over_static("steps", "events").value,
        },
        note="With Table II, noise alone takes a quarter of the samples across the threshold 1. So "
        "the static nodes send all that the cell can carry, and the adaptive ones make "
        f"{raw_events} times as many events. A wider static threshold saves even more packets; see "
        "microgrid.error-static. If the nodes first average ten samples, which the paper does not "
        "describe, there is no overload to relieve. The acknowledgements and the consensus "
        f"messages then outweigh the saving, and the ratio is {averaged}.",
    )


def _against_static(evidence: Evidence, experiment: str, adaptive: str) -> Interval:
    """Return the error over that of the best static threshold with equal or less traffic."""
    runs = evidence[experiment]
    thresholds = STATIC[experiment]
    budget = per_second(runs, adaptive).mean()
    packets = {name: per_second(runs, name).mean() for name in thresholds}
    allowed = max(SAME_TRAFFIC * budget, min(packets.values()))
    rivals = [name for name in thresholds if packets[name] <= allowed]
    errors = settled_errors(runs, adaptive)
    best = min(rivals, key=lambda name: pooled(settled_errors(runs, name)))
    return error_ratio(errors, settled_errors(runs, best), family=len(rivals))


def error_static(evidence: Evidence) -> Finding:
    """Compare the steady-state errors with the adaptive and the static threshold."""
    published = _against_static(evidence, "raw", "paper")
    averaged = _against_static(evidence, "wifi", "paper")
    tuned = _against_static(evidence, "steps", "tuned")
    raw = evidence["raw"]
    overloaded = error_ratio(settled_errors(raw), settled_errors(raw, "static"))
    return Finding(
        checks=[overloaded.below(1, "The error over that of the static threshold 1")],
        measured=f"{overloaded.value:.2f} times the error of the static threshold 1, which "
        f"overloads the cell; but {published} times that of a static threshold at equal traffic",
        figures={
            "raw_equal_traffic": published.value,
            "raw_threshold_1": overloaded.value,
            "adaptive": pooled(settled_errors(evidence["wifi"])),
            "static": pooled(settled_errors(evidence["wifi"], "static")),
            "blind": pooled(settled_errors(evidence["wifi"], "blind")),
            "equal_traffic": averaged.value,
            "equal_traffic_tuned": tuned.value,
        },
        note="The paper's comparison holds. But it does not show a gain from adapting, since a "
        "static threshold with the same traffic does better still. If the nodes first average "
        "ten samples, which the paper does not describe, the ratio at equal traffic is "
        f"{averaged}. With load steps and tuned filters as well, it is {tuned}.",
    )


def error_periodic(evidence: Evidence) -> Finding:
    """Compare the steady-state errors of the published and the periodic filter."""
    errors = {
        f"{name}_{link}": settled_errors(evidence[link], name)
        for link in ("wifi", "ideal")
        for name in ("paper", "periodic")
    }
    ideal = error_ratio(settled_errors(evidence["ideal-raw"]), errors["periodic_ideal"])
    wifi = error_ratio(settled_errors(evidence["raw"]), errors["periodic_wifi"])
    averaged_ideal = error_ratio(errors["paper_ideal"], errors["periodic_ideal"])
    averaged_wifi = error_ratio(errors["paper_wifi"], errors["periodic_wifi"])
    steps = evidence["steps"]
    with_steps = error_ratio(settled_errors(steps, "tuned"), settled_errors(steps, "periodic"))
    return Finding(
        checks=[ideal.below(1, "The error over that of the periodic filter")],
        measured=f"{ideal.value:.2f} times the error of the periodic filter, if both get all "
        f"their messages; {wifi} times over the busy WiFi cell, which both overload",
        figures={
            **{name: pooled(values) for name, values in errors.items()},
            "raw_ideal_ratio": ideal.value,
            "raw_wifi_ratio": wifi.value,
            "steps_ratio": with_steps.value,
        },
        note="The periodic filter has the exact model, and every sample as part of an average of "
        "ten. So a filter of the events can hardly do better. If the adaptive nodes also average, "
        f"which the paper does not describe, the ratio is {averaged_ideal} without delay and "
        f"{averaged_wifi} in the busy cell. With load steps and tuned filters as well, it is "
        f"{with_steps}.",
    )


def consensus(evidence: Evidence) -> Finding:
    """Compare the convergence of the consensus with the bound of eq. (32)."""
    rates = [disagreement(run).rates for run in evidence["consensus"]]
    slowest = [own.min() for own in rates]
    over_whole_run = float(np.min([own[-1] for own in rates]))
    bound = guaranteed_rate()
    mean = Interval.mean(slowest, "/s")
    worst = Interval.exact(np.min(slowest), "/s")  # one run is enough to refute a theorem
    return Finding(
        checks=[
            mean.at_least(bound, "A run's lowest rate up to any instant"),
            worst.at_least(bound, f"The same in the worst of the {len(rates)} runs"),
        ],
        measured=f"The disagreement falls at {worst.value:.2f}/s or faster, against the bound's "
        f"{bound:.3f}/s",
        figures={"least_rate": over_whole_run, "bound": bound, "least_rate_ever": worst.value},
        note="The sign of eq. (31) is corrected, since no state meets the printed condition while "
        "the nodes disagree. The bound is loose, so this says little about how tight it could be. "
        "Our broadcasts also hold an integral, which eq. (30) lacks; see the assumptions.",
    )


def lorawan(evidence: Evidence) -> Finding:
    """Compare the delays and the errors over LoRaWAN, over WiFi and without delay."""
    runs = {
        "lorawan": evidence["lorawan"],
        "wifi": evidence["fast-wifi"],
        "busy_wifi": evidence["wifi"],
        "ideal": evidence["ideal"],
    }
    delays = {link: over_seeds(runs[link], "paper.traffic.delay.p99")[:, 0] for link in runs}
    errors = {link: settled_errors(runs[link]) for link in runs}
    wait = Interval.mean([median_wait(run) for run in evidence["lorawan"]], "s")
    over_lorawan = error_ratio(errors["lorawan"], errors["ideal"])
    averaged_over_wifi = error_ratio(errors["wifi"], errors["ideal"])
    raw = evidence["fast-raw"]
    over_wifi = error_ratio(settled_errors(raw), settled_errors(evidence["ideal-raw"]))
    wifi_delay = Interval.mean(over_seeds(raw, "paper.traffic.delay.p99")[:, 0], "s")
    slow = {
        name: settled_errors(evidence["rare-steps"], name)
        for name in ("tuned", "undelayed", "blind")
    }
    with_rare_steps = error_ratio(slow["tuned"], slow["undelayed"])
    against_blind = error_ratio(slow["tuned"], slow["blind"])
    lorawan_checks = [
        wait.above(1, "Over LoRaWAN, the median wait of an event"),
        over_lorawan.above(SPOILT, "Over LoRaWAN, the error over that without delay"),
        with_rare_steps.above(SPOILT, "The same with rare load steps and a tuned filter"),
    ]
    return Finding(
        explained=none_fails(lorawan_checks),
        checks=[
            *lorawan_checks,
            wifi_delay.below(1, "Over WiFi, the delay's 99th percentile"),
            over_wifi.at_most(SAME_ERROR, "Over WiFi, the error over that without delay"),
        ],
        measured=f"Over LoRaWAN, an event waits {wait.value:.1f} s, and the error is "
        f"{over_lorawan.value:.1f} times that without delay. That half holds. But over high-speed "
        f"WiFi the paper's nodes also have {over_wifi.value:.1f} times the error without delay",
        figures={
            **{f"{link}_delay": delay.mean() for link, delay in delays.items()},
            **{f"{link}_error": pooled(error) for link, error in errors.items()},
            "lorawan_wait": wait.value,
            "raw_wifi_ratio": over_wifi.value,
            "rare_steps_ratio": with_rare_steps.value,
        },
        note="Only the half about WiFi differs. The paper's nodes overload our cell even at "
        "54 Mbit/s, so the cell and the droop may be the cause. If they first average ten samples, "
        f"which the paper does not describe, the ratio is {averaged_over_wifi}. Measuring over "
        "LoRaWAN is still of use if the loads step rarely: the tuned filter's error over that "
        f"without measurements is then {against_blind}. The wait counts the events that a newer "
        "one replaced in the queue, which the delay of delivered events leaves out.",
    )
