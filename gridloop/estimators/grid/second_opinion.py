"""Tests whether an alarm rests on something that was learned during an earlier fault.

A fault that is present while the errors are being learned is partly taken for lasting errors. When
it ends, sound meters contradict that belief. They are removed, and so can never correct it.

The frame is therefore fitted again with the stated tolerances alone. Let d be the change of the
readings that would put right all that the first fit accuses and this one does not. With this fit's
p and M, as in `generalised_gain`, d would raise its cost by

    2 p' d + d' M d

Undoing a real fault lowers that cost. If it rises clearly instead, the readings are more plausible
as they are, and what was learned is wrong.
"""

import numpy as np

from gridloop.core.arrays import Floats, Indices, Mask, wrap_angle
from gridloop.estimators.grid.blame import CheckedFit
from gridloop.estimators.grid.error_beliefs import CLEAR_RISE
from gridloop.estimators.grid.frame_fit import FrameFitter, Work


def refutes(judge: FrameFitter, work: Work, fit: CheckedFit, gross: Mask, angles: Indices) -> bool:
    """Return whether the stated tolerances speak against the accusations of a cleaned fit.

    `judge` has learned nothing, and is used up. `gross` marks the errors that `fit` takes as gross,
    and `angles` are the rows of angles.
    """
    present = np.isfinite(work.readings[: len(work.present)])
    again = Work(work.readings, work.sigma, work.closed, present, work.fresh)
    judge.state = fit.solution.state
    judge.noise_floor = work.noise_floor
    judge.tracker.correct(fit.solution.errors * ~gross, closely=True)
    try:
        second = judge.cleaned_fit(again)
    except np.linalg.LinAlgError:
        return False
    if not second.solution.converged:
        return False
    repair = _repair(work, fit, gross & ~judge.tracker.belief.gross)
    repair[angles] = wrap_angle(repair[angles])
    repair[~second.problem.stated.used] = 0.0
    return second.cost_rise(repair) > CLEAR_RISE


def _repair(work: Work, fit: CheckedFit, gross: Mask) -> Floats:
    """Return d: the removed readings become as predicted, and these gross errors vanish."""
    rows = fit.problem.rows
    errors = fit.solution.errors
    point = rows.shifted(rows.equations.at(fit.solution.state), errors)
    predicted = point.values + rows.stated.reading_errors(point.values, errors)
    for_removed = np.where(fit.problem.stated.used, 0.0, predicted - work.readings)
    return for_removed - rows.times(rows.slopes(point), gross * errors)
