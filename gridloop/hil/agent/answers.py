"""Checks an estimate against its contract, and turns it into the parts of a message."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.core.estimates import FINDINGS, Estimate, Status
from gridloop.core.findings import InvalidEstimateError, KnownNames
from gridloop.hil.agent.messages import Outcome
from gridloop.models.base import Model

_OK = Status.OK  # looking up an enum's member is slow, and this one is needed at every step
_REPORTABLE_STATUSES = (Status.OK, Status.UNOBSERVABLE, Status.NOT_CONVERGED)
_DEFAULT_TYPES = tuple((name, finding.default_type) for name, finding in FINDINGS.items())
_LONGEST_MESSAGE = 500  # characters


class AnswerChecker:
    """Checks the answers of one estimator, on an agent or from an external device."""

    def __init__(self, outputs: Sequence[str], model: Model) -> None:
        self._output_count = len(outputs)
        self.known_names = KnownNames(model)

    def check(self, estimate: Any) -> tuple[Outcome, Floats | None]:
        """Return the step's outcome and its numbers, whatever the estimator has returned.

        The outcome is empty if the estimate holds nothing but numbers. The numbers are the values
        followed by their sigmas, if there are any. A failed step has no numbers.
        """
        try:
            return self._checked(estimate)
        except InvalidEstimateError as error:
            return {"status": Status.INVALID, "message": str(error)}, None

    def _checked(self, estimate: Any) -> tuple[Outcome, Floats | None]:
        if not isinstance(estimate, Estimate):
            raise InvalidEstimateError(
                f"step() returned {type(estimate).__name__}, not an Estimate"
            )
        outcome: Outcome = {} if _is_plain(estimate) else self._outcome(estimate)
        if estimate.status != _OK:
            return outcome, None
        values = real_numbers("values", estimate.values, self._output_count)
        if estimate.sigma is None:
            return outcome, values
        given: Any = estimate.sigma
        if isinstance(given, int | float | np.number):
            given = [given] * len(values)
        sigma = real_numbers("sigma", given, self._output_count)
        if (sigma < 0).any():
            raise InvalidEstimateError("a sigma is negative")
        return outcome, np.concatenate([values, sigma])

    def _outcome(self, estimate: Estimate) -> Outcome:
        status = estimate.status
        if not isinstance(status, str) or status not in _REPORTABLE_STATUSES:
            allowed = ", ".join(_REPORTABLE_STATUSES)
            raise InvalidEstimateError(f"the status should be one of {allowed}, not {status!r}")
        try:
            findings = self._findings(estimate)
            message = str(estimate.message)[:_LONGEST_MESSAGE]
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InvalidEstimateError(
                "suspects, branches and parameters should be lists, "
                f"and diagnostics a dict of numbers: {error}"
            ) from None
        return {"status": status, "message": message, "findings": findings}

    def _findings(self, estimate: Estimate) -> dict[str, Any]:
        """Return the findings that are not empty, with the alarms that they raise."""
        findings = {}
        for name, finding in FINDINGS.items():
            data = finding.checked(getattr(estimate, name), self.known_names)
            if data:
                findings[name] = data
                if finding.alarm:
                    findings[finding.alarm] = True
        return findings


def real_numbers(what: str, given: Any, count: int) -> Floats:
    """Return one float for each output, with NaN if it is masked. Raises `InvalidEstimateError`."""
    if type(given) is np.ndarray and given.shape == (count,) and given.dtype.kind == "f":
        return given
    try:
        array = np.asarray(given)
    except (TypeError, ValueError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise InvalidEstimateError(f"the {what} should be real numbers, not {repr(given)[:60]}")
    if np.atleast_1d(array).shape != (count,):
        raise InvalidEstimateError(
            f"the {what} have the shape {array.shape}, but there are {count} outputs"
        )
    if np.ma.isMaskedArray(given):
        array = np.ma.filled(given, np.nan)
    return np.atleast_1d(array).astype(float)


def _is_plain(estimate: Estimate) -> bool:
    """Return whether the estimate holds nothing but numbers, which makes the shortest message."""
    for name, default_type in _DEFAULT_TYPES:
        given = getattr(estimate, name)
        # The type comes first, since an array has no truth value.
        if type(given) is not default_type or given:
            return False
    return estimate.status is _OK and estimate.message is Estimate.message
