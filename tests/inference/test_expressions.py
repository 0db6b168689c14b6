"""Constraints are read as written, and tested as linearmodels tests them."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats

from ivqravg import IVQR, DataWarning
from ivqravg.inference.expressions import read_constraints

pytestmark = pytest.mark.filterwarnings("error")

TERMS = ["a", "a:e", "e", "C(g)[T.2]", "I(a ** 2)", "net pay, $", "2019", "a-e", "C(g)[T.x=1]:a"]


@pytest.mark.parametrize(
    ("text", "factors", "value"),
    [
        ("a", {"a": 1}, 0),
        ("a = -1e-3", {"a": 1}, -0.001),
        ("a+10*a:e == 2", {"a": 1, "a:e": 10}, 2),
        (" (a - e) / 2 = 2 * -e", {"a": 0.5, "e": 1.5}, 0),
        ("C(g)[T.2] = 3**2 * I(a**2)", {"C(g)[T.2]": 1, "I(a ** 2)": -9}, 0),
        ("net pay, $ = `a-e`", {"net pay, $": 1, "a-e": -1}, 0),
        ("`2019` = 2019", {"2019": 1}, 2019),
        ("C(g)[T.x=1]:a + 1", {"C(g)[T.x=1]:a": 1}, -1),
    ],
)
def test_text_is_read_as_algebra(text, factors, value):
    read = read_constraints(text, 0, TERMS)
    assert_allclose(read.matrix, [[factors.get(term, 0) for term in TERMS]])
    assert_allclose(read.values, [value])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("ae = 0", "Unknown term 'ae'"),
        ({"b": 1}, "Unknown term 'b'"),
        *((text, "Cannot read") for text in ("", "a * e", "a / 0", "a >= 0", "e:a", "print(a)")),
        ("C(g)[T.3]", r"Cannot read .* 'C\(g\)\[T.2\]'"),
        ("a - a", "must involve"),
        ([np.nan] * 9, "finite"),
        *((matrix, "a column for each") for matrix in ([1, 0], [], None, [[1], [1, 2]])),
    ],
)
def test_what_cannot_be_read_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        read_constraints(given, 0, TERMS)


def test_the_test_matches_linearmodels_however_it_is_written(sample, model):
    theirs = IV2SLS.from_formula("y ~ 1 + w + [d ~ z1 + z2]", sample).fit()
    expected = theirs.wald_test(np.array([[0, 1, 0], [0, -2, 1]]), np.array([1, 0]))
    fit = model.fit(0.5, "2sls")
    for test in (
        fit.wald_test("w = 1, d = 2 * w"),
        fit.wald_test(["w = 1", "d = 2"]),
        fit.wald_test("2 * w = d = 2"),
        fit.wald_test([[0, 1, 0], [0, -2, 1]], [1, 0]),
        fit.wald_test(pd.DataFrame({"d": [0, 1], "w": [1, 0]}), [1, 2]),
    ):
        assert_allclose(test, [expected.stat, 2, expected.pval], rtol=1e-6)


@pytest.mark.parametrize("method", ["ivqr", "avg_plugin"])
def test_one_term_gives_its_own_row(sample, method):
    model = IVQR.from_formula("y ~ noise + [d ~ z1]", sample, clusters=sample.row % 25)
    fit = model.fit(0.3, method)
    pd.testing.assert_frame_equal(fit.lincom("Intercept, noise, d", 0.9), fit.tidy(0.9))
    assert fit.wald_test("noise").pvalue == pytest.approx(fit.pvalues["noise"])
    both = fit.wald_test("noise = 0, d = 2")
    assert both.pvalue == pytest.approx(stats.f(2, 23).sf(both.stat * 23 / 48))


def test_a_combination_is_a_coefficient_of_the_recentred_model(sample):
    fit = IVQR.from_formula("y ~ w + d + w:d", sample).fit(0.3)
    moved = IVQR.from_formula("y ~ w + d + w:d", sample.assign(w=sample.w - 10)).fit(0.3)
    row, expected = fit.lincom("d + w:d * 10").iloc[0], moved.tidy().set_index("term").loc["d"]
    assert row.term == "d + 10 * w:d"
    assert_allclose(row["estimate":].astype(float), expected["estimate":].astype(float), rtol=1e-4)


def test_constraints_that_cannot_be_tested_are_refused(sample, model):
    fit = model.fit(0.5, "qr", cov_type="bootstrap", n_bootstrap=2)
    for text in ("d = 0, d = 1", "d, w, d + w"):
        with pytest.raises(ValueError, match="repeated or contradictory"):
            fit.wald_test(text)
    with pytest.raises(ValueError, match="covariance of these constraints is singular"):
        fit.wald_test("d, w")
    with pytest.raises(ValueError, match="value must be"):
        fit.wald_test("d, w", [1, 2, 3])
    with pytest.warns(DataWarning, match="only 3 clusters"):
        fit = IVQR.from_formula("y ~ w + d", sample, clusters=sample.row % 3).fit()
    with pytest.raises(ValueError, match="3 clusters can test at most 2"):
        fit.wald_test(np.eye(3))
