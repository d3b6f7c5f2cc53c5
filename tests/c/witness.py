"""A small setup for witness.c, and frames for it."""

import math
from contextlib import contextmanager

import numpy as np
import serial

from gridloop.c.setup import Setup, Value
from gridloop.c.wire.adapter import SerialEstimator
from gridloop.core.frames import NO_EVENTS, Frame
from gridloop.core.signals import Channel
from tests.c.bench import HERE, STRICT, Board, build_firmware

PRINT, SLEEP, HANG, FAIL, ACCUSE = range(1001, 1006)

SETUP = Setup(
    period=0.25,
    channels=[
        Channel("a", "a", "meter", "pu", 0.5),
        Channel("b", "b", "meter", "pu", 0.25),
        Channel("c", "c", "nodes", "V", 2.0, period=0.25),
    ],
    parameters=[Value("r", None, 0.1, 0.05), Value("name", "text", math.nan, 0.0)],
    options=[Value("gain", None, 2.0, 0.0)],
    model_outputs=["a"],
    branches=["line 1", "line 2"],
)


def build_witness(folder, setup=SETUP, flags=(), **options):
    return build_firmware(folder, setup, [HERE / "witness.c"], flags=[*STRICT, *flags], **options)


def frame(sequence, first=None, *, values=None, ages=0.0, events=NO_EVENTS):
    if values is None:
        values = [first or math.sin(sequence), math.cos(sequence), sequence]
    values = np.array(values, dtype=float)
    time = 0.25 * sequence
    return Frame(sequence, time, values, np.where(np.isnan(values), np.nan, time - ages), events)


@contextmanager
def connected(board, setup=SETUP, **options):
    """Yield the adapter for a `Board`, or for a program on a board without faults."""
    board = board if isinstance(board, Board) else Board(board)
    with board, serial.Serial(board.path, 115200) as port:
        yield SerialEstimator(port, setup, **{"timeout": 30.0, "start_timeout": 30.0} | options)
