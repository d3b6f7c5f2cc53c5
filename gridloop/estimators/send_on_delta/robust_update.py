"""The update with one step's events and silence, which also judges each channel.

An event that is more than 4 sigma from its prediction is a surprise. It is left out, and so is the
band around it. That is all that an outlier needs. The meter is called bad only if the error lasts:
its next event is a surprise on the same side, or it stays silent about a value that is wrong.

If more meters seem bad than the others can outvote, the fault is the filter's own. Surprises are
then used, with Huber's weight, so that it cannot lock itself out.
"""

import math
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats, Mask
from gridloop.estimators.send_on_delta.augmented_model import AugmentedModel
from gridloop.estimators.send_on_delta.event_history import EventHistory
from gridloop.estimators.send_on_delta.moment_matching import (
    combine_channels,
    truncated_normal_moments,
)

_SURPRISE = 4.0  # sigmas of an event's innovation
_ABSURD = 1e4  # sigmas; no error of the model is this large
_CONTRADICTION = 2.0  # sigmas by which a prediction must miss the band around a surprise
_NEAR_EDGE = 2.0  # sigmas of the noise
_TAIL_DOF = 4.0  # of the Student's t density by which events are weighed
# A cost is the negative logarithm of a probability.
_LARGEST_EVENT_COST = 15.0  # so that an absurd reading favours no explanation
_FAULT_COST = 7.0  # about one outlier in a thousand is the start of a fault
_LOWER_AND_UPPER = np.array([[-1.0], [1.0]])


class Trust(NamedTuple):
    """What the filter thinks of each channel. The arrays are never changed in place."""

    side: Floats
    """The sign of the newest event's innovation if that was a surprise, and otherwise 0."""
    is_bad: Mask
    """Whether the meter's error has lasted."""
    void: Floats
    """The probability that its band is void, since a later event was lost. 1 after a surprise."""

    @classmethod
    def full(cls, channels: int) -> "Trust":
        """Return the trust in channels of which nothing is known."""
        return cls(
            side=np.zeros(channels),
            is_bad=np.zeros(channels, dtype=bool),
            void=np.zeros(channels),
        )

    def restored(self, channels: Mask) -> "Trust":
        """Return the trust with nothing held against these channels."""
        return Trust(
            side=np.where(channels, 0.0, self.side),
            is_bad=self.is_bad & ~channels,
            void=np.where(channels, 0.0, self.void),
        )


class Belief(NamedTuple):
    """All that the filter carries from one step to the next."""

    state: Floats
    covariance: Floats
    trust: Trust


class Outcome(NamedTuple):
    """The result of an update."""

    belief: Belief
    cost: float = 0.0
    """The negative log-likelihood of the step's data, with the channels taken as independent."""
    has_surprise: bool = False
    """Whether there was a surprise that no known bad meter explains."""


class RobustUpdate:
    """Updates a belief with one step of the history."""

    def __init__(self, model: AugmentedModel, history: EventHistory) -> None:
        self._model = model
        self._history = history
        self._margins = _NEAR_EDGE * np.sqrt(model.variances)

    def __call__(self, belief: Belief, step: int, loss: float) -> Outcome:
        """`loss` is the probability that an event has not arrived. At 1, silence says nothing."""
        history = self._history
        row = step % history.length
        state, covariance, trust = belief
        noise = self._model.variances
        predicted, design = self._model.readings(step, state)
        cross_covariance = design.dot(covariance)
        signal_covariance = cross_covariance.dot(design.T)
        uncertainty = np.abs(signal_covariance.diagonal())

        # Nearly the same band returns at every step, and is no independent reading. So it is used
        # only while the prediction is near its edge or outside it, or is less certain than it.
        offsets = history.centres[row] - predicted
        deltas = history.deltas[row]
        is_near_edge = np.abs(offsets) > deltas - self._margins
        is_informative = is_near_edge | (3 * uncertainty > deltas * deltas)
        channels = []
        if history.has_event[row]:
            channels = np.flatnonzero(~np.isnan(history.values[row])).tolist()
            is_informative[channels] = False
        uses_silence = loss < 1 and np.count_nonzero(is_informative)
        if not (channels or uses_silence):
            return Outcome(belief)

        variances = uncertainty + noise
        sigma = np.sqrt(variances)
        if uses_silence:
            edges = (offsets + _LOWER_AND_UPPER * np.where(is_informative, deltas, np.nan)) / sigma
            mean, reduction, trust, cost = _silence(trust, edges, loss)
        else:
            mean, reduction = np.zeros((2, len(sigma)))
            cost = 0.0

        has_surprise = False
        for channel in channels:
            error = history.values.item(row, channel) - predicted.item(channel)
            innovation = error / sigma.item(channel)
            was_bad = trust.is_bad[channel]
            trust = _after_event(trust, channel, innovation)
            cost += _event_cost(innovation, variances.item(channel) / noise.item(channel))
            weight = 1.0  # an event gives the reading itself, so none of its variance is left
            if abs(innovation) > _SURPRISE:
                is_outvoted = np.count_nonzero(trust.is_bad) > self._model.locatable
                has_surprise |= bool(is_outvoted or not was_bad)
                cost += _FAULT_COST if trust.is_bad[channel] and not was_bad else 0.0
                is_needed = is_outvoted and abs(innovation) < _ABSURD
                weight = _SURPRISE / abs(innovation) if is_needed else 0.0
            mean[channel] = weight * innovation if weight else 0.0
            reduction[channel] = weight

        change, decrease = combine_channels(
            cross_covariance,
            signal_covariance,
            weights=reduction / variances,
            weighted_shifts=mean / sigma,
        )
        # As in Schmidt's filter, these errors count in the gain, but are not updated.
        frozen = self._model.unexcited(state)
        if len(frozen):
            change[frozen] = 0.0
            decrease[frozen[:, None], frozen] = 0.0
        return Outcome(Belief(state + change, covariance - decrease, trust), cost, has_surprise)


def _silence(trust: Trust, edges: Floats, loss: float) -> tuple[Floats, Floats, Trust, float]:
    """Return the two results of `truncated_normal_moments`, the new trust, and the silence's cost.

    One lost event voids a band until the next event. So the probability v of that is carried from
    step to step by Bayes' rule. With the loss p, and the probability B of a reading in the band:

        q = v + (1 - v) p        Z = q + (1 - q) B        1 - v <- (1 - v) B / Z
    """
    unheard = loss + (1 - loss) * trust.void
    mean, reduction, likelihood = truncated_normal_moments(edges, unheard)
    valid = (likelihood - unheard) / ((1 - loss) * likelihood)
    void = np.fmax(1 - valid, trust.void)  # it cannot fall, and stays where there is no band
    cost = -float(np.log(np.fmin(likelihood, 1.0)).sum())

    is_bad = trust.is_bad
    if np.count_nonzero(trust.side):
        is_outside = (edges[0] > _CONTRADICTION) | (edges[1] < -_CONTRADICTION)
        turns_bad = is_outside & (trust.side != 0) & ~is_bad
        cost += _FAULT_COST * int(np.count_nonzero(turns_bad))
        is_bad = is_bad | turns_bad
    return mean, reduction, Trust(side=trust.side, is_bad=is_bad, void=void), cost


def _event_cost(innovation: float, variance_ratio: float) -> float:
    """Return -log of the t density of an innovation in sigmas, less that of a perfect prediction.

    `variance_ratio` is the innovation's variance over that of the channel's noise.
    """
    tail = (_TAIL_DOF + 1) * math.log(math.hypot(1.0, innovation / math.sqrt(_TAIL_DOF)))
    return min(tail + math.log(variance_ratio) / 2, _LARGEST_EVENT_COST)


def _after_event(trust: Trust, channel: int, innovation: float) -> Trust:
    """Return the trust after an event with this innovation, in sigmas."""
    is_surprise = abs(innovation) > _SURPRISE
    if not (is_surprise or trust.void[channel]):
        return trust
    side = trust.side.copy()
    is_bad = trust.is_bad.copy()
    void = trust.void.copy()
    side[channel] = math.copysign(is_surprise, innovation)
    has_lasted = trust.is_bad[channel] or side[channel] == trust.side[channel]
    is_bad[channel] = is_surprise and has_lasted
    void[channel] = is_surprise
    return Trust(side=side, is_bad=is_bad, void=void)
