"""The generated header says exactly what the setup says, and the wire builds with it anywhere."""

import math
import struct
import subprocess
from dataclasses import replace

import pytest

from gridloop.c import INCLUDE
from gridloop.c.setup import Setup, Value
from gridloop.c.wire import LIBRARY
from gridloop.c.wire.digests import source_digest
from gridloop.c.wire.model_header import MODEL_HEADER, model_header
from gridloop.core.errors import InputError
from tests.c.bench import STRICT
from tests.c.witness import SETUP
from tests.support import tool, write

TEXTS = ['a"b\\', "??/", "???=", "*/ /*", "Ω1 é𝜃", "\n#error\r\t\x7f\x017", "%s", ""]
NUMBERS = [0.1, -0.0, 5e-324, 1.7976931348623157e308, 1 / 3, 1e22, math.inf, -math.inf, math.nan]
EMPTY = Setup(period=1.0, channels=[], parameters=[], options=[], model_outputs=[], branches=[])
DUMP = """
#include <stdio.h>
#include "gridloop_model.h"
int main(void) {
    for (int i = 0; i < gl_model_setup.option_count; i++) {
        const gl_value *option = &gl_model_setup.options[i];
        printf("%s%c%s%c", option->name, 0, option->text ? option->text : "none", 0);
        fwrite(&option->number, sizeof option->number, 1, stdout);
    }
}
"""


@pytest.mark.parametrize("compiler", [("gcc", "-std=c99"), ("g++", "-std=c++11", "-xc++")])
def test_texts_and_numbers_are_exact(compiler, tmp_path):
    options = [Value(text, text, math.nan, 0.0) for text in TEXTS]
    options += [Value("x", None, number, 0.0) for number in NUMBERS]
    header = model_header(replace(EMPTY, options=options))
    (tmp_path / MODEL_HEADER).write_text(header, encoding="ascii")
    source = write("dump.c", DUMP)
    subprocess.run([tool(compiler[0]), *compiler[1:], *STRICT, f"-I{INCLUDE}", source], check=True)
    assert subprocess.check_output([tmp_path / "a.out"]) == b"".join(
        f"{name}\0{'none' if text is None else text}\0".encode() + struct.pack("d", number)
        for name, text, number, _ in options
    )


def test_a_null_character_is_refused():
    with pytest.raises(InputError, match="null character"):
        model_header(replace(EMPTY, branches=["a\0b"]))


@pytest.mark.parametrize(
    ("setup", "compiler"),
    [
        (EMPTY, ("gcc", "-std=c99")),
        (SETUP, ("g++", "-std=c++11", "-xc++", "-DGRIDLOOP_SINGLE")),
        (SETUP, ("avr-gcc", "-std=c99", "-mmcu=atmega328p", "-Os")),
        (SETUP, ("arm-none-eabi-gcc", "-std=c99", "-mcpu=cortex-m0", "-Wcast-align", "-O2")),
    ],
    ids=["empty", "c++", "avr", "arm"],
)
def test_the_wire_builds_without_a_warning(setup, compiler, tmp_path):
    (tmp_path / MODEL_HEADER).write_text(model_header(setup))
    flags = [*compiler[1:], *STRICT, "-Wconversion", "-Wshadow", f"-I{INCLUDE}", "-I."]
    subprocess.run([tool(compiler[0]), *flags, "-c", LIBRARY[1]], check=True)


def test_the_digest_of_sources_ignores_their_order_and_line_ends():
    assert source_digest([b"a\r\n", b"b"]) == source_digest([b"b", b"a\n"])
    assert source_digest([b"a\n", b"b"]) != source_digest([b"a\n", b"c"])
