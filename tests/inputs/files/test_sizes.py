"""A file that would not fit is refused for its size, and never called damaged."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from ivqravg import DataWarning, read_table

pytestmark = pytest.mark.filterwarnings("error")
CONTENT = b"y,x\n" + b"1,2\n3,5\n" * 500


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", content)
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@pytest.mark.parametrize("inner", [bytes, gzip.compress, zipped])
@pytest.mark.parametrize("outer", PACKERS)
def test_the_limit_on_an_archive_can_be_raised(read, outer, inner):
    with pytest.raises(ValueError, match=r"too large.*it expands.*limit is 1,000\..*max_bytes="):
        read(outer(inner(CONTENT)), max_bytes=1000)
    assert len(read(outer(inner(CONTENT)), max_bytes=1e6)) == 1000


def test_the_default_limit(read):
    with pytest.raises(ValueError, match="limit is 200,000,000"):
        read(lzma.compress(b"1" * 10**7, preset=0) * 500)
    with pytest.raises(ValueError, match="max_bytes must be a positive number"):
        read(CONTENT, max_bytes="1 GB")


def test_endless_nesting(read):
    content = CONTENT
    for _ in range(10):
        content = gzip.compress(content)
    with pytest.raises(ValueError, match="archives inside one another"):
        read(content)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
@pytest.mark.parametrize("column", [np.zeros(200_000), ["a" * 10_000] * 1000], ids=["0", "a"])
def test_arrow_files(tmp_path, suffix, column):
    getattr(pd.DataFrame({"y": column}), f"to_{suffix}")(tmp_path / "data")
    with pytest.raises(ValueError, match=r"too large.*max_bytes="):
        read_table(tmp_path / "data", max_bytes=1e6)


def test_categories_are_counted_once(tmp_path):
    pd.DataFrame({"id": np.arange(20_000).astype(str)}, dtype="category").to_parquet(
        tmp_path / "data"
    )
    assert len(read_table(tmp_path / "data", max_bytes=1e6)) == 20_000


def test_spss_is_measured_by_its_header(tmp_path):
    pytest.importorskip("pyreadstat").write_sav(pd.DataFrame({"y": range(500)}), tmp_path / "data")
    with pytest.raises(ValueError, match="row 500 and column 1"):
        read_table(tmp_path / "data", max_bytes=1000)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x," * 99_999 + "x\n1\n", "100,000 columns"),
        ("y,x\n" + "1,2\n" * 10_000 + "," * 9_999, "column 10,001"),
        ("1," * 6_000_000, "a line has over 10,000,000 characters"),
        ("y,x\n1," + "a" * 200_000, "line 2.*a cell has over 131,072"),
        (gzip.compress(b"\n" * 4_000_000), "4,000,000 lines"),
    ],
    ids=["wide", "ragged", "line", "cell", "blank"],
)
def test_oversized_text(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("corner", ["XFD1048576", "CU1000000"])
def test_a_stray_cell_in_a_far_corner(workbook, corner):
    path = workbook(pay=[["y"], [1]])
    book = pytest.importorskip("openpyxl").load_workbook(path)
    book["pay"][corner].number_format = "0.0"
    book.save(path)
    assert read_table(path).y.tolist() == [1]  # a format alone is no cell
    book["pay"][corner] = "x"
    book.save(path)
    with pytest.raises(ValueError, match=r"row 1,0\d\d,\d\d\d and column (16,384|99).*stray"):
        read_table(path)


@pytest.mark.parametrize(
    ("module", "step", "name"), [(gzip, "decompress", "a.gz"), (pd, "read_stata", "a.dta")]
)
def test_a_lack_of_memory_is_not_damage(read, monkeypatch, module, step, name):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(module, step, fail)
    with pytest.raises(ValueError, match="too large to read: memory ran out"):
        read(gzip.compress(CONTENT), name)


def test_many_repeated_names(read):
    with pytest.warns(DataWarning, match="repeats the name"):
        assert list(read("x,x,x_3,x\n1,2,3,4\n")) == ["x", "x_2", "x_3", "x_4"]
