"""What a run's estimators are: their descriptions, and which of them are the user's own."""

from pathlib import Path

from gridloop.core.descriptions import describe_file, describe_kind
from gridloop.core.registry import ESTIMATORS
from gridloop.results.storage.manifest import Manifest


def descriptions_of(manifest: Manifest, folder: Path | None = None) -> dict[str, str]:
    """Return each estimator's description. An earlier version's run gets that of its kind."""
    return {
        name: _of_kind(record.kind, folder) if record.description is None else record.description
        for name, record in manifest.estimators.items()
    }


def own_estimators(manifest: Manifest) -> list[str]:
    """Return the names of the user's own estimators."""
    return [
        name
        for name, record in manifest.estimators.items()
        if (is_own_kind(record.kind) if record.own is None else record.own)
    ]


def is_own_kind(kind: str) -> bool:
    """Return whether a kind is a user's file, class, plugin or device."""
    return kind not in ESTIMATORS.built_in


def _of_kind(kind: str, folder: Path | None) -> str:
    if folder and kind.startswith("code/"):  # the run folder has a copy of the user's file
        path, _, class_name = kind.partition(":")
        return describe_file(folder / path, class_name)
    return describe_kind(kind)
