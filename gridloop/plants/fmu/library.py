"""Loads an FMU's library through FMPy, and connects an instance of it to a log."""

import ctypes
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from gridloop.core.errors import InputError
from gridloop.core.text import printable
from gridloop.plants.fmu.description import Description
from gridloop.plants.fmu.log import Log

_logs: WeakValueDictionary[int, Log] = WeakValueDictionary()
"""The log of each instance of FMI 2, by the pointer that the FMU hands back with a message."""


def load_library(description: Description, folder: Path, library: Path) -> Any:
    """Return FMPy's object for the unpacked FMU, or raise `InputError`."""
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    working_folder = Path.cwd()
    try:
        return (FMU2Slave if description.version == 2 else FMU3Slave)(
            guid=description.token,
            modelIdentifier=description.identifier,
            unzipDirectory=str(folder),
            libraryPath=str(library),
        )
    except Exception as error:  # FMPy raises plain exceptions
        cause = str(error.__context__ or error).replace(f"{folder}{os.sep}", "")
        raise InputError(
            f"the FMU's library cannot be loaded: {printable(cause)}. It may be damaged, be built "
            "for another processor, or need a library that this machine lacks."
        ) from None
    finally:
        os.chdir(working_folder)  # FMPy changes it, and does not change it back after a failure


def instantiate(fmu: Any, version: int, log: Log, debug_logging: bool) -> bool:
    """Create the instance, and return whether the FMU has agreed to."""
    if version == 2:
        arguments = {"callbacks": _fmi2_callbacks(log)}
    else:
        arguments = {"logMessage": lambda _, status, category, text: log.add(status, text)}
    try:
        fmu.instantiate(loggingOn=debug_logging, **arguments)
    except Exception:
        if fmu.component:
            raise
        return False
    return True


def _fmi2_callbacks(log: Log) -> Any:
    import fmpy
    from fmpy import fmi2

    _logs[id(log)] = log
    callbacks = fmi2.fmi2CallbackFunctions(
        logger=_fmi2_logger(),
        # The C functions themselves: a call through Python is slow, and would swallow Ctrl-C.
        allocateMemory=ctypes.cast(fmpy.calloc, fmi2.fmi2CallbackAllocateMemoryTYPE),
        freeMemory=ctypes.cast(fmpy.free, fmi2.fmi2CallbackFreeMemoryTYPE),
        componentEnvironment=id(log),
    )
    # The proxy fills in a message's printf arguments. FMPy has none for Linux on ARM.
    with suppress(OSError):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


@cache
def _fmi2_logger() -> Any:
    """Return the one callback of the process. FMPy's proxy keeps only one, and keeps it forever."""
    from fmpy import fmi2

    def logger(environment: int, name: bytes, status: int, category: bytes, text: bytes) -> None:
        # Some FMUs hand back another pointer than they were given.
        log = _logs.get(environment) or next(reversed(list(_logs.values())), None)
        if log:
            log.add(status, text)
        else:  # an FMU that the program runs through FMPy itself
            fmi2.printLogMessage(environment, name, status, category, text)

    return fmi2.fmi2CallbackLoggerTYPE(logger)


def disconnect(log: Log) -> None:
    """Send no further message to the log."""
    _logs.pop(id(log), None)
