"""An estimator's answer to one frame, as the testbed has received it."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import Any

from gridloop.core.arrays import Floats
from gridloop.core.estimates import FINDINGS, Status
from gridloop.hil.agent.messages import Answer

_LARGEST_COUNT = 2**62  # fits a column of int64


@dataclass(slots=True)
class Reply:
    """One answer. The step log may still change its status, as when it is late."""

    sequence: int
    """The frame that it answers."""
    status: Status
    values: Floats | None = None
    sigma: Floats | None = None
    message: str = ""
    findings: Mapping[str, Any] = field(default_factory=dict)
    """Those of the estimate's `FINDINGS` that are not empty."""
    compute: float = math.nan
    """How long the estimator's step took, in seconds."""
    missed: int = 0
    """How many of the messages that were published for the estimator have not reached it."""
    instructions: int | None = None
    """How many the step executed, if the target is an emulator."""

    @classmethod
    def of(
        cls, answer: Answer, numbers: Floats | None, outputs: int, channels: Set[str]
    ) -> "Reply":
        """Read the answer of an estimator that has `outputs` outputs and reads `channels`.

        A malformed answer raises `KeyError`, `TypeError`, `ValueError` or `AttributeError`.
        """
        values = sigma = None
        if numbers is not None and len(numbers):
            values = numbers[:outputs]
            if len(numbers) == 2 * outputs:
                sigma = numbers[outputs:]
            elif len(numbers) != outputs:
                raise ValueError(f"{len(numbers)} numbers for {outputs} outputs")
        reply = cls(
            sequence=int(answer["sequence"]),
            status=Status.OK,
            values=values,
            sigma=sigma,
            compute=float(answer["compute"]),
        )
        if "missed" in answer:
            reply.missed = min(int(answer["missed"]), _LARGEST_COUNT)
        if "status" in answer:
            reply.status = Status(answer["status"])
            reply.message = str(answer["message"])
        if "findings" in answer:
            reply.findings = {
                name: FINDINGS[name].received(data, channels)
                for name, data in answer["findings"].items()
            }
        return reply
