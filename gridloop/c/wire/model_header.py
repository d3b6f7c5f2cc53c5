"""Writes `gridloop_model.h`: a `Setup` as constant tables, and the sizes of the wire's buffers."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gridloop.c.setup import Setup, Value, numbers_of
from gridloop.c.wire.digests import control_digests_of, digests_of
from gridloop.core.control import SetPoint
from gridloop.core.errors import InputError
from gridloop.core.signals import Channel

MODEL_HEADER = "gridloop_model.h"

_DIAGNOSTICS = 8
_EVENT_BURST = 4  # periods whose events one frame may hold, after delays or skipped frames
_ESCAPED = b'"\\?'  # two question marks could begin a trigraph

_OPENING = """\
/* What gl_init is told about one scenario. gridloop has generated this file.
 *
 * Do not edit the tables: the handshake compares only the digests, and would not notice.
 */
#ifndef GRIDLOOP_MODEL_H
#define GRIDLOOP_MODEL_H

#include "gridloop.h"

#define GL_IF_SINGLE(number) (sizeof(gl_real) < 8 ? (number) : 0)
"""


class Capacities(NamedTuple):
    """What a firmware has room for. Each is a macro, such as `GL_WIRE_MAX_EVENTS`."""

    outputs: int
    diagnostics: int
    events: int
    """In one frame."""


def capacities_for(setup: Setup) -> Capacities:
    """Return room for every output and channel, and for a burst of events from every node."""
    names = {*setup.model_outputs, *(channel.name for channel in setup.channels)}
    periods = [channel.period for channel in setup.channels if channel.period]
    events = sum(math.ceil(_EVENT_BURST * setup.period / period) + 1 for period in periods)
    return Capacities(outputs=len(names), diagnostics=_DIAGNOSTICS, events=events)


def model_header(
    setup: Setup, source: int = 0, control: Setup | None = None, control_source: int = 0
) -> str:
    """Return the text of the header, which is ASCII and serves both precisions.

    `source` is the `source_digest` of the estimator's files, or 0 if they are not known.
    `control` and `control_source` are the same for a controller, if the firmware holds one.
    """
    lines = [_OPENING, "/* What the firmware has room for. The compiler's -D overrides each. */"]
    for name, capacity in capacities_for(setup)._asdict().items():
        macro = f"GL_WIRE_MAX_{name.upper()}"
        lines += [f"#ifndef {macro}", f"#define {macro} {capacity}", "#endif"]
    lines += ["", "/* What it is built for. */"]
    lines += _digest_macros("GL_DIGEST", digests_of(setup)._asdict() | {"source": source})
    tables = _tables(setup)
    for table in tables:
        lines += ["", *table.definition()]
    lines += ["", *_setup("gl_model_setup", setup.period, tables)]
    if control:
        lines += ["", *_controller(control, control_source, tables)]
    return "\n".join([*lines, "", "#endif", ""])


def _tables(setup: Setup) -> list["_Table"]:
    return [
        _Table("channels", "gl_channel", [_channel(channel) for channel in setup.channels]),
        _Table("parameters", "gl_value", [_value(value) for value in setup.parameters]),
        _Table("options", "gl_value", [_value(value) for value in setup.options]),
        _Table("outputs", "char *const", [c_string(name) for name in setup.model_outputs]),
        _Table("branches", "char *const", [c_string(name) for name in setup.branches]),
    ]


def _setup(name: str, period: float, tables: Sequence["_Table"]) -> list[str]:
    """Return the definition of a `gl_setup`, with its marks for the options that were read."""
    lines = []
    members = [_real(period)]
    for table in tables:
        members.append(table.members())
        if table.name.endswith("options"):
            marks = f"gl_model_{table.name.removesuffix('s')}_was_read"
            members.append(marks if table.rows else "NULL")
            if table.rows:
                lines.append(f"static bool {marks}[GL_MODEL_{table.name.upper()}];")
    return [*lines, *_initializer(f"static const gl_setup {name}", members)]


def _controller(setup: Setup, source: int, estimators: Sequence["_Table"]) -> list[str]:
    """Return what `gl_control_init` is told. To save memory, it shares the tables that it can."""
    lines = ["/* What gl_control_init is told. */", "#define GL_MODEL_HAS_CONTROLLER"]
    digests = control_digests_of(setup)._asdict() | {"source": source}
    lines += _digest_macros("GL_DIGEST_CONTROL", digests)
    tables = []
    for table in _tables(setup):
        is_shared = table in estimators and table.name != "options"
        tables.append(table if is_shared else table._replace(name=f"control_{table.name}"))
        lines += [] if is_shared else ["", *tables[-1].definition()]
    set_points = _Table("set_points", "gl_set_point", list(map(_set_point, setup.set_points)))
    lines += ["", *set_points.definition()]
    lines += ["", *_setup("gl_model_control_setup", setup.period, tables)]
    return [
        *lines,
        "",
        *_initializer("static const gl_plant gl_model_plant", [set_points.members()]),
    ]


def _digest_macros(prefix: str, digests: Mapping[str, int]) -> list[str]:
    return [f"#define {prefix}_{name.upper()} 0x{value:08X}UL" for name, value in digests.items()]


def c_string(text: str) -> str:
    """Return a literal of C and C++ that holds the text in UTF-8."""
    if "\0" in text:
        raise InputError(f"C cannot hold the text {text!r}, since it has a null character.")
    return '"' + "".join(map(_character, text.encode())) + '"'


class _Table(NamedTuple):
    name: str
    row_type: str
    rows: Sequence[str]

    def definition(self) -> list[str]:
        count = f"#define GL_MODEL_{self.name.upper()} {len(self.rows)}"
        array = f"static const {self.row_type} gl_model_{self.name}[]"
        return [count, *_initializer(array, self.rows)] if self.rows else [count]

    def members(self) -> str:
        """Return its pointer and its count, for `gl_setup`. C has no empty arrays."""
        pointer = f"gl_model_{self.name}" if self.rows else "NULL"
        return f"{pointer}, GL_MODEL_{self.name.upper()}"


def _initializer(declaration: str, rows: Sequence[str]) -> list[str]:
    return [f"{declaration} = {{", *(f"    {row}," for row in rows), "};"]


def _channel(channel: Channel) -> str:
    texts = (channel.name, channel.signal, channel.unit)
    sigmas = (channel.sigma, channel.ratio_sigma, channel.phase_sigma, channel.offset_sigma)
    return "{" + ", ".join([*map(c_string, texts), *map(_real, sigmas)]) + "}"


def _set_point(set_point: SetPoint) -> str:
    texts = (set_point.name, set_point.unit)
    return "{" + ", ".join([*map(c_string, texts), *map(_real, numbers_of(set_point))]) + "}"


def _value(value: Value) -> str:
    text = "NULL" if value.text is None else c_string(value.text)
    remainder = f"GL_IF_SINGLE({_real(value.remainder)})" if value.remainder else "0"
    members = [c_string(value.name), text, _real(value.number), _real(value.tolerance), remainder]
    return "{" + ", ".join(members) + "}"


def _real(number: float) -> str:
    """Return the shortest decimal that gives this very double."""
    digits = repr(float(number))
    if digits == "0.0":
        return "0"
    return "(gl_real)" + digits.replace("nan", "NAN").replace("inf", "INFINITY")


def _character(byte: int) -> str:
    if byte in _ESCAPED:
        return "\\" + chr(byte)
    # Unlike a hexadecimal escape, an octal one ends after three digits.
    return chr(byte) if ord(" ") <= byte <= ord("~") else f"\\{byte:03o}"
