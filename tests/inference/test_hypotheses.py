"""Tests reject true hypotheses about as often as they claim to, and false ones more often."""

import warnings

import numpy as np
import pytest

from ivqravg import IVQR

pytestmark = pytest.mark.filterwarnings("error")


def test_size_and_coverage(draw):
    rejections = []
    for seed in range(150):
        data = draw(400, seed, endogeneity=0)
        model = IVQR(data.y, data.w, data.d, data[["z1", "z2", "z3"]])
        with_qr, with_2sls = model.fit(0.4, "avg_qr"), model.fit(0.4, "avg_2sls")
        tests = with_qr.j_test, with_qr.additional_moments_test, with_2sls.additional_moments_test
        lower, upper = with_qr.conf_int(0.8).loc["d"]
        rejections.append([*(test.pvalue < 0.2 for test in tests), not lower < 2 < upper])
    assert [test.df for test in tests] == [2, 1, 4]
    # Three Monte Carlo standard errors.
    assert np.mean(rejections, axis=0) == pytest.approx([0.2] * 4, abs=0.1)


def test_each_test_detects_its_own_failure(draw):
    warnings.filterwarnings("ignore", "Hansen")

    def rejected(data):
        model = IVQR(data.y, None, data.d, data[["z1", "z2"]])
        with_qr, with_2sls = model.fit(0.2, "avg_qr"), model.fit(0.2, "avg_2sls")
        tests = with_qr.j_test, with_qr.additional_moments_test, with_2sls.additional_moments_test
        return [test.pvalue < 0.001 for test in tests]

    endogenous, exogenous = draw(3000), draw(3000, endogeneity=0)
    assert rejected(endogenous) == [False, True, False]
    positive = exogenous.assign(d=np.logaddexp(0, exogenous.d))
    assert rejected(positive.eval("y = (1 + d) * u")) == [False, False, True]
    assert rejected(endogenous.eval("y = y + z2"))[0]
