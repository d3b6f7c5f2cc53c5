"""The files from which each estimator's model and frames are built again.

frames.json            the format of these files, and the models
samples.parquet        each sample that a frame holds, stored once: see `SampleRow`
frames/NAME.parquet    the frames of an estimator that ran in the loop: see `FrameRow`
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gridloop.core.errors import InputError
from gridloop.models.base import ModelDescription
from gridloop.results.storage.manifest import write_atomically
from gridloop.results.storage.tables import FrameRow, SampleRow

FORMAT = 1
INDEX = "frames.json"
_ROWS_AT_ONCE = 1024
_GROUPS_KEPT = 2  # a frame's samples may lie on both sides of the end of a row group


class _Index(TypedDict):
    format: int
    models: list[ModelDescription]
    """Each distinct model, as it was sent to the agents."""
    estimators: dict[str, int]
    """The position of each estimator's model in `models`."""


def write_models(folder: Path, models: Mapping[str, ModelDescription]) -> None:
    """Write `frames.json`, given each estimator's model."""
    index = _Index(format=FORMAT, models=[], estimators={})
    for name, model in models.items():
        if model not in index["models"]:
            index["models"].append(model)
        index["estimators"][name] = index["models"].index(model)
    write_atomically(folder / INDEX, json.dumps(index, separators=(",", ":")) + "\n")


def read_models(folder: Path) -> dict[str, ModelDescription]:
    """Return each estimator's model. Raises `InputError` for a damaged or a newer file."""
    path = folder / INDEX
    try:
        index: _Index = json.loads(path.read_bytes())
        if index["format"] > FORMAT:
            raise InputError(
                f"{path} has format {index['format']}, from a newer gridloop. Upgrade to read it."
            )
        if not all(model.keys() >= ModelDescription.__required_keys__ for model in index["models"]):
            raise LookupError("a model is not whole")
        return {name: index["models"][place] for name, place in index["estimators"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path} is missing or damaged") from None


def frame_count(folder: Path, estimator: str) -> int:
    """Return how many frames of an estimator are stored. Raises `InputError` if that is unknown."""
    with _opened(folder / f"frames/{estimator}.parquet", FrameRow._fields) as file:
        return int(file.metadata.num_rows)


def _frame_rows(folder: Path, estimator: str) -> Iterator[FrameRow]:
    with _opened(folder / f"frames/{estimator}.parquet", FrameRow._fields) as file:
        for batch in file.iter_batches(_ROWS_AT_ONCE, use_threads=False):
            yield from (FrameRow(**row) for row in batch.to_pylist())


def frames_with_samples(folder: Path, estimator: str) -> Iterator[tuple[FrameRow, list[SampleRow]]]:
    """Yield each of an estimator's frames with its new samples, in memory that stays flat.

    A sample that the table lacks is left out, so the frame will not match its checksum.
    """
    with _opened(folder / "samples.parquet", SampleRow._fields) as file:
        sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
        starts = np.cumsum([0, *sizes])

        @lru_cache(_GROUPS_KEPT)
        def columns_of(group: int) -> list[pa.ChunkedArray]:
            return list(file.read_row_group(group, SampleRow._fields, use_threads=False).columns)

        def sample_at(row: int) -> SampleRow:
            group = int(starts.searchsorted(row, side="right")) - 1
            within = row - int(starts[group])
            return SampleRow(*(column[within].as_py() for column in columns_of(group)))

        for frame in _frame_rows(folder, estimator):
            yield frame, [sample_at(row) for row in frame.samples if 0 <= row < starts[-1]]


@contextmanager
def _opened(path: Path, columns: tuple[str, ...]) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path) as file:
            if tuple(file.schema_arrow.names) != columns:
                raise pa.ArrowInvalid("it is another table")
            yield file
    except (OSError, pa.ArrowInvalid):
        raise InputError(f"{path} is missing or damaged") from None
