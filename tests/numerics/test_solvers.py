"""The batched solver against the moments written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

from ivqravg import estimators, smoothed_indicator
from ivqravg.arguments import Options
from ivqravg.estimators import SMOOTHERS, polynomial, ramp
from ivqravg.numerics.moments import BatchedMoments
from ivqravg.numerics.solver import Stop, continuation, minimise

pytestmark = pytest.mark.filterwarnings("error")
TAU, TRUTH = 0.4, np.array([0.75, 1.0, 2.0])


def plain_moments(beta, y, x, z, weights, h, smoother):
    return (weights * (smoothed_indicator((x @ beta - y) / h, smoother) - TAU)) @ z


def resamples(batch):
    return np.random.default_rng(0).poisson(size=(batch, 500)) / 500


@pytest.mark.parametrize("smoother", ["polynomial", "ramp"])
@pytest.mark.parametrize("batch", [1, 3, 8])  # each sums the Jacobian in its own way
def test_moments_and_their_jacobian(matrices, smoother, batch):
    weights, h = resamples(batch), np.linspace(0.3, 1, batch)
    betas = TRUTH + 0.02 * np.arange(batch)[:, None]
    found = BatchedMoments(*matrices, weights, TAU, SMOOTHERS[smoother])(betas, h, np.arange(batch))
    for both, beta, w, width in zip(found, betas, weights, h, strict=True):
        arguments = (*matrices, w, width, smoother)
        assert_allclose(both[:, -1], plain_moments(beta, *arguments), atol=1e-12)
        assert_allclose(
            both[:, :-1], approx_fprime(beta, plain_moments, 1e-8, *arguments), atol=1e-5
        )


def test_each_member_of_a_batch_solves_its_own_equations(matrices):
    y, x, z = matrices
    z, weights = z[:, :3], resamples(8)
    moments = BatchedMoments(y, x, z, weights, TAU, polynomial)
    betas, h = continuation(moments, np.tile(TRUTH, (8, 1)), (2, 0.25, 0.25), Stop(1e-9))
    assert np.median(h) == 0.25
    for beta, w, width in zip(betas, weights, h, strict=True):
        assert_allclose(plain_moments(beta, y, x, z, w, width, "polynomial"), 0, atol=1e-9)


def test_a_batch_takes_the_steps_of_single_fits(matrices):
    moments = BatchedMoments(*matrices, resamples(8), TAU, polynomial)
    starts, h = np.tile(TRUTH, (8, 1)), np.full(8, 0.5)
    together = minimise(moments, starts, h, np.arange(8), Stop())[0]
    alone = [minimise(moments, starts[:1], h[:1], np.array([j]), Stop())[0][0] for j in range(8)]
    assert_allclose(together, alone, atol=1e-5)


@pytest.mark.parametrize("extra", ["qr", "2sls"])
def test_the_fast_moments_are_the_equations_of_the_book(model, extra):
    problem = model.problem(TAU, Options())
    fit, h = estimators.aggressive(problem, extra), 0.4
    instruments, weights = fit.instruments, problem.sample.weights[None]
    fast = estimators.weighted_moments(problem, instruments, fit.factor, weights)
    both = fast(fit.beta[None], np.array([h]), np.arange(1))[0]
    assert_allclose(both[:, -1], fit.factor @ estimators.moments(problem, instruments, fit.beta, h))
    density = estimators.smoothing_kernel(problem.sample.residuals(fit.beta) / h) / h
    jacobian = estimators.jacobian(problem, instruments, density)
    assert_allclose(both[:, :-1], fit.factor @ jacobian, atol=1e-10)


def test_equations_with_no_root_are_reported_unsolved(matrices):
    y, x, z = matrices
    out_of_reach = np.zeros((1, 4, 4))
    out_of_reach[:, :, -1] = 9  # a constant in each moment, far beyond its range
    moments = BatchedMoments(y, x, z, resamples(1), TAU, ramp, linear=out_of_reach)
    assert continuation(moments, TRUTH[None], (1, 0.1, 0.1), Stop(1e-9))[1] == np.inf
