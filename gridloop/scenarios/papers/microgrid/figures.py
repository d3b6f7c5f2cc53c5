"""The DC microgrid paper's figures, redrawn from our runs."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.models.microgrid import BUSES, STATES
from gridloop.results.report.sections import Figure, Line, Section
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, line_of, pooled
from gridloop.scenarios.papers.baselines import baselines_section
from gridloop.scenarios.papers.microgrid.consensus import disagreement, guaranteed_rate
from gridloop.scenarios.papers.microgrid.experiments import ADAPTIVE, PERIODIC, STATIC
from gridloop.scenarios.papers.microgrid.measures import (
    error_over_time,
    error_ratio,
    message_times,
    per_second,
    settled_errors,
)

_ESTIMATORS = {  # by their labels
    "adaptive": "paper",
    "static": "static",
    "periodic": "periodic",
    "improved": "improved",
    "no measurements": "blind",
}
_COMPARED = ("blind", "paper", "tuned", "static", "static-1p4", "static-2", "periodic", "improved")
_CURRENT = "current (A)"
_Y_LABELS = {"bus": "voltage (V)", "branch": _CURRENT, "converter": _CURRENT, "load": _CURRENT}
_TIME_BINS = 100
_TIME_LABEL = "time (s)"


def exhibits(evidence: Evidence) -> list[Section]:
    """Return the sections of the paper's page."""
    return [
        _states(evidence["fast-wifi"][0]),
        _errors_and_traffic(evidence["wifi"], evidence["raw"]),
        _error_against_traffic(evidence),
        _consensus(evidence["consensus"]),
        _baselines(evidence),
    ]


def _baselines(evidence: Evidence) -> Section:
    experiments = {
        "WiFi, exact model": "steps",
        "WiFi, field conditions": "field",
        "LoRaWAN, rare load steps": "rare-steps",
    }
    return baselines_section(
        {title: list(map(_compared_only, evidence[label])) for title, label in experiments.items()},
        {"RMSE of the states, in per unit": "groups.state.rmse"},
        "The loads step, which Table II does not allow for. So 'tuned' is the published filter "
        "with process noise on the loads, and with other sizes of Q and R. They come from a "
        "coordinate search on seeds 9001 to 9003, which also tried POCS's options. The same search "
        "tuned 'static' and 'periodic', which have nodes of their own. With the exact model, "
        "static-1p4 and static-2 have wider thresholds than the others' 1, and send fewer packets. "
        "In the two other conditions no other threshold was tried. All these nodes average ten "
        "samples, and improved gets the same events as paper and tuned.",
    )


def _compared_only(run: Run) -> Run:
    """Return the run without most of the copies of estimators that its experiment has added."""
    scores = run.summary["estimators"]
    kept = {name: scores[name] for name in _COMPARED if name in scores}
    return Run(run.path, {**run.summary, "estimators": kept})


def _error_against_traffic(evidence: Evidence) -> Section:
    steps = evidence["steps"]
    wifi = evidence["wifi"]
    blind = pooled(settled_errors(steps, "blind"))
    with_steps = [
        _trade_off("adaptive", steps, ADAPTIVE, colour=0),
        _trade_off("static", steps, STATIC["steps"], colour=1),
        _trade_off("periodic", steps, PERIODIC, colour=2),
        _trade_off("adaptive, events only", steps, ADAPTIVE, colour=3, count="events"),
    ]
    published = [
        _trade_off("adaptive", wifi, ["paper"], colour=0),
        _trade_off("static", wifi, STATIC["wifi"], colour=1),
        _trade_off("adaptive, events only", wifi, ["paper"], colour=3, count="events"),
    ]
    return Section(
        title="Error against traffic",
        text="The RMSE of the states after the first second, in the busy WiFi cell, with 95 % "
        "confidence intervals. With load steps, from right to left, the static thresholds are "
        f"{_listed(STATIC['steps'])}, and the adaptive ones start at {_listed(ADAPTIVE)}. From "
        f"left to right, each periodic node sends {_listed(PERIODIC)} values a second. Each kind "
        "of node keeps the filter that was tuned for it at the threshold 1 or at the highest rate. "
        f"Without measurements, the error is {blind:.2g} V or A. In the paper's scenario, the "
        f"static thresholds are {_listed(STATIC['wifi'])}. 'Events only' leaves out the "
        "acknowledgements and the consensus messages.",
        figures=[
            Figure(
                title,
                subtitle,
                x_label="packets per second",
                y_label="RMSE, 95 % interval (V or A)",
                lines=lines,
            )
            for title, subtitle, lines in (
                ("Load steps", "tuned filters", with_steps),
                ("The paper's scenario", "Table II, with averaging", published),
            )
        ],
    )


def _trade_off(
    label: str,
    runs: Sequence[Run],
    estimators: Collection[str],
    colour: int,
    count: str = "transmitted",
) -> Line:
    rates = [per_second(runs, name, count).mean() for name in estimators]
    errors = [error_ratio(settled_errors(runs, name), np.ones(len(runs))) for name in estimators]
    return line_of(
        _ESTIMATORS[label.partition(",")[0]],
        rates,
        [error.value for error in errors],
        label,
        style="marked",
        low=[error.low for error in errors],
        high=[error.high for error in errors],
        colour=colour,
    )


def _listed(settings: Mapping[str, float]) -> str:
    *others, last = (f"{value:g}" for value in settings.values())
    return f"{', '.join(others)} and {last}"


def _states(run: Run) -> Section:
    figures = []
    for kind, y_label in _Y_LABELS.items():
        names = [name for name in STATES if name.startswith(kind)]
        figures.append(_first_second("Fig. 4", kind, run, names, y_label))
    injections = [f"bus.{bus}.i" for bus in BUSES]
    figures.append(_first_second("Fig. 7", "injected currents", run, injections, _CURRENT))
    return Section(
        title="Figs. 4 and 7",
        text="The first second over high-speed WiFi, with nodes that average. The estimates of "
        "our run of the paper's method are in colour, and the true values are in black.",
        figures=figures,
    )


def _errors_and_traffic(runs: Sequence[Run], raw: Sequence[Run]) -> Section:
    errors = {label: error_over_time(runs, name) for label, name in _ESTIMATORS.items()}
    integrals = {
        label: error.cumsum() * (error.index[1] - error.index[0]) for label, error in errors.items()
    }
    times = np.linspace(0, runs[0].summary["duration"], _TIME_BINS + 1)
    return Section(
        title="Figs. 5, 6, 8 and 9",
        text="Our runs of the paper's scenario in the busy WiFi cell, but with nodes that "
        "average ten samples, except in the last plot. The error is the RMSE of the 25 states.",
        figures=[
            _over_time("Fig. 5", "error", "RMSE (V or A)", errors),
            _over_time(
                "Fig. 8", "accumulated error", "integral of the RMSE (V s or A s)", integrals
            ),
            _event_rate(runs[0], times),
            _packets(runs, times, "packets so far, with averaging"),
            _packets(raw, times, "packets so far, with the paper's nodes"),
        ],
    )


def _first_second(
    title: str, subtitle: str, run: Run, names: Sequence[str], y_label: str
) -> Figure:
    estimates = run.estimates("paper").set_index("time").loc[:1].reindex(columns=list(names))
    truth = run.truth.set_index("time").loc[estimates.index]
    # All true values form one line, broken by NaN, so that the legend names them only once.
    true_times = np.tile([*truth.index, np.nan], len(names))
    true_values = np.concatenate([[*truth[name], np.nan] for name in names])
    lines = [Line("truth", true_times, true_values, style="truth")]
    for colour, name in enumerate(names):
        label = name.rpartition(".")[0].replace(".", " ")
        lines.append(Line(label, estimates.index, estimates[name], colour=colour))
    return Figure(title, subtitle, x_label=_TIME_LABEL, y_label=y_label, lines=lines)


def _over_time(
    title: str, subtitle: str, y_label: str, by_label: Mapping[str, "pd.Series[float]"]
) -> Figure:
    lines = [
        line_of(_ESTIMATORS[label], series.index, series, label, colour=colour)
        for colour, (label, series) in enumerate(by_label.items())
    ]
    return Figure(title, subtitle, x_label=_TIME_LABEL, y_label=y_label, lines=lines)


def _event_rate(run: Run, edges: Floats) -> Figure:
    counts, _ = np.histogram(message_times(run, "adaptive", "event"), edges)
    bin_width = edges[1] - edges[0]
    return Figure(
        title="Fig. 6",
        subtitle="events of the adaptive nodes",
        x_label=_TIME_LABEL,
        y_label="events per second",
        lines=[
            Line("events, our run", edges[:-1] + bin_width / 2, counts / bin_width, style="bars")
        ],
    )


def _packets(runs: Sequence[Run], times: Floats, subtitle: str) -> Figure:
    def mean_count(sensor: str, kind: str | None = None) -> Floats:
        counts = [message_times(run, sensor, kind).searchsorted(times) for run in runs]
        return np.asarray(np.mean(counts, axis=0))

    return Figure(
        title="Fig. 9",
        subtitle=subtitle,
        x_label=_TIME_LABEL,
        y_label="packets",
        lines=[
            Line("static nodes, our run", times, mean_count("static"), colour=1),
            Line("adaptive nodes, all messages, our run", times, mean_count("adaptive"), colour=0),
            Line(
                "adaptive nodes, events, our run", times, mean_count("adaptive", "event"), colour=3
            ),
        ],
    )


def _consensus(runs: Sequence[Run]) -> Section:
    results = [disagreement(run) for run in runs]
    times = results[0].times
    # All runs form one line, broken by NaN, so that the legend names them only once.
    all_times = np.concatenate([[*result.times, np.nan] for result in results])
    all_shares = np.concatenate([[*result.shares, np.nan] for result in results])
    figure = Figure(
        title="Eq. (32)",
        subtitle="disagreement on a ring, over WiFi",
        x_label=_TIME_LABEL,
        y_label="V(t) / V(0)",
        lines=[
            Line("each of our runs", all_times, all_shares),
            Line(
                "the theorem's bound",
                times,
                np.exp(-guaranteed_rate() * times),
                style="dashed",
                colour=1,
            ),
        ],
    )
    return Section(
        "Theorem 1", "From the values in the runs' consensus messages.", figures=[figure]
    )
