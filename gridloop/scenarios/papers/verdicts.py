"""Turns what the runs show about a claim, and about its controls, into a verdict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, TypedDict

from gridloop.core.errors import listing
from gridloop.scenarios.papers.controls import Control, Evidence
from gridloop.scenarios.papers.intervals import Check, CheckRecord, Outcome, finite_or_none

CLAIMS_FORMAT = 2
"""The version of an entry of `claims.json`. An entry without one has version 1."""


class Verdict(StrEnum):
    """How our measurement compares with a paper's claim."""

    REPRODUCED = "reproduced"
    DIFFERS = "differs"
    INCONCLUSIVE = "inconclusive"
    NOT_COMPARABLE = "not comparable"


class ControlPart(TypedDict):
    """The result of one control."""

    experiment: str
    """What was changed, in words."""
    failed: bool
    """Whether the criterion failed there with confidence, as it must."""
    outcome: str
    checks: list[CheckRecord]


class ControlRecord(TypedDict):
    """The results of all of a claim's controls."""

    experiment: str
    failed: bool
    """Whether the criterion failed in every one."""
    parts: list[ControlPart]


class ClaimRecord(TypedDict):
    """One entry of `claims.json`."""

    format: int
    id: str
    kind: str
    published: str
    """What the paper says."""
    measured: str
    """What we measured, in words."""
    verdict: str
    reason: str
    """Why the verdict is `inconclusive`. It is empty for any other verdict."""
    note: str
    criterion: str
    """The test that decides the verdict."""
    checks: list[CheckRecord]
    control: ControlRecord | None
    sensitive_to: list[str]
    recorded: str
    """The verdict that this version of gridloop is known to give."""
    quick: bool
    figures: dict[str, float | None]
    """The numbers behind `measured`. An undefined one is None."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What the runs show about one claim."""

    checks: Sequence[Check] = ()
    """The parts of the criterion, which must all hold. A time on other hardware has none."""
    measured: str
    figures: Mapping[str, float]
    note: str = ""
    """An explanation of the recorded verdict."""
    explained: bool = True
    """False if the claim differs in another way than the one that `note` explains."""

    @property
    def outcome(self) -> Outcome | None:
        """What the seeds say about the criterion, or None if there is no criterion."""
        return Outcome.of_all(check.outcome for check in self.checks) if self.checks else None


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A statement of a paper, and how we test it."""

    id: str
    published: str
    criterion: str
    recorded: Verdict
    """The verdict that we found. Any other is a regression."""
    measure: Callable[[Evidence], Finding]
    kind: Literal["result", "setup"] = "result"
    """A claim of the kind `setup` only checks that our experiment is like the paper's."""
    about: Sequence[Literal["accuracy", "detection"]] = ()
    """A claim about accuracy needs the control `blind`, and one about detection `always_alarm`."""
    controls: Sequence[Control] = ()
    sensitive_to: Sequence[str] = ()
    """The assumed parameters on which the verdict depends, each with its effect."""
    quick_decides: bool = True
    """False if a quick reproduction may have too few seeds to decide."""

    def assess(self, evidence: Evidence, quick: bool) -> ClaimRecord:
        """Measure the claim on the runs and in each of its controls, and give the verdict."""
        finding = self.measure(evidence)
        parts = [self._try_control(control, evidence) for control in self.controls]
        verdict, reason = _verdict(finding, parts)
        lacks_seeds = verdict is Verdict.INCONCLUSIVE and (
            finding.outcome is Outcome.UNDECIDED
            or all(part["outcome"] != Outcome.HOLDS for part in parts)
        )
        recorded = self.recorded
        note = self._note(finding, verdict)
        if quick and lacks_seeds and not self.quick_decides and verdict is not recorded:
            recorded = Verdict.INCONCLUSIVE
            note = f"The recorded verdict of a full reproduction is '{self.recorded}'."
        figures = {name: finite_or_none(value) for name, value in finding.figures.items()}
        return {
            "format": CLAIMS_FORMAT,
            "id": self.id,
            "kind": self.kind,
            "published": self.published,
            "measured": _measured(finding, figures),
            "verdict": verdict.value,
            "reason": reason,
            "note": note,
            "criterion": self.criterion,
            "checks": [check.record() for check in finding.checks],
            "control": _control_record(parts),
            "sensitive_to": list(self.sensitive_to),
            "recorded": recorded.value,
            "quick": quick,
            "figures": figures,
        }

    def _try_control(self, control: Control, evidence: Evidence) -> ControlPart:
        finding = self.measure(control.applied_to(evidence))
        return {
            "experiment": control.description,
            "failed": finding.outcome is Outcome.FAILS,
            "outcome": str(finding.outcome),
            "checks": [check.record() for check in finding.checks],
        }

    def _note(self, finding: Finding, verdict: Verdict) -> str:
        """A note explains the recorded verdict, and would mislead beside any other result."""
        if verdict is not self.recorded:
            return f"Changed: the recorded verdict is '{self.recorded}'."
        if not finding.explained:
            return (
                "Changed: it differs in another way than the recorded one, "
                "and nothing here explains that."
            )
        return finding.note


def _verdict(finding: Finding, parts: Sequence[ControlPart]) -> tuple[Verdict, str]:
    """Return the verdict, and the reason if it is `inconclusive`."""
    if finding.outcome is None:
        return Verdict.NOT_COMPARABLE, ""
    if finding.outcome is Outcome.FAILS:
        return Verdict.DIFFERS, ""
    reasons = []
    if finding.outcome is Outcome.UNDECIDED:
        checks = [check.record() for check in finding.checks]
        reasons.append(f"The seeds cannot decide. {_undecided(checks)}")
    for part in parts:
        control = f"the control '{part['experiment']}'"
        if part["outcome"] == Outcome.HOLDS:
            reasons.append(f"The criterion also holds in {control}.")
        elif not part["failed"] and finding.outcome is Outcome.HOLDS:
            reasons.append(f"The seeds cannot decide {control}. {_undecided(part['checks'])}")
    return (Verdict.INCONCLUSIVE if reasons else Verdict.REPRODUCED), " ".join(reasons)


def _undecided(checks: Sequence[CheckRecord]) -> str:
    return " ".join(
        f"{check['text']}." for check in checks if check["outcome"] == Outcome.UNDECIDED
    )


def _measured(finding: Finding, figures: Mapping[str, float | None]) -> str:
    undefined = [name for name, value in figures.items() if value is None]
    if not undefined:
        return finding.measured
    return (
        f"Undefined ({listing(undefined, 4)}): "
        "the estimator lacks an output or a diagnostic that this needs"
    )


def _control_record(parts: list[ControlPart]) -> ControlRecord | None:
    if not parts:
        return None
    return {
        "experiment": "; ".join(part["experiment"] for part in parts),
        "failed": all(part["failed"] for part in parts),
        "parts": parts,
    }
