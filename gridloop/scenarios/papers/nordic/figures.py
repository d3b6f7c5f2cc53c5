"""The Nordic grid paper's tables and figures, redrawn from gridloop's runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridloop.core.arrays import Floats
from gridloop.results.report.score_tables import Cell, ScoreTable
from gridloop.results.report.sections import Figure, Line, Section
from gridloop.results.run import Run
from gridloop.scenarios.papers.base import Evidence, diagnostic, line_of, side_by_side
from gridloop.scenarios.papers.baselines import baselines_section
from gridloop.scenarios.papers.controls import without_stand_ins
from gridloop.scenarios.papers.nordic.experiments import TUNING
from gridloop.scenarios.papers.nordic.measures import TABLE_1, TABLE_2, tve, voltages

_TVE_BUSES = ("1042", "1045", "4032", "4044")
_COMPARED_EXPERIMENTS = {
    "Missing data": "missing",
    "Drift and offset": "drift",
    "Light trip": "light",
    "Heavy trip": "heavy",
    "Light trip, not reported": "topology-light",
    "Heavy trip, not reported": "topology-heavy",
}
_GAIN_EXPERIMENTS = {
    "Field conditions": "field",
    "Heavy trip, exact model": "heavy",
    "At rest, missing data": "missing",
    "At rest, drift and offset": "drift",
}
_AROUND_THE_TRIP = slice(1.85, 2.45)  # s; six snapshots, as in the paper's tables
_ENVELOPE_START = 1.0  # s; before it, the wide envelope of the start would set the scale


def exhibits(evidence: Evidence) -> list[Section]:
    """Return the sections of the report. The paper's tables and figures show the first seed."""
    evidence = {name: without_stand_ins(runs) for name, runs in evidence.items()}
    light = evidence["light"][0]
    heavy = evidence["heavy"][0]
    return [
        Section(
            title="Tables I and II, recomputed from our runs",
            text="Normalised branch flow innovations in our run of the paper's method, for the "
            "first seed. "
            "The line opens just after 2.0 s.",
            tables=[
                _flow_table("Table I (our run)", evidence["topology-light"][0], TABLE_1),
                _flow_table("Table II (our run)", evidence["topology-heavy"][0], TABLE_2),
            ],
        ),
        Section(
            title="Fig. 3",
            text="The voltage at bus 4032 is missing from 5 to 18 s.",
            figures=_voltage_figures("Fig. 3", evidence["missing"][0], "4032", envelope=True),
        ),
        Section(
            title="Fig. 4",
            text="After the trip of 1042-1045.",
            figures=_voltage_figures("Fig. 4", light, "1042"),
        ),
        Section(
            title="Fig. 5",
            text="The total vector error in our run of the paper's method.",
            figures=[_tve_figure(light, "(a) 1042-1045"), _tve_figure(heavy, "(b) 4032-4044")],
        ),
        Section(
            title="Fig. 6",
            text="After the trip of 4032-4044.",
            figures=_voltage_figures("Fig. 6", heavy, "4032"),
        ),
        Section(
            title="Improved against our run of the paper's method",
            text="Means over the seeds, with 95 % confidence intervals. The estimator paper has "
            "the published settings. The next section compares it with tuned ones.",
            tables=[
                side_by_side(title, evidence[name]) for title, name in _COMPARED_EXPERIMENTS.items()
            ],
        ),
        baselines_section(
            {title: evidence[name] for title, name in _GAIN_EXPERIMENTS.items()},
            {"Mean TVE, as a fraction": "tve.mean"},
            TUNING,
        ),
    ]


def _flow_table(title: str, run: Run, branches: Sequence[str]) -> ScoreTable:
    """Return the flow innovations of these branches, and the statistics of all, by snapshot."""
    diagnostics = {branch: f"flow.{branch}" for branch in branches}
    diagnostics |= {"mean": "flow_mean", "standard deviation": "flow_sigma"}
    rows = {
        label: diagnostic(run, name).loc[_AROUND_THE_TRIP] for label, name in diagnostics.items()
    }
    return ScoreTable(
        title=title,
        columns=[f"{time:.1f} s" for time in rows["mean"].index],
        rows=[(label, [Cell(f"{value:.3f}") for value in row]) for label, row in rows.items()],
    )


def _voltage_figures(title: str, run: Run, bus: str, envelope: bool = False) -> list[Figure]:
    """Return a figure for the real part of a bus's voltage, and one for its imaginary part."""
    estimators = [name for name in run.summary["estimators"] if name not in ("wls", "tuned")]
    estimates = {name: voltages(run.estimates(name))[bus] for name in estimators}
    measured = voltages(run.measurements)[bus]
    truth = voltages(run.truth)[bus]
    figures = []
    for part, word in (("re", "real"), ("im", "imaginary")):
        lines = [Line("measured", measured.index, _part(measured, part), "points", colour=-1)]
        for colour, (name, estimate) in enumerate(estimates.items()):
            values = _part(estimate, part)
            lines.append(line_of(name, estimate.index, values, colour=colour))
        lines.append(Line("truth", truth.index, _part(truth, part), "truth", colour=len(estimates)))
        if envelope:
            lines += _envelope_lines(run, bus, part)
        figures.append(
            Figure(
                title,
                f"bus {bus}, {word} part",
                x_label="time (s)",
                y_label="voltage (pu)",
                lines=lines,
            )
        )
    return figures


def _part(voltage: "pd.Series[complex]", part: str) -> Floats:
    values = voltage.to_numpy()
    return np.asarray(values.real if part == "re" else values.imag, dtype=float)


def _envelope_lines(run: Run, bus: str, part: str) -> list[Line]:
    """Return the limits between which the published method accepts a measurement."""
    centre = diagnostic(run, f"predicted.{bus}.{part}").loc[_ENVELOPE_START:]
    half_width = diagnostic(run, f"envelope.{bus}.{part}").loc[_ENVELOPE_START:]
    return [
        Line("upper limit", centre.index, centre + half_width, "dashed", estimator="paper"),
        Line("lower limit", centre.index, centre - half_width, "dashed", estimator="paper"),
    ]


def _tve_figure(run: Run, subtitle: str) -> Figure:
    errors = tve(run)
    lines = [
        Line(f"bus {bus}, our run", errors.index, errors[bus], colour=index)
        for index, bus in enumerate(_TVE_BUSES)
    ]
    return Figure("Fig. 5", subtitle, x_label="time (s)", y_label="TVE (%)", lines=lines)
