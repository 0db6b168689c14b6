"""Oversized models and options are refused before the work, with their size and a cure."""

import itertools

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula

from ivqravg import IVQR
from ivqravg.arguments import check_count
from ivqravg.inputs import coding
from ivqravg.inputs.formula import from_formula
from ivqravg.numerics import whitening

pytestmark = pytest.mark.filterwarnings("error")
NAMES = [f"x{j}" for j in range(40)]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 41)), columns=["y", *NAMES])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("*".join(NAMES[:30]), "1,073,741,823 terms.*Use fewer"),
        (f"({'+'.join(NAMES)})**8", "100,146,723 terms"),
        (f"({'*'.join(NAMES[:30])})**2", r"[\d,]+ terms"),
        (f"[x0 ~ {'*'.join(NAMES[1:31])}]", "1,073,741,824 terms"),
        ("+".join(f"v{j}" for j in range(3000)), "3,000 terms.*200 observations"),
        ("+".join(f"v{j}" for j in range(100_000)), "100,000 terms"),
        (":".join(f"C({name} > 0)" for name in NAMES[:30]), "1,073,741,824 columns"),
        ("poly(x0, 50):poly(x1, 50):poly(x2, 50)", "125,001 columns"),
        ("poly(x0, 10**6)", "1,000,000. Use at most 200"),
        ("bs(x0, df=10**6)", "1,000,000. Use at most 200"),
        ("bs(x0, degree=10**6)", "1,000,000. Use at most 200"),
        *((f"I({'+'.join(['x0'] * n)})", "recursion|too deeply") for n in (300, 400, 5000)),
    ],
    ids=lambda text: text[:20],
)
def test_an_oversized_formula(terms, message):
    with pytest.raises(ValueError, match=message):
        from_formula(f"y ~ {terms}", DATA)


@pytest.mark.parametrize("power", [1, 2, 3, 10**9])
def test_the_power_of_a_sum_has_formulaics_terms(power):
    expected = Formula(f"(x2 + x0 + x1:x3 + x4)**{min(power, 4)}")
    design, _ = from_formula(f"y ~ (x2 + x0 + x1:x3 + x4)**{power}", DATA)
    assert design.exog[1:] == tuple(map(str, expected))[1:]


def test_a_square_beside_a_column_named_2():
    assert from_formula("y ~ x0**2", DATA.assign(**{"2": 1.0}))[0].exog[1] == "I(x0 ** 2)"


def test_the_order_of_factors_makes_no_new_term():
    assert from_formula("y ~ x0:x1 + x1:x0", DATA)[0].exog == ("Intercept", "x0:x1")
    design, _ = from_formula("y ~ [x0:x1 ~ x1:x0]", DATA)
    assert design.endog == design.instruments == ("x0:x1",)


@pytest.mark.parametrize(("module", "step"), [(coding, "fill"), (whitening, "orthonormal")])
def test_a_lack_of_memory_points_to_absorb(monkeypatch, module, step):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(module, step, fail)
    with pytest.raises(ValueError, match=r"200 rows and 10 columns.*memory ran out.*absorb="):
        IVQR.from_formula("y ~ C(g)", DATA.assign(g=np.arange(200) % 10))


def test_oversized_options():
    model = IVQR.from_formula("y ~ x0", DATA)
    with pytest.raises(ValueError, match=r"1,000,000,000\. Use at most 100,000"):
        model.fit(n_bootstrap=10**9)
    with pytest.raises(ValueError, match=r"100,000 quantiles.*at most 2,000"):
        model.fit_process(np.linspace(0.1, 0.9, 100_000))
    with pytest.raises(ValueError, match="too many quantiles"):
        model.fit_process(itertools.repeat(0.5))
    with pytest.raises(ValueError, match="Use at most 1,000,000"):
        check_count("n_reps", 10**9, 2)
