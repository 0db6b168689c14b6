"""polars, Arrow and the levels of an index give the design that pandas columns give."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from ivqravg.inputs.design import from_arrays
from ivqravg.inputs.formula import from_formula

pytestmark = pytest.mark.filterwarnings("error")
N = 60


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(1, 2, (N, 5)), columns=list("yxdzw"))
    return data.assign(
        g=pd.Categorical(list("abc") * (N // 3)),
        text=list("ppqq") * (N // 4),
        firm=pd.array([2**53, 2**53 + 1, 2**53 + 2, 2**53 + 3, None] * (N // 5)),
    )


def assert_same(design, expected):
    assert design.terms == expected.terms
    for name in ("y", "x", "z", "weights", "clusters"):
        assert_array_equal(getattr(design, name), getattr(expected, name))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, pa.record_batch])
def test_other_libraries_tables_are_read_by_name(data, convert):
    table = convert(data)
    formula = "y ~ g + text + log(x) + [d ~ z]"
    expected, by_pandas = from_formula(formula, data, weights="w", clusters="firm")
    for given in (table, {name: table[name] for name in data}):
        design, encode = from_formula(formula, given, weights="w", clusters=table["firm"])
        assert_same(design, expected)
        assert_array_equal(encode(given), by_pandas(data))

    parts = [["y"], ["g", "x"], ["d"], ["z"]]
    expected, by_pandas = from_arrays(
        *(data[names] for names in parts), weights=data.w, clusters=data.firm
    )
    design, encode = from_arrays(
        data.y.set_axis(np.arange(N) + 100),
        *(table.select(names) for names in parts[1:]),
        weights=table["w"],
        clusters=table["firm"],
    )
    assert_same(design, expected)
    assert_array_equal(encode(table.select(["d", "x", "g"])), by_pandas(data))


def test_polars_keeps_the_names_of_series_and_the_order_of_an_enum(data):
    table = pl.from_pandas(data).with_columns(pl.col("text").cast(pl.Enum(["q", "p"])))
    design, _ = from_arrays(table["y"], table["text"], table["d"], table["z"])
    assert design.terms == ("Intercept", "text[T.p]", "d")
    with pytest.raises(ValueError, match="collect"):
        from_formula("y ~ x", table.lazy())


def test_levels_of_the_index_serve_as_columns(data):
    indexed = data.set_index(["firm", "w", "g", "x"])
    formula = "y ~ C(g) + x + [d ~ z]"
    design, encode = from_formula(formula, indexed, weights="w", clusters="firm")
    expected, by_columns = from_formula(formula, data, weights="w", clusters="firm")
    assert_same(design, expected)
    assert_array_equal(encode(indexed), by_columns(data))
    design, _ = from_arrays(indexed.y, None, indexed.d, indexed.z, weights="w", clusters="firm")
    assert_same(
        design, from_arrays(data.y, None, data.d, data.z, weights=data.w, clusters=data.firm)[0]
    )
