"""The habits of Eurostat, R, SAS and Excel."""

import datetime
import gzip

import numpy as np
import pandas as pd
import pytest

from ivqravg import DataWarning, read_table

pytestmark = pytest.mark.filterwarnings("error")
EUROSTAT = [
    ["unit,geo\\TIME_PERIOD", "2021 ", "2022 ", "2023 "],
    ["PC,AT", "4.5 p", "3.25 be", "7 p"],
    ["PC,BE", ": ", "2.5 ", "8 p"],
    ["PC,CZ", "1.5 ", ": c", "9 p"],
]


def test_eurostats_flags_leave_the_number_with_one_warning(read, workbook):
    text = "\n".join("\t".join(row) for row in EUROSTAT)
    with pytest.warns(DataWarning, match=r"flags, as in '4.5 p'.*'2021', '2022', '2023'") as caught:
        tables = read(text), read_table(workbook(data=EUROSTAT))
    assert len(caught) == len(tables)
    for table in tables:
        expected = [[4.5, 3.25, 7], [np.nan, 2.5, 8], [1.5, np.nan, 9]]
        np.testing.assert_array_equal(table.iloc[:, 1:].to_numpy(), expected)
    with pytest.warns(DataWarning, match="in '2022', '2023'"):
        assert read(text, text="2021")["2021"].tolist() == ["4.5 p", ":", "1.5"]


def test_units_are_not_flags(read):
    assert read("y,depth\n1,12 m\n2,30 m\n").depth.tolist() == ["12 m", "30 m"]


@pytest.mark.parametrize(
    ("start", "name"), [(b"X\n\0\0\0\3", "download"), (b"RDX3\nX\n", "a"), (b"A\n3\n", "a.RDS")]
)
def test_rs_files_are_named(read, start, name):
    with pytest.raises(ValueError, match=r"R's own format.*write\.csv"):
        read(gzip.compress(start), name)


def test_an_impossible_date_in_sas(tmp_path):
    table, path = pd.DataFrame({"day": [1.0, 1e9], "y": [1.5, 2.5]}), tmp_path / "data.xpt"
    pytest.importorskip("pyreadstat").write_xport(table, path, variable_format={"day": "DATE9."})
    with pytest.warns(DataWarning, match="impossible date"):
        pd.testing.assert_frame_equal(read_table(path), table)


def test_amounts_in_a_workbook_are_as_in_text(read, workbook):
    with pytest.warns(DataWarning, match=r"looks numeric but holds '\$0.949'") as caught:
        text = read("y,price\n1,$0.949\n2,$1.25\n")
        sheet = read_table(workbook(data=[["y", "price"], [1, "$0.949"], [2, "$1.25"]]))
    assert len(caught) == 2
    pd.testing.assert_frame_equal(sheet, text)


def test_a_workbooks_dates_are_written_alike(workbook):
    days = [datetime.date(2020, 1, 2), datetime.datetime(2020, 1, 2, 3)]
    table = read_table(workbook(data=[["y", "day"], *enumerate(days)]))
    assert table.day.tolist() == ["2020-01-02 00:00:00", "2020-01-02 03:00:00"]
