"""Calls an estimator, and turns whatever it does into a well-formed answer."""

import math
import time
import traceback

import numpy as np

from gridloop.c.estimate_memory import OutOfBoundsError
from gridloop.core.arrays import Floats
from gridloop.core.errors import EstimatorLostError, StepMissedError
from gridloop.core.estimates import Estimator, Status, TimedEstimate
from gridloop.core.frames import Frame
from gridloop.core.tracebacks import describe_exception, file_advice, import_advice
from gridloop.hil.agent.answers import AnswerChecker
from gridloop.hil.agent.messages import Answer, Outcome
from gridloop.models.base import Model

_TRACEBACKS_KEPT = 20


class ErrorLog:
    """Describes the exceptions of a user's steps, and tells which deserve a traceback."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def describe(self, error: Exception) -> tuple[str, bool]:
        """Return the message, and whether it is one of the first few different ones."""
        message = describe_exception(error) + import_advice(error) + file_advice(error)
        is_new = len(self._logged) < _TRACEBACKS_KEPT and message not in self._logged
        if is_new:
            self._logged.add(message)
        return message, is_new


class Stepper:
    """Steps one estimator, and times each step."""

    def __init__(self, estimator: Estimator, model: Model) -> None:
        self._estimator = estimator
        self.outputs = [str(name) for name in estimator.outputs]
        # An estimator of version 0.1 may have something else of this name.
        declared = getattr(estimator, "detects", True)
        self.detects = declared is not False and declared is not np.False_
        self._checker = AnswerChecker(self.outputs, model)
        self._errors = ErrorLog()

    def answer(self, frame: Frame) -> tuple[Answer, Floats | None]:
        """Return the message that answers this frame, and the numbers that follow it."""
        started = time.perf_counter()
        try:
            estimate = self._estimator.step(frame)
        except EstimatorLostError:
            raise
        except StepMissedError as error:
            compute = math.nan
            outcome = Outcome(status=Status.MISSING, message=str(error))
            numbers = None
        except OutOfBoundsError as error:
            compute = math.nan
            outcome = Outcome(status=Status.INVALID, message=str(error))
            numbers = None
        except Exception as error:
            compute = time.perf_counter() - started
            outcome = self._outcome_of_exception(error, frame)
            numbers = None
        else:
            compute = time.perf_counter() - started
            if isinstance(estimate, TimedEstimate):
                compute = estimate.compute
            outcome, numbers = self._checker.check(estimate)
        answer: Answer = {"type": "estimate", "sequence": frame.sequence, "compute": compute}
        answer.update(outcome)  # type: ignore[typeddict-item]  # mypy wants all of Answer's keys
        return answer, numbers

    def _outcome_of_exception(self, error: Exception, frame: Frame) -> Outcome:
        """Return the outcome, with a traceback the first time that this error occurs."""
        message, is_new = self._errors.describe(error)
        outcome = Outcome(status=Status.RAISED, message=message)
        if is_new:
            outcome["log"] = f"At {frame.time:g} s:\n{traceback.format_exc()}"
        return outcome
