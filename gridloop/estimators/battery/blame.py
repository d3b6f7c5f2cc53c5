"""Decides whether a frame's largest residual comes from that reading, or from a lasting error.

Each explanation is scored by how much it lowers the sum of squared residuals of all frames so far:

    the reading is bad in this frame        its normalised residual, squared
    a lasting error is gross                that error's `ErrorPosterior.normalised`, squared

A fault that begins during a run fits no lasting error, since the earlier frames contradict it.
"""

from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.battery.joint_fit import root_variances
from gridloop.estimators.numerics.bad_data import largest_residual, normaliser
from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence

# Explanations whose scores differ by less are equally good. Of those, the gain of a current meter
# is preferred, then the reading, and then a parameter.
_TIE = 4.0
# The largest relative errors that are believed. Beyond them, a reading is more likely to be bad.
_LARGEST_GAIN_ERROR = 0.5
_LARGEST_PARAMETER_ERROR = 5.0
_ABSURD = 1e4  # sigmas; a fit with such a residual is too far off to say anything of the errors


class ErrorKinds(NamedTuple):
    """What each of the p lasting errors is."""

    sizes: Floats
    """The relative change that one unit of it makes, or 0 if that is not used, shape (p,)."""
    is_parameter: Mask
    is_current_gain: Mask
    of_row: Mask
    """Whether it belongs to a row's meter, shape (rows, p)."""


class FrameResiduals(NamedTuple):
    """A frame's whitened fit at the errors t0."""

    errors: Floats
    """t0, shape (p,)."""
    residual: Floats
    """r, shape (rows,)."""
    visible: Floats
    """E, the part of dh/dt that no change of the state absorbs, shape (rows, p)."""
    leverage: Floats
    tested: Mask


class Verdict(NamedTuple):
    """The errors' posterior with the frame, and the frame's residuals at its mean."""

    learned: ErrorPosterior
    residual: Floats
    normaliser: Floats
    """The factors that normalise `residual`. They are 0 for a row that nothing checks."""


def judged(
    frame: FrameResiduals, earlier: ErrorPosterior, retained: float, kinds: ErrorKinds, limit: float
) -> Verdict:
    """Add a frame to the share `retained` of the earlier evidence, and revise the gross errors.

    A residual that exceeds `limit` in the result is the fault of its reading.
    """
    if not np.abs(frame.residual).max() < _ABSURD:
        return Verdict(earlier, frame.residual, normaliser(frame.leverage, frame.tested))
    visible = frame.visible
    new = Evidence.at(frame.errors, visible.T @ visible, frame.residual @ visible)
    past = earlier.evidence * retained
    learned = ErrorPosterior(past + new, earlier.scale, earlier.gross)
    tried = earlier.gross.copy()
    while True:
        residual = frame.residual - visible @ (learned.mean - frame.errors)
        leverage = frame.leverage + root_variances(learned.spread(visible))
        factors = normaliser(leverage, frame.tested)
        row, size = largest_residual(residual * factors)

        gross = _better_gross(learned, kinds, ~tried, size, limit)
        stale = learned.gross & earlier.gross & kinds.of_row[row]
        if gross is None and size > limit and stale.any():
            # The meter's gross error has changed, or has been mended.
            for error in np.flatnonzero(stale).tolist():
                past = past.without(error)
            gross = learned.gross & ~stale
        if gross is None:
            return Verdict(learned=learned, residual=residual, normaliser=factors)
        tried |= gross
        learned = ErrorPosterior(past + new, learned.scale, gross)


def _better_gross(
    learned: ErrorPosterior, kinds: ErrorKinds, untried: Mask, size: float, limit: float
) -> Mask | None:
    """Return gross errors that explain more than a residual of this size, or None.

    They are the present ones and one more. If that one makes others needless, it replaces them, and
    gains the score that each of them once had to reach.
    """
    squares = learned.normalised**2
    candidates = untried & (kinds.is_parameter | kinds.is_current_gain) & (squares > limit**2)
    if not candidates.any():
        return None
    scores = np.where(candidates, squares + np.where(kinds.is_current_gain, _TIE, -_TIE), -np.inf)
    error = int(scores.argmax())

    gross = learned.gross.copy()
    gross[error] = True
    trial = ErrorPosterior(learned.evidence, learned.scale, gross)
    needless = learned.gross & (np.abs(trial.normalised) < limit)
    largest = _LARGEST_PARAMETER_ERROR if kinds.is_parameter[error] else _LARGEST_GAIN_ERROR
    is_believable = abs(trial.mean[error]) * kinds.sizes[error] < largest
    if is_believable and scores[error] + limit**2 * needless.sum() > size**2:
        return gross & ~needless
    return None
