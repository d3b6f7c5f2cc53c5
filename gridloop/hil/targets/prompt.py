"""Python's debugger, kept to the user's own code."""

import os
import pdb
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from gridloop.scenarios.classes.libraries import is_loaded_library


def new_pdb() -> pdb.Pdb:
    """Return a debugger for an estimator. It leaves Ctrl-C to the run."""

    class Pdb(pdb.Pdb):  # made only now, since a notebook's kernel puts its own class there
        def get_stack(self, frame: FrameType | None, traceback: Any) -> Any:
            """After an exception, open in the user's innermost call, not deep in a library."""
            stack, innermost = super().get_stack(frame, traceback)
            modules = [module_of(each) for each, _ in stack]
            own = [depth for depth, module in enumerate(modules) if not is_loaded_library(module)]
            return stack, own[-1] if own and frame is None else innermost

        def stop_here(self, frame: FrameType) -> bool:
            """Go on with the run when the user steps out of the estimator."""
            stops = super().stop_here(frame)
            if stops and is_testbed(frame):
                self.set_continue()
                return False
            return stops

    return Pdb(nosigint=True)


@contextmanager
def own_breakpoints() -> Iterator[None]:
    """Let `breakpoint()` open `new_pdb`, unless the user has chosen another debugger."""
    hook = sys.breakpointhook
    if not _has_other_debugger():
        sys.breakpointhook = lambda *_, **__: new_pdb().set_trace(sys._getframe(1))
    try:
        yield
    finally:
        sys.breakpointhook = hook


def is_testbed(frame: FrameType) -> bool:
    """Return whether the frame is of the code that calls an estimator."""
    return module_of(frame).startswith("gridloop.hil.")


def module_of(frame: FrameType) -> str:
    """Return the name of the module whose code the frame runs."""
    return str(frame.f_globals.get("__name__"))


def _has_other_debugger() -> bool:
    hook = sys.breakpointhook
    if str(getattr(hook, "__module__", "")).startswith("debugpy."):
        # Every Jupyter kernel has this hook, which does nothing unless an editor is attached.
        return bool(sys.modules["debugpy"].is_client_connected())
    is_pytests = pdb.set_trace.__module__.startswith("_pytest.")
    return hook is not sys.__breakpointhook__ or is_pytests or bool(os.getenv("PYTHONBREAKPOINT"))
