"""Weighted least squares that allows for stated tolerances, and learns the lasting errors.

Each frame is fitted by `generalised_fit`. While `residual_noise` condemns a test, its cause is
dealt with and the fit is repeated: a meter is removed, and a parameter is freed from its tolerance.
After each block of frames, the belief about the errors is revised; see `error_tracker`.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from gridloop.core.arrays import Complexes, Floats, Mask
from gridloop.core.estimates import Estimate, Status
from gridloop.core.frames import Frame
from gridloop.estimators.failures import unobservable_buses
from gridloop.estimators.grid.blame import Cause, CheckedFit
from gridloop.estimators.grid.error_tracker import ErrorTracker
from gridloop.estimators.grid.generalised_fit import GeneralisedProblem, Solution
from gridloop.estimators.grid.residual_noise import ResidualNoise
from gridloop.estimators.grid.starts import ill_conditioned, not_converged, rough_fit
from gridloop.estimators.numerics.bad_data import MOST_SUSPECTS
from gridloop.models.grid.model import GridModel
from gridloop.models.grid.row_errors import RowErrors

_CACHED_PROBLEMS = MOST_SUSPECTS + 4  # one frame's removals must not evict the usual problem
# A reading that is this many sigmas off may bend the fit so far that its tests blame another.
_DISTORTING_SIZE = 100.0
_MOST_CORRECTIONS = 4
_LARGEST_READING = 1e9  # pu; the square of a larger one might overflow


@dataclass
class _Work:
    """A frame, and what has been decided about it so far."""

    readings: Floats
    sigma: Floats
    closed: Mask
    present: Mask
    """The channels' rows that have a reading which has not been removed."""
    fresh: Mask
    """The tests that rest on a new sample."""
    blamed: dict[int, float] = field(default_factory=dict)
    """The evidence against each test that was acted on."""
    suspects: list[int] = field(default_factory=list)
    alarm: bool = False
    model_alarm: bool = False


class TolerantWls:
    """What `Wls` does if tolerances are stated. `alpha` is each test's share of `false_alarms`."""

    def __init__(
        self,
        model: GridModel,
        stated: RowErrors,
        *,
        alpha: float,
        remove_bad_data: bool,
        tolerance: float,
        max_iterations: int,
        memory: float,
        learns: bool,
    ) -> None:
        self._model = model
        self._meters = model.meters
        self._stated = stated
        self._tolerance = tolerance
        self._most = max_iterations
        self._remove_bad_data = remove_bad_data
        self._memory = memory
        self._channel_count = len(self._meters.channels)
        self._row_count = len(stated.points)
        metered = np.arange(self._row_count + len(stated)) < self._channel_count
        tested_count = self._meters.constraints.start + stated.parameter_count
        self._noise = ResidualNoise(metered, tested_count, alpha)
        self._new_tracker = partial(ErrorTracker, stated, self._noise, memory=memory, learns=learns)
        self._tracker = self._new_tracker()
        self._problem = lru_cache(maxsize=_CACHED_PROBLEMS)(self._new_problem)
        self._sample_times = np.full(self._channel_count, -np.inf)  # s
        self._state: Complexes | None = None  # the last frame's, if its fit succeeded
        self._last_time: float | None = None  # s
        self._last_blamed: set[int] = set()
        self._cost_was_high = False

    def step(self, frame: Frame) -> Estimate:
        """Return the estimate of this frame, and learn from it."""
        times = frame.times[self._meters.channels]
        fresh = np.ones(self._row_count + len(self._stated), dtype=bool)
        fresh[: self._channel_count] = times > self._sample_times
        self._sample_times = np.fmax(times, self._sample_times)
        had_gross_errors = self._tracker.belief.gross.any()
        estimate = self._attempt(frame, fresh)
        if estimate.status == Status.NOT_CONVERGED and self._tracker.belief.gross.any():
            # A wrong belief in a gross error can prevent convergence, and would never be revised.
            self._tracker = self._new_tracker()
            if had_gross_errors:
                return self._attempt(frame, fresh)
        return estimate

    def _attempt(self, frame: Frame, fresh: Mask) -> Estimate:
        readings = self._meters.readings(frame.values)
        work = _Work(
            readings=np.clip(readings, -_LARGEST_READING, _LARGEST_READING),
            sigma=self._model.row_sigmas(frame),
            closed=self._model.closed(frame),
            present=np.isfinite(readings[: self._channel_count]),
            fresh=fresh,
        )
        if dark := self._problem_of(work).stated.dark:
            return unobservable_buses(dark)
        try:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                fit = self._cleaned_fit(work)
            if not fit.solution.converged:
                self._state = None
                fit.problem.discard_gain()
                return not_converged(self._most, {"critical": fit.problem.stated.critical})
            self._state = fit.solution.state
            estimate = self._estimate(work, fit)
            self._learn(work, fit, frame.time)
        except np.linalg.LinAlgError:
            self._state = None
            return ill_conditioned()
        return estimate

    def _new_problem(self, closed: bytes, present: bytes) -> GeneralisedProblem:
        return GeneralisedProblem(
            self._model, np.frombuffer(closed, dtype=bool), np.frombuffer(present, dtype=bool)
        )

    def _problem_of(self, work: _Work) -> GeneralisedProblem:
        problem = self._problem(work.closed.tobytes(), work.present.tobytes())
        problem.assume(self._tracker.rows(work.closed), self._tracker.prior)
        return problem

    def _cleaned_fit(self, work: _Work) -> CheckedFit:
        """Fit, and fit again after dealing with each cause of a condemned test."""
        fit = self._fit(work, closely=self._state is None)
        while (cause := self._cause(work, fit)) is not None:
            if len(work.blamed) >= MOST_SUSPECTS:
                work.model_alarm = True
                break
            work.blamed |= dict.fromkeys(cause.tests, cause.evidence)
            if cause.tests[0] >= self._row_count:
                self._tracker.free([test - self._row_count for test in cause.tests])
                fit = self._fit(work, closely=True)
            elif self._remove(work, row=cause.tests[0]):
                fit = self._fit(work, closely=self._state is None)
            else:
                break
        return fit

    def _remove(self, work: _Work, row: int) -> bool:
        """Raise the alarm for this row, and return whether to fit again without it."""
        work.alarm = True
        if row >= self._channel_count:  # a pseudo-measurement, which nothing could replace
            return False
        channel = int(self._meters.channels[row])
        work.suspects.append(channel)
        if not self._remove_bad_data:
            return False
        # What was learned of a drifting meter must not keep it out once it is sound again.
        self._tracker.forget_meter(channel)
        work.present[row] = False
        if self._problem_of(work).stated.dark:
            work.present[row] = True
        return not work.present[row]

    def _fit(self, work: _Work, closely: bool) -> CheckedFit:
        """Solve and test. `closely` is as for `ErrorTracker.correct`.

        If the iteration does not converge, the result is that of its first step.
        """
        problem = self._problem_of(work)
        state = self._state
        if state is None:
            flat = self._flat_start(work, problem)
            state, _ = rough_fit(problem.stated, work.readings, work.sigma, flat, self._most)
        solution = problem.solve(work.readings, work.sigma, state, self._tolerance, self._most)
        for _ in range(_MOST_CORRECTIONS):
            is_near = solution.converged or abs(solution.cost) < _DISTORTING_SIZE**2
            if not (is_near and self._tracker.correct(solution.errors, closely)):
                break
            problem = self._problem_of(work)
            state = solution.state
            solution = problem.solve(work.readings, work.sigma, state, self._tolerance, self._most)
        if not solution.converged:
            return self._first_step(work, problem)
        if problem.gain.is_stale(solution.point):
            problem.linearise(solution.point)
        return self._checked(work, problem, solution)

    def _checked(self, work: _Work, problem: GeneralisedProblem, solution: Solution) -> CheckedFit:
        return CheckedFit(problem, solution, self._noise, work.fresh, self._tracker.plausible)

    def _cause(self, work: _Work, fit: CheckedFit) -> Cause | None:
        """Return what to act on, or None if the tests are passed or nothing would help."""
        cause = fit.cause(work.blamed)
        if cause is None:
            return None
        if not fit.solution.converged:
            # From a flat start, only an absurd reading stands out from the nonlinearity.
            is_absurd = cause.size > _DISTORTING_SIZE and cause.tests[0] < self._row_count
            return cause if is_absurd or self._state is not None else None
        if cause.size > _DISTORTING_SIZE and self._state is not None:
            linear_cause = self._first_step(work, fit.problem).cause(work.blamed)
            if linear_cause and linear_cause.size > _DISTORTING_SIZE:
                return linear_cause
        elif self._last_blamed.issuperset(cause.tests):
            return cause
        # A new accusation must not rest on a gain matrix from earlier frames.
        fit.problem.linearise(fit.solution.point)
        return self._checked(work, fit.problem, fit.solution).cause(work.blamed)

    def _first_step(self, work: _Work, problem: GeneralisedProblem) -> CheckedFit:
        """Return the fit after one step. It is linear, so no error is too large for its tests."""
        state = self._state
        if state is None:
            state = self._flat_start(work, problem)
        problem.discard_gain()
        solution = problem.solve(work.readings, work.sigma, state, tolerance=0.0, most=1)
        return self._checked(work, problem, solution)

    def _flat_start(self, work: _Work, problem: GeneralisedProblem) -> Complexes:
        return self._meters.start(np.where(problem.stated.used, work.readings, np.nan), work.closed)

    def _estimate(self, work: _Work, fit: CheckedFit) -> Estimate:
        # The chi-square test, for what neither an outlier nor a single fault explains.
        largest = np.abs(fit.tests[: self._row_count]).max(initial=0.0)
        cost = fit.solution.cost - largest**2
        cost_is_high = cost > self._noise.cost_limit(fit.problem.stated.freedom - 1)
        keeps_bad_data = work.alarm and not self._remove_bad_data
        unexplained = cost_is_high and self._cost_was_high and not keeps_bad_data
        self._cost_was_high = cost_is_high

        gross = np.flatnonzero(self._tracker.belief.gross)
        drifted = [channel for error in gross for channel in self._stated.channels[error]]
        parameters = gross[gross < self._stated.parameter_count]
        return Estimate(
            self._model.polar(np.exp(fit.solution.state)),
            sigma=fit.problem.gain.sigma * np.sqrt(self._noise.variance),
            suspects=list(dict.fromkeys(work.suspects + drifted)),
            alarm=work.alarm or bool(drifted),
            wrong_parameters=[self._stated.names[error] for error in parameters],
            model_alarm=work.model_alarm or unexplained or bool(len(parameters)),
            diagnostics=self._diagnostics(fit),
        )

    def _diagnostics(self, fit: CheckedFit) -> dict[str, float]:
        return {
            "iterations": fit.solution.iterations,
            "cost": fit.solution.cost,
            "critical": fit.problem.stated.critical,
            "noise_scale": np.sqrt(self._noise.variance),
            "error_scale": self._tracker.belief.scale,
        }

    def _learn(self, work: _Work, fit: CheckedFit, time: float) -> None:
        evidence = fit.evidence.copy()
        evidence[list(work.blamed)] = list(work.blamed.values())
        elapsed = 0.0 if self._last_time is None else time - self._last_time
        self._noise.record(fit.tests, work.fresh, evidence, kept=np.exp(-elapsed / self._memory))
        self._last_time = time
        self._last_blamed = set(work.blamed)

        rows = slice(self._row_count)
        weights = work.fresh[rows] / work.sigma**2
        weights[self._meters.pseudo] = 0.0  # a forecast's error is the same in the next frame
        used = fit.problem.stated.used & (fit.sizes[rows] <= self._noise.limit)
        self._tracker.add(fit.problem, fit.solution, used, weights, time)
