"""The plant `recording`, which replays measured data."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator

from gridloop.core.arrays import Floats, wrap_angle
from gridloop.core.diagram import Diagram
from gridloop.core.errors import OptionError, listing, suggest
from gridloop.core.options import Options, within
from gridloop.core.paths import flatten
from gridloop.core.rows import Rows
from gridloop.core.signals import Signal
from gridloop.plants.base import Defaults, Plant, Surroundings
from gridloop.plants.grid.cases.files import GridFile
from gridloop.plants.grid.user_grid import GridOptions, UserGrid
from gridloop.plants.input_file import errors_at_option
from gridloop.plants.recordings.playback import LONGEST_TIME, Playback
from gridloop.plants.recordings.quantities import plain_unit, suits, with_phasors
from gridloop.plants.recordings.reader import GAP, RecordingFile, TimedTable, gap_warnings
from gridloop.plants.recordings.tables import Table, unit_of, without_unit

_END_MARGIN = 2e-6  # s
_STATED_SIGMA = 0.01  # what estimators are told, unless the scenario says otherwise
_LARGEST_RADIANS = 2 * math.pi + 0.01  # a whole turn, rounded up


class Column(Options):
    """The column of a recording that gives one signal."""

    column: str
    """The name of the column."""
    scale: float = 1.0
    """The factor that converts its values to the signal's unit."""
    offset: float = 0.0
    """What is added after scaling, in the signal's unit."""
    unit: str | None = None
    """The signal's unit. If it is not given, it is what the column's name has in brackets. A signal
    in `rad` is treated as an angle."""
    reference: bool = False
    """Whether it counts as the truth. Then estimates are scored against it, and no sensor can read
    it."""


def _columns_by_signal(table: Any) -> Any:
    """Return the option `signals` as one table of `Column` keys for each full signal name.

    TOML nests an unquoted name such as `bus.4.vm`, so the tables are flattened first. The short
    form `NAME = "heading"` stands for `NAME.column = "heading"`.
    """
    if not isinstance(table, dict):
        return table
    signals: dict[str, dict[str, Any]] = {}
    for path, value in flatten(table).items():
        name, _, key = path.rpartition(".")
        # A slightly misspelt key counts as a key, so that validation reports it.
        resembles_key = get_close_matches(key, Column.model_fields, cutoff=0.9)
        if name and (resembles_key or not isinstance(value, str)):
            signals.setdefault(name, {})[key] = value
        else:
            signals.setdefault(path, {})["column"] = value
    return signals


class ReplayOptions(RecordingFile):
    """The options of the plant `recording`."""

    signals: Annotated[
        dict[str, Column],
        BeforeValidator(
            _columns_by_signal, json_schema_input_type=dict[str, Column | str | dict[str, Any]]
        ),
    ] = {}
    """The column of each signal, by the signal's name. If none is given, every column of numbers
    is a signal with the column's name."""
    angles: Literal["deg", "rad"] | None = None
    """The unit of the angles in columns that state no unit and have no `scale`. If it is not given,
    they are radians, with a warning if they exceed a whole turn."""
    grid: GridFile | None = None
    """The grid on which the data were measured. Estimators get its model, and a signal with one of
    its names, such as `bus.4.vm`, is that quantity of the grid."""

    def _used_columns(self, table: Table) -> Sequence[int]:
        used = []
        for name, column in self.signals.items():
            with errors_at_option("signals", name, "column"):
                used.append(table.find(column.column))
        return used or super()._used_columns(table)


class Replay(Plant):
    """Measured data, replayed through sensors, links and faults. Only the columns that are marked
    as references count as the truth.

    By default, each row is sent at its own time. For a sensor with a rate, a measurement is held
    until the next row (a zero-order hold), and is NaN where rows are missing. A reference is
    interpolated linearly.
    """

    Options = ReplayOptions
    model_kind = "signals"

    def __init__(self, options: ReplayOptions, surroundings: Surroundings) -> None:
        self._options = options
        self._tick = 0
        measured = options.measured()
        columns = options.signals or _numeric_columns(measured)
        self._recorded_times = np.unique(measured.seconds[np.isfinite(measured.seconds)])
        if len(self._recorded_times) < 2 or not columns:
            raise OptionError(("file",), f"{options.file} has fewer than two rows of numbers")
        if np.abs(self._recorded_times).max() > LONGEST_TIME:
            raise OptionError(("time",), "its times span centuries. Check `time` and `time_unit`.")
        self._playback = Playback(self._recorded_times)
        options.require_cover(self._recorded_times, 0.0)
        self._warnings = self._file_warnings(measured)
        self._large_angles: list[str] = []  # the columns that may hold degrees

        self._grid: UserGrid | None = None
        grid_signals: dict[str, Signal] = {}
        if options.grid:
            with within("grid"):
                self._grid = UserGrid(GridOptions(**options.grid.model_dump()), surroundings)
            self.model_kind = self._grid.model_kind
            grid_signals = {signal.name: signal for signal in self._grid.signals}

        signals = [
            self._signal(name, column, measured, grid_signals) for name, column in columns.items()
        ]
        self._values = np.column_stack(  # shape (times, signals)
            [self._values_of(signal, columns[signal.name], measured) for signal in signals]
        )
        self.signals = with_phasors(signals, self._values)
        self._is_reference = np.array([signal.reference for signal in self.signals])
        self._is_angle = np.array([signal.angle for signal in self.signals])
        if self._is_reference.all():
            raise OptionError(
                ("signals",), "every signal is a reference, so nothing is left to measure"
            )
        for warning in (*self._warnings, *self._value_warnings(measured, columns.values())):
            surroundings.warn(warning)

    def defaults(self) -> Defaults:
        """Return a run of the whole recording, whose sensors follow its rows and add no noise."""
        playback = self._playback
        return Defaults(
            # The run ends just before the sample that would follow the last row.
            duration=float(playback.even_times[-1])
            + 1 / playback.rate
            - min(_END_MARGIN, playback.spacing / 2),
            sensors={
                "rate": playback.rate,
                "sigma": 0.0,
                "stated_sigma": _STATED_SIGMA,
                "frequency_sigma": 0.0,
                "rocof_sigma": 0.0,
            },
        )

    def rows(self) -> Rows:
        return self._playback.rows()

    def check_duration(self, duration: float) -> None:
        times = self._playback.even_times
        end = times[-1] + 1.001 * self._playback.spacing  # the last row holds for one step
        self._options.require_cover(np.array([times[0], end]), duration)

    def model_parameters(self) -> dict[str, Any]:
        return self._grid.model_parameters() if self._grid else {}

    def network_diagram(self) -> Diagram | None:
        return self._grid.network_diagram() if self._grid else None

    def advance(self, tick: int) -> None:
        self._tick = tick

    def observe(self) -> Floats:
        row = self._playback.row_at(self._tick)
        values: Floats = self._values[row].copy()
        if self._playback.has_expired(row, self._tick):
            values[~self._is_reference] = math.nan
        if share := self._playback.share_of_step(row, self._tick):
            change = self._values[row + 1] - values
            change = np.where(self._is_angle, wrap_angle(change), change)
            values[self._is_reference] += share * change[self._is_reference]
        return values

    def _file_warnings(self, measured: TimedTable) -> list[str]:
        """Return the reader's warnings, and those about missing rows and columns of text."""
        table = measured.table
        warnings = [f"{table.path.name}: {warning}" for warning in measured.doubts]
        gaps = self._playback.gaps
        if len(gaps):
            places = f"{len(gaps)} places" if len(gaps) > 1 else "one place"
            warnings.append(
                f"Rows are missing at {places}, first after {gaps[0]:g} s. Nothing is sent there."
            )
        if not self._options.signals:
            text = [name for index, name in measured.value_columns() if table.is_text(index)]
            if text:
                warnings.append(
                    f"These columns hold mostly text, and are not replayed: {listing(text, 6)}."
                )
        return warnings

    def _signal(
        self, name: str, column: Column, measured: TimedTable, grid_signals: dict[str, Signal]
    ) -> Signal:
        """Return the grid's signal of this name, or a new one, as a measurement or a reference."""
        if name == "time" or not name.isprintable():
            raise OptionError(
                ("signals", name), "a signal needs a printable name other than 'time'"
            )
        with errors_at_option("signals", name, "column"):
            heading = measured.table.names[measured.table.find(column.column)]
        heading_unit = _unit_after_scaling(heading, column)
        if name in grid_signals:
            signal = grid_signals[name]
        else:
            implied_unit = "rad" if name.endswith(".angle") else heading_unit
            unit = column.unit or implied_unit or ""
            signal = Signal(name=name, unit=unit, description=heading, angle=unit == "rad")
        if heading_unit and not column.unit and not suits(heading_unit, signal):
            raise OptionError(
                ("signals", name),
                f"'{heading}' is not in {signal.unit}. "
                "Set the `scale` that converts it, or else its `unit`.",
            )
        if grid_signals and name not in grid_signals and name.startswith(("bus.", "branch.")):
            self._warnings.append(
                f"The grid has no signal '{name}', so no equation uses it. "
                f"{suggest(name, grid_signals)}"
            )
        return replace(
            signal,
            group=signal.group if column.reference else None,
            recorded=not column.reference,
            reference=column.reference,
        )

    def _in_radians(self, values: Floats, heading: str, column: Column) -> Floats:
        """Convert a column of angles from degrees, and note one whose unit is in doubt."""
        if abs(column.scale) != 1:
            return values
        # Only a signal of the grid can be an angle in spite of unit = "deg".
        own_unit = column.unit if plain_unit(column.unit or "") == "deg" else None
        unit = unit_of(heading) or own_unit or self._options.angles or column.unit
        if unit is None and (np.abs(values) > _LARGEST_RADIANS).any():
            self._large_angles.append(heading)
        return np.radians(values) if plain_unit(unit or "") == "deg" else values

    def _value_warnings(self, measured: TimedTable, columns: Iterable[Column]) -> Iterator[str]:
        """Yield the warnings about marks for missing values, and about the unit of angles."""
        table = measured.table
        used = sorted({table.find(column.column) for column in columns})
        for doubt in table.sentinel_doubts(used, measured.decimal):
            yield f"{table.path.name}: {doubt}"
        if self._large_angles:
            yield (
                f"{table.path.name}: the angles in {listing(self._large_angles, 3)} exceed a whole "
                'turn, but are read as radians. Set angles = "deg" if they are degrees, '
                'or else angles = "rad".'
            )
        if self._options.angles and not self._is_angle.any():
            yield 'plant.angles has no effect. Only a signal with unit = "rad" is an angle.'

    def _values_of(self, signal: Signal, column: Column, measured: TimedTable) -> Floats:
        """Return a signal's value at each of the recording's times.

        A measurement is NaN where its cell is blank. A reference is interpolated there.
        """
        with errors_at_option("signals", signal.name, "column"):
            index = measured.table.find(column.column)
            rows, values = measured.column(index, with_gaps=not column.reference)
        if signal.angle:
            values = self._in_radians(values, measured.table.names[index], column)
        values = values * column.scale + column.offset
        if not column.reference:
            return values

        times = measured.seconds[rows]
        margin = GAP * self._playback.spacing
        latest_start = max(self._recorded_times[0], 0) + margin
        earliest_end = self._recorded_times[-1] - margin
        if len(times) < 2 or times[0] > latest_start or times[-1] < earliest_end:
            raise OptionError(
                ("signals", signal.name),
                "a reference needs values from the start to the end of the recording",
            )
        self._warnings += [
            f"{column.column}: {warning}" for warning in gap_warnings(times, slice(None))
        ]
        if signal.angle:
            values = np.unwrap(values)
        return np.interp(self._recorded_times, times, values)


def _numeric_columns(measured: TimedTable) -> dict[str, Column]:
    """Return every column of numbers, by its name without the unit where that is unique."""
    numeric = [pair for pair in measured.value_columns() if not measured.table.is_text(pair[0])]
    name_counts = Counter(["time", *(without_unit(heading) for _, heading in numeric)])
    columns = {}
    for index, heading in numeric:
        name = without_unit(heading)
        if name_counts[name] > 1:
            # No signal can be called `time`, so such a column is numbered, as `convert` does it.
            name = f"time {index + 1}" if heading == "time" else heading
        columns[name] = Column(column=heading)
    return columns


def _unit_after_scaling(heading: str, column: Column) -> str | None:
    """Return the unit in a heading, which still holds if the scale changes only the sign."""
    return unit_of(heading) if abs(column.scale) == 1 else None
