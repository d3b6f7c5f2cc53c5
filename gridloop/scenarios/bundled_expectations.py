"""The expectations of the bundled scenarios, which hold only while a scenario is unmodified.

They are no part of a scenario's tables, so nothing that extends, copies or varies it inherits them.
"""

from collections.abc import Iterable
from pathlib import Path

from gridloop.core.options import validate
from gridloop.core.table_keys import DESCRIPTION
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.files import bundled, read_document, read_toml
from gridloop.scenarios.scenario import EstimatorEntry
from gridloop.scenarios.schema import Bounds

FILE = Path(__file__).parent / "bundled" / "expectations.toml"
_SAME_RESULTS = ("local", "inline")  # in lockstep, these targets give identical estimates


def bundled_expectations(
    document: Document, estimators: Iterable[EstimatorEntry]
) -> dict[str, Bounds]:
    """Return the bounds by their paths, or none unless this is an unmodified bundled scenario."""
    path = bundled().get(document.name)
    if path is None or document.given is not None or document.files[0].resolve() != path.resolve():
        return {}
    if any(entry.target not in _SAME_RESULTS for entry in estimators):
        return {}
    if _decisive_keys(document.table) != _decisive_keys(read_document(document.files[0]).table):
        return {}
    tables = read_toml(FILE, FILE.name).get(document.name, {})
    return {figure: validate(Bounds, table) for figure, table in tables.items()}


def _decisive_keys(table: Table) -> Table:
    """Return the table without the keys that only describe, place or judge its estimators."""
    estimators = {
        name: {key: value for key, value in entry.items() if key not in ("target", DESCRIPTION)}
        for name, entry in table["estimators"].items()
    }
    return {"clock": "lockstep", **table, "estimators": estimators, "target": None, "strict": None}
