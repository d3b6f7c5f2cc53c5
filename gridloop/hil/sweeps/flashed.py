"""A serial device keeps the firmware that it was flashed with, so all runs must need the same."""

from collections.abc import Iterable
from typing import NamedTuple

from gridloop.core.arguments import argument
from gridloop.core.errors import InputError
from gridloop.hil.targets.base import Target
from gridloop.hil.targets.serial import SerialTarget

_REMEDY = (
    "Use qemu://cortex-m4 or a computer, where each run builds its own, or flash the device anew "
    "for each `gridloop run`."
)


class SeveralFirmwaresError(InputError):
    """Runs need different firmware on one serial device."""


class Flashed(NamedTuple):
    """The firmware that one run needs on one serial port."""

    port: str
    parts: dict[str, str]
    """What it is built from, by the words that name each part to the user."""
    follows_seed: bool
    """Whether it holds a parameter that `[mismatch]` draws."""


def flashed_on(targets: Iterable[Target]) -> tuple[Flashed, ...]:
    """Return the firmware that each of the serial devices among the targets needs."""
    return tuple(
        _flashed(target, target.address.port)
        for target in targets
        if isinstance(target, SerialTarget) and target.address
    )


def _flashed(target: SerialTarget, port: str) -> Flashed:
    setup = target.setup
    parts = {
        "source or build settings": (target.entry.kind, target.build),
        "channels or their sigmas": setup.channels,
        "frame rate": setup.period,
        "model": (setup.parameters, setup.model_outputs, setup.branches),
        "options": sorted(setup.options, key=lambda option: option.name),
    }
    parameters = list(setup.parameters)
    if control := target.control_setup:
        assert target.entry.control is not None and target.entry.control.code is not None
        code = target.entry.control.code
        parts["controller"] = (code.kind, code.build, control.parameters, control.options)
        parts["set-points"] = control.set_points
        parameters += control.parameters
    has_drawn = any(parameter.tolerance for parameter in parameters)
    return Flashed(
        port=port,
        parts={name: repr(part) for name, part in parts.items()},
        follows_seed=has_drawn and target.scenario.mismatch.scale != 0,
    )


def require_one_firmware(needed: Iterable[Flashed], seeds: int = 1) -> None:
    """Raise `SeveralFirmwaresError` unless each port has one firmware, with so many seeds."""
    first: dict[str, dict[str, str]] = {}
    for flashed in needed:
        # A firmware with a controller also serves the runs that need none.
        known = first[flashed.port] = flashed.parts | first.get(flashed.port, {})
        problem = f"one flashed firmware on {flashed.port} cannot serve these runs, since"
        if changed := [name for name, part in flashed.parts.items() if part != known[name]]:
            what = " and its ".join(changed)
            raise SeveralFirmwaresError(f"{problem} they change its {what}. {_REMEDY}")
        if flashed.follows_seed and seeds > 1:
            raise SeveralFirmwaresError(
                f"{problem} [mismatch] draws another model for each of the {seeds} seeds "
                f"({argument('seeds')}). {_REMEDY}"
            )
