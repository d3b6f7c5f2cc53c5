"""The wind turbine paper's tables and figures, redrawn from our runs."""

from collections.abc import Sequence

from gridloop.models.wtg.ge15 import Rotor
from gridloop.models.wtg.model import PITCH_BASE, WIND_BASE, steady_pitch
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Figure, Line, Section
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, line_of, side_by_side
from gridloop.scenarios.papers.baselines import baselines_section
from gridloop.scenarios.papers.controls import without_stand_ins
from gridloop.scenarios.papers.wtg.experiments import TUNING
from gridloop.scenarios.papers.wtg.measures import (
    PUBLISHED_AEE,
    PUBLISHED_RAW,
    SIGNALS,
    aee,
    gross_errors,
    scored_steps,
    values_by_source,
)

_SHOWN_SECONDS = 60
_PLOTTED = ("measured", "paper", "improved")
_CONDITIONS = {
    "Smooth wind, exact model": "exact",
    "Gusts, exact model": "gusts",
    "Field conditions": "field",
}
_COMPARED_ERRORS = {
    "RMSE of the mechanical signals, pu": "groups.mechanical.rmse",
    "RMSE of the electrical signals, pu": "groups.electrical.rmse",
}


def exhibits(evidence: Evidence) -> list[Section]:
    """Return the sections of the paper's page that hold its tables and figures."""
    noise = without_stand_ins(evidence["noise"])
    gross = without_stand_ins(evidence["gross-errors"])
    faulty_signals = list(dict.fromkeys(gross[0].faults["channel"]))
    values = [_time_plot("Fig. 6", gross[0], signal) for signal in faulty_signals]
    errors = [_time_plot("Fig. 6", gross[0], signal, as_errors=True) for signal in faulty_signals]
    return [
        Section(
            title="Table III",
            text="The average Euclidean error in pu. That of our runs is the mean over the seeds.",
            tables=[_table_3(noise)],
        ),
        Section(
            title="Figs. 1 and 4",
            figures=[_figure_1(evidence["ramp"][0]), _figure_4(evidence["clocked"])],
        ),
        Section(
            title="Fig. 5",
            text="The first minute of the first seed.",
            figures=[_time_plot("Fig. 5", evidence["exact"][0], signal) for signal in SIGNALS],
        ),
        Section(
            title="Fig. 6",
            text="The plots show the first seed. The table gives the mean absolute error over all "
            "seeds at each fault of Table IV, in pu. The estimator uncorrected is the published "
            "method without its correction of bad data.",
            tables=[_table_4(gross)],
            figures=[*values, *errors],
        ),
        Section(
            title="Improved against our run of the paper's method",
            text="Means over the seeds, with 95 % confidence intervals. Here the published method "
            "has the paper's settings. The next section tunes them.",
            tables=[side_by_side("Gross errors", gross)],
        ),
        baselines_section(
            {title: evidence[name] for title, name in _CONDITIONS.items()}, _COMPARED_ERRORS, TUNING
        ),
    ]


def _table_3(runs: Sequence[Run]) -> ScoreTable:
    columns = {
        "raw, as printed in the paper": PUBLISHED_RAW,
        "raw (our run)": aee(runs, "paper.raw"),
        "estimate, as printed in the paper": PUBLISHED_AEE,
    }
    columns |= {name: aee(runs, name) for name in runs[0].summary["estimators"]}
    rows = []
    for index, signal in enumerate(SIGNALS):
        cells = [Cell(f"{column[index]:.4f}") for column in columns.values()]
        rows.append((signal, cells))
    return ScoreTable(title="Signal", columns=list(columns), rows=rows)


def _table_4(runs: Sequence[Run]) -> ScoreTable:
    errors = gross_errors(runs).drop(columns=["seed", "named"])
    means = errors.groupby(["time", "channel"], as_index=False).mean()
    sources = list(means.columns.drop(["time", "channel"]))
    columns = [f"{source} (our run)" for source in sources]
    rows = []
    for fault in means.to_dict("records"):
        cells = [Cell(f"{fault[source]:.4f}") for source in sources]
        rows.append((f"{fault['channel']} at {fault['time']:g} s", cells))
    return ScoreTable(title="Fault", columns=columns, rows=rows)


def _figure_1(run: Run) -> Figure:
    truth = run.truth
    speed_over_wind = truth["rotor_speed"] / truth["wind_speed"]
    tip_speed_ratio = Rotor().kb * speed_over_wind / WIND_BASE
    fitted = [PITCH_BASE * steady_pitch(value)[0] for value in speed_over_wind]
    return Figure(
        title="Fig. 1",
        subtitle="Pitch against tip speed ratio",
        x_label="tip speed ratio",
        y_label="pitch (degrees)",
        lines=[
            Line("our plant", x=tip_speed_ratio, y=PITCH_BASE * truth["pitch"], style="truth"),
            Line("eq. (8)", x=tip_speed_ratio, y=fitted, style="dashed"),
        ],
    )


def _figure_4(runs: Sequence[Run]) -> Figure:
    steps = scored_steps(runs).dropna()
    milliseconds = 1e3 * steps.groupby("iterations")["compute"].agg(["mean", "min", "max"])
    line = Line(
        "published method, our run: mean, minimum and maximum",
        x=milliseconds.index,
        y=milliseconds["mean"],
        style="marked",
        low=milliseconds["min"],
        high=milliseconds["max"],
        estimator="paper",
    )
    return Figure(
        title="Fig. 4",
        subtitle="Execution time against iterations",
        x_label="iterations",
        y_label="time of a step (ms)",
        lines=[line],
    )


def _time_plot(title: str, run: Run, signal: str, as_errors: bool = False) -> Figure:
    """Plot the start of one signal from every source, or else the absolute errors."""
    truth = run.truth.set_index("time")[signal].loc[:_SHOWN_SECONDS]
    lines = []
    sources = values_by_source(run)
    for index, name in enumerate(name for name in _PLOTTED if name in sources):
        values = sources[name][signal].reindex(truth.index)
        y = (values - truth).abs() if as_errors else values
        if name == "measured":
            lines.append(Line(name, truth.index, y, style="points"))
        else:
            lines.append(line_of(name, truth.index, y, colour=index - 1))
    if not as_errors:
        lines.append(Line("truth", x=truth.index, y=truth, style="truth"))
    return Figure(
        title=title,
        subtitle=f"{signal}, absolute error" if as_errors else signal,
        x_label="time (s)",
        y_label=f"{'absolute error' if as_errors else signal} (pu)",
        lines=lines,
    )
