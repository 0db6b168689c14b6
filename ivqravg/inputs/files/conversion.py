"""Turn each column of cells into numbers or text, going first by what the file says of it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivqravg.errors import DataWarning, warn
from ivqravg.inputs.files.cells import (
    MISSING,
    SAMPLE_LINES,
    Cell,
    Grid,
    Source,
    could_be_lists,
    first_ambiguous,
    is_number,
    is_word,
    name_lines,
    own_mark,
    read_number,
)

_NUMBER_LIKE = re.compile(r"[-+(<>$€£¥ ]*[\d.,' ]*\d[-)%$€£¥ ]*")

_CODE = re.compile(r"\d+(\.\d+)?|[\dA-Z]+", re.I)
# No program writes a number with a leading zero, or as 12345E10 or 1E400.
_NO_NUMBER = re.compile(r"0\d+|\d{2,}e\d+|\de\d{3,}", re.I)
_NAMES = ("Na", "Nan", "Null")  # of people and places; no program spells its code so


class Column:
    """The cells under one name. Each distinct one is examined only once."""

    def __init__(self, cells: pd.Series, is_text: pd.Series, file: str, missing: list[str]) -> None:
        self.file, self.is_text = file, is_text
        self.where = f"{file}, column {cells.name!r}"
        listed = cells.isin(missing)
        self.cells = cells.mask(listed, "")
        distinct = self.cells.unique()
        self.codes = [cell for cell in distinct if MISSING.fullmatch(str(cell))]
        self.values = [cell for cell in distinct if cell not in self.codes]
        self.is_code = self.cells.isin(self.codes)
        self.holds_words = any(map(is_word, self.values))
        self.marked_as_text = bool(is_text[~self.is_code].all())
        self.has_text_code = bool((self.is_code & is_text & (cells != "")).any())

    def as_text(self, missing: pd.Series) -> pd.Series:
        return pd.Series(self.cells.map(str).mask(missing).to_numpy(), index=self.cells.index)


def convert(
    grid: Grid, file: str, decimal: str | None, missing: list[str], text: list[str]
) -> dict[str, pd.Series]:
    """Return each column as numbers or as text."""
    columns = {
        name: Column(cells, grid.is_text[name], file, missing) for name, cells in grid.cells.items()
    }
    # Quotes say nothing in a file that puts them around its numbers too.
    unmarked = grid.cells.head(SAMPLE_LINES).mask(grid.is_text, "")
    marks_only_text = grid.source == "typed" or unmarked.map(is_number).any(axis=None)

    done, numeric, worded = {}, {}, {}
    for name, column in columns.items():
        is_stated = marks_only_text and _is_stated_text(column, grid.source, decimal)
        only_text_codes = marks_only_text and column.has_text_code and not column.values
        if name in text:
            done[name] = column.as_text(column.cells == "")
        elif column.holds_words or only_text_codes:
            worded[name] = column
        elif is_stated or are_identifiers(column.values):
            done[name] = column.as_text(column.is_code)
        else:
            numeric[name] = column

    marks = {name: decimal or own_mark(column.values) for name, column in numeric.items()}
    shown = {
        mark for name, mark in marks.items() if mark and not could_be_lists(numeric[name].values)
    }
    for name, column in numeric.items():
        if not decimal and _probably_lists(column, shown):
            done[name] = column.as_text(column.is_code)
        else:
            mark = marks[name] or _borrow_mark(column, shown, grid.delimiter)
            done[name] = _as_numbers(column, mark)

    in_use = {
        code
        for column in numeric.values()
        for code in zip(column.cells[column.is_code], column.is_text[column.is_code], strict=True)
    }
    for name, column in worded.items():
        if not (marks_only_text and column.marked_as_text) and _looks_numeric(column):
            _warn_stray(column, decimal or own_mark(column.values) or ".")
            done[name] = column.as_text(column.is_code)
        else:
            done[name] = column.as_text(missing_labels(column.cells, column.is_text, file, in_use))
    return done


def _is_stated_text(column: Column, source: Source, decimal: str | None) -> bool:
    """Whether the file's marking of these numbers as text is to be believed."""
    if not column.marked_as_text or column.has_text_code or not column.values:
        return False  # one cell such as "NA" makes R or Stata store all the numbers as text
    if source == "typed" and decimal is None:
        return True
    # "52,300" needs its quotes whatever it is, and amounts pasted into Excel often land as text.
    plain = re.compile(r"[\w+-]+" if source == "excel" else r"[\w+.-]+", re.ASCII)
    return all(plain.fullmatch(str(cell)) for cell in column.values)


def _probably_lists(column: Column, shown: set[str]) -> bool:
    """Whether cells such as 1,3 stand in a file that gives no sign of decimal commas."""
    if not could_be_lists(column.values) or shown == {","}:
        return False
    if "." not in shown and not column.is_text[~column.is_code].any():
        return False
    example = next(cell for cell in column.values if "," in str(cell))
    warn(
        f"{column.where}: {example!r} could be a list of answers, so the column was left as text. "
        "Pass decimal=',' if it holds numbers, or name it in text= if not.",
        DataWarning,
    )
    return True


def _borrow_mark(column: Column, shown: set[str], delimiter: str | None) -> str:
    """For a column that shows no mark of its own, take the one on which all the others agree."""
    cell = first_ambiguous(column.values)
    if cell is None:
        return "."
    if delimiter == "," and (shown or "." in cell):  # such files seldom have decimal commas
        shown = shown | {"."}
    if len(shown) != 1:
        raise ValueError(
            f"{column.file}, line {(column.cells == cell).idxmax()}, column {column.cells.name!r}: "
            f"{cell!r} could be {read_number(cell, '.')} or {read_number(cell, ',')}. "
            "Pass decimal='.' for the first or decimal=',' otherwise."
        )
    return next(iter(shown))


def _as_numbers(column: Column, mark: str) -> pd.Series:
    """The column as numbers, unless a cell has the other decimal mark or would be rounded."""
    positions, distinct = pd.factorize(column.cells)
    values = [read_number(cell, mark) for cell in distinct]
    if None in values:
        _warn_stray(column, mark)
        return column.as_text(column.is_code)
    numbers = np.array(values)
    if numbers.dtype.kind != "i":
        if are_long_identifiers(column.values):
            return column.as_text(column.is_code)
        numbers = numbers.astype(float)
        warn_if_merged(column.values, column.where)
    return pd.Series(numbers[positions], index=column.cells.index)


def _looks_numeric(column: Column) -> bool:
    """Whether half the distinct cells, or half the rows, are numbers such as 5, $5 or 5%."""
    if not column.values:
        return False
    like = [c for c in column.values if is_number(c) or _NUMBER_LIKE.fullmatch(str(c))]
    share = max(len(like) / len(column.values), column.cells[~column.is_code].isin(like).mean())
    return share >= 0.5 and not are_identifiers(column.values)


def _warn_stray(column: Column, mark: str) -> None:
    strays = [cell for cell in column.values if read_number(cell, mark) is None]
    lines = column.cells.index[column.cells.isin(strays)]
    warn(
        f"{column.file}, {name_lines(lines)}: column {column.cells.name!r} looks numeric but holds "
        f"{strays[0]!r}, so it was left as text. Correct such cells, or list them in missing=. "
        "For another decimal mark, pass decimal=. If they are labels, name the column in text=.",
        DataWarning,
    )


def are_identifiers(cells: Sequence[Cell]) -> bool:
    """Whether to read these distinct cells as numbers would lose something, as with 01 or 1.10."""
    if not all(_CODE.fullmatch(str(cell)) for cell in cells):
        return False
    written = set(map(str, cells))
    has_cents = any(re.search(r"\.0\d", cell) for cell in written)  # as no section 12.05 does
    return any(
        _NO_NUMBER.fullmatch(cell)
        or (cell.endswith(".10") and cell[:-1] in written and not has_cents)
        or (re.fullmatch(r"\de\d+", cell, re.I) and f"{float(cell):.0f}" in written)
        for cell in written
    )


def are_long_identifiers(cells: Sequence[Cell]) -> bool:
    """Whether the cells have more digits than a float holds, and are no mere large amounts."""
    digits = {str(cell).removeprefix("-") for cell in cells}
    if not all(map(str.isdecimal, digits)) or all(float(cell) < 2**53 for cell in digits):
        return False
    return len(set(map(len, digits))) == 1 or len(set(map(float, digits))) < len(digits)


def warn_if_merged(cells: Sequence[Cell], where: str) -> None:
    """Report cells such as 2.5 and 2.50, which are one number but might be two labels."""
    written = set(map(str, cells))
    if all(map(_CODE.fullmatch, written)):
        for cell in map(str, cells):
            if "." in cell and cell.endswith("0") and cell.rstrip("0") in written:
                warn(
                    f"{where}: {cell.rstrip('0')!r} and {cell!r} were read as the same number. "
                    "If they are different labels, name the column in text=.",
                    DataWarning,
                )
                return


def missing_labels(
    column: pd.Series, is_text: pd.Series, file: str, in_use: set[tuple[str, bool]]
) -> pd.Series:
    """Mark the missing cells in a column of words, where NA may be Namibia.

    ``in_use`` has the codes found among the file's numbers, each with whether it is marked as text.
    """
    codes = [cell for cell in column.unique() if MISSING.fullmatch(str(cell))]
    others = ~column.isin(codes)
    labels = column[others].drop_duplicates().map(str).astype(object)
    missing = ~others
    for code in codes:
        if not code[:1].isalpha():  # a blank, a dot or #N/A is never a label
            continue
        marked, bare = (column == code) & is_text, (column == code) & ~is_text
        if code in _NAMES and (code, False) not in in_use:
            missing &= ~(marked | bare)
        elif marked.any():
            missing &= ~marked
            if (code, True) in in_use:
                _warn_ambiguous(column[marked], file, kept=True)
        elif is_text[others].all():
            continue  # the file quotes its labels, so this is none
        elif code == "NA" and labels.str.fullmatch("[A-Z]{2}").mean() > 0.5:
            kept = (code, False) not in in_use
            if kept:
                missing &= ~bare
            _warn_ambiguous(column[bare], file, kept)
        elif code == "NA":
            if labels.str.fullmatch("[A-Z]{2,5}").mean() > 0.5:  # regions, such as EU and APAC
                _warn_ambiguous(column[bare], file, kept=False)
        elif (code, False) not in in_use:
            _warn_ambiguous(column[bare], file, kept=False)
    return missing


def _warn_ambiguous(cells: pd.Series, file: str, kept: bool) -> None:
    code, name = cells.iloc[0], cells.name
    warn(
        f"{file}, {name_lines(cells.index)}: {code!r} in column {name!r} could be a label or a "
        f"missing value, and was {'kept as a label' if kept else 'read as missing'}. "
        f"Pass text={name!r} for a label, or missing={code!r} for a missing value.",
        DataWarning,
    )
