"""2SLS and the smoothed equations against linearmodels, Stata and special cases."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

from ivqravg import IVQR, ConvergenceError, IVQRWarning, plugin_bandwidth, smoothed_indicator
from ivqravg.numerics import solver

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_2sls_has_the_slopes_and_errors_of_linearmodels(sample, weighted, clustered):
    formula = "y ~ 1 + w + [d + d2 ~ z1 + z2 + z3]"
    weights = sample.share if weighted else None
    clusters = sample.row % 40 if clustered else None
    ours = IVQR.from_formula(formula, sample, weights, clusters).fit(0.3, "2sls")
    options = {"cov_type": "clustered", "clusters": clusters} if clustered else {}
    theirs = IV2SLS.from_formula(formula, sample, weights=weights).fit(**options)
    assert_allclose(ours.params[1:], theirs.params[1:])
    # Like Stata, we apply the factor G / (G - 1) for G clusters.
    assert_allclose(ours.cov.iloc[1:, 1:], theirs.cov.iloc[1:, 1:] * (40 / 39) ** clustered)
    assert np.average(sample.y < ours.predict(sample), weights=weights) == pytest.approx(
        0.3, abs=0.004
    )


@pytest.mark.parametrize("tau", [0.1, 0.3, 0.5, 0.7, 0.9])
def test_see_matches_stata(assets, stata, tau):
    theirs = stata("see", tau).loc[list(assets.terms)]
    h = theirs.bandwidth.iloc[0]
    ours = assets.fit(tau, "see", bandwidth=h, smoother="ramp", jacobian="silverman")
    assert_allclose((ours.params - theirs.coef) / theirs.se, 0, atol=1e-3)
    assert_allclose(ours.std_errors, theirs.se, rtol=1e-4)


@pytest.mark.parametrize("smoother", ["polynomial", "ramp"])
@pytest.mark.parametrize("bandwidth", ["smallest", "plugin", 0.4])
def test_see_solves_the_projected_equations(model, matrices, bandwidth, smoother):
    y, x, z = matrices
    fit = model.fit(0.3, "see", bandwidth=bandwidth, smoother=smoother)
    signs = smoothed_indicator((x @ fit.params - y) / fit.bandwidth, smoother) - 0.3
    assert_allclose(signs @ z @ np.linalg.lstsq(z, x)[0] / len(y), 0, atol=1e-8)


def test_each_choice_of_bandwidth_is_honoured(model, matrices):
    y, x, _ = matrices
    smallest = model.fit(0.3, "see", bandwidth="smallest")
    assert smallest.bandwidth < 0.1
    assert model.fit(0.3, "see", bandwidth=0.4).bandwidth == 0.4
    plugin = plugin_bandwidth(y - x @ smallest.params, 0.3, 3)
    assert model.fit(0.3, "see", bandwidth="plugin").bandwidth == pytest.approx(plugin)


@pytest.mark.parametrize("smoother", ["polynomial", "ramp"])
def test_a_huge_bandwidth_gives_2sls(model, smoother):
    smooth, linear = model.fit(0.3, "see", bandwidth=1e6, smoother=smoother), model.fit(0.3, "2sls")
    assert_allclose(smooth.params[1:], linear.params[1:], rtol=1e-5)
    assert_allclose(smooth.std_errors[1:], linear.std_errors[1:], rtol=1e-4)


@pytest.mark.parametrize("method", ["ivqr", "inverse_qr"])
def test_instruments_equal_to_the_regressors_give_qr(sample, method):
    model = IVQR(sample.y, sample.w, sample.d, sample.d.rename("copy"))
    qr = model.fit(0.3, "qr")
    assert_allclose((model.fit(0.3, method).params - qr.params) / qr.std_errors, 0, atol=0.1)


@pytest.mark.parametrize("tau", [0.25, 0.6])
def test_a_binary_offer_and_treatment_give_the_closed_form(draw, tau):
    data = draw(4000)
    offered = data.z1 > 0
    treated = offered & (data.u + data.noise > -0.5)
    y = data.u + treated * np.exp(data.u / 2)
    # Nobody is treated unasked, so the others give the intercept and the offered then the slope.
    untreated = np.quantile(y[~offered], tau)
    rank = (tau * offered.sum() - np.sum(y[offered & ~treated] <= untreated)) / treated.sum()
    fit = IVQR(y, None, treated, offered).fit(tau)
    expected = [untreated, np.quantile(y[treated], rank) - untreated]
    assert_allclose((fit.params - expected) / fit.std_errors, 0, atol=0.1)


def test_an_unsolved_system_is_an_error_not_a_number(model, monkeypatch):
    with pytest.raises(ConvergenceError, match="the smallest that worked"):
        model.fit(bandwidth=1e-300)
    monkeypatch.setattr(solver, "continuation", lambda _, beta, *a, **k: (beta, [np.inf]))
    with pytest.raises(ConvergenceError, match="at any bandwidth"):
        model.fit()


def test_a_wild_regressor_gives_warnings_and_not_a_quiet_number(sample):
    wild = IVQR(sample.y, sample.w, sample.d.where(sample.row > 0, 1e12), sample[["z1", "z2"]])
    with pytest.warns(IVQRWarning) as caught:
        wild.fit()
    assert "an outlier" in " ".join(str(warning.message) for warning in caught)
