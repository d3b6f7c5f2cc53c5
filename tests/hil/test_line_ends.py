"""A checkout with CRLF is the same source as one with LF."""

from dataclasses import replace
from pathlib import Path

import gridloop
from gridloop.hil.boards.on_board import digest
from gridloop.hil.sweeps.jobs import Job, gridloop_digest


def test_a_cluster_takes_a_checkout_with_crlf_for_its_own():
    package = Path(gridloop.__file__).parent
    copies = {}
    sources = [path for path in package.rglob("*") if path.suffix in (".py", ".c", ".h", ".ld")]
    for index, path in enumerate(sources):
        copy = copies[path.relative_to(package).as_posix()] = Path(f"{index}{path.suffix}")
        copy.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode())
    assert digest(copies) == gridloop_digest()
    copies["__init__.py"].write_text("changed")
    assert digest(copies) != gridloop_digest()


def test_stored_runs_outlast_new_line_ends_in_code_but_not_in_data():
    job = Job.of(gridloop.load("wtg/noise"))

    def keys(name):
        return {replace(job, files={name: content}).key for content in (b"1\n", b"1\r\n")}

    assert (len(keys("mine.py")), len(keys("gains.bin"))) == (1, 2)
