"""A column gives the same floats or labels whatever type it arrives in."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ivqravg.errors import listing
from ivqravg.inputs.columns import as_values, label, lookup, split


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, 0, None], dtype="Int64"),
        pd.Series([1, 0, None], dtype="Float32"),
        pd.Series([True, False, None], dtype="boolean"),
        pd.Series([True, False, None], dtype=object),
        pd.Series([Decimal(1), 0, pd.NA], dtype=object),
        pd.Series(["1", " 0.0 ", None], dtype="string"),
        pd.Series([1, 0, np.nan], dtype="Sparse[float]"),
        pd.array([1, 0, None]),
        np.array(["1e0", "0", " "]),
        np.ma.masked_equal([1, 0, -99], -99),
        [1, False, None],
    ],
)
def test_numbers_of_any_type_become_floats(column):
    [(name, found)] = split(column, "x")
    values = as_values(found, name)
    assert values.dtype == np.float64
    assert_array_equal(values, [1, 0, np.nan])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_becomes_labels_and_a_blank_is_missing(dtype):
    values = as_values(pd.Series(["b", "a", " ", None, "b"], dtype=dtype), "g")
    assert list(values.categories) == ["a", "b"]
    assert list(values.codes) == [1, 0, -1, -1, 1]


@pytest.mark.parametrize(
    ("cells", "culprit"),
    [
        ([1.5, 2.5, "n/a", 4.0], "n/a"),
        (["0", "0", "0", "none"], "none"),
        (["?"] * 9 + ["1", "2", "3"], "?"),
        (["1,200", "3,400", "$5"], "1,200"),
    ],
)
def test_damaged_numbers_are_not_taken_for_labels(cells, culprit):
    with pytest.raises(ValueError, match="'income' should hold numbers") as error:
        as_values(pd.Series(cells), "income")
    assert repr(culprit) in str(error.value)
    assert isinstance(as_values(pd.Series(cells), "income", labels=True), pd.Categorical)


@pytest.mark.parametrize(
    "column", [pd.to_datetime(["2020-01-01", "2021-01-01"]), [1j, 2j], [[1], [2, 3]]]
)
def test_other_types_are_refused_by_name(column):
    with pytest.raises(ValueError, match="'odd'"):
        as_values(pd.Series(column), "odd")


def test_unnamed_columns_are_named_after_their_role():
    for data in (np.eye(2), pd.DataFrame(np.eye(2)), [[1, 0], [0, 1]]):
        assert [name for name, _ in split(data, "exog")] == ["exog.0", "exog.1"]
    assert split(np.ones((3, 1)), "endog")[0][0] == "endog"


@pytest.mark.parametrize("data", ["income", 3.0, np.ones((2, 2, 2))])
def test_what_is_not_a_table_is_refused(data):
    with pytest.raises(ValueError, match="exog must be"):
        split(data, "exog")


def test_lookup_explains_a_wrong_or_repeated_name():
    data = pd.DataFrame(np.eye(3), columns=["Income", "age", "age"])
    with pytest.raises(ValueError, match="Did you mean 'Income'"):
        lookup(data, "incme")
    with pytest.raises(ValueError, match="several columns named 'age'"):
        lookup(data, "age")


def test_a_level_has_one_name_in_any_type():
    assert {label(level) for level in (1, 1.0, "1", True, np.True_, np.int8(1))} == {"1"}
    assert label(0.5) == "0.5"


def test_a_long_listing_is_cut():
    assert listing("abcd", most=2) == "'a', 'b' and 2 more"


@pytest.mark.parametrize("form", ["{} kg", "({})", "{}-"])
def test_many_numbers_with_units_are_not_taken_for_labels(form):
    cells = pd.Series([form.format(k) for k in range(30)])
    with pytest.raises(ValueError, match="'weight' should hold numbers"):
        as_values(cells, "weight")
    assert len(as_values(cells[:5], "weight").categories) == 5


@pytest.mark.parametrize(
    "cells",
    [["2019_1", "2019_2"], ["1_0", "10_0", "1_00"], ["Nan", "Inf"], ["infinity", "NAN", "-inf"]],
)
def test_text_that_only_python_calls_a_number_is_a_label(cells):
    assert list(as_values(pd.Series(cells), "g")) == cells


@pytest.mark.parametrize("cell", ["1_000", "Infinity", "1234E567"])
def test_such_text_among_numbers_is_refused(cell):
    with pytest.raises(ValueError, match=f"has the text '{cell}'"):
        as_values(pd.Series(["1", "2.5", "nan", "-3e2", cell]), "x")
