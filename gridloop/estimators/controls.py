"""Estimators that are useless by design. A score or a criterion that they satisfy shows nothing."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Frame
from gridloop.core.options import instantiate, validate_arguments
from gridloop.core.registry import ESTIMATORS
from gridloop.models.base import Model


class Frozen(Estimator):
    """Repeats the first complete estimate of another method, and ignores all later measurements."""

    detects = False

    def __init__(
        self, model: Model, *, method: str = "passthrough", options: dict[str, Any] | None = None
    ) -> None:
        """Build the method.

        - `method`: the kind of estimator that gives the first estimate.
        - `options`: that kind's options, as a table.
        """
        self._method = _build(method, model, options)
        self.outputs = self._method.outputs
        self._first: Estimate | None = None

    def step(self, frame: Frame) -> Estimate:
        if self._first is None:
            estimate = self._method.step(frame)
            if not _is_complete(estimate):
                return estimate
            self._first = Estimate(estimate.values, sigma=estimate.sigma)
        return self._first


class AlwaysAlarm(Estimator):
    """Gives another method's estimates, but always names every channel and branch as wrong."""

    def __init__(
        self, model: Model, *, method: str = "passthrough", options: dict[str, Any] | None = None
    ) -> None:
        """Build the method.

        - `method`: the kind of estimator that gives the estimates.
        - `options`: that kind's options, as a table.
        """
        self._method = _build(method, model, options)
        self.outputs = self._method.outputs
        self._channels = [channel.name for channel in model.channels]
        self._branches = list(model.branches)

    def step(self, frame: Frame) -> Estimate:
        estimate = self._method.step(frame)
        return replace(estimate, suspects=self._channels, wrong_branches=self._branches)


def _is_complete(estimate: Estimate) -> bool:
    values = np.asarray(estimate.values, dtype=float)
    return estimate.status == Status.OK and bool(np.isfinite(values).all())


def _build(kind: str, model: Model, options: dict[str, Any] | None) -> Estimator:
    cls = ESTIMATORS.find(kind)
    method: Estimator = instantiate(cls, model, validate_arguments(cls, options or {}))
    return method
