"""The first stage against linearmodels, and each warning on data that deserve it."""

import numpy as np
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from statsmodels.multivariate.cancorr import CanCorr

from ivqravg import IVQR, BandwidthWarning, DataWarning, IVQRWarning, WeakInstrumentWarning
from ivqravg.simulation import Model1, replication

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_first_stage_is_that_of_linearmodels(sample, weighted, clustered):
    formula = "y ~ 1 + w + [d + d2 ~ z1 + z2 + z3]"
    weights = sample.share if weighted else None
    clusters = sample.row % 40 if clustered else None
    ours = IVQR.from_formula(formula, sample, weights, clusters).first_stage()
    options = {"cov_type": "clustered", "clusters": clusters} if clustered else {}
    theirs = IV2SLS.from_formula(formula, sample, weights=weights).fit(**options).first_stage
    assert_allclose(ours.partial_r2, theirs.diagnostics["partial.rsquared"])
    wald = theirs.diagnostics["f.stat"] * (39 / 40) ** clustered
    assert_allclose(ours.f_stat, wald / 3, rtol=1e-6)


def test_two_strong_first_stages_can_be_jointly_weak(sample):
    model = IVQR.from_formula("y ~ [d + I(d + noise) ~ z1 + z2]", sample)
    with pytest.warns(WeakInstrumentWarning, match="jointly"):
        table = model.first_stage()
    assert table.f_stat.min() > 50
    assert table.joint_p_value.min() > 0.01


def test_the_joint_statistic_nears_cragg_and_donalds_without_heteroskedasticity(draw):
    data = draw(5000)
    endog, instruments = data[["d", "d2"]], data[["z1", "z2", "z3"]]
    r2 = CanCorr(endog, instruments).cancorr.min() ** 2
    joint = IVQR(data.y, None, endog, instruments).first_stage().joint_f
    assert_allclose(joint, 5000 * r2 / (1 - r2) / 2, rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "groups", "tau", "category", "message"),
    [
        ("y ~ w + [d ~ noise]", None, 0.5, WeakInstrumentWarning, "F for 'd'"),
        ("I(y > 1) ~ [d ~ z1]", None, 0.5, DataWarning, "only 2 values"),
        ("np.maximum(u, 0) ~ [d ~ z1]", None, 0.2, DataWarning, "mass point"),
        ("y ~ w + [d ~ z1]", None, 0.99, DataWarning, "effectively 5 lie beyond"),
        ("y ~ w + I(row < 2)", None, 0.5, DataWarning, "(row < 2)' rests on"),
        ("y ~ I(w + 1e12 * (row == 0))", None, 0.5, DataWarning, "an outlier"),
        ("y ~ w + [d ~ z1]", 3, 0.5, DataWarning, "only 3 clusters"),
        ("y ~ C(row % 11) + [d ~ z1 + z2]", 20, 0.5, DataWarning, "20 clusters are few"),
        ("y ~ I(row % 25 == 0)", 25, 0.5, DataWarning, "all but one"),
    ],
)
def test_doubtful_data_warn_at_the_users_line(sample, formula, groups, tau, category, message):
    model = IVQR.from_formula(formula, sample, clusters=groups and sample.row % groups)
    with pytest.warns(IVQRWarning) as caught:
        fit = model.fit(tau)
    (warning,) = (w for w in caught if message in str(w.message))
    assert (warning.category, warning.filename) == (category, __file__)
    assert str(warning.message) in fit.warnings


@pytest.mark.parametrize("method", ["ivqr", "see", "avg_plugin"])
def test_being_stuck_at_a_large_bandwidth_warns(method):
    with pytest.warns(BandwidthWarning, match="leans towards 2SLS"):
        replication(Model1(1, 1, 3), 0, 0).fit(0.1, method)


def test_a_process_gives_each_warning_once(sample):
    with pytest.warns(DataWarning) as caught:
        IVQR(sample.y, sample.w, None, None, clusters=sample.row % 5).fit_process([0.4, 0.6])
    assert len(caught) == 1


def test_a_warning_reaches_code_that_has_no_module():
    y, d, z = np.random.default_rng(0).normal(size=(3, 100))
    with pytest.warns(WeakInstrumentWarning):
        exec("model.first_stage()", {"model": IVQR(y, None, d, z)})
