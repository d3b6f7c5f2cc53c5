"""The contract between an estimator and the testbed.

`Estimate` is the one place where the content of an answer is declared. To add a finding, add a
field whose annotation names its type from `gridloop.core.findings`. The check of the answer, the
agent's message, the key in a device's JSON answer and the column of the steps table follow from it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, get_args, get_origin

from numpy.typing import ArrayLike

from gridloop.core.findings import ChannelNames, Finding, Flag, ModelNames, NamedNumbers
from gridloop.core.frames import Frame

if TYPE_CHECKING:
    from gridloop.models.base import Model

OBJECT_OPTIONS = "GRIDLOOP_OPTIONS"
"""The name under which the source written for a class keeps its options that are no plain data."""


class Status(StrEnum):
    """How a step ended. An estimator may report the first three; the testbed assigns the others.

    Each member equals its name in lower case, so `"ok"` can be used in place of `Status.OK`.
    """

    OK = "ok"
    """Every output has a finite value."""
    UNOBSERVABLE = "unobservable"
    """The frame's measurements do not determine the state."""
    NOT_CONVERGED = "not_converged"
    """The estimator's iteration did not converge."""
    PARTIAL = "partial"
    """Some outputs were not finite."""
    INVALID = "invalid"
    """No output was finite, or the answer had the wrong type or shape."""
    RAISED = "raised"
    """The estimator's `step` raised an exception."""
    LATE = "late"
    """In real time, the answer came after its deadline."""
    SKIPPED = "skipped"
    """In real time, the estimator was still busy, and a newer frame took this one's place."""
    MISSING = "missing"
    """No answer came."""


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer to one frame. Every argument but `values` is given by keyword.

    The constructor checks nothing and raises nothing. The testbed checks each answer, and gives a
    step whose answer has a wrong type, shape or name the status `invalid`.
    """

    values: ArrayLike | None = None
    """One real number for each of the estimator's `outputs`. A failed step needs none."""
    _: KW_ONLY
    sigma: ArrayLike | None = None
    """The standard deviation that the estimator claims for each value, or one number for all."""
    suspects: Annotated[Sequence[str | int], ChannelNames(noun="suspect", alarm="alarm")] = ()
    """The channels believed to be bad, by name or by index. Naming any raises the alarm."""
    alarm: Annotated[bool, Flag()] = False
    """Whether bad data was detected, even if no channel can be named."""
    wrong_branches: Annotated[
        Sequence[str], ModelNames("branches", noun="branch", alarm="topology_alarm")
    ] = ()
    """The branches whose reported status is believed wrong. Naming any raises `topology_alarm`."""
    topology_alarm: Annotated[bool, Flag()] = False
    """Whether a topology error was detected, even if no branch can be named."""
    status: Status | str = Status.OK
    """`"ok"`, `"unobservable"` or `"not_converged"`. The values of a failed step are ignored."""
    message: str = ""
    """Why the step failed. The first 500 characters are kept."""
    diagnostics: Annotated[Mapping[str, float], NamedNumbers()] = field(default_factory=dict)
    """Any named numbers to record with the step, such as an iteration count."""
    wrong_parameters: Annotated[
        Sequence[str], ModelNames("parameter_paths", noun="parameter", alarm="model_alarm")
    ] = ()
    """The model's parameters that are believed to be far outside their tolerances, by their dotted
    paths. Naming any raises `model_alarm`."""
    model_alarm: Annotated[bool, Flag()] = False
    """Whether the data contradict the model, even if no parameter can be named."""


@dataclass(frozen=True)
class TimedEstimate(Estimate):
    """The answer of an adapter, whose own work must not count as the estimator's."""

    compute: float = field(default=math.nan, kw_only=True)
    """The seconds that the adapted estimator took, or NaN if they are not known."""


FINDINGS: Mapping[str, Finding] = {
    declared.name: get_args(declared.type)[1]
    for declared in fields(Estimate)
    if get_origin(declared.type) is Annotated
}
"""The fields of `Estimate` that the testbed records as they are, each with its type of finding.

They are all but `values`, `sigma`, `status` and `message`, which the testbed judges for itself.
"""


class Estimator(ABC):
    """The base class of all estimators.

    A subclass defines `step`, and a constructor of this form, which sets `outputs`:

        def __init__(self, model, *, option: type = default, ...)

    - `model`: the operator's `Model`, on the channels that this estimator receives.
    - The other parameters are the estimator's options. The scenario sets them, and they are checked
      against their annotations.

    If the constructor raises an exception, `gridloop.run` raises `InputError`.
    """

    outputs: Sequence[str]
    """The names of the signals (or channels) that each estimate holds, in order."""
    detects: bool = True
    """Whether it tests for bad data or for errors of the topology or the model. With False, tables
    show a dash for its alarms, unless it raises one. It is read once, after the constructor."""

    @abstractmethod
    def step(self, frame: Frame) -> Estimate:
        """Estimate the outputs at `frame.time` from the measurements in `frame`.

        Frames come in the order of their times; in real time some may be skipped. An exception
        gives this step the status `raised`, and the run goes on with the next frame.
        """

    @classmethod
    def fitted_part(cls, model: "Model") -> "Model":
        """Return a model of the equations that this estimator uses, for `gridloop check`.

        Override it if the estimator ignores some channels or some of what the model knows.
        """
        return model
