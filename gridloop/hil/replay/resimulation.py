"""Recovers the frames of a run folder that has stored none, by simulating its scenario again.

The run's own estimators do not run. The result is used only if the simulation gives the stored
measurements, messages and sample times exactly, and the stored truth but for rounding.
"""

from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gridloop.core.arrays import Floats
from gridloop.core.errors import GridloopError, InputError
from gridloop.core.estimates import Status
from gridloop.hil.monitor import Monitor
from gridloop.hil.replay.scratch import Scratch
from gridloop.hil.run import run
from gridloop.results.storage.manifest import MANIFEST, EstimatorRecord, Manifest
from gridloop.results.storage.tables import read_table
from gridloop.scenarios.document import Table
from gridloop.scenarios.files import read_toml
from gridloop.scenarios.schema import EXTERNAL

_TRUTH_TOLERANCE = 1e-9  # relative, and in the signal's unit; scores use the stored truth anyway
_MESSAGE_COLUMNS = ("time", "sensor", "node", "kind", "sequence", "arrival", "value", "delta")
_COLUMNS_AT_ONCE = 64
_RUNS_KEPT = 4

_kept: OrderedDict[tuple[object, ...], Scratch] = OrderedDict()


class _NotExactError(Exception):
    """Why a run cannot be simulated again exactly."""


def simulated_again(folder: Path, manifest: Manifest, label: str) -> Scratch:
    """Return a folder with the frames and models of the sealed run in `folder`.

    The last few are kept, since a user asks for the model, then the frames, and then a replay.
    Raises `InputError`, which starts with the label, unless they are exact.
    """
    files = sorted([folder / MANIFEST, *folder.glob("*.toml"), *folder.rglob("*.parquet")])
    key = tuple((path.resolve(), path.stat().st_mtime_ns, path.stat().st_size) for path in files)
    if key not in _kept:
        try:
            _kept[key] = _verified_simulation(folder, manifest)
        except (_NotExactError, GridloopError) as error:
            raise InputError(
                f"{label} holds no frames, since an earlier gridloop wrote it, and it cannot be "
                f"simulated again exactly: {error}"
            ) from None
        if len(_kept) > _RUNS_KEPT:
            _kept.popitem(last=False)
    return _kept[key]


def _verified_simulation(folder: Path, manifest: Manifest) -> Scratch:
    if manifest.clock != "lockstep":
        raise _NotExactError(
            "it ran in real time, where the frames depend on the wall clock. "
            "Run its scenario again, which records them."
        )
    names = [name for name, record in manifest.estimators.items() if record.target != EXTERNAL]
    for name in names:
        if np.any(read_table(folder, f"steps/{name}", ["undelivered"]).column(0).to_numpy()):
            raise _NotExactError(f"the real network lost messages on their way to '{name}'.")
    scratch = Scratch()
    scenario = folder.resolve() / "scenario.toml"
    again = run(scenario, _overrides(scenario), out=scratch.path, report=False, monitor=Monitor())
    difference = next(_differences(folder, manifest, scratch.path, names), None)
    if difference:
        cause = "The scenario, this gridloop or this computer may compute it differently."
        if again.status == "aborted":
            cause = " ".join(again.summary["reasons"])
        raise _NotExactError(f"{difference}. {cause}")
    for name in names:
        _drop_frames_never_given(folder, scratch.path, name)
    return scratch


def _overrides(scenario: Path) -> Table:
    """Put a stand-in in the place of each estimator, and open no port that a sensor names."""
    table = read_toml(scenario, str(scenario))
    try:
        estimators = {
            name: {
                "kind": "passthrough",
                "target": "inline",
                "sensors": entry["sensors"],
                "timing": entry["timing"] | {"timeout": 60.0, "start_timeout": 60.0},
            }
            for name, entry in table["estimators"].items()
        }
        sensors = {
            name: {"port": None} for name, part in table["sensors"].items() if "port" in part
        }
    except (KeyError, TypeError, AttributeError):
        raise _NotExactError(f"{scenario} is not as the run wrote it.") from None
    return {"estimators": estimators, "sensors": sensors}


def _differences(folder: Path, manifest: Manifest, again: Path, names: list[str]) -> Iterator[str]:
    """Yield how the simulation in `again` differs from the stored run."""
    simulated = Manifest.read(again)
    if simulated.recordings.values() and (
        sorted(simulated.recordings.values()) != sorted(manifest.recordings.values())
    ):
        yield "its input files are not the same"
    if _channel_facts(simulated) != _channel_facts(manifest):
        yield "its channels are not the same"
    for name in names:
        before, after = manifest.estimators[name], simulated.estimators.get(name)
        if after is None or before.sensors != after.sensors or _rules(before) != _rules(after):
            yield f"the sensors or the timing of '{name}' are not the same"
    signals = [signal.name for signal in manifest.signals]
    if not set(signals) <= {signal.name for signal in simulated.signals}:
        yield "its signals are not the same"
    columns_by_table = {
        "truth": ["time", *signals],
        "measurements": ["time", *(channel.name for channel in manifest.channels)],
        "messages": list(_MESSAGE_COLUMNS),
        **{f"steps/{name}": ["time", "sampled"] for name in names},
    }
    for table, columns in columns_by_table.items():
        tolerance = _TRUTH_TOLERANCE if table == "truth" else 0.0
        for first in range(0, len(columns), _COLUMNS_AT_ONCE):
            block = columns[first : first + _COLUMNS_AT_ONCE]
            stored = read_table(folder, table, block)
            new = read_table(again, table, block)
            if manifest.aborted:
                # The last row may have been written before all sensors had filled it in.
                stored = stored[: max(len(stored) - (table == "measurements"), 0)]
                new = new[: len(stored)]
            for column in block:
                if not _are_equal(stored[column], new[column], tolerance):
                    yield f"the column '{column}' of {table}.parquet comes out differently"


def _channel_facts(manifest: Manifest) -> list[tuple[object, ...]]:
    return [(channel.name, channel.sensor, channel.sigma) for channel in manifest.channels]


def _rules(record: EstimatorRecord) -> tuple[float, ...]:
    return record.timing.rate, record.timing.wait, record.timing.hold


def _are_equal(stored: pa.ChunkedArray, new: pa.ChunkedArray, tolerance: float) -> bool:
    if len(stored) != len(new):
        return False
    if not pa.types.is_floating(stored.type) and not pa.types.is_list(stored.type):
        return bool(stored.equals(new))
    first, second = (_numbers(column) for column in (stored, new))
    return first.shape == second.shape and np.allclose(
        first, second, rtol=tolerance, atol=tolerance, equal_nan=True
    )


def _numbers(column: pa.ChunkedArray) -> Floats:
    cells = column.combine_chunks()
    flat = cells.flatten() if pa.types.is_list(column.type) else cells
    return np.asarray(flat.to_numpy(zero_copy_only=False), dtype=float)


def _drop_frames_never_given(folder: Path, again: Path, name: str) -> None:
    """Keep the frames that the estimator answered, before it was lost or the run was cut short."""
    statuses = read_table(folder, f"steps/{name}", ["status"]).column(0).to_pylist()
    answered = statuses.index(Status.MISSING) if Status.MISSING in statuses else len(statuses)
    frames = read_table(again, f"frames/{name}")
    if answered < len(frames):
        pq.write_table(frames[:answered], again / f"frames/{name}.parquet")
