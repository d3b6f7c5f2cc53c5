"""Says whether a meter or the model is at fault, and allows for errors beyond their tolerances."""

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.numerics.bad_data import normal_limit
from gridloop.estimators.numerics.covariance_roots import inverse_root
from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence
from gridloop.estimators.send_on_delta.augmented_model import AugmentedModel
from gridloop.estimators.send_on_delta.robust_update import Trust

_FALSE_ALARMS = 1e-4  # the probability that any error within its tolerance is called gross
_LEAST_GROSS = 3.0  # tolerances by which the data must have moved a gross error against its prior
_CONFIRMATION = 0.1  # s; events that are still in transit can undo a younger finding
_RECENT = 2.0  # s
_MOST_SUSPECTS = 2  # more bad meters within a short time are less likely than a wrong model
_LARGEST_LOSS = 0.5  # beyond it, a jump of the inputs may leave no trace in the other channels


class PriorRevision:
    """Replaces the filter's prior of the lasting errors t by one that fits the data.

    The filter's prior is N(0, I). With its estimate t and the block P_tt of its covariance, the
    data alone have given the evidence

        A = P_tt^-1 - I        b = P_tt^-1 t

    `ErrorPosterior` finds the errors' scale and the gross errors from that, and gives t* and P*.
    The distribution of the state given t does not depend on the prior. So, with K = P_.t P_tt^-1:

        state <- state + K (t* - t)        P <- P + K (P* - P_tt) K'
    """

    def __init__(self, model: AugmentedModel) -> None:
        self._errors = slice(model.size, None)
        count = len(model.paths) + len(model.meters)
        self._limit = normal_limit(count, _FALSE_ALARMS)
        self.scale = 1.0
        """The size of the errors, in units of their tolerances."""
        self.gross: Mask = np.zeros(count, dtype=bool)
        """Whether each error is far outside its tolerance."""

    def __call__(self, state: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the revised state and covariance. Raises `LinAlgError` if P_tt is not valid."""
        if not len(self.gross):
            return state, covariance
        errors = self._errors
        root = inverse_root(covariance[errors, errors])
        precision = root @ root.T
        evidence = Evidence(precision - np.eye(len(root)), precision @ state[errors])
        try:
            posterior = self._confirmed(evidence, state[errors])
        except np.linalg.LinAlgError:
            posterior = self._confirmed(_semidefinite(evidence, state[errors]), state[errors])
        self.scale = posterior.scale
        self.gross = posterior.gross
        if self.scale == 1 and not self.gross.any():
            return state, covariance
        gain = covariance[:, errors] @ precision
        spread = posterior.spread(gain)
        return (
            state + gain @ (posterior.mean - state[errors]),
            covariance - gain @ covariance[errors] + spread @ spread.T,
        )

    def _confirmed(self, evidence: Evidence, estimate: Floats) -> ErrorPosterior:
        """Return the posterior in which only errors that the filter has moved far are gross."""
        posterior = self._posterior(evidence)
        # Where the data say little, the linearisation's own error can pass the test.
        gross = posterior.gross & (np.abs(estimate) > _LEAST_GROSS)
        if (gross != posterior.gross).any():
            return ErrorPosterior(evidence, posterior.scale, gross)
        return posterior

    def _posterior(self, evidence: Evidence) -> ErrorPosterior:
        """Return the posterior with the scale and the gross errors that the evidence suggests.

        With few meters, one gross error disturbs most others, and can hide behind a large scale.
        So the most suspect error is also tested at the scale that the others have without it.
        """
        posterior = ErrorPosterior(evidence, self.scale, self.gross).revised(self._limit)
        if posterior.scale == 1:
            return posterior
        sizes = np.abs(ErrorPosterior(evidence).normalised)
        freed = ErrorPosterior(evidence, gross=sizes == sizes.max()).revised(self._limit)
        is_gross = (np.abs(freed.normalised[freed.gross]) > self._limit).any()
        return freed if is_gross else posterior


def _semidefinite(evidence: Evidence, estimate: Floats) -> Evidence:
    """Return the evidence for the same estimate t, with no negative eigenvalue in A.

    Errors that are held while nothing excites them can leave P_tt larger than I in some directions.
    A wider prior then has no posterior, although the filter is sound.
    """
    values, vectors = np.linalg.eigh(evidence.information)
    information = vectors * np.maximum(values, 0.0) @ vectors.T
    return Evidence(information, information @ estimate + estimate)


class Timer:
    """Tells which of several conditions have held without a break for long enough."""

    def __init__(self, count: int) -> None:
        self._last_false = np.zeros(count)  # s

    def confirmed(self, time: float, holds: Mask) -> Mask:
        """Take the conditions at this time, and return those that have lasted."""
        self._last_false[~holds] = time
        return time - self._last_false > _CONFIRMATION


class Diagnosis:
    """Turns the filter's judgements, which late events may undo, into findings that have lasted."""

    def __init__(self, model: AugmentedModel) -> None:
        self._model = model
        channels = len(model.variances)
        self._bad = Timer(channels)
        self._surprised = Timer(channels)
        self._wrong = Timer(len(model.paths))
        self._jumping = Timer(1)
        self._last_bad = np.full(channels, -np.inf)  # s
        self._last_contradiction = -np.inf  # s
        self.suspects: list[int] = []
        self.wrong_parameters: list[str] = []
        self.model_alarm = False

    def update(self, time: float, trust: Trust, gross: Mask, *, jumping: bool, loss: float) -> None:
        """Take a frame's judgements of the channels, of the lasting errors and of the state."""
        model = self._model
        can_tell = loss <= _LARGEST_LOSS
        parameters = len(model.paths)
        wrong = self._wrong.confirmed(time, gross[:parameters] & can_tell)
        self.wrong_parameters = [model.paths[index] for index in np.flatnonzero(wrong)]

        is_bad = trust.is_bad.copy()
        is_bad[model.meters[gross[parameters:]]] = True
        is_bad = self._bad.confirmed(time, is_bad & can_tell)
        self._last_bad[is_bad] = time
        recently_bad = np.count_nonzero(time - self._last_bad < _RECENT)
        surprised = np.count_nonzero(self._surprised.confirmed(time, trust.side != 0))
        # A meter explains a contradiction only if most of the others agree with the model.
        disagreeing = max(recently_bad, surprised)
        is_widespread = recently_bad > _MOST_SUSPECTS or disagreeing > model.locatable
        is_jumping = self._jumping.confirmed(time, np.array([jumping and can_tell])).item()
        if is_jumping or (is_widespread and is_bad.any()):
            self._last_contradiction = time
        self.model_alarm = time - self._last_contradiction < _RECENT
        self.suspects = [] if self.model_alarm else np.flatnonzero(is_bad).tolist()
