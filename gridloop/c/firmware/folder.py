"""Writes a project into its folder, and never loses a change that the user has made there.

The file `gridloop-firmware.json` holds the SHA-256 of each file as gridloop last wrote it.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from gridloop.core.errors import InputError, listing

MARKER = "gridloop-firmware.json"
_FORMAT = 1
_IGNORED = (".DS_Store", "Thumbs.db", ".git")


def write_project(folder: Path, files: Mapping[str, bytes], inputs: Collection[Path]) -> list[str]:
    """Write the files, and remove those of an earlier project that are left over.

    Return the files that were left as the user has edited them. Raise `InputError`, before anything
    is changed, for a foreign folder or an edited file that needs new content. The `inputs`, from
    which the project is made, count as edited.
    """
    try:
        written = _written_before(folder)
        wanted = {name: _digest(content) for name, content in files.items()}
        found = {name: _state(folder / name) for name in written | wanted}
        protected = {path.resolve() for path in inputs}
        edited = [
            name
            for name, state in found.items()
            if state not in (None, wanted.get(name))
            and (state != written.get(name) or (folder / name).resolve() in protected)
        ]
        conflicts = [
            name for name in edited if name in wanted and wanted[name] != written.get(name)
        ]
        if conflicts:
            raise InputError(
                f"{folder} has your changes in {listing(conflicts)}, which would be overwritten. "
                "Nothing was written. Move or delete what is named, or choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        if not written:  # so that the folder is recognised after an interruption
            _write_marker(folder, {})
        for name in written.keys() - wanted.keys() - set(edited):
            _remove(folder, name)
        for name, content in files.items():
            if name not in edited and found[name] != wanted[name]:
                _replace(folder / name, content)
        _write_marker(folder, wanted)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from None
    return sorted(edited)


def _written_before(folder: Path) -> dict[str, str]:
    """Return the hash of each file of the folder's project, or nothing if the folder is empty."""
    if not folder.exists():
        return {}
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    content = sorted(path.name for path in folder.iterdir() if path.name not in _IGNORED)
    if not content:
        return {}
    try:
        marker = json.loads((folder / MARKER).read_bytes())
        if marker["format"] != _FORMAT:
            raise InputError(
                f"{folder} has format {marker['format']}, from another version of gridloop. "
                "Choose another folder."
            )
        return {name: str(digest) for name, digest in marker["files"].items() if _is_inside(name)}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{folder} holds something other than a firmware project ({listing(content, 3)}). "
            "Choose another folder."
        ) from None


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts


def _digest(content: bytes) -> str:
    """Git and editors may change the line ends, which is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _state(path: Path) -> str | None:
    """Return a file's hash, or None if nothing is there."""
    if path.is_symlink() or path.is_dir():
        return "not a file"
    return _digest(path.read_bytes()) if path.exists() else None


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.unfinished")
    unfinished.write_bytes(content)
    unfinished.replace(path)


def _remove(folder: Path, name: str) -> None:
    (folder / name).unlink(missing_ok=True)
    with suppress(OSError):  # at the first folder that is not empty
        for parent in PurePosixPath(name).parents[:-1]:
            (folder / parent).rmdir()


def _write_marker(folder: Path, digests: Mapping[str, str]) -> None:
    text = json.dumps({"format": _FORMAT, "files": digests}, indent=1, sort_keys=True)
    _replace(folder / MARKER, f"{text}\n".encode())
