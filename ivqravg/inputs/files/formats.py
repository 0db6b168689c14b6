"""Open each format: archives, delimited text, Excel, and those that state their columns' types."""

import bz2
import csv
import gzip
import lzma
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from io import BytesIO, StringIO
from itertools import accumulate
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from ivqravg.errors import DataWarning, warn
from ivqravg.inputs.files.cells import QUOTED, SAMPLE_LINES, Grid, is_number, trim, trim_all

MAX_COLUMNS = 20_000  # of a text file; a sheet has at most 16,384
MAX_LINE = 10_000_000  # characters
_LINE_BYTES = 64  # the least that a line of text takes once it is read
_SHEET_CELL_BYTES = 32  # what calamine takes for each cell, even an empty one

# By the bytes that such a file starts with.
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_DOCUMENT = re.compile(r"read_?me|codebook|licen[cs]e|\.(pdf|docx?|html?|md|do|r|py|log)$", re.I)

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # many an .xls is really text
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Z]+)(\d+)[^>]*(?<!/)>\s*<[^/]""")

# For each suffix: the format, the package and function that read it, and how such a file starts.
_FORMATS = {
    ".dta": ("Stata", "pandas", "read_stata", rb"<stata_dta>"),
    ".parquet": ("Parquet", "pyarrow", "read_parquet", rb"PAR1\x15"),
    ".feather": ("Feather", "pyarrow", "read_feather", rb"ARROW1\0"),
    ".sav": ("SPSS", "pyreadstat", "read_sav", rb"\$FL[23]@"),
    ".por": ("SPSS", "pyreadstat", "read_por", rb"(?s).{40,200}ASCII SPSS PORT FILE"),
    ".sas7bdat": ("SAS", "pyreadstat", "read_sas7bdat", rb"\0{12}\xc2\xea\x81\x60"),
    ".xpt": ("SAS", "pyreadstat", "read_xport", rb"HEADER RECORD\*{7}LIB"),
}


def _check_size(size: int, limit: int, what: str = "it") -> None:
    """Raise the error that ``read_table`` explains, as it does a real lack of memory."""
    if size > limit:
        raise MemoryError(
            f"{what} expands to at least {size:,} bytes, and the limit is {limit:,}. If that is "
            "right and you have the memory, pass a larger max_bytes="
        )


def _check_table(rows: int, columns: int, limit: int, cell_bytes: int = 8) -> None:
    what = f"its cells reach row {rows:,} and column {columns:,}, so it"
    _check_size(rows * columns * cell_bytes, limit, what)


def unpack(content: bytes, file: str, member: str | None, limit: int) -> tuple[bytes, str]:
    """Return the file's uncompressed content, and the lower-case suffix of that content."""
    name = file
    for _ in range(10):  # an archive may hold another, or even itself
        if module := next((m for s, m in _COMPRESSIONS.items() if re.match(s, content)), None):
            with failures_explained(file, f"is a damaged {module.__name__} file"):
                # To seek keeps nothing in memory.
                _check_size(module.open(BytesIO(content)).seek(limit + 1), limit)
                content = module.decompress(content)
            continue
        if not content.startswith(b"PK\x03\x04"):
            break
        with failures_explained(file, "is not a readable Excel file or zip archive"):
            archive = zipfile.ZipFile(BytesIO(content))
            # A workbook is a zip archive too, with one of these members.
            if {"[content_types].xml", "mimetype"} & set(map(str.lower, archive.namelist())):
                _check_workbook(archive, limit)
                break
        name, member = _choose_member(archive.namelist(), file, member), None
        _check_size(archive.getinfo(name).file_size, limit)
        with failures_explained(file, "is not a readable zip archive"):
            content = archive.read(name)
    else:
        raise ValueError(f"{file} has ten or more archives inside one another. Unpack it first.")
    return content, PurePosixPath(re.sub(r"(\.(gz|bz2|xz))+$", "", name.lower())).suffix


def _check_workbook(archive: zipfile.ZipFile, limit: int) -> None:
    """Measure each sheet of an .xlsx file, since calamine fills its whole range at once."""
    _check_size(sum(member.file_size for member in archive.infolist()), limit)
    for name in filter(re.compile(r"worksheets/[^/]+$").search, archive.namelist()):
        rows = {cell[1]: int(cell[2]) for cell in _FILLED_CELL.finditer(archive.read(name))}
        widths = [sum((c - 64) * 26**j for j, c in enumerate(key[::-1])) for key in rows]
        _check_table(max([0, *rows.values()]), max([0, *widths]), limit, _SHEET_CELL_BYTES)


def _choose_member(names: list[str], file: str, member: str | None) -> str:
    # Leave out folders, and the hidden files that macOS adds.
    names = [name for name in names if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", name)]
    found = [name for name in names if not _DOCUMENT.search(PurePosixPath(name).name)] or names
    if member is not None:
        found = [name for name in names if member in (name, PurePosixPath(name).name)]
    if len(found) != 1:
        raise ValueError(f"{file} holds the files {names}. Pass one of them as member=.")
    return found[0]


def read_text(text: str, file: str, delimiter: str | None, limit: int) -> Grid:
    n_lines = text.count("\n")
    _check_size(n_lines * _LINE_BYTES, limit, f"it has {n_lines:,} lines, so it")
    if re.search(rf"(?m)^.{{{MAX_LINE + 1}}}", text):
        raise MemoryError(f"a line has over {MAX_LINE:,} characters. Give each observation a line")
    text, delimiter = _find_delimiter(text, delimiter)
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    # Parsers drop the quotes, so leave a mark just inside each opening one.
    quoted_cell = rf'(?<![^\n{re.escape(delimiter)}]) *"([^"]*+(?:""[^"]*+)*+")'
    text = re.sub(quoted_cell, rf'"{QUOTED}\1', text) + "\n\n"
    # pandas pads short rows without a word and forgets line numbers, so it cannot do this.
    reader = csv.reader(StringIO(text), delimiter=delimiter, skipinitialspace=True)
    cells, rows, swallowed, line, width = list[str](), {}, [], 1, -1
    with suppress(csv.Error):  # a cell that is too long
        for row in reader:
            if len(row) > MAX_COLUMNS:
                raise MemoryError(f"line {line} has {len(row):,} columns, over {MAX_COLUMNS:,}")
            if len(row) > width:  # every line will be padded to this
                _check_table(n_lines, (width := len(row)) + 1, limit)
            rows[line] = len(row)
            cells += map(sys.intern, row)  # equal cells share their memory
            if reader.line_num > line and "".join(row).count(delimiter) >= len(row) - 1:
                swallowed.append(f"lines {line} to {reader.line_num}")
            line = reader.line_num + 1
    if n_lines + 2 not in rows:  # the blank line that was added
        raise ValueError(
            f'{file}, line {max(rows) if line > n_lines + 2 else line}: a " is never closed, or a '
            f"cell has over {csv.field_size_limit():,} characters. Close it, or cut the cell."
        )
    if swallowed:
        warn(
            f"{file}, {', '.join(swallowed[:5])}: read as one row, being inside quotes. "
            'If they are separate rows, remove the stray ".'
        )
    widths, padded = pd.Series(rows), np.full((len(rows), width + 1), "", dtype=object)
    padded[np.arange(width + 1) < widths.to_numpy()[:, None]] = cells
    return Grid(*trim_all(padded, QUOTED, widths.index), "text", delimiter, widths)


def decode(content: bytes, file: str, encoding: str | None) -> str:
    if marked := [name for name in _UNICODE if content.startswith("\ufeff".encode(name))]:
        encoding = marked[0]
    elif encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        # In UTF-16, one byte of every digit and Latin letter is zero.
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"Unknown encoding {encoding!r}. Try one such as 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = len(content[: error.start + 1].splitlines())
        problem = f"{file}, line {line}: byte {content[error.start]:#x} is not {error.encoding}."
        cure = "Pass encoding=, such as 'cp1250' or 'cp932', or save the file as UTF-8."
        if encoding:
            raise ValueError(f"{problem} {cure}") from error
        # Digits are the same in every code page, so a wrong guess can only garble letters.
        text = "".join(map(_decode_line, content.splitlines(keepends=True)))
        if "\0" not in text:
            warn(f"{problem} Read as 'cp1252', which may garble letters. {cure}")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{file}, line {line}: a zero byte, so the file is damaged or is not a text, Excel or "
            "Stata file, nor SPSS, SAS, Parquet or Feather. Save it again as CSV."
        )
    return _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n")


def _decode_line(line: bytes) -> str:
    """Decode one line at a time, since a file pasted together can mix two encodings."""
    with suppress(UnicodeDecodeError):
        return line.decode("utf-8")
    return line.decode("cp1252", errors="backslashreplace")


def _find_delimiter(text: str, delimiter: str | None) -> tuple[str, str]:
    """Return the text, with any ``sep=;`` line of Excel's blanked, and its delimiter."""
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*$', text, re.I | re.M):
        return text[declared.end() :], delimiter or declared[1]
    lines = [line.strip(" ") for line in text.split("\n", SAMPLE_LINES)[:SAMPLE_LINES]]
    lines = [line[:10_000] for line in lines if line]

    def digits_in_numbers(candidate: str) -> int:
        # Splitting "1,5;2,5" at the commas looks as regular, but leaves less of it as numbers.
        rows = [next(csv.reader([line], delimiter=candidate)) for line in lines]
        rows = [row for row in rows if len(row) > 1]
        if 2 * len(rows) <= len(lines):
            return -1
        return sum(len(cell) for row in rows for cell in row if is_number(trim(cell)))

    if delimiter is None:
        scores = {candidate: digits_in_numbers(candidate) for candidate in ",\t;|"}
        delimiter = max(scores, key=scores.__getitem__)
        if scores[delimiter] <= 0 and digits_in_numbers(" ") > 0:
            delimiter = " "
    return text, delimiter


def read_sheet(content: bytes, file: str, sheet: str | int | None, limit: int) -> Grid:
    with failures_explained(file, "is not a readable Excel file", "python-calamine"):
        from python_calamine import SheetVisibleEnum, load_workbook

        book = load_workbook(BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    hidden = [s.name for s in book.sheets_metadata if s.visible != SheetVisibleEnum.Visible]
    sizes = {name: each.height * each.width for name, each in sheets.items()}
    chosen = sheets[_choose_sheet(sizes, hidden, file, sheet)]
    last = chosen.end or (0, 0)
    _check_table(last[0] + 1, last[1] + 1, limit, _SHEET_CELL_BYTES)
    values = np.array(chosen.to_python(skip_empty_area=False), dtype=object, ndmin=2)
    merged = chosen.merged_cell_ranges or []
    for (top, left), (bottom, _) in merged:
        # Down a column, a merged cell is one value for several rows. Across, it is often a title.
        values[top : bottom + 1, left : left + 1] = values[top : top + 1, left : left + 1]
    rows, columns = (np.flatnonzero((values != "").any(axis=axis)) for axis in (1, 0))
    spanning = [top + 1 for (top, left), (_, right) in merged if right > left]
    cells, is_text = trim_all(values[np.ix_(rows, columns)], "", rows + 1, columns)
    return Grid(cells, is_text, "excel", spanning=spanning)


def _choose_sheet(sizes: dict[str, int], hidden: list[str], file: str, sheet: Any) -> str:
    names, filled = list(sizes), [name for name in sizes if sizes[name]]
    if sheet is None:
        visible = [name for name in filled if name not in hidden]
        if filled and not visible:
            warn(f"{file}: only hidden sheets hold anything: {filled}.")
        # The largest, since the first is often a cover page.
        sheet = max(visible or names, key=sizes.__getitem__)
        if others := [name for name in visible if name != sheet]:
            warn(f"{file}: read sheet {sheet!r}, not {others}. Pass sheet= to choose.")
    elif isinstance(sheet, int) and 1 <= sheet <= len(names):
        sheet = names[sheet - 1]
    if sheet not in names:
        raise ValueError(f"{file} has no sheet {sheet!r}. Pass one of {names} as sheet=.")
    return sheet


def read_typed(content: bytes, file: str, suffix: str, encoding: str | None, limit: int) -> Any:
    """Return the table with its rows numbered from 1, or None for a file of any other format."""
    if suffix in (".rds", ".rdata", ".rda") or re.match(rb"RD[XAB][23]\n|X\n\0\0\0", content):
        raise ValueError(
            f"{file} is in R's own format. Open it in R with readRDS() or load(), and export the "
            "table with write.csv(data, 'data.csv', row.names = FALSE) or haven::write_dta()."
        )
    suffix = next((s for s, (*_, start) in _FORMATS.items() if re.match(start, content)), suffix)
    if suffix not in _FORMATS:
        return None
    kind, package, function, _ = _FORMATS[suffix]
    with failures_explained(file, f"is not a readable {kind} file", package):
        if kind == "Stata":
            # Labels and date formats only change how Stata shows a number, not how it computes.
            table = pd.read_stata(BytesIO(content), convert_categoricals=False, convert_dates=False)
        elif package == "pyarrow":
            if not content.startswith(b"FEA1"):  # the first Feather had no compression
                _check_arrow(content, limit)
            table = getattr(pd, function)(BytesIO(content), dtype_backend="numpy_nullable")
        else:
            options = {"encoding": encoding} if encoding and suffix != ".por" else {}
            read = partial(getattr(import_module(package), function), **options)
            about = read(BytesIO(content), metadataonly=True)[1]
            _check_table(about.number_rows or 0, about.number_columns, limit)
            try:
                table = read(BytesIO(content), dates_as_pandas_datetime=True)[0]
            except (OverflowError, ValueError) as error:
                table = read(BytesIO(content), disable_datetime_conversion=True)[0]
                warn(
                    f"{file} has an impossible date ({error}), so all its dates and times were "
                    f"left as {kind}'s own numbers. Convert those you need with pd.to_datetime."
                )
    # pandas saves an index, such as a panel's firm and year, apart from the columns.
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels).set_axis(range(1, len(table) + 1))
    return pd.DataFrame({str(name): _widen(column) for name, column in table.items()})


def _check_arrow(content: bytes, limit: int) -> None:
    """Measure a Parquet or Feather file: numbers by its header, and text a little at a time."""
    arrow = import_module("pyarrow")
    if content.startswith(b"PAR1"):
        part = import_module("pyarrow.parquet").ParquetFile(BytesIO(content))
        rows, schema, batches = part.metadata.num_rows, part.schema_arrow, part.iter_batches(256)
    else:
        part, kind = arrow.ipc.open_file(content), import_module("pyarrow.dataset").IpcFileFormat()
        rows, schema = kind.make_fragment(arrow.py_buffer(content)).count_rows(), part.schema
        batches = map(part.get_batch, range(part.num_record_batches))
    _check_table(rows, len(schema), limit)
    small = arrow.types.is_primitive, arrow.types.is_dictionary
    if text := [field.name for field in schema if not any(test(field.type) for test in small)]:
        for size in accumulate(batch.select(text).nbytes for batch in batches):
            _check_size(size, limit, "its text")


def text_columns(table: pd.DataFrame) -> Grid:
    """The table's columns of text, in which a blank is a missing value."""
    names = [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]
    stripped = {name: table[name].str.strip().fillna("") for name in names}
    cells = pd.DataFrame(stripped, table.index, dtype=object)
    return Grid(cells, pd.DataFrame(True, *cells.axes), "typed")


def _widen(column: pd.Series) -> pd.Series:
    """Make numbers 64 bits wide, since narrow ones would overflow in a term such as I(age**2)."""
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "boolean"):
        known = column.dropna().astype(float).abs()
        if len(known) == len(column) and (known < 2**63).all():
            return column.astype("int64")
        if (known >= 2**53).any():  # long identifiers, which floats would round
            return column.astype("string")
    if kind in ("integer", "boolean", "floating", "decimal"):
        return column.astype("float64")
    return pd.to_datetime(column) if kind == "date" else column


@contextmanager
def failures_explained(file: str, problem: str, package: str = "pandas") -> Iterator[None]:
    """Turn whatever another package's reader raises into advice."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError, DataWarning):
        raise
    except ImportError as error:
        raise ImportError(f"To read {file}, `pip install {package}` or save it as CSV.") from error
    except BaseException as error:  # a damaged file can fail in any way, even by a panic in Rust
        if re.search("limit exceeded|alloc|out of memory|launch worker", str(error), re.I):
            raise MemoryError(error) from error
        raise ValueError(f"{file} {problem} ({error}). Copy it again, or save as CSV.") from error
