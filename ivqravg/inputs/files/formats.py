"""Open each format: archives, delimited text, Excel, and those that state their columns' types."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import pandas as pd

from ivqravg.errors import DataWarning, warn
from ivqravg.inputs.files.cells import SAMPLE_LINES, Grid, is_number, trim

_COMPRESSIONS = {  # by the bytes that such a file starts with
    rb"\x1f\x8b": ("gzip", gzip.decompress),
    rb"BZh\d1AY": ("bzip2", bz2.decompress),
    rb"\xfd7zXZ": ("xz", lzma.decompress),
}
_DOCUMENT = re.compile(r"read_?me|codebook|licen[cs]e|\.(pdf|docx?|html?|md|do|r|py|log)$", re.I)

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")
_QUOTED = "\x1a"  # free to mark quoted cells, since decoding removes it

WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # many an .xls is really text
_ENGINES = {".ods": ("odf", "odfpy"), ".xlsb": ("pyxlsb", "pyxlsb")}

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


def load(file: str, member: str | None) -> tuple[bytes, str]:
    """Return the file's uncompressed content, and the lower-case suffix of that content."""
    content, name = Path(file).read_bytes(), Path(file).name
    if content.startswith(b"PK\x03\x04"):
        with failures_explained(file, "Excel file or zip archive"):
            archive = zipfile.ZipFile(io.BytesIO(content))
        # A workbook is a zip archive too, with one of these members.
        if not {"[content_types].xml", "mimetype"} & set(map(str.lower, archive.namelist())):
            name = _choose_member(archive.namelist(), file, member)
            with failures_explained(file, "zip archive"):
                content = archive.read(name)
    for start, (kind, decompress) in _COMPRESSIONS.items():
        if re.match(start, content):
            try:
                content = decompress(content)
            except Exception as error:  # a damaged file can fail in any way
                raise ValueError(
                    f"{file} is a damaged {kind} file ({error}). Copy it again."
                ) from error
    return content, PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix


def _choose_member(names: list[str], file: str, member: str | None) -> str:
    # Leave out folders, and the hidden files that macOS adds.
    names = [name for name in names if not re.search(r"/$|(^|/)(\.[^/]|__MACOSX)", name)]
    if member is None:
        found = [name for name in names if not _DOCUMENT.search(PurePosixPath(name).name)] or names
    else:
        found = [name for name in names if member in (name, PurePosixPath(name).name)]
    if len(found) != 1:
        raise ValueError(f"{file} holds the files {names}. Pass one of them as member=.")
    return found[0]


def read_text(content: bytes, file: str, encoding: str | None, delimiter: str | None) -> Grid:
    text, delimiter = _find_delimiter(_decode(content, file, encoding), delimiter)
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    # Parsers drop the quotes, so leave a mark just inside each opening one.
    quoted_cell = rf'(?<![^\n{re.escape(delimiter)}]) *"([^"]*+(?:""[^"]*+)*+")'
    cells, widths = _split(re.sub(quoted_cell, rf'"{_QUOTED}\1', text), file, delimiter)
    is_text = pd.DataFrame(False, index=cells.index, columns=cells.columns)
    if '"' in text:
        for position, column in cells.items():
            is_text[position] = column.str.startswith(_QUOTED).astype(bool)
            if is_text[position].any():
                cells[position] = column.str.removeprefix(_QUOTED)
    return Grid(cells, is_text, "text", delimiter, widths)


def _decode(content: bytes, file: str, encoding: str | None) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content.startswith(codecs.BOM_UTF8):
        encoding, content = "utf-8", content.removeprefix(codecs.BOM_UTF8)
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
            warn(f"{problem} Read as 'cp1252', which may garble letters. {cure}", DataWarning)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{file}, line {line}: a zero byte, so the file is damaged or is not a text, Excel or "
            "Stata file, nor SPSS, SAS, Parquet or Feather. Save it again as CSV."
        )
    return _INVISIBLE.sub("", text).replace("\r\n", "\n").replace("\r", "\n")


def _decode_line(line: bytes) -> str:
    """Decode one line at a time, since a file pasted together can mix two encodings."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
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


def _split(text: str, file: str, delimiter: str) -> tuple[pd.DataFrame, pd.Series]:
    """Return the grid of cells, and the number of cells that each line really has."""
    # pandas pads short rows without a word and forgets line numbers, so measure the rows first.
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    widths, swallowed, line = {}, [], 1
    try:
        for row in rows:
            widths[line] = len(row)
            if rows.line_num > line and "".join(row).count(delimiter) >= len(row) - 1:
                swallowed.append(f"lines {line} to {rows.line_num}")
            line = rows.line_num + 1
        line = max(widths, default=1)  # an unclosed quote makes its row the last one
        columns = range(max(widths.values(), default=0) + 1)
        grid = pd.read_csv(
            io.StringIO(delimiter.join(map(str, columns)) + "\n" + text),
            sep=delimiter,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(
            f'{file}, line {line}: a " is never closed. Remove or close it.'
        ) from error
    if swallowed:
        warn(
            f"{file}, {', '.join(swallowed[:5])}: read as one row, being inside quotes. "
            'If they are separate rows, remove the stray ".',
            DataWarning,
        )
    return grid.set_axis(list(widths)).set_axis(columns, axis=1), pd.Series(widths, dtype=int)


def read_sheet(content: bytes, file: str, suffix: str, sheet: str | int | None) -> Grid:
    engine = "openpyxl" if content.startswith(b"PK") else "xlrd"
    engine, package = _ENGINES.get(suffix, (engine, engine))
    options = {"formatting_info": True} if engine == "xlrd" else {}  # to see merged cells
    with failures_explained(file, "Excel file", package), warnings.catch_warnings():
        # The engine that pandas prefers does not report merged cells.
        warnings.filterwarnings("ignore", "The .* engine is deprecated")
        book = pd.ExcelFile(io.BytesIO(content), engine=engine, engine_kwargs=options)
        sheets = pd.read_excel(book, None, header=None, dtype=object, na_filter=False)
    with book:
        name = _choose_sheet(book, sheets, file, sheet)
        merged = _merged_ranges(book, name)
    cells = sheets[name].fillna("#N/A")  # NaN is an error cell
    values = cells.to_numpy(dtype=object, copy=True)
    for top, bottom, left, _ in merged:
        # Down a column, a merged cell is one value for several rows. Across, it is often a title.
        values[top:bottom, left : left + 1] = values[top : top + 1, left : left + 1]
    cells = pd.DataFrame(values, index=cells.index + 1, dtype=object)
    is_text = cells.map(lambda cell: isinstance(cell, str))
    spanning = [top + 1 for top, _, left, right in merged if right - left > 1]
    return Grid(cells, is_text.astype(bool), "excel", spanning=spanning)


def _choose_sheet(
    book: pd.ExcelFile, sheets: dict[str, pd.DataFrame], file: str, sheet: str | int | None
) -> str:
    names = list(sheets)
    if sheet is None:
        filled = [name for name in names if not sheets[name].empty]
        visible = [name for name in filled if not _is_hidden(book, name)]
        if filled and not visible:
            warn(f"{file}: only hidden sheets hold anything: {filled}.", DataWarning)
        # The largest, since the first is often a cover page.
        sheet = max(visible or names, key=lambda name: sheets[name].size)
        if others := [name for name in visible if name != sheet]:
            warn(f"{file}: read sheet {sheet!r}, not {others}. Pass sheet= to choose.", DataWarning)
    elif isinstance(sheet, int) and 1 <= sheet <= len(names):
        sheet = names[sheet - 1]
    if sheet not in names:
        raise ValueError(f"{file} has no sheet {sheet!r}. Pass one of {names} as sheet=.")
    return str(sheet)


def _is_hidden(book: pd.ExcelFile, name: str) -> bool:
    if book.engine == "xlrd":
        return book.book.sheet_by_name(name).visibility != 0
    return book.engine == "openpyxl" and book.book[name].sheet_state != "visible"


def _merged_ranges(book: pd.ExcelFile, name: str) -> list[tuple[int, int, int, int]]:
    """The top, bottom, left and right of each range, as the limits of Python slices."""
    if book.engine == "xlrd":
        return book.book.sheet_by_name(name).merged_cells
    if book.engine != "openpyxl":
        return []
    from openpyxl.utils import range_boundaries

    # openpyxl lists merged cells only in its editing mode, which needs far more memory.
    with book.book[name]._get_source() as xml:
        ranges = re.findall(rb"""[<:]mergeCell\s+ref=["'](\w+:\w+)""", xml.read())
    corners = [range_boundaries(found.decode()) for found in ranges]
    return [(top - 1, bottom, left - 1, right) for left, top, right, bottom in corners]


def read_typed(content: bytes, file: str, suffix: str, encoding: str | None) -> pd.DataFrame | None:
    """Return the table with its rows numbered from 1, or None for a file of any other format."""
    recognised = [known for known, (*_, start) in _FORMATS.items() if re.match(start, content)]
    suffix = recognised[0] if recognised else suffix
    if suffix not in _FORMATS:
        return None
    kind, package, function, _ = _FORMATS[suffix]
    source = io.BytesIO(content)
    with failures_explained(file, f"{kind} file", package):
        if kind == "Stata":
            # Labels and date formats only change how Stata shows a number, not how it computes.
            table = pd.read_stata(source, convert_categoricals=False, convert_dates=False)
        elif package == "pyarrow":
            table = getattr(pd, function)(source, dtype_backend="numpy_nullable")
        else:
            import pyreadstat

            options = {"encoding": encoding} if encoding and suffix != ".por" else {}
            read = getattr(pyreadstat, function)
            table, _ = read(source, dates_as_pandas_datetime=True, **options)
    # pandas saves an index, such as a panel's firm and year, apart from the columns.
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels).set_axis(range(1, len(table) + 1))
    return pd.DataFrame({str(name): _widen(column) for name, column in table.items()})


def text_columns(table: pd.DataFrame) -> Grid:
    """The table's columns of text, in which a blank is a missing value."""
    names = [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]
    cells = pd.DataFrame(
        {name: table[name].str.strip().fillna("") for name in names}, table.index, dtype=object
    )
    return Grid(cells, pd.DataFrame(True, index=cells.index, columns=names), "typed")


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
def failures_explained(file: str, kind: str, package: str = "pandas") -> Iterator[None]:
    """Turn whatever another package's reader raises into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(f"To read {file}, `pip install {package}` or save it as CSV.") from error
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(
            f"{file} is not a readable {kind} ({error}). Copy it again, or save it as CSV."
        ) from error
