"""Calls an estimator, and turns whatever it does into a well-formed answer."""

import time
import traceback
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.errors import suggest
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.hil.agent.control import Message
from gridloop.hil.agent.loading import describe_exception
from gridloop.models.base import Model

_OWN_STATUSES = (Status.OK, Status.UNOBSERVABLE, Status.NOT_CONVERGED)
_TRACEBACKS_KEPT = 20


class _InvalidError(Exception):
    """The estimator's answer breaks the contract."""


class Stepper:
    def __init__(self, estimator: Estimator, model: Model) -> None:
        self._estimator = estimator
        self.outputs = [str(name) for name in estimator.outputs]
        self._channels = [channel.name for channel in model.channels]
        self._known_channels = set(self._channels)
        self._errors_seen: set[str] = set()

    def answer(self, frame: Frame) -> tuple[Message, Floats | None]:
        """The message, and its numbers: the values, then their sigmas if there are any."""
        message: Message = {"type": "estimate", "sequence": frame.sequence}
        started = time.perf_counter()
        try:
            estimate = self._estimator.step(frame)
        except Exception as error:
            return message | {"compute": time.perf_counter() - started} | self._raised(error, frame), None
        message["compute"] = time.perf_counter() - started
        try:
            fields, numbers = self._checked(estimate)
        except _InvalidError as error:
            return message | {"status": Status.INVALID, "message": str(error)}, None
        return message | fields, numbers

    def _raised(self, error: Exception, frame: Frame) -> Message:
        fields = {"status": Status.RAISED, "message": describe_exception(error)}
        if len(self._errors_seen) < _TRACEBACKS_KEPT and fields["message"] not in self._errors_seen:
            self._errors_seen.add(fields["message"])
            fields["log"] = f"At {frame.time:g} s:\n{traceback.format_exc()}"
        return fields

    def _checked(self, estimate: Any) -> tuple[Message, Floats | None]:
        if not isinstance(estimate, Estimate):
            raise _InvalidError(f"step() returned {type(estimate).__name__}, not an Estimate")
        if not isinstance(estimate.status, str) or estimate.status not in _OWN_STATUSES:
            raise _InvalidError(f"the status should be one of {', '.join(_OWN_STATUSES)}, not {estimate.status!r}")
        try:
            suspects = self._names(estimate.suspects)
            fields = {
                "status": estimate.status,
                "message": str(estimate.message)[:500],
                "suspects": suspects,
                "alarm": bool(estimate.alarm or suspects),
                "diagnostics": {str(key): float(value) for key, value in (estimate.diagnostics or {}).items()},
            }
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            raise _InvalidError(f"suspects should be a list, and diagnostics a dict of numbers: {error}") from None
        if estimate.status != Status.OK:
            return fields, None
        values = self._array("values", estimate.values)
        if estimate.sigma is None:
            return fields, values
        one_for_all = isinstance(estimate.sigma, int | float)
        sigma = self._array("sigma", [estimate.sigma] * len(values) if one_for_all else estimate.sigma)
        if (sigma < 0).any():
            raise _InvalidError("a sigma is negative")
        return fields, np.concatenate([values, sigma])

    def _array(self, what: str, given: Any) -> Floats:
        try:
            array = np.asarray(given)
        except (TypeError, ValueError, RuntimeError):
            array = np.asarray(None)
        if array.dtype.kind not in "fiub":
            raise _InvalidError(f"the {what} should be real numbers, not {repr(given)[:60]}")
        if np.atleast_1d(array).shape != (len(self.outputs),):
            raise _InvalidError(f"the {what} have the shape {array.shape}, but there are {len(self.outputs)} outputs")
        return np.atleast_1d(np.ma.filled(given, np.nan) if np.ma.isMaskedArray(given) else array).astype(float)

    def _names(self, suspects: Any) -> list[str]:
        names = []
        given: Any = [suspects] if isinstance(suspects, str) else () if suspects is None else suspects
        for suspect in given:
            is_index = isinstance(suspect, int | np.integer) and not isinstance(suspect, bool)
            name = self._channels[suspect] if is_index and 0 <= suspect < len(self._channels) else str(suspect)
            if name not in self._known_channels:
                raise _InvalidError(f"the suspect '{name}' is no channel. {suggest(name, self._channels)}")
            names.append(name)
        return list(dict.fromkeys(names))
