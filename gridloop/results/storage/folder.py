"""Creates, locks and clears the folders for results, and never deletes a user's files."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from gridloop.core.errors import GridloopError, InputError, RunError, listing
from gridloop.results.storage.diagram import DIAGRAM
from gridloop.results.storage.frames import INDEX
from gridloop.results.storage.manifest import MANIFEST, Manifest
from gridloop.results.storage.tables import schemas

_MARKER_FORMAT = 1
_LONGEST_STEM = 60
LOCK = ".lock"
TRACEBACK_LOG = "logs/testbed.traceback.log"  # no estimator's name has a dot
_FILES_OF_EVERY_RUN = (
    MANIFEST,
    DIAGRAM,
    "scenario.toml",
    "summary.json",
    "report.html",
    "junit.xml",
    "channels.csv",
    "registers.csv",
)
_IGNORED_FILES = (LOCK, ".DS_Store", "Thumbs.db")


def file_stem(name: str) -> str:
    """Return a short form of a scenario's name that is safe in a file name."""
    return re.sub(r"\W+", "-", name).strip("-")[:_LONGEST_STEM]


def new_folder(name: str) -> Path:
    """Create a folder under `runs/` that is named after the scenario and the time."""
    stem = file_stem(name) + datetime.now().strftime("-%Y%m%d-%H%M%S")
    for attempt in count(1):
        folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with writing(folder), suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


@contextmanager
def writing(
    folder: Path, failure: type[GridloopError] = InputError, advice: str = ""
) -> Iterator[None]:
    """Turn an `OSError` into a `failure` that names the folder and ends with the `advice`."""
    try:
        yield
    except OSError as error:
        raise failure(f"cannot write to {folder}: {error.strerror or error}{advice}") from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create and lock the folder, or raise `InputError` if another process has locked it.

    The operating system releases the lock if its holder is killed.
    """
    lock = FileLock(folder / LOCK, blocking=False)
    with writing(folder):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"another gridloop is still writing to {folder}") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            (folder / LOCK).unlink()


@contextmanager
def claimed(folder: Path, marker: str) -> Iterator[None]:
    """Lock the folder of a sweep, a comparison or a reproduction, and write its `marker` file.

    Raise `InputError` unless the folder is new, empty, or has that marker from an earlier command.
    """
    with writing(folder):
        paths = list(folder.iterdir()) if folder.exists() else []
    content = [path.name for path in paths if path.name not in _IGNORED_FILES]
    if content:
        try:
            version = json.loads((folder / marker).read_bytes())["format"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{folder} holds something else ({listing(content, 3)}). Choose another folder."
            ) from None
        if version != _MARKER_FORMAT:
            raise InputError(
                f"{folder} has format {version}, from another version of gridloop. "
                "Choose another folder."
            )
    with locked(folder), writing(folder, RunError):
        (folder / marker).write_text(json.dumps({"format": _MARKER_FORMAT}) + "\n")
        yield


def replaceable_files(folder: Path, inputs: Iterable[Path]) -> list[Path]:
    """Return the files of an earlier run in this folder.

    Raise `InputError` if the folder holds anything else, or any of the new run's `inputs`.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    if any(path.is_relative_to(folder.resolve()) for path in inputs):
        raise InputError(
            f"{folder} holds this run's own input. Choose another folder for its results."
        )
    has_run = (folder / MANIFEST).is_file()
    run_files = _files_of(Manifest.read(folder)) if has_run else set()
    replaceable = []
    foreign = []
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        is_bytecode = "__pycache__" in name and path.suffix == ".pyc"
        if name.removesuffix(".tmp") in run_files or (has_run and is_bytecode):
            replaceable.append(path)
        elif path.name in _IGNORED_FILES:
            continue
        elif not has_run:
            foreign.append(name)
            break  # the folder may be a whole home directory
        elif not path.is_dir() or path.is_symlink():
            foreign.append(name)
    if foreign:
        raise InputError(
            f"{folder} holds something other than a run ({listing(foreign, 3)}). "
            "Choose another folder."
        )
    return replaceable


def _files_of(manifest: Manifest) -> set[str]:
    """Return the relative path of every file that this run may have written."""
    files = {*_FILES_OF_EVERY_RUN, TRACEBACK_LOG, *manifest.code}
    if manifest.has_frames:
        files.add(INDEX)
    files |= {f"logs/{name}.log" for name in manifest.estimators}
    if manifest.control:
        files.add("logs/control.log")
    for table in schemas(manifest):
        files |= {f"{table}.parquet", f"{table}.arrows"}
    return files


def clear(folder: Path, inputs: Iterable[Path]) -> None:
    """Delete an earlier run's files and empty folders. Raise as `replaceable_files` does."""
    # The manifest goes last, so that the rest is still recognised as a run after an interruption.
    for path in sorted(replaceable_files(folder, inputs), key=lambda path: path.name == MANIFEST):
        path.unlink()
    for path in sorted(folder.rglob("*"), reverse=True):
        with suppress(OSError):
            path.rmdir()
