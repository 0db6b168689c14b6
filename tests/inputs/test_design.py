"""Arrays of every kind give the design of clean floats, or an error that names the cause."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ivqravg.errors import DataWarning, IdentificationError
from ivqravg.inputs import coding
from ivqravg.inputs.design import from_arrays

pytestmark = pytest.mark.filterwarnings("error")
N = 60


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 5)), columns=["y", "x", "d", "z", "v"])
    return data.assign(d=data.d + data.z, w=rng.uniform(1, 2, N), g=list("abc") * (N // 3))


def design_of(data, exog=("x",), endog=("d",), instruments=("z",), weights=None, clusters=None):
    parts = [data[list(names)] for names in (exog, endog, instruments)]
    return from_arrays(data.y, *parts, weights=weights, clusters=clusters)[0]


def with_ones(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


@pytest.mark.parametrize("convert", [pd.Series.copy, pd.Series.to_numpy, pd.Series.tolist])
def test_layout_is_the_same_for_any_container(data, convert):
    design, _ = from_arrays(
        *(convert(data[name]) for name in "yxdz"), weights=convert(data.w), clusters=convert(data.g)
    )
    assert_array_equal(design.y, data.y)
    assert_array_equal(design.x, with_ones(data.x, data.d))
    assert_array_equal(design.z, with_ones(data.x, data.z))
    assert_array_equal(design.weights, data.w)
    assert_array_equal(design.clusters, [0, 1, 2] * (N // 3))


def test_unnamed_arrays_get_names(data):
    y, x, d, z, v = data.iloc[:, :5].to_numpy().T
    design, _ = from_arrays(y, x, d, np.c_[z, v])
    assert (design.dependent, *design.terms) == ("dependent", "Intercept", "exog", "endog")
    assert design.instruments == ("instruments.0", "instruments.1")


def test_controls_and_instruments_are_optional(data):
    assert from_arrays(data.y, None, data.d, data.z)[0].terms == ("Intercept", "d")
    assert from_arrays(data.y, None, None, None)[0].x.shape == (N, 1)
    for design in (design_of(data, endog=[], instruments=[]), design_of(data, instruments=["d"])):
        assert_array_equal(design.x, design.z)


def test_an_instrument_that_only_shares_a_name_keeps_its_values(data):
    design, _ = from_arrays(data.y, None, data.d, data.d.shift())
    assert_array_equal(design.x[:, 1], data.d[1:])
    assert_array_equal(design.z[:, 1], data.d[:-1])


def test_a_constant_control_becomes_the_intercept(data):
    design = design_of(data.assign(const=5), exog=["x", "const"])
    assert design.exog == ("Intercept", "x")
    assert_array_equal(design.z, with_ones(data.x, data.z))


def test_categoricals_lose_their_reference_and_unused_levels(data):
    data["g"] = pd.Categorical(data.g, categories=["unused", "lost", "c", "a", "b"])
    data.loc[0, ["g", "y"]] = "lost", np.nan
    design = design_of(data, endog=["g"], instruments=["z", "v"])
    assert design.endog == ("g[T.a]", "g[T.b]")
    assert_array_equal(design.x, with_ones(data.x, data.g == "a", data.g == "b")[1:])


def test_one_mask_covers_every_input_even_with_a_repeated_index(data):
    for row, name in enumerate("yxdzwg"):
        data.loc[row, name] = None
    data.loc[[6, 7], "w"], data.loc[7, "x"] = 0, np.nan
    data.index = [0, 1] * (N // 2)
    design = design_of(data, weights=data.w, clusters=data.g)
    assert design.n_missing == 6
    assert_array_equal(design.x, with_ones(data.x, data.d)[8:])
    assert_array_equal(design.weights, data.w.iloc[8:])
    assert len(design.clusters) == N - 8


@pytest.mark.parametrize(
    "labels",
    [("a", 1), ((1, "a"), (1, "b")), (2**60, 2**60 + 1), pd.to_datetime(["2020", "2021"])],
)
def test_cluster_labels_may_be_of_any_type(data, labels):
    codes = design_of(data, clusters=list(labels) * (N // 2)).clusters
    assert_array_equal(codes == codes[0], [True, False] * (N // 2))
    assert set(codes) == {0, 1}


def test_weights_may_name_a_column_of_a_table(data):
    assert_array_equal(design_of(data, exog=["x", "w"], weights="w").weights, data.w)
    with pytest.raises(ValueError, match="Pass the values"):
        from_arrays(data.y, data.x, None, None, weights="w")


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e9, 1e200])
@pytest.mark.parametrize("name", "yxdzw")
def test_units_are_not_mistaken_for_collinearity(data, name, scale):
    data[name] *= scale
    assert_array_equal(design_of(data, weights=data.w).x, with_ones(data.x, data.d))


def test_offsets_are_not_mistaken_for_collinearity(data):
    year = 2000 + np.arange(N) % 5
    data = data.assign(x=data.x + 1e9, year=year, square=year**2, again=(year - 2002) ** 2)
    with pytest.warns(DataWarning, match="Dropped 'again':"):
        design = design_of(data, exog=["x", "year", "square", "again"])
    assert design.exog == ("Intercept", "x", "year", "square")


def test_later_collinear_columns_are_dropped_by_name(data):
    data = data.assign(sum=data.x + data.v + 1, zero=0, twice=2 * data.z, one=1, lone="a")
    with pytest.warns(DataWarning, match="Dropped 'lone.T.a.', 'sum', 'zero', 'twice', 'one':"):
        design = design_of(data, ["lone", "x", "v", "sum", "zero"], ["d"], ["z", "twice", "one"])
    assert_array_equal(design.z, with_ones(data.x, data.v, data.z))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z": 1.0}, "Too few instruments.*Dropped 'z': constant"),
        ({"z": lambda t: 3 * t.x}, "Too few instruments.*Dropped 'z'"),
        ({"d": lambda t: t.x - 1}, "endogenous regressor 'd' is constant, or collinear"),
        ({"d": "treated"}, "endogenous regressor 'd.*constant"),
        ({"d": lambda t: t.g}, "Too few instruments: 1 for the 2"),
        ({"x": 1, "d": [0, 1] * 30, "z": [0, 0, 1, 1] * 15}, "rank condition"),
    ],
)
def test_identification_failures_are_explained(data, change, message):
    with pytest.raises(IdentificationError, match=message):
        design_of(data.assign(**change))


def test_the_rank_condition_is_joint(data):
    z = with_ones(data.x, data.z, data.v)
    noise = data.w - z @ np.linalg.lstsq(z, data.w)[0]
    with pytest.raises(IdentificationError, match="rank condition"):
        design_of(data.assign(e=data.d + noise), endog=["d", "e"], instruments=["z", "v"])


def test_the_rank_condition_uses_the_weights(data):
    cells = data.assign(d=[0, 1, 0, 1] * 15, z=[0, 0, 1, 1] * 15)
    assert design_of(cells, exog=[], weights=[9, 1, 1, 9] * 15).instruments == ("z",)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        *((name, np.inf, f"'{name}' has infinite") for name in "yxdz"),
        ("w", np.inf, "'w' has negative or infinite"),
        ("w", -1, "'w' has negative"),
    ],
)
def test_a_bad_value_is_refused_by_name(data, name, value, message):
    data.loc[3, name] = value
    with pytest.raises(ValueError, match=message):
        design_of(data, weights=data.w)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: from_arrays(t.y, t.x[1:], t.d, t.z), "'x' has 59 rows but 'y' has 60"),
        (lambda t: from_arrays(t.y, t.x[::-1], t.d, t.z), "'x' and 'y' have different indexes"),
        (lambda t: design_of(t, weights=t.w[::-1]), "'w' and 'y' have different indexes"),
        (lambda t: design_of(t, clusters=[1, 2]), "'clusters' has 2 rows"),
        (lambda t: design_of(t, clusters=t.g, weights=t.g == "a"), "one cluster"),
        (lambda t: design_of(t, endog=["x"]), "More than one term is named 'x'"),
        (lambda t: design_of(t.assign(Intercept=t.v), ["Intercept"]), "named 'Intercept'"),
        (lambda t: design_of(t, endog=[]), "no endogenous regressor"),
        (lambda t: design_of(t, instruments=[]), "Too few instruments"),
        (lambda t: design_of(t[:3]), "Too few rows: 3.*at least 4"),
        (lambda t: design_of(t[:0]), "Too few rows"),
        (lambda t: design_of(t.assign(x=np.nan)), "Too few rows.*missing in 'x'"),
        (lambda t: design_of(t.assign(y=0.1)), "outcome 'y' is constant"),
        (lambda t: design_of(t.assign(y=t.g)), "'y' should hold numbers"),
        (lambda t: design_of(t, exog=["y"]), "right-hand side"),
        (lambda t: design_of(t.assign(x=100 * t.y)), "right-hand side, as 'x'"),
        (lambda t: from_arrays(t[["y", "x"]], None, t.d, t.z), "dependent must be one column"),
    ],
)
def test_bad_input_is_explained(data, call, message):
    with pytest.raises(ValueError, match=message):
        call(data)


def test_the_design_shares_no_memory_with_the_data(data):
    arrays = data[list("yxdzw")].to_numpy().T.copy()
    before = arrays.copy()
    design, _ = from_arrays(*arrays[:4], weights=arrays[4])
    assert_array_equal(arrays, before)
    for kept in (design.y, design.x, design.z, design.weights):
        assert not np.shares_memory(kept, arrays)


def test_too_many_dummies_are_refused_before_they_are_made():
    ids = pd.Categorical(np.arange(20_000) % (coding.MAX_COLUMNS + 1))
    tracemalloc.start()
    with pytest.raises(ValueError, match="5,001 columns"):
        from_arrays(np.arange(20_000), ids, None, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


def test_too_many_cells_are_refused_at_once():
    huge = np.broadcast_to(np.int8(1), (coding.MAX_CELLS // 100, 100))
    with pytest.raises(ValueError, match="limits"):
        from_arrays(huge[:, 0], huge, None, None)


@pytest.mark.parametrize("exog", [["x"], ["one", "x"]])
def test_new_data_may_be_named_or_positional_with_or_without_the_constant(data, exog):
    design, encode = from_arrays(data.y, data.assign(one=1)[exog], data.d, data.z)
    encode = pickle.loads(pickle.dumps(encode))
    expected = pd.DataFrame(design.x, columns=design.terms)
    pd.testing.assert_frame_equal(encode(data[["d", "x"]][::-1]), expected[::-1])
    for new in (design.x, design.x[:, 1:], design.x[:, 1:].tolist()):
        pd.testing.assert_frame_equal(encode(new), expected)
    for row in ([2, 3], {"d": 3, "x": 2}, pd.Series({"d": 3, "x": 2})):
        assert_array_equal(encode(row), [[1, 2, 3]])
    with pytest.raises(ValueError, match="Give the 2 columns 'x', 'd'"):
        encode(np.ones((5, 4)))
    with pytest.raises(ValueError, match="no column 'x'"):
        encode(data.d[:2])


def test_new_data_are_coded_as_the_sample_was(data):
    data["twice"] = 2 * data.x
    with pytest.warns(DataWarning):
        design, encode = from_arrays(data.y, data[["g", "x", "twice"]], data.d, data.z)
    assert_array_equal(encode(data[2:3]), design.x[2:3])
    assert_array_equal(encode(data[["g", "x", "twice", "d"]].to_numpy()), design.x)
    with pytest.warns(DataWarning, match="1 of the 60 new rows.*'g'"):
        found = encode(data.assign(g=data.g.where(data.index > 0)))
    assert found.iloc[0].isna().all()
    assert_array_equal(found[1:], design.x[1:])
    for new, message in [
        (data.assign(g="new"), "'g' has levels.*'new'"),
        (data.assign(x=np.inf), "'x' has infinite"),
        (data.assign(x="text"), "'x' should hold numbers"),
        (data.drop(columns="d"), "no column 'd'"),
    ]:
        with pytest.raises(ValueError, match=message):
            encode(new)
