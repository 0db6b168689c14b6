"""A formula gives the columns that a user would build by hand."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

from ivqravg.errors import DataWarning
from ivqravg.inputs.formula import from_formula

pytestmark = pytest.mark.filterwarnings("error")
N = 120


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 5)), columns=["y", "x", "d", "z", "v"])
    return data.assign(
        d=data.d + data.z,
        w=rng.uniform(1, 2, N),
        g=list("abc") * (N // 3),
        k=[8, 9, 10, 11] * (N // 4),
        b=data.v > 0,
    )


def test_brackets_split_the_roles(data):
    data = data.rename(columns={"v": "d_hat"})
    design, _ = from_formula("y ~ x + [d ~ z + k] + d_hat", data, weights="w", clusters="g")
    assert design.terms == ("Intercept", "x", "d_hat", "d")
    assert_array_equal(design.x[:, 1:], data[["x", "d_hat", "d"]])
    assert_array_equal(design.z[:, 1:], data[["x", "d_hat", "z", "k"]])
    assert_array_equal(design.weights, data.w)
    assert_array_equal(design.clusters, np.arange(N) % 3)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x + d", "y ~ x + [d ~ d]", "y ~ [g ~ g]"])
def test_plain_quantile_regression_is_its_own_instrument(data, formula):
    design, _ = from_formula(formula, data)
    assert_array_equal(design.x, design.z)


@pytest.mark.parametrize(
    "terms",
    [
        "g * x",
        "x:g",
        "C(k) * g",
        "C(k):g",
        "g + g:C(k):x",
        "g / x",
        "(x + v + g)**2",
        "np.log(w) + log(k) + I(x * v) + {x + 1}",
        "poly(x, 3) + center(v):g + scale(w)",
        "C(g, contr.treatment('b')) + C(k, levels=[11, 10, 9, 8])",
    ],
)
def test_columns_and_names_agree_with_formulaic(data, terms):
    design, encode = from_formula(f"y ~ {terms}", data)
    expected = model_matrix(terms, data.astype({"g": object}), context={})
    assert design.terms == tuple(expected.columns)
    assert_allclose(design.x, expected.to_numpy(dtype=float))
    assert_allclose(pickle.loads(pickle.dumps(encode))(data[5:6]), design.x[5:6])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x**2", lambda t: t.x**2),
        ("x^2", lambda t: t.x**2),
        ("(x)**3", lambda t: t.x**3),
        ("w**0.5", lambda t: np.sqrt(t.w)),
        ("I((x + 1)^2)", lambda t: (t.x + 1) ** 2),
        ("log(w)**2", lambda t: np.log(t.w) ** 2),
        ("x**2:v", lambda t: t.x**2 * t.v),
        ("`net a^b`", lambda t: t.w),
        ("`net a^b`**2", lambda t: t.w**2),
        ("log(Q('net a^b'))", lambda t: np.log(t.w)),
        ("log(exp)", lambda t: np.log(t.w)),
        ("I(C + 1)", lambda t: t.w + 1),
        ("b", lambda t: t.b),
        ("I(b + b)", lambda t: 2 * t.b),
        ("I(g == 'a')", lambda t: t.g == "a"),
        ("I(k**20)", lambda t: t.k**20.0),
    ],
)
def test_a_term_has_the_value_that_it_reads_as(data, term, expected):
    data = data.assign(**{"net a^b": data.w, "exp": data.w, "C": data.w})
    design, encode = from_formula(f"y ~ x + {term}", data)
    assert_allclose(design.x[:, 2], expected(data))
    assert_allclose(encode(data), design.x)


def test_messy_types_give_the_design_of_clean_floats(data):
    formula = "y ~ b + x + C(k) + g + [d ~ z]"
    clean, _ = from_formula(formula, data.astype({"b": float, "k": float}))
    messy = data.astype({"b": "boolean", "x": str, "k": "string", "g": "string", "d": object})
    design, encode = from_formula(formula, messy.set_axis([0] * N))
    assert design.terms == clean.terms
    assert design.terms[1] == "b"
    assert_array_equal(design.z, clean.z)
    assert_array_equal(encode(data), clean.x)


def test_categorical_endogenous_and_instruments_lose_their_reference(data):
    design, _ = from_formula("y ~ [g ~ C(k)]", data.sample(100, random_state=0))
    assert design.endog == ("g[T.b]", "g[T.c]")
    assert design.instruments == ("C(k)[T.9]", "C(k)[T.10]", "C(k)[T.11]")


def test_dropped_rows_leave_no_trace(data):
    formula = "y ~ center(log(w)) + bs(x, df=4) + I(v > 0) + C(g) + [d ~ z]"
    clean, _ = from_formula(formula, data[5:], weights="k")
    data.loc[0, "w"], data.loc[1, "v"], data.loc[2, "x"] = -1, np.nan, np.nan
    data.loc[3, ["y", "g", "x"]] = np.nan, "A", 99
    data.loc[4, ["k", "w"]] = 0, 0
    before = data.copy()
    design, _ = from_formula(formula, data, weights="k")
    assert (design.terms, design.n_missing) == (clean.terms, 4)
    assert_allclose(design.x, clean.x)
    pd.testing.assert_frame_equal(data, before)


def test_a_lag_is_taken_before_rows_are_dropped(data):
    data.loc[5, "x"] = np.nan
    design, _ = from_formula("y ~ lag(y) + x", data)
    assert_array_equal(design.x[:, 1], data.y.shift().drop([0, 5]))


def test_a_stray_cell_is_an_error_unless_labels_are_asked_for(data):
    data["k"] = data.k.astype(object).where(data.index != 7, "n/a")
    for term in ("k", "log(k)", "k:x"):
        with pytest.raises(ValueError, match=r"'k' should hold numbers.*'n/a' at position 7"):
            from_formula(f"y ~ {term}", data)
    design, encode = from_formula("y ~ C(k)", data)
    assert design.terms[-1] == "C(k)[T.n/a]"
    assert_array_equal(encode(data[:3]), design.x[:3])


def test_a_control_repeated_as_an_instrument_is_dropped(data):
    with pytest.warns(DataWarning, match="Dropped 'x', 'g.T.b.', 'g.T.c.'"):
        design, _ = from_formula("y ~ x + g + [d ~ x + g + z]", data)
    assert design.instruments == ("z",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - 1", "always has an intercept"),
        ("y ~ 0 + [d ~ z]", "always has an intercept"),
        ("y ~ [d ~ zz]", "no column 'zz'. Did you mean 'z'"),
        ("y ~ np.log(ww)", "no column 'ww'. Did you mean 'w'"),
        ("y ~ log(`w w`)", "no column 'w w'"),
        ("y ~ logg(w)", "Cannot evaluate.*logg"),
        ("y ~ log(g)", "'g' is text"),
        ("y ~ log(k - 8)", r"'log\(k - 8\)' has infinite"),
        ("y ~ center(log(k - 8))", "has infinite"),
        ("y ~ I(3)", "one value per row"),
        ("y ~ C(g, Sum)", "only dummy coding"),
        ("y ~ C(g, Treatment('A'))", "reference 'A' is not among"),
        ("y ~ C(g, levels=['a', 'b'])", "leaves out 'c'"),
        ("g ~ x", "'g' should hold numbers"),
        ("y ~ x + y", "right-hand side"),
        ("y ~ [d ~ y:z]", "right-hand side"),
        ("log(w) ~ w**2", "right-hand side"),
        ("y ~ d + [d ~ z]", "endogenous regressor 'd'"),
        ("y ~ [d + x ~ z]", "Too few instruments"),
        ("y ~ [d ~ 1]", "Too few instruments"),
        ("y ~ [d ~ z] + [x ~ v]", "one bracket"),
        ("y ~ x + [d + z]", "bracket needs '~'"),
        ("y ~ x:[d ~ z]", "cannot be part of a term"),
        ("y ~ (x:v)**2", "inside I"),
        ("y + x ~ d", "one outcome"),
        ("y ~ x | g", "not supported"),
        ("y ~ .", "Cannot read"),
        ("y ~ x**-1", "Cannot read"),
        ("y ~ net assets", "backticks"),
        ("y ~ [d ~ z", "Cannot read"),
        ("y ~ I(x +)", "Cannot read"),
        ("x + d", "no outcome"),
        ("", "no outcome"),
        (None, "Cannot read"),
        ("y ~ C(x):C(v)", "14,400 columns"),
    ],
)
def test_a_bad_formula_is_explained(data, formula, message):
    with pytest.raises(ValueError, match=message):
        from_formula(formula, data)


def test_weights_and_data_are_checked(data):
    with pytest.raises(ValueError, match="Did you mean 'w'"):
        from_formula("y ~ x", data, weights="W")
    with pytest.raises(ValueError, match="different indexes"):
        from_formula("y ~ x", data, weights=data.w[::-1])
    with pytest.raises(ValueError, match="must be a pandas, polars or Arrow table"):
        from_formula("y ~ x", data.to_numpy())


def test_new_data_need_only_the_regressors(data):
    design, encode = from_formula("y ~ C(k) + log(w) + [center(d) ~ z]", data)
    new = data[["k", "w", "d"]][7:9]
    pd.testing.assert_frame_equal(encode(new), pd.DataFrame(design.x, columns=design.terms)[7:9])
    with pytest.warns(DataWarning, match="1 of the 2 new rows"):
        assert_array_equal(encode(new.assign(w=[-1, 1])).isna().sum(axis=1), [6, 0])
    for bad, message in [
        (new.assign(k=12), "'C.k.' has levels.*'12'"),
        (new.assign(d=np.inf), "'center.d.' has infinite"),
        (new.drop(columns="w"), "no column 'w'"),
    ]:
        with pytest.raises(ValueError, match=message):
            encode(bad)


def test_angrist_and_krueger_have_thirty_instruments():
    if not (folder := os.environ.get("IVQRAVG_REFERENCE_DATA")):
        pytest.skip("IVQRAVG_REFERENCE_DATA is not set")
    data = pd.read_csv(Path(folder) / "angrist_krueger.csv.gz")
    design, _ = from_formula("lnw ~ C(yob) + [s ~ C(qob):C(yob)]", data)
    assert (len(design.exog), len(design.instruments)) == (10, 30)
    zx = design.z.T @ design.x
    first_stage = np.linalg.solve(design.z.T @ design.z, zx)
    estimate = np.linalg.solve(first_stage.T @ zx, first_stage.T @ (design.z.T @ design.y))
    assert estimate[-1] == pytest.approx(0.0891, abs=5e-5)
