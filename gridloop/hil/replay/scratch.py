"""A temporary folder that lives as long as its users do."""

import shutil
import tempfile
import weakref
from pathlib import Path


class Scratch:
    """A new folder at `path`. It is removed with the last reference to this object, or at exit."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="gridloop-")).resolve()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def copy_contents(source: Path, destination: Path) -> None:
    """Copy a folder without its permissions, so that the copy of a read-only one can be changed."""
    destination.mkdir(parents=True)
    for path in source.iterdir():
        copy = copy_contents if path.is_dir() else shutil.copyfile
        copy(path, destination / path.name)
