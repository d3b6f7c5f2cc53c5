"""Checks the `[control]` table and fills in its defaults."""

from collections.abc import Mapping

from gridloop.core.control import CONTROL, SetPoint
from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import validate, within
from gridloop.core.registry import CONTROLLERS
from gridloop.core.ticks import to_ticks
from gridloop.results.storage.manifest import ControlTiming
from gridloop.scenarios.c_controllers import fitted_to
from gridloop.scenarios.document import Document, Table
from gridloop.scenarios.estimator_kinds import program_of
from gridloop.scenarios.microcontrollers import is_microcontroller
from gridloop.scenarios.scenario import ControlEntry, EstimatorEntry, LinkPart
from gridloop.scenarios.schema import EXTERNAL, ControlTable, ScenarioFile, SetPointTiming
from gridloop.scenarios.values import kind_text


def control_table(file: ScenarioFile) -> ControlTable | None:
    """Return the keys of `[control]`, or None if the loop is open."""
    if file.control is None:
        return None
    table = dict(file.control)
    enabled = table.pop("enabled", True)
    if not isinstance(enabled, bool):
        raise OptionError((CONTROL, "enabled"), "should be true or false")
    if not enabled:
        return None
    if "kind" not in table:
        problem = 'name the controller, as in kind = "my_control.py:Mine".'
        raise OptionError((CONTROL, "kind"), f"{problem} {suggest('', CONTROLLERS.kinds())}")
    with within(CONTROL):
        return validate(ControlTable, table | {"kind": kind_text(table["kind"])})


def control_entry(
    file: ScenarioFile,
    estimators: Mapping[str, EstimatorEntry],
    links: Mapping[str, LinkPart],
    set_points: Mapping[str, SetPoint],
    document: Document,
) -> ControlEntry | None:
    """Return the scenario's controller, or None if the loop is open."""
    table = control_table(file)
    if table is None:
        return None
    for name in estimators:
        if name.casefold() == CONTROL:
            problem = "this name is the controller's. Rename the estimator."
            raise OptionError(("estimators", name), problem)
    if not set_points:
        problem = "this plant has no set-points that a controller could set."
        advice = "A plant of your own offers them in `set_points`, as a list of `SetPoint`."
        raise OptionError((CONTROL,), f"{problem} {advice}")
    with within(CONTROL):
        estimator = _estimator(table, estimators, file, document)
        with within("timing"):
            timing = _timing(table.timing, estimator, links)
        target = _target(table, estimator)
        program = program_of(table, (CONTROL,), document, target, CONTROLLERS)
    control = ControlEntry(
        **program._asdict(),
        estimator=estimator.name,
        ideal=table.ideal,
        timing=timing,
        runs_apart=table.ideal or (estimator.target == EXTERNAL and table.kind != EXTERNAL),
    )
    with within(CONTROL):
        return fitted_to(estimator, control)


def control_warnings(
    control: ControlEntry, estimator: EstimatorEntry, duration: float
) -> list[str]:
    """Return a sentence for each likely mistake in the controller's timing."""
    timing = control.timing
    period = 1 / estimator.timing.rate
    warnings = []
    if timing.fallback_after is not None and to_ticks(timing.fallback_after) < to_ticks(period):
        warnings.append(
            f"control.timing.fallback_after is {timing.fallback_after:g} s, but frames are "
            f"{period:g} s apart. The plant returns to its schedule after every set-point."
        )
    if timing.delay >= duration:
        warnings.append(
            f"control.timing.delay is {timing.delay:g} s, so no set-point leaves before the run "
            f"ends at {duration:g} s."
        )
    return warnings


def _estimator(
    table: ControlTable,
    estimators: Mapping[str, EstimatorEntry],
    file: ScenarioFile,
    document: Document,
) -> EstimatorEntry:
    name = table.estimator
    candidates = list(estimators.values())
    if table.kind == EXTERNAL:
        candidates = [entry for entry in candidates if entry.target == EXTERNAL] or candidates
    elif document.table.get("target") == EXTERNAL:  # the device that this adds only watches
        candidates = [entry for entry in candidates if entry.name != EXTERNAL] or candidates
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name is not None and name in estimators:
        return estimators[name]
    if name is None:
        problem = "name the estimator whose estimates the controller gets."
    elif name in file.estimators:
        problem = f"'{name}' is not enabled. Name another estimator, or disable the controller."
    else:
        problem = f"there is no estimator '{name}'."
    raise OptionError(("estimator",), f"{problem} {suggest(name or '', estimators)}")


def _timing(
    table: Table, estimator: EstimatorEntry, links: Mapping[str, LinkPart]
) -> ControlTiming:
    given = validate(SetPointTiming, table)
    delay = estimator.timing.deadline if given.delay is None else given.delay
    wait = estimator.timing.wait
    if to_ticks(delay) < to_ticks(wait):
        raise OptionError(
            ("delay",),
            f"{delay:g} s is shorter than the {wait:g} s for which a frame of '{estimator.name}' "
            "may wait for its samples. Raise it, or lower timing.wait.",
        )
    if given.link is not None and given.link not in links:
        problem = f"there is no table [links.{given.link}]. {suggest(given.link, links)}"
        raise OptionError(("link",), problem)
    return ControlTiming(delay=delay, link=given.link, fallback_after=given.fallback_after)


def _target(table: ControlTable, estimator: EstimatorEntry) -> str:
    """Return where the controller's code runs. Without an agent beside it, that is the testbed."""
    if table.kind != EXTERNAL:
        has_no_agent = estimator.target == EXTERNAL or is_microcontroller(estimator.target)
        return "inline" if table.ideal or has_no_agent else estimator.target
    if table.ideal:
        raise OptionError(("ideal",), "an external device is never given the truth")
    if estimator.target != EXTERNAL:
        problem = f"'{estimator.name}' is no external device, so it cannot answer for one."
        raise OptionError(("estimator",), f'{problem} Name an estimator with kind = "external".')
    return EXTERNAL
