"""Short digests of what a firmware was built for, which the handshake compares."""

import hashlib
import json
from collections.abc import Iterable
from typing import NamedTuple

from gridloop.c.setup import Setup, numbers_of


class Digests(NamedTuple):
    """32 bits for each part of a `Setup`, so that a refusal can name the part that differs."""

    channels: int
    sigmas: int
    period: int
    parameters: int
    options: int
    names: int
    """Of the model's outputs and branches."""


class ControlDigests(NamedTuple):
    """The same for those parts of a controller's `Setup` that are not its estimator's too."""

    parameters: int
    options: int
    set_points: int


def digests_of(setup: Setup) -> Digests:
    """Return the digests of all that `gl_init` is told."""
    sigmas = [
        [channel.sigma, channel.ratio_sigma, channel.phase_sigma, channel.offset_sigma]
        for channel in setup.channels
    ]
    return Digests(
        channels=_digest([[each.name, each.signal, each.unit] for each in setup.channels]),
        sigmas=_digest([[float(sigma) for sigma in row] for row in sigmas]),
        period=_digest(float(setup.period)),
        parameters=_digest(list(setup.parameters)),
        options=_digest(list(setup.options)),
        names=_digest([list(setup.model_outputs), list(setup.branches)]),
    )


def control_digests_of(setup: Setup) -> ControlDigests:
    """Return the digests of what only `gl_control_init` is told."""
    set_points = [[each.name, each.unit, *numbers_of(each)] for each in setup.set_points]
    return ControlDigests(
        parameters=_digest(list(setup.parameters)),
        options=_digest(list(setup.options)),
        set_points=_digest(set_points),
    )


def source_digest(contents: Iterable[bytes]) -> int:
    """Return the digest of a program's files, whatever their order and their line ends."""
    texts = (content.replace(b"\r\n", b"\n") for content in contents)
    return _digest(sorted(hashlib.sha256(text).hexdigest() for text in texts))


def _digest(data: object) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps(data).encode()).digest()[:4], "little")
