"""An extended Kalman filter for send-on-delta sensors, with late and lost events.

The filter takes one step for each sampling instant of the nodes. Its parts are:

- `augmented_model`: the unknown inputs and the lasting errors of parameters and meters are states.
- `moment_matching`: silence means |z - last value sent| < delta, a truncated Gaussian.
- `robust_update`: an event far from its prediction is left out, and a bad meter is named.
- `rewinding_filter`: a late event counts at its sample time, and a step in the inputs is detected.
- `diagnosis`: errors beyond their tolerances widen the sigmas, and are reported.
- `recovery`: when a bad meter reads soundly again, the lasting errors are learned anew.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gridloop.core.arrays import Floats
from gridloop.core.errors import OptionError
from gridloop.core.estimates import Estimate, Estimator, Status
from gridloop.core.frames import Events, Frame
from gridloop.core.options import Names, NonNegative, Positive, within
from gridloop.core.signals import select
from gridloop.estimators.send_on_delta.arrivals import Arrivals
from gridloop.estimators.send_on_delta.augmented_model import AugmentedModel
from gridloop.estimators.send_on_delta.diagnosis import Diagnosis, PriorRevision
from gridloop.estimators.send_on_delta.event_history import EventHistory
from gridloop.estimators.send_on_delta.recovery import Recovery
from gridloop.estimators.send_on_delta.rewinding_filter import RewindingFilter
from gridloop.estimators.send_on_delta.robust_update import Belief
from gridloop.models.base import Model
from gridloop.models.linear import LinearModel, linear_of

_STEP_TOLERANCE = 1e-6  # steps; a time this near to a step is on it, despite rounding


class SodTracker(Estimator):
    """A Kalman filter that uses a node's silence as a band, and allows for late and lost events.

    It also estimates the model's unknown inputs, such as loads, and the lasting errors of all
    parameters and meters that have a tolerance. It names bad meters and grossly wrong parameters.

    Its diagnostics are `loss`, the estimated share of lost events, `lag`, the 90th percentile of
    their delay in seconds, and `error_scale`, the size of the lasting errors in tolerances.
    """

    def __init__(
        self,
        model: Model,
        *,
        history: Annotated[int, Field(ge=10, le=100_000)] = 1000,
        drift: NonNegative = 0.01,
        step_size: Positive = 1.0,
        memory: Positive = 600.0,
        set_points: Names = [],  # noqa: B006
        set_point_drift: NonNegative = 3.0,
    ) -> None:
        """The options are:

        - `history`: how many sampling instants the filter keeps, and so how far it can rewind for
          a late event.
        - `drift`: how fast the unknown inputs change between their steps, in typical steps per
          square root of a second. The model defines a typical step.
        - `step_size`: the expected size of a sudden step in the unknown inputs, in typical steps.
        - `memory`: the time in which a lasting error may change by about its tolerance, in seconds.
        - `set_points`: the names or patterns of the set-points that a controller moves. They are
          estimated as further unknown inputs. All that match one pattern move by the same amount.
        - `set_point_drift`: how fast those set-points change, in typical steps per square root of
          a second.
        """
        linear = linear_of(model)
        self.outputs = linear.outputs
        self._period, window = _common_sampling(linear)
        self._arrivals = Arrivals(linear)
        self._history = EventHistory(history, len(linear.channels))
        with within("set_points"):
            known = list(linear.set_point_inputs)
            groups = [select([pattern], known, "set-point of the model") for pattern in set_points]
        self._model = AugmentedModel(
            linear,
            self._period,
            window,
            drift,
            set_point_groups=groups,
            set_point_drift=set_point_drift,
        )
        self._filter = RewindingFilter(
            self._model, self._history, step_size=step_size, memory=memory
        )
        self._revision = PriorRevision(self._model)
        self._diagnosis = Diagnosis(self._model)
        self._recovery = Recovery(self._model)
        self._step_size = step_size
        self._has_set_points = bool(groups)

    def step(self, frame: Frame) -> Estimate:
        """Enter the new events, and run the filter from the first step that has changed."""
        history = self._history
        now = math.floor(frame.time / self._period + _STEP_TOLERANCE)
        history.extend(now)
        first = self._enter(self._arrivals.of(frame), now)
        lag_steps = math.ceil(history.lag / self._period - _STEP_TOLERANCE)
        silence_end = max(now + 1 - min(lag_steps, history.length // 2), 0)
        try:
            belief = self._filter.run(first, now, silence_end)
            estimate = self._estimate(belief, now, frame.time)
        except np.linalg.LinAlgError as error:
            self._start_again(now)
            message = f"the filter has diverged, and starts again: {error}"
            return Estimate(status=Status.NOT_CONVERGED, model_alarm=True, message=message)
        self._unlearn_after_fault(frame, belief, now)
        return estimate

    def _estimate(self, belief: Belief, now: int, time: float) -> Estimate:
        """Return the answer to a frame. Raises `LinAlgError` if the filter has diverged."""
        if not self._model.is_plausible(belief.state):
            raise np.linalg.LinAlgError("the state is out of bounds")
        state, covariance = self._revision(belief.state, belief.covariance)
        values, jacobian, added = self._model.outputs(now, time, state)
        if self._has_set_points and state is not belief.state:
            _require_modest_revision(values, self._model.outputs(now, time, belief.state)[0])
        variances = (jacobian @ covariance * jacobian).sum(axis=1) + added
        self._model.follow(belief.state)

        history = self._history
        diagnosis = self._diagnosis
        jumping = self._filter.state_keeps_jumping
        gross = self._revision.gross
        diagnosis.update(time, belief.trust, gross, jumping=jumping, loss=history.loss)
        return Estimate(
            values,
            sigma=np.sqrt(np.abs(variances)),
            suspects=diagnosis.suspects,
            wrong_parameters=diagnosis.wrong_parameters,
            model_alarm=diagnosis.model_alarm,
            diagnostics={
                "loss": history.loss,
                "lag": history.lag,
                "error_scale": self._revision.scale,
            },
        )

    def _unlearn_after_fault(self, frame: Frame, belief: Belief, now: int) -> None:
        """Drop all that is known of the lasting errors, if a named meter has just recovered."""
        if len(belief.state) == self._model.size:
            return
        has_recovered = self._recovery.update(
            frame.time,
            frame.values,
            belief,
            suspects=self._diagnosis.suspects,
            gross=self._revision.gross,
        )
        if has_recovered.any():
            state, covariance = self._model.unlearned(belief.state, self._step_size)
            self._start_again(now, Belief(state, covariance, belief.trust.restored(has_recovered)))

    def _start_again(self, now: int, belief: Belief | None = None) -> None:
        self._model.follow(np.zeros(self._model.size + len(self._model.paths)))
        self._filter.start_at(now, belief)
        self._revision = PriorRevision(self._model)

    def _enter(self, events: Events, now: int) -> int:
        """Add the events to the history, and return the first step that must be run again."""
        first = now
        for channel, sequence, time, value, delta, delay in zip(
            events.channels.tolist(),
            events.sequences.tolist(),
            events.times.tolist(),
            events.values.tolist(),
            events.deltas.tolist(),
            (events.received - events.times).tolist(),
            strict=True,
        ):
            if not math.isfinite(value):
                continue  # it then counts as lost
            step = min(round(time / self._period), now)
            first_changed = self._history.add(channel, sequence, step, value, delta, delay)
            first = min(first, first_changed)
        return first


def _require_modest_revision(revised: Floats, own: Floats) -> None:
    """Raise `LinAlgError` if the revised prior moves an output by more than the largest of them.

    The filter can take a large step of the set-points for errors of the parameters. Their scale
    then runs away, and the revision extrapolates far beyond where its derivatives hold.
    """
    if not np.abs(revised - own).max() <= np.abs(own).max():
        raise np.linalg.LinAlgError("the lasting errors are out of bounds")


def _common_sampling(model: LinearModel) -> tuple[float, float]:
    """Return the sampling period and the averaging window that all nodes share, in seconds."""
    samplings = {(channel.period, channel.window) for channel in model.channels if channel.period}
    if len(samplings) != 1:
        raise OptionError(
            ("sensors",),
            "this estimator needs event-driven sensors (of the kind 'send-on-delta' or "
            "'periodic') that all have the same `rate` and `average`",
        )
    return samplings.pop()
