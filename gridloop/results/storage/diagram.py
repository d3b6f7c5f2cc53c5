"""The file `diagram.json`, which describes a run's grid, and the network diagram made from it.

The file holds only what is cheap to find. The layout, and the unobservable buses as far as the
stored models tell them, are computed when a page needs them.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ValidationError

from gridloop.core.diagram import Diagram, DiagramBranch, DiagramBus
from gridloop.core.errors import GridloopError
from gridloop.core.estimates import Estimator
from gridloop.core.options import validate
from gridloop.core.registry import ESTIMATORS, MODELS
from gridloop.models.base import ModelDescription, rebuild_model
from gridloop.results.storage.frames import INDEX, read_models
from gridloop.results.storage.manifest import EstimatorRecord, Manifest, write_atomically

__all__ = ["DIAGRAM", "Diagram", "DiagramBranch", "DiagramBus", "diagram_of", "write_diagram"]

FORMAT = 1
DIAGRAM = "diagram.json"


def write_diagram(folder: Path, diagram: Diagram) -> None:
    """Write `diagram.json`. Raises `OSError` if that fails."""
    content = diagram.model_dump_json(exclude_defaults=True)
    write_atomically(folder / DIAGRAM, f'{{"format":{FORMAT},"diagram":{content}}}\n')


def diagram_of(folder: Path, manifest: Manifest) -> Diagram | None:
    """Return the run's diagram, or None if its plant is no grid.

    Every bus has a position. x grows to the east and y to the north, on one scale, both from 0.
    The longer side ends at 1. A signal that the diagram names need not have been recorded.

    If `diagram.json` is missing, damaged or of a newer format, the diagram is what the stored model
    or the names of the signals reveal. A further call for the same run costs little.
    """
    return _cached_diagram(_Run(folder, manifest))


class _Run:
    """A run, which equals another if they must have the same diagram."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.manifest = manifest
        versions = [_version_of(folder / name) for name in (DIAGRAM, INDEX)]
        self._key = (folder.resolve(), manifest.started, *manifest.estimators, *versions)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Run) and self._key == other._key


def _version_of(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_mtime_ns, status.st_size
    return None


@lru_cache(maxsize=2)
def _cached_diagram(run: _Run) -> Diagram | None:
    models: Mapping[str, ModelDescription] = {}
    with suppress(GridloopError):
        models = read_models(run.folder)
    diagram = _stored(run.folder) or _inferred(run, models)
    if diagram is None:
        return None
    from gridloop.results.storage.layout.positions import positioned  # only a page needs it

    unobservable = _unobservable(diagram, models, run.manifest)
    return positioned(diagram).model_copy(update={"unobservable": unobservable})


def _stored(folder: Path) -> Diagram | None:
    with suppress(OSError, ValueError, ValidationError, LookupError, TypeError):
        content = json.loads((folder / DIAGRAM).read_bytes())
        if content["format"] <= FORMAT:
            return Diagram.model_validate(content["diagram"])
    return None


def _inferred(run: _Run, models: Mapping[str, ModelDescription]) -> Diagram | None:
    from gridloop.models.diagrams.parameters import diagram_of_parameters
    from gridloop.models.diagrams.signal_names import diagram_of_signals

    signals = run.manifest.signals
    for model in list(models.values())[:1]:
        with suppress(GridloopError, ValueError):
            parameters = validate(MODELS.find(model["kind"]).Parameters, model["parameters"])
            if diagram := diagram_of_parameters(parameters, signals):
                return diagram
    statuses = [signal.name for signal in signals if signal.role == "status"]
    return diagram_of_signals(signals, _zero_at_start(run.folder, statuses))


def _zero_at_start(folder: Path, signals: list[str]) -> set[str]:
    if not signals:
        return set()
    with suppress(OSError, pa.ArrowException), pq.ParquetFile(folder / "truth.parquet") as file:
        for first_row in file.iter_batches(1, columns=signals, use_threads=False):
            return {name for name, (value,) in first_row.to_pydict().items() if value == 0}
    return set()


def _unobservable(
    diagram: Diagram, models: Mapping[str, ModelDescription], manifest: Manifest
) -> dict[str, list[str]]:
    """Return the stored verdicts, and those that the stored models give for other estimators."""
    from gridloop.models.diagrams.unobservable import unobservable_buses

    names = {bus.name for bus in diagram.buses}
    found = {}
    verdicts: dict[tuple[object, ...], list[str] | None] = {}  # estimators often share one
    for name, record in manifest.estimators.items():
        buses = diagram.unobservable.get(name)
        if buses is None and (description := models.get(record.frames or "")):
            with suppress(Exception):  # a plugin's analysis must not cost the page
                fitted_part = _installed_class(record).fitted_part
                method = getattr(fitted_part, "__func__", fitted_part)
                key = (id(description), method, *record.outputs)
                if key not in verdicts:
                    fitted = fitted_part(rebuild_model(description))
                    verdicts[key] = unobservable_buses(fitted, record.outputs)
                buses = verdicts[key]
        if buses is not None:
            found[name] = [bus for bus in buses if bus in names]
    return found


def _installed_class(record: EstimatorRecord) -> type[Estimator]:
    """Return the estimator's class, or the base class. A run folder's own code is never run."""
    with suppress(GridloopError):
        cls = ESTIMATORS.find(record.kind)
        if isinstance(cls, type) and issubclass(cls, Estimator):
            return cls
    return Estimator
