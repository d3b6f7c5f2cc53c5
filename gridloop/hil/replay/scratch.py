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
