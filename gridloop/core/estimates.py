"""The contract between an estimator and the testbed."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum

from numpy.typing import ArrayLike

from gridloop.core.frames import Frame


class Status(StrEnum):
    """How a step ended. An estimator reports the first three; the testbed finds the others."""

    OK = "ok"
    UNOBSERVABLE = "unobservable"
    NOT_CONVERGED = "not_converged"
    PARTIAL = "partial"
    """Some outputs were not finite."""
    INVALID = "invalid"
    """No output was finite, or the answer had the wrong type or shape."""
    RAISED = "raised"
    LATE = "late"
    SKIPPED = "skipped"
    """The estimator was still busy, and a newer frame took this one's place."""
    MISSING = "missing"
    """No answer came."""


@dataclass(frozen=True)
class Estimate:
    """One step's answer."""

    values: ArrayLike | None = None
    """One number for each of the estimator's `outputs`. A failed step needs none."""
    _: KW_ONLY
    sigma: ArrayLike | None = None
    """The standard deviation that the estimator claims for each value."""
    suspects: Sequence[str | int] = ()
    """The channels believed to be bad, by name or by index. Naming any raises the alarm."""
    alarm: bool = False
    """Bad data was detected, even if no channel can be named."""
    wrong_branches: Sequence[str] = ()
    """The branches whose reported status is believed to be wrong. Naming any raises the topology alarm."""
    topology_alarm: bool = False
    status: Status | str = Status.OK
    message: str = ""
    """Why the step failed."""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    """Any numbers to record with the step, such as an iteration count."""


class Estimator(ABC):
    """Subclass this with `__init__(self, model, *, option: type = default, ...)` and `step`.

    The options are set in the scenario, and checked against their annotations.
    """

    outputs: Sequence[str]
    """The signals (or channels) that each estimate holds, in order."""

    @abstractmethod
    def step(self, frame: Frame) -> Estimate:
        """Estimate the outputs at `frame.time`."""
