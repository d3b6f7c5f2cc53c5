"""Reads the table of a sweep or a stress test, and takes the means that its figures show."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridloop.core.control import CONTROL
from gridloop.core.errors import InputError
from gridloop.core.paths import flatten
from gridloop.results.report.means import ALARM_SECTIONS, Mean

_COLUMNS_OF_EVERY_TABLE = ("seed", "estimator", "status", "reason")
_SCORED = ("passed", "failed", "aborted")


class Point(NamedTuple):
    """One figure of one estimator, at one combination of the varied values."""

    mean: Mean
    values: list[float]
    """The figure in each run that is in the mean."""
    not_passed: int
    """The runs that have any other status than `passed`."""


def varied_keys(table: pd.DataFrame) -> list[str]:
    """Return the varied keys, which are the columns before `seed`."""
    columns = list(table.columns)
    return columns[: columns.index("seed")]


def figure_paths(table: pd.DataFrame) -> list[str]:
    """Return the columns that hold a figure. One that is undefined in every run is among them."""
    columns = list(table.columns)
    return [
        column
        for column in columns[columns.index("reason") + 1 :]
        if table[column].dtype.kind in "fi" or table[column].isna().all()
    ]


def is_of_control(path: str) -> bool:
    """Return whether a column holds a figure of the whole run's control, not of an estimator."""
    return path.startswith(f"{CONTROL}.")


def control_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Return one row of each run, with `control` in the place of its estimator."""
    return table.drop_duplicates([*varied_keys(table), "seed"]).assign(estimator=CONTROL)


def point_of(runs: pd.DataFrame, path: str) -> Point:
    """Return the mean of a figure over these rows, by the rules of the sweep's own tables."""
    counted = runs["status"] != "invalid"
    if path.partition(".")[0] in ALARM_SECTIONS and "detects" in runs:
        counted &= runs["detects"].astype(str) != "False"
    figures = runs[path].astype(float).where(counted)
    values = [float(value) if np.isfinite(value) else None for value in figures]
    spoilt = 0
    if path.startswith((f"{CONTROL}.objectives.", f"{CONTROL}.effort.")):
        spoilt = int((figures.isna() & runs["status"].isin(_SCORED)).sum())
    return Point(
        mean=Mean.of(values).spoilt_by(spoilt),
        values=[value for value in values if value is not None],
        not_passed=int((runs["status"] != "passed").sum()),
    )


def read_table(path: Path) -> pd.DataFrame:
    """Return `sweep.csv` or `stress.csv` as the table that was written to it."""
    try:
        header = pd.read_csv(path, nrows=0)
        if not all(column in header for column in _COLUMNS_OF_EVERY_TABLE):
            raise ValueError
        keys = varied_keys(header)
        table = pd.read_csv(
            path,
            converters=dict.fromkeys([*keys, "estimator"], _as_written),
            float_precision="round_trip",
            low_memory=False,
        )
    except (OSError, ValueError):
        raise InputError(f"{path} is missing or damaged") from None
    texts = set(_varied_texts(path.parent))
    values = {
        key: pd.Series([text if (key, text) in texts else _number(text) for text in table[key]])
        for key in keys
    }
    for key, column in values.items():
        table[key] = column
    return table


def signal_units(folder: Path) -> dict[str, str]:
    """Return the units of signals, groups and objectives, from one stored outcome of each point.

    A signal has none if the points disagree, or if the outcomes are gone.
    """
    found: dict[str, set[str]] = {}
    done = []
    for point, key in _stored_runs(folder):
        if point not in done:
            with suppress(OSError, ValueError, KeyError, TypeError):
                outcome = json.loads((folder / "outcomes" / f"{key}.json").read_bytes())
                for signal, unit in _units_of(outcome).items():
                    found.setdefault(signal, set()).add(unit)
                done.append(point)
    return {signal: units.pop() for signal, units in found.items() if len(units) == 1}


def _units_of(outcome: dict[str, Any]) -> dict[str, str]:
    units: dict[str, str] = outcome["units"] | _control_units(outcome)
    for scores in outcome["estimators"].values():
        units |= flatten(scores.get("group_units", {}), "group_units.")
    return units


def _control_units(outcome: dict[str, Any]) -> dict[str, str]:
    """Return the unit of each objective and of each set-point's effort, by its dotted path."""
    figures = flatten(outcome.get(CONTROL, {}), f"{CONTROL}.")
    return {path.removesuffix(".unit"): figures[path] for path in figures if path.endswith(".unit")}


def _stored_runs(folder: Path) -> list[tuple[dict[str, Any], str]]:
    """Return the point of each run, and the key of its outcome."""
    try:
        keys = json.loads((folder / "outcomes" / "keys.json").read_bytes())
        return [(dict(json.loads(label)[0]), key) for label, key in keys.items()]
    except (OSError, ValueError, TypeError, AttributeError, LookupError):
        return []


def _varied_texts(folder: Path) -> Iterator[tuple[str, str]]:
    """Yield the varied values that are text. In a CSV file, the bus "4032" looks like a number."""
    for point, _ in _stored_runs(folder):
        yield from ((key, value) for key, value in point.items() if isinstance(value, str))


def _as_written(cell: str) -> str:
    """Remove the quote that keeps a spreadsheet from reading a text as a formula."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def _number(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
