"""Looks at a run folder without changing it, and never follows a link out of it."""

import os
from pathlib import Path

from gridloop.core.errors import InputError, listing
from gridloop.results.storage.folder import LOCK
from gridloop.results.storage.manifest import MANIFEST

_LIST_OF_LOCKS = Path("/proc/locks")


def file_in(folder: Path, name: str) -> Path | None:
    """Return the real path of a file of the folder, or None if it does not exist.

    Raises `InputError` if it lies outside the folder, or is no regular file.
    """
    path = Path(os.path.realpath(folder / name))
    if not path.is_relative_to(os.path.realpath(folder)):
        raise InputError(f"{folder / name} leads out of the run folder, so it is not read")
    if path.is_file():
        return path
    if path.exists() and not path.is_file():  # it may have been created in between
        raise InputError(f"{folder / name} is not a regular file")
    return None


def require_own_descriptions(folder: Path) -> None:
    """Raise as `file_in` does for the JSON files, which the report's parts open themselves."""
    for path in folder.glob("*.json"):
        file_in(folder, path.name)


def require_watchable(folder: Path) -> None:
    """Raise `InputError` unless the folder holds a run, is empty, or does not exist yet."""
    try:
        names = sorted(path.name for path in folder.iterdir())
    except FileNotFoundError:
        return
    except NotADirectoryError:
        raise InputError(f"{folder} is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    content = [name for name in names if not name.startswith(".")]
    if content and not any(name.startswith(MANIFEST) for name in content):
        raise InputError(
            f"{folder} holds something other than a run ({listing(content, 3)}). "
            "Give the folder of one run."
        )


def has_writer(folder: Path) -> bool | None:
    """Return whether a process on this computer holds the folder's lock, or None if unknown.

    Trying the lock could make a run fail to start. Linux lists the locks, with the inode of each
    in a field `MAJOR:MINOR:INODE`. Some file systems give another device there than in `stat`.
    """
    try:
        inode = (folder / LOCK).lstat().st_ino
    except OSError:
        return False
    try:
        return f":{inode} " in _LIST_OF_LOCKS.read_text()
    except OSError:
        return None
