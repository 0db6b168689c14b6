"""What finishes an analysis: functions of coefficients, a table's extra rows, and its labels."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivqravg import IVQR, DataWarning, table

pytestmark = pytest.mark.filterwarnings("error")


def test_nlcom_is_the_delta_method(model):
    fit = model.fit(0.4, "avg_plugin")
    (_, w, d), cov = fit.centre, fit.cov.to_numpy()
    rows = fit.nlcom(["-w / (2 * d)", "exp(d) - sqrt(w) + log(d^2)"])
    gradients = np.array([[0, -0.5 / d, w / 2 / d**2], [0, -0.5 / w**0.5, np.exp(d) + 2 / d]])
    assert_allclose(rows.std_error**2, np.diag(gradients @ cov @ gradients.T))
    assert_allclose(rows.centre[0], -w / 2 / d)
    assert_allclose(rows.estimate[0], -fit.params.w / 2 / fit.params.d)
    assert rows.term[0] == "-w / (2 * d)"
    assert_allclose(fit.nlcom("w + 2 * d").std_error, fit.lincom("w + 2 * d").std_error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1 / e", "Unknown term"), ("log(-d)", "undefined"), ("open(d)", "Cannot read"), (3, "text")],
)
def test_nlcom_explains_its_errors(model, text, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit().nlcom(text)


def test_nlcom_warns_if_a_denominator_may_be_zero(model):
    with pytest.warns(DataWarning, match="far from linear"):
        model.fit().nlcom("1 / (d - 2)")


def test_a_process_combines_at_each_quantile(model):
    process = model.fit_process([0.3, 0.6])
    rows = process.lincom("d + 10 * w")
    assert rows.tau.tolist() == [0.3, 0.6]
    assert_allclose(rows.estimate, process.params.d + 10 * process.params.w)


@pytest.mark.parametrize("taus", [[1 / 3, 2 / 3], np.linspace(0.05, 0.95, 19)[2:7]])
def test_a_process_is_indexed_by_the_quantiles_that_it_was_given(model, taus):
    process = model.fit_process(taus, "qr")
    for asked in (taus, np.round(taus, 12)):
        assert process.params.loc[asked].shape == (len(taus), 3)
        for j, tau in enumerate(asked):
            assert process.results[tau].params.d == process.params.loc[tau, "d"]
            assert (
                process.conf_int().loc[(tau, "d"), "lower"]
                == process.conf_int().lower.iloc[2::3].iloc[j]
            )
    with pytest.raises(KeyError):
        process.results[0.5]


def test_extra_rows_stay_text_in_every_format(model):
    fits = [model.fit(0.5, method) for method in ("qr", "ivqr")]
    shown = table(fits, rows={"R&D <dummies>": ["=no", "<b>_"], "Mean": 12345.6, "N": [None, 0.5]})
    assert re.search(r"Mean +12,346 +12,346", str(shown))
    assert "&lt;b&gt;_" in shown.to_html()
    assert r"=no & \textless{}b\textgreater{}\_" in shown.to_latex()
    assert "'=no" in shown.to_csv()
    with pytest.raises(ValueError, match="3 values, for 2 columns"):
        table(fits, rows={"a": [1, 2, 3]})


def test_a_table_explains_an_averages_weights(model):
    note = " ".join(str(table(model.fit(0.5, "avg_plugin"))).split())
    assert "see_below is smoothed IVQR at a slightly lower quantile" in note


def test_an_interaction_has_one_row_whatever_its_order(sample):
    fits = [IVQR.from_formula(f"y ~ d + {term}", sample).fit() for term in ("w:z1", "z1:w")]
    lines = [line.split() for line in str(table(fits)).splitlines() if re.match(r"w:|z1:", line)]
    assert [len(line) for line in lines] == [3]


def test_a_starred_estimate_keeps_a_digit_and_its_sign(sample):
    fit = IVQR.from_formula("I(-y / 1e4) ~ d", sample).fit()
    assert "-0.0002***" in str(table(fit, stars=True, decimals=3))


def test_greek_letters_and_relations_compile(model, tmp_path):
    labels = {"d": "β₁ ≥ Δτ − αγδεζηθικλμνξοπρσςυφχψω", "w": "ΑΒΓΘΛΞΠΣΦΨΩ ≤ ≠ ≈ ∞"}
    latex = table(model.fit(), labels=labels, intervals="wald").to_latex()
    assert latex.isascii()
    if shutil.which("pdflatex"):
        head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        (tmp_path / "t.tex").write_text(head + latex + r"\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)
