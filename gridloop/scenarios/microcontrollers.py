"""Decides which estimators go to a microcontroller, which runs only firmware built from C."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from gridloop.c.build import LIBRARY_SUFFIXES, SOURCE_SUFFIXES
from gridloop.core.arguments import argument
from gridloop.core.errors import InputError, OptionError, listing
from gridloop.scenarios.boards import RESERVED, list_boards
from gridloop.scenarios.c_kinds import C_KINDS
from gridloop.scenarios.document import Document
from gridloop.scenarios.scenario import EstimatorEntry
from gridloop.scenarios.serial_address import SCHEME, SerialAddress

QEMU_SCHEME = "qemu://"


def serial_address_of(target: str) -> SerialAddress | None:
    """Return the port of a serial address or a serial board, and None for any other target.

    Raises `InputError` for a bad serial address.
    """
    return SerialAddress.parse(_address_of(target)) if is_serial(target) else None


def is_serial(target: str) -> bool:
    """Return whether a target is a serial address or a serial board."""
    return _address_of(target).startswith(SCHEME)


def is_microcontroller(target: str) -> bool:
    """Return whether a target is a serial address, a serial board, or an emulated chip."""
    return _address_of(target).startswith((SCHEME, QEMU_SCHEME))


def _address_of(target: str) -> str:
    if target not in RESERVED and "://" not in target:
        with suppress(InputError, KeyError):  # those are reported when the target is looked up
            return list_boards()[target].address
    return target


def has_c_source(kind: Any) -> bool:
    """Return whether firmware can be built for an estimator of this kind."""
    return isinstance(kind, str) and (kind in C_KINDS or PurePath(kind).suffix in SOURCE_SUFFIXES)


def require_c_source(kind: str, target: str) -> None:
    """Raise `OptionError` if the target is a microcontroller that this kind cannot run on."""
    if has_c_source(kind) or not is_microcontroller(target):
        return
    if PurePath(kind).suffix in LIBRARY_SUFFIXES:
        obstacle = "is a library that was built for a computer. Give its source as `kind`"
    else:
        obstacle = "is in Python. Write it in C"
    raise OptionError(
        ("target",),
        f"{target} runs only firmware that is built from C or C++, and '{kind}' {obstacle}, "
        "or choose another target.",
    )


def microcontroller_notices(
    document: Document, estimators: Mapping[str, EstimatorEntry]
) -> list[str]:
    """Say who has moved to a microcontroller that was named for all estimators, and who stays."""
    named = [document.table.get("target", "local")]
    named += [
        entry.target
        for name, entry in estimators.items()
        if document.origin(("estimators", name, "target")).label == argument("target")
    ]
    target = named[-1]
    if not is_microcontroller(target):
        return []
    moved = [f"'{name}'" for name, entry in estimators.items() if entry.target == target]
    staying = [
        f"'{name}' stays on {entry.target}"
        for name, entry in estimators.items()
        if entry.target != target
    ]
    notice = f"Only estimators with C source move to {target}: {listing(moved) or 'none does'}."
    return [f"{notice} {listing(staying)}." if staying else notice]


def require_c_estimator(target: str, estimators: Mapping[str, EstimatorEntry]) -> None:
    """Raise `OptionError` if the target is a microcontroller, and no estimator could go there."""
    if is_microcontroller(target) and not any(
        has_c_source(entry.kind) for entry in estimators.values()
    ):
        names = listing(f"'{name}'" for name in estimators)
        raise OptionError(
            ("target",),
            f"{target} runs only estimators with C or C++ source, and there is none among "
            f'{names}. Add one with kind = "my_filter.c", or start from '
            "`gridloop new my.toml --language c`.",
        )
