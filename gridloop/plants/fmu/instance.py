"""One running instance of an FMU, with the same calls and errors for FMI 2 and 3."""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import RunError
from gridloop.plants.fmu.archive import unpack
from gridloop.plants.fmu.description import Description
from gridloop.plants.fmu.library import disconnect, instantiate, load_library
from gridloop.plants.fmu.log import STATUSES, Log, status_name
from gridloop.plants.fmu.parameters import Setting
from gridloop.plants.fmu.variables import Slot, Variable

_DISCARD = STATUSES.index("discard")
_FATAL = STATUSES.index("fatal")


class Instance:
    """An FMU in a temporary folder of its own. A call that fails raises `RunError`.

    Since each instance loads its own copy of the library, instances share no global variables.
    Times are the FMU's own, in seconds.
    """

    def __init__(self, path: Path, description: Description, log: Log, debug_logging: bool) -> None:
        from fmpy.fmi1 import FMICallException

        self._failure: Any = FMICallException
        self._version = description.version
        self._log = log
        self._debug_logging = debug_logging
        self._is_running = False
        self._is_corrupt = False
        with ExitStack() as cleanup:
            temporary = TemporaryDirectory(prefix="gridloop-fmu-", ignore_cleanup_errors=True)
            folder = Path(cleanup.enter_context(temporary)).resolve()
            self._fmu = load_library(description, folder, unpack(path, description, folder))
            cleanup.callback(disconnect, log)
            cleanup.callback(self._free)
            if not instantiate(self._fmu, self._version, log, debug_logging):
                raise self._error("the FMU refused to be instantiated")
            self._cleanup = cleanup.pop_all()

    def close(self) -> None:
        """Free the instance and its library, and remove its folder. A second call does nothing."""
        self._cleanup.close()

    def configure(self, settings: Sequence[Setting]) -> None:
        """Set structural parameters, which FMI 3 allows only in a mode of their own."""
        self._call(self._fmu.enterConfigurationMode)
        self.set(settings)
        self._call(self._fmu.exitConfigurationMode)

    def enter_initialisation(
        self, start: float, stop: float, tolerance: float | None, settings: Sequence[Setting]
    ) -> None:
        """Set the parameters, and begin an experiment. The inputs can be set next."""
        experiment = (tolerance, start, stop)
        if self._version == 2:
            self._call(self._fmu.setupExperiment, *experiment)
        self.set(settings)
        self._call(self._fmu.enterInitializationMode, *(experiment if self._version == 3 else ()))

    def exit_initialisation(self) -> None:
        """Have the FMU work out its first state."""
        self._call(self._fmu.exitInitializationMode)
        self._is_running = True

    def get(self, variable: Variable) -> list[Any]:
        """Return all elements of the variable's array."""
        count = (variable.size,) if self._version == 3 else ()
        getter = getattr(self._fmu, f"get{variable.type}")
        return list(self._call(getter, [variable.reference], *count))

    def set(self, settings: Iterable[Setting]) -> None:
        """Set these scalars. The other elements of their arrays keep their values."""
        arrays: dict[Slot, list[Any]] = {}
        for variable, value in settings:
            if variable.slot not in arrays:
                arrays[variable.slot] = self.get(variable) if variable.size > 1 else [value]
            arrays[variable.slot][variable.index] = value
        for slot, values in arrays.items():
            self.set_whole(slot, values)

    def set_whole(self, slot: Slot, values: Sequence[Any]) -> None:
        """Set a scalar, or all elements of an array."""
        kind, reference = slot
        self._call(getattr(self._fmu, f"set{kind}"), [reference], values)

    def reader(self, variables: Sequence[Variable]) -> Callable[[], Floats]:
        """Return a function that reads these variables, with one call to the FMU for each type."""
        kinds = dict.fromkeys(variable.type for variable in variables)
        readers = [self._reader_of(kind, variables) for kind in kinds]

        def read() -> Floats:
            values = np.empty(len(variables))
            for read_into in readers:
                read_into(values)
            return values

        return read

    def step(self, time: float, until: float) -> None:
        """Simulate one communication step."""
        self._log.forget()
        try:
            outcome = self._fmu.doStep(time, until - time)
        except self._failure as failure:
            raise self._step_error(failure.status, time, until) from None
        if self._version == 3:
            _, terminates, returned_early, reached = outcome
            if terminates:
                raise self._termination(reached if time <= reached <= until else until)
            if returned_early and reached < until:
                raise self._error(f"the FMU returned early from {_step_text(time, until)}")

    def _reader_of(self, kind: str, variables: Sequence[Variable]) -> Callable[[Floats], None]:
        from fmpy import fmi2, fmi3

        places = np.flatnonzero([variable.type == kind for variable in variables])
        chosen = [variable for variable in variables if variable.type == kind]
        sizes = {variable.reference: variable.size for variable in chosen}
        offsets = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        elements = np.array([offsets[variable.reference] + variable.index for variable in chosen])
        element_type = getattr(fmi2 if self._version == 2 else fmi3, f"fmi{self._version}{kind}")
        buffer = (element_type * sum(sizes.values()))()
        references = (ctypes.c_uint * len(sizes))(*sizes)
        arguments = [self._fmu.component, references, len(references), buffer]
        if self._version == 3:
            arguments.append(len(buffer))
        function = getattr(self._fmu, f"fmi{self._version}Get{kind}")
        received = np.ctypeslib.as_array(buffer)

        def read_into(values: Floats) -> None:
            self._call(function, *arguments)
            values[places] = received[elements] != 0 if kind == "Boolean" else received[elements]

        return read_into

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except self._failure as failure:
            self._enter_status(failure.status)
            status = status_name(failure.status)
            raise self._error(f"the FMU's {failure.function} returned '{status}'") from None

    def _enter_status(self, status: int) -> None:
        """FMI allows no `terminate` after an error, and no call at all after a fatal one."""
        self._is_running &= status == _DISCARD
        self._is_corrupt |= status == _FATAL

    def _step_error(self, status: int, time: float, until: float) -> RunError:
        self._enter_status(status)
        step = _step_text(time, until)
        if status != _DISCARD:
            return self._error(f"the FMU failed in {step}, with the status '{status_name(status)}'")
        if self._version == 2:
            from fmpy.fmi2 import fmi2LastSuccessfulTime, fmi2Terminated

            with suppress(self._failure):
                if self._fmu.getBooleanStatus(fmi2Terminated):
                    with suppress(self._failure):
                        time = self._fmu.getRealStatus(fmi2LastSuccessfulTime)
                    return self._termination(time)
        return self._error(f"the FMU discarded {step}. A shorter plant.step may help")

    def _termination(self, time: float) -> RunError:
        problem = f"the FMU asked to terminate the simulation at its time {time:.10g} s"
        return self._error(f"{problem}. Choose a `duration` that ends before that")

    def _error(self, problem: str) -> RunError:
        if messages := self._log.latest():
            return RunError(f"{problem}. It says: {messages}")
        hint = "" if self._debug_logging else " With plant.debug_logging = true, it may say why."
        return RunError(f"{problem}.{hint}")

    def _free(self) -> None:
        if self._is_running:
            try:
                self._fmu.terminate()
            except self._failure as failure:  # the results stand, and the journal has its messages
                self._enter_status(failure.status)
        if self._fmu.component and not self._is_corrupt:
            self._fmu.freeInstance()  # this also unloads the library
        else:
            self._fmu.freeLibrary()


def _step_text(time: float, until: float) -> str:
    return f"its step from {time:.10g} to {until:.10g} s"
