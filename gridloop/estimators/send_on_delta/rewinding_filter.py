"""An extended Kalman filter that keeps its recent past, and tests hypotheses for each surprise.

A late event rewinds the filter to its sample time. A surprising event is either a bad reading or
the first sign of a jump. The filter runs over the next 10 ms once without a jump and once with each
kind of jump, and keeps the hypothesis with the highest posterior probability. It decides again
whenever more events or silence from those 10 ms come in, unless the evidence was overwhelming.

"Step" here means a sampling instant.
"""

import math
from typing import NamedTuple

import numpy as np

from gridloop.core.arrays import Floats
from gridloop.estimators.send_on_delta.augmented_model import STRIDE, AugmentedModel
from gridloop.estimators.send_on_delta.event_history import EventHistory
from gridloop.estimators.send_on_delta.jumps import Jump, kinds_of_jump
from gridloop.estimators.send_on_delta.robust_update import Belief, Outcome, RobustUpdate, Trust

_TRIAL_TIME = 0.01  # s after a surprise
_OVERWHELMING = 40.0  # a logarithm of odds, which takes at least three events
_FORGETTING_INTERVAL = 0.1  # s
# While a meter or the model seems bad, what has been learned is in doubt: it may have come from
# that meter, or be the reason for the contradiction.
_MEMORY_IN_DOUBT = 2.0  # s
_MOST_STATE_JUMPS = 2  # in the last second; more show that the model is wrong


class _Verdict(NamedTuple):
    """The explanation of a surprise."""

    jump: Jump | None = None
    is_certain: bool = False


class RewindingFilter:
    """Filters the steps of an `EventHistory`, and can start again from any of them."""

    def __init__(
        self, model: AugmentedModel, history: EventHistory, *, step_size: float, memory: float
    ) -> None:
        self._model = model
        self._history = history
        self._memory = memory
        self._update = RobustUpdate(model, history)
        self._kinds = kinds_of_jump(model, step_size)
        self._longest_lead = max(jump.lead for jump in self._kinds)
        self._trial_steps = math.ceil(_TRIAL_TIME / model.period)
        self._forgetting_steps = math.ceil(_FORGETTING_INTERVAL / model.period)
        self._loss = history.loss
        self.start_at(0)

    def start_at(self, step: int, belief: Belief | None = None) -> None:
        """Forget everything before this step, and take this belief or the initial one for it."""
        if belief is None:
            belief = Belief(*self._model.initial(), Trust.full(len(self._model.variances)))
        # The belief before each step's update, with step k at k % length.
        self._predictions = [belief] * self._history.length
        self._costs = np.zeros(self._history.length)  # of each step's update, likewise
        self._oldest = step
        self._newest = step
        self._silence_end = step  # silence is used only at the steps before this one
        self._verdicts: dict[int, _Verdict] = {}  # by the step of the surprise
        self._added: dict[int, Floats] = {}  # to P by the accepted jumps, by step
        self.state_keeps_jumping = False
        """Whether the filter follows the readings only by jumps that the model does not have."""

    def run(self, first: int, last: int, silence_end: int) -> Belief:
        """Return the updated belief at step `last`, after the history has changed from `first` on.

        Silence is used at the steps before `silence_end`.
        """
        step = self._reopen(min(first, self._newest), silence_end)
        self._silence_end = silence_end
        self._loss = self._history.loss
        belief = self._prediction(step)
        while True:
            outcome = self._updated(belief, step)
            if outcome.has_surprise and not self._is_decided(step):
                self._verdicts[step] = self._verdict(step, last)
                if jump := self._verdicts[step].jump:
                    self._collect_jumps()
                    step = max(step - jump.lead, self._oldest)
                    belief = self._prediction(step)
                    continue
            self._costs[step % self._history.length] = outcome.cost
            if step == last:
                self.state_keeps_jumping = self._recent_state_jumps() > _MOST_STATE_JUMPS
                return outcome.belief
            if self._can_stride(step, last):
                state, covariance, trust = outcome.belief
                belief = Belief(*self._model.stride(state, covariance), trust)
                step += STRIDE
            else:
                belief = self._predicted(outcome.belief, step)
                step += 1
            self._predictions[step % self._history.length] = belief
            if step > self._newest:
                self._newest = step
                self._oldest = max(self._oldest, step + 1 - self._history.length)

    def _prediction(self, step: int) -> Belief:
        return self._predictions[step % self._history.length]

    def _recent_state_jumps(self) -> int:
        since = self._newest - 1 / self._model.period
        of_state = self._kinds[-1]
        return sum(jump is of_state for step, (jump, _) in self._verdicts.items() if step > since)

    def _can_stride(self, step: int, last: int) -> bool:
        """Whether the next steps have no data, and no jump can begin in them.

        The predictions that this skips are not missed: a run never starts after the silence's end.
        """
        if step < self._silence_end or step == 0 or step + STRIDE > last:
            return False
        end = min(step + STRIDE + self._longest_lead, last + 1)
        return not self._history.has_event.take(np.arange(step + 1, end), mode="wrap").any()

    def _is_decided(self, step: int) -> bool:
        """Whether a surprise has a verdict, or lies well inside a trial that has found no jump."""
        just_before = range(step - self._trial_steps // 2, step)
        return step in self._verdicts or any(
            earlier in self._verdicts and not self._verdicts[earlier].jump
            for earlier in just_before
        )

    def _reopen(self, first: int, silence_end: int) -> int:
        """Drop the verdicts for which there are new data. Return the first step to run."""
        start = min(first, self._silence_end)
        count = len(self._verdicts)
        for step, (jump, is_certain) in list(self._verdicts.items()):
            end = step + self._trial_steps
            has_new_silence = end >= self._silence_end and step < silence_end
            is_open = step >= first if is_certain else (end >= first or has_new_silence)
            if is_open:
                start = min(start, step - (jump.lead if jump else 0))
            if is_open or step < self._oldest:
                del self._verdicts[step]
        if len(self._verdicts) < count:
            self._collect_jumps()
        return max(start, self._oldest)

    def _collect_jumps(self) -> None:
        added: dict[int, Floats] = {}
        for surprise, (jump, _) in self._verdicts.items():
            if jump is None:
                continue
            for step in range(surprise - jump.lead, surprise + 1):
                added[step] = added[step] + jump.covariance if step in added else jump.covariance
        self._added = added

    def _verdict(self, surprise: int, last: int) -> _Verdict:
        """Find the jump, if any, that best explains the steps around a surprise."""
        end = min(surprise + self._trial_steps, last)
        best = _Verdict()
        best_gain = 0.0
        unexplained = self._trial(surprise, end).cost
        for jump in self._kinds:
            if unexplained - jump.cost <= best_gain:
                break  # not even a perfect fit would win
            start = max(surprise - jump.lead, self._oldest)
            without = unexplained + self._costs.take(np.arange(start, surprise), mode="wrap").sum()
            trial = self._trial(start, end, jump, until=surprise)
            gain = without - trial.cost - jump.cost
            if gain > best_gain:
                best = _Verdict(jump, is_certain=gain > _OVERWHELMING and not trial.has_surprise)
                best_gain = gain
                if not trial.has_surprise:
                    break  # nothing is left for a rarer jump to explain
        return best

    def _trial(self, first: int, last: int, jump: Jump | None = None, until: int = -1) -> Outcome:
        """Return the outcome of these steps together, with a jump at those up to `until`."""
        belief = self._prediction(first)
        cost = 0.0
        has_surprise = False
        for step in range(first, last + 1):
            if step > first:
                belief = self._predicted(belief, step - 1)
            if jump and step <= until:
                belief = belief._replace(covariance=belief.covariance + jump.covariance)
            outcome = self._updated(belief, step)
            belief = outcome.belief
            cost += outcome.cost
            has_surprise |= outcome.has_surprise
        return Outcome(belief, cost, has_surprise)

    def _updated(self, belief: Belief, step: int) -> Outcome:
        history = self._history
        if step in self._added:
            belief = belief._replace(covariance=belief.covariance + self._added[step])
        uses_silence = step < self._silence_end
        is_in_history = step > history.newest - history.length
        if is_in_history and (uses_silence or history.has_event[step % history.length]):
            return self._update(belief, step, self._loss if uses_silence else 1.0)
        return Outcome(belief)

    def _predicted(self, belief: Belief, step: int) -> Belief:
        model = self._model
        state, covariance = model.predict(step, belief.state, belief.covariance)
        if len(state) > model.size and (step + 1) % self._forgetting_steps == 0:
            memory = self._memory
            if self.state_keeps_jumping or belief.trust.is_bad.any():
                memory = min(memory, _MEMORY_IN_DOUBT)
            retention = math.exp(-self._forgetting_steps * model.period / memory)
            state, covariance = model.forget(retention, state, covariance)
        return Belief(state, covariance, belief.trust)
