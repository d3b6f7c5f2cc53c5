"""The batched unscented transform agrees with filterpy and with closed forms."""

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform

from gridloop.estimators.numerics.unscented import Gaussians, moments, sigma_points


def gaussians(count, size):
    random = np.random.default_rng(1)
    roots = 0.3 * random.standard_normal((count, size, size))
    return Gaussians(random.standard_normal((count, size)), roots @ roots.transpose(0, 2, 1))


def bent(x):
    return np.stack([np.sin(x[..., 0]) * x[..., 1], np.exp(x[..., 2]), x[..., 3] ** 2], axis=-1)


def test_it_is_the_scaled_transform_of_filterpy():
    batch = gaussians(3, 5)
    ours = moments(bent(sigma_points(batch)))
    theirs = MerweScaledSigmaPoints(5, alpha=np.sqrt(3 / 5), beta=2, kappa=0)
    for index, (mean, covariance) in enumerate(zip(*batch, strict=True)):
        images = bent(theirs.sigma_points(mean, covariance))
        expected = unscented_transform(images, theirs.Wm, theirs.Wc)
        np.testing.assert_allclose(ours.mean[index], expected[0], atol=1e-8)
        np.testing.assert_allclose(ours.covariance[index], expected[1], atol=1e-8)


def test_noises_are_independent_and_standard():
    batch = gaussians(2, 3)
    points = sigma_points(batch, noises=3)
    result = moments(points[..., :3] + 2 * points[..., 3:])
    np.testing.assert_allclose(result.mean, batch.mean)
    np.testing.assert_allclose(result.covariance, batch.covariance + 4 * np.eye(3), atol=1e-8)


def test_a_singular_covariance_is_taken_and_a_broken_one_spoils_only_itself():
    batch = gaussians(3, 2)
    batch.covariance[0] = 1.0
    batch.covariance[1] = [[1.0, 2.0], [2.0, 1.0]]
    result = moments(sigma_points(batch))
    assert np.isnan(result.mean[1]).all()
    np.testing.assert_allclose(result.covariance[::2], batch.covariance[::2], atol=1e-8)
