"""What every build of a firmware is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from gridloop.c import INCLUDE
from gridloop.c.build import Precision

Files = dict[str, bytes]
"""The content of files, by their relative paths with forward slashes."""

_WIRE = Path(__file__).parent.parent / "wire"


@dataclass(frozen=True)
class Parts:
    """An estimator's code, and the model for which it is to be built."""

    files: Mapping[str, bytes]
    """The user's sources, headers and other files, by their paths below a common folder."""
    sources: Sequence[str]
    """Those of `files` that are compiled or linked. The first defines `gl_step`, and relative paths
    in the flags start in its folder."""
    flags: Sequence[str]
    precision: Precision
    model_header: str
    """The text of `gridloop_model.h`."""
    has_controller: bool = False
    controller: "Parts | None" = None
    """The controller's code, unless it is a part of the estimator's. It has flags of its own."""

    def library(self) -> Files:
        """Return gridloop's own files, which belong in one folder."""
        copied = [INCLUDE / "gridloop.h", _WIRE / "gridloop_wire.h", _WIRE / "gridloop_wire.c"]
        files = {path.name: path.read_bytes() for path in copied}
        return files | {"gridloop_model.h": self.model_header.encode()}
