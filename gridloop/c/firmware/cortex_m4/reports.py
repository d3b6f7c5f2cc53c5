"""Reads the lines that monitor.c sends; that file describes them."""

from pathlib import Path

from gridloop.c.firmware.cortex_m4 import place_of

ICOUNT_SHIFT = 7
"""Each instruction advances QEMU's clocks by 2^7 ns. That is 3.2 ticks, so a count that is rounded
to whole instructions does not depend on where within a tick the step began."""

STILL_RUNNING = "was still running"
"""How the cause begins if the testbed has stopped the firmware."""

_TICK = 40  # ns
_TICKS_PER_COARSE_TICK = 250_000
_WRAP = 2**32
_ASKED_TO_STOP = 16 + 4  # the exception of MONITOR_IRQ
_NULL_GUARD = 1024  # bytes
# Bits of the Configurable Fault Status Register.
_STACKING_FAILED = 1 << 4 | 1 << 12
_HAS_ADDRESS = 1 << 7 | 1 << 15
_FAULTS = {
    1 << 25: "an integer division by zero",
    1 << 24: "an unaligned access",
    1 << 16: "an undefined instruction or a trap",
    1 << 0 | 1 << 8 | 1 << 17: "a jump to an address that holds no code",
}


def instructions_in(ticks: int, coarse: int, empty: int) -> int:
    """Return a step's instructions, from its first to its return, given a line `step`."""
    wraps = round((coarse * _TICKS_PER_COARSE_TICK - ticks) / _WRAP)
    return _instructions(ticks + wraps * _WRAP) - _instructions(empty) + 1


def _instructions(ticks: int) -> int:
    return round(ticks * _TICK / (1 << ICOUNT_SHIFT))


def cause_in(word: str, rest: str, firmware: Path) -> str:
    """Return why the firmware has stopped, to continue a sentence that begins with "it"."""
    if word == "exception":
        return _exception(firmware, *(int(number, 16) for number in rest.split()))
    number, _, text = rest.partition(" ")
    if word == "assertion":
        file, _, condition = text.partition("\t")
        return f"failed the assertion `{condition}` at {file}:{int(number, 16)}"
    call = (int(number, 16) & ~1) - 2  # before the return address, whose lowest bit means Thumb
    place = _within(firmware, call)
    if "__cxxabiv1::__terminate" in place:
        return "did not catch a C++ exception, such as that of `at` for an index out of range"
    return f"called {text}{place}"


def _exception(firmware: Path, number: int, status: int, address: int, pc: int, spare: int) -> str:
    if status & _STACKING_FAILED or spare >= _WRAP // 2:
        return (
            "had a stack overflow. Look for a large local array or for deep recursion, or add the "
            "flag -Wl,--defsym=STACK_SIZE=1M"
        )
    place = _within(firmware, pc)
    if number == _ASKED_TO_STOP:
        return f"{STILL_RUNNING}{place}, perhaps in an endless loop"
    if status & _HAS_ADDRESS:
        what = "a null pointer" if address < _NULL_GUARD else "a forbidden access"
        return f"had a hard fault{place}: {what}, at the address {address:#010x}"
    causes = [cause for bits, cause in _FAULTS.items() if status & bits]
    cause = causes[0] if causes else f"exception {number}, with CFSR = {status:#010x}"
    return f"had a hard fault{place}: {cause}"


def _within(firmware: Path, address: int) -> str:
    place = place_of(firmware, address) if address >= _NULL_GUARD else None
    return f" in {place}" if place else ""
