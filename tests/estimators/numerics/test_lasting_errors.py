"""The posterior of lasting errors, against a batch fit of all states and errors at once."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from gridloop.estimators.numerics.lasting_errors import ErrorPosterior, Evidence

ROWS, STATES, ERRORS = 150, 10, 120


def snapshots(errors, count=3):
    random = np.random.default_rng(1)
    for _ in range(count):
        by_state = random.normal(size=(ROWS, STATES))
        by_error = random.normal(size=(ROWS, ERRORS))
        readings = by_state @ random.normal(size=STATES) + by_error @ errors
        yield by_state, by_error, readings + random.normal(size=ROWS)


def evidence_of(errors):
    total = Evidence.none(ERRORS)
    guess = np.full(ERRORS, 0.3)
    for by_state, by_error, readings in snapshots(errors):
        projector = np.eye(ROWS) - by_state @ np.linalg.pinv(by_state)
        residual = projector @ (readings - by_error @ guess)
        total += Evidence.at(guess, by_error.T @ projector @ by_error, by_error.T @ residual)
    return total


@pytest.fixture
def errors():
    return np.random.default_rng(2).normal(size=ERRORS)


def test_the_posterior_is_that_of_the_batch_fit(errors):
    by_state, by_error, readings = zip(*snapshots(errors), strict=True)
    data = np.hstack([np.vstack(by_error), block_diag(*by_state)])
    matrix = np.vstack([data, np.eye(ERRORS, data.shape[1])])
    batch = np.linalg.pinv(matrix) @ np.concatenate([*readings, np.zeros(ERRORS)])
    covariance = np.linalg.inv(matrix.T @ matrix)[:ERRORS, :ERRORS]

    posterior = ErrorPosterior(evidence_of(errors))
    assert posterior.mean == pytest.approx(batch[:ERRORS])
    spread = posterior.spread(by_error[0])
    assert spread @ spread.T == pytest.approx(by_error[0] @ covariance @ by_error[0].T)


@pytest.mark.parametrize(("factor", "scale"), [(0, 1), (1, 1), (2, 2), (10, 10)])
def test_the_scale_follows_errors_that_are_larger_than_stated(errors, factor, scale):
    posterior = ErrorPosterior(evidence_of(factor * errors)).revised(limit=4.5)
    assert posterior.scale == pytest.approx(scale, rel=0.15)
    assert not posterior.gross.any()


def test_a_gross_error_is_found_and_released_when_it_ends(errors):
    wrong = errors.copy()
    wrong[7] = 15.0
    posterior = ErrorPosterior(evidence_of(wrong)).revised(limit=4.5)
    assert np.flatnonzero(posterior.gross).tolist() == [7]
    assert posterior.scale == 1
    assert not ErrorPosterior(evidence_of(errors), gross=posterior.gross).revised(4.5).gross.any()


def test_one_kind_of_error_gets_a_scale_of_its_own(errors):
    kind = np.arange(ERRORS) < 40
    posterior = ErrorPosterior(evidence_of(8 * errors * kind)).revised(4.5, kinds=[kind, ~kind])
    assert posterior.scales[kind] == pytest.approx(8 * errors[kind].std(), rel=0.15)
    assert posterior.scales[~kind].max() < 0.7 * posterior.scale
