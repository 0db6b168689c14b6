"""Quantile regression against a linear programme and statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from ivqravg import IVQR
from ivqravg.numerics.quantreg import minimise_check_loss

pytestmark = pytest.mark.filterwarnings("error")


def check_loss(residuals, tau, weights):
    return weights @ (residuals * (tau - (residuals < 0)))


def least_loss(x, y, tau, weights):
    """The value of the dual programme."""
    bounds = np.outer(weights, [tau - 1, tau])
    return -linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.8])
@pytest.mark.parametrize("n", [400, 3000])  # the larger is thinned first
@pytest.mark.parametrize("kind", ["normal", "cauchy", "ties", "weighted"])
def test_the_check_loss_is_that_of_linprog(draw, kind, n, tau):
    data = draw(n)
    y = {"cauchy": data.y + data.u / data.noise, "ties": data.y.round()}.get(kind, data.y)
    weights = data.share if kind == "weighted" else np.ones(n)
    x = data.assign(one=1.0, high=1.0 * (data.w > 1))[["one", "high", "d"]]
    residuals = y - IVQR(y, x, None, None, weights).fit(tau, "qr").predict(x)
    expected = least_loss(x.to_numpy(), y.to_numpy(), tau, weights)
    assert check_loss(residuals, tau, weights) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("pilot", [[1, 1, 2.2], [9, -5, 0]], ids=["good", "bad"])
def test_a_pilot_changes_no_answer_in_a_batch(matrices, pilot):
    y, x, _ = matrices
    weights = np.random.default_rng(0).poisson(size=(5, len(y))).astype(float)
    for beta, w in zip(
        minimise_check_loss(x, y, 0.3, weights, np.array(pilot)), weights, strict=True
    ):
        assert check_loss(y - x @ beta, 0.3, w) == pytest.approx(least_loss(x, y, 0.3, w), rel=1e-6)


def test_a_formula_without_brackets_is_statsmodels_quantreg(draw):
    data = draw(5000)
    ours = IVQR.from_formula("y ~ w + d", data).fit(0.3)
    theirs = smf.quantreg("y ~ w + d", data).fit(0.3)
    assert ours.method == "qr"
    assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert_allclose(ours.std_errors, theirs.bse, rtol=0.1)  # the density estimates differ


def test_an_outlier_counts_only_by_its_sign(sample):
    def fit(value):
        return IVQR(sample.y.where(sample.row > 0, value), sample.d, None, None).fit(0.3).params

    assert_allclose(fit(1e12), fit(100), atol=1e-5)
