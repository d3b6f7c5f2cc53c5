"""The battery paper's table and figures, redrawn from our runs."""

from collections.abc import Sequence

from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Figure, Line, Section
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, line_of
from gridloop.scenarios.papers.baselines import baselines_section
from gridloop.scenarios.papers.ieee33.measures import (
    BUSES,
    LEVELS,
    READINGS,
    TABLE_1,
    soc_errors,
    time_series,
    voltage_errors,
)

# The estimator behind each line of a plot.
_VOLTAGE_LINES = {"holistic": "paper", "grid alone": "wls"}
_BAD_DATA_LINES = {"with bad-data processing": "paper", "without": "unprocessed"}
_TUNING = (
    "The estimator tuned is the paper's method after a coordinate search over its process noise, "
    "its starting covariance, its meters' sigmas and whether it corrects bad data. The search "
    "used the seeds from 9001, mostly with one frame in 5 s. With the exact model it keeps the "
    "published values. Under field conditions it sets rc_noise = 1 V and "
    "battery_sigma_scale = 2. The estimators isolated and wls are not tuned. With the exact "
    "model, paper trusts the starting SOC and the parameters, while improved has to estimate them."
)


def exhibits(evidence: Evidence) -> list[Section]:
    """Return the sections of the paper's page that hold its table and figures."""
    faulty = evidence["bad-data"][0]
    return [
        Section(
            title="Table I",
            text="The SOC's RMSE. That of our runs is the mean over the seeds. "
            "The paper's process noise can be read "
            "in two ways. In the first row, the plain reading adds noise of 0.005 % to the SOC in "
            "each second, and the small reading adds a hundredth of that.",
            tables=[_table_1(evidence)],
            wide=True,
        ),
        Section(
            title="Figs. 4 and 5",
            text="The mean absolute error of each bus's voltage.",
            figures=[
                _voltage_plot("Fig. 4", "scenario 1", evidence["voltage-1"]),
                _voltage_plot("Fig. 5", "scenario 2", evidence["voltage-2"]),
            ],
        ),
        Section(
            title="Figs. 6 to 8",
            text="The current of alpha is wrong from 400 to 600 s, the voltage of bus 21 from 800 "
            "to 1000 s, and the active power of bus 25 from 1200 to 1400 s. A quick "
            "reproduction has a tenth of these times. The plots are of the first seed.",
            figures=[
                _time_plot("Fig. 6", faulty, "bess.alpha.i", y_label="current (A)"),
                _time_plot("Fig. 7", faulty, "bess.alpha.soc", y_label="state of charge"),
                _time_plot(
                    "Fig. 7, with only the current wrong",
                    evidence["current-error"][0],
                    "bess.alpha.soc",
                    y_label="state of charge",
                ),
                _time_plot("Fig. 8", faulty, "bus.25.vm", y_label="voltage (pu)"),
            ],
        ),
        baselines_section(
            runs={"Exact model": evidence["exact"], "Field conditions": evidence["field"]},
            figures={
                "SOC": "groups.soc.rmse",
                "Voltage magnitudes, pu": "groups.vm.rmse",
                "Voltage angles, rad": "groups.va.rmse",
            },
            tuning=_TUNING,
        ),
    ]


def _table_1(evidence: Evidence) -> ScoreTable:
    sources = {"as printed in the paper": TABLE_1}
    for reading in READINGS:
        sources[f"our run, {reading} reading"] = soc_errors(evidence, reading).mean(axis=1)
    columns = [f"{source}:\n{method}" for source in sources for method in ("isolated", "holistic")]
    rows = []
    for row, level in enumerate(LEVELS):
        cells = []
        for errors in sources.values():
            isolated, holistic = errors[row]
            cells.append(Cell(f"{isolated:.2e}"))
            cells.append(Cell(f"{holistic:.2e}", aside=f"{holistic / isolated - 1:+.0%}"))
        rows.append((f"{0.005 * level:.3f} %/s, {level} %, {level / 10:g} %", cells))
    return ScoreTable(title="Noise: process, P and Q, the rest", columns=columns, rows=rows)


def _voltage_plot(title: str, subtitle: str, runs: Sequence[Run]) -> Figure:
    buses = [int(bus) for bus in BUSES]
    lines = [
        line_of(
            estimator,
            x=buses,
            y=voltage_errors(runs, estimator).mean(axis=0),
            label=label,
            style="marked",
            colour=index,
        )
        for index, (label, estimator) in enumerate(_VOLTAGE_LINES.items())
    ]
    return Figure(
        title=title,
        subtitle=subtitle,
        x_label="bus",
        y_label="mean absolute error (pu)",
        lines=lines,
    )


def _time_plot(title: str, run: Run, signal: str, y_label: str) -> Figure:
    truth = time_series(run, signal)
    lines = [
        line_of(estimator, truth.index, time_series(run, signal, estimator), label, colour=index)
        for index, (label, estimator) in enumerate(_BAD_DATA_LINES.items())
    ]
    lines.append(Line("truth", x=truth.index, y=truth, style="truth"))
    return Figure(title=title, subtitle=signal, x_label="time (s)", y_label=y_label, lines=lines)
