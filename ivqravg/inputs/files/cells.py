"""What a single cell can hold: a number, a word, or a code for a missing value."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

Cell = str | float  # Excel's own numbers stay numbers, since no decimal mark applies to them
Source = Literal["text", "excel", "typed"]  # the last, like Stata, gives each column a type
SAMPLE_LINES = 500  # enough to recognise the delimiter and the header
_ODD_SPACES = re.compile("[\xa0\u2009\u202f]")
_ASCII_SIGNS = str.maketrans("−–‐‑－＋．，", "-----+.,")
MISSING = re.compile(
    r"|\.[a-z.]?|#?n[/.]?a\.?|<na>|-?nan|null|#(div/0!|value!|num!|ref!|null!|name\?|nv)", re.I
)
_NUMBER = {
    mark: re.compile(
        # Digits are grouped in threes, or in India by twos and a final three.
        rf"[+-]?(?=[{mark}]?\d)"
        rf"(\d*|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}})"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_PAIR = re.compile(r"([1-9]\d?),([1-9]\d?)")
_NUMBER_WORDS = {"true": 1, "false": 0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}


@dataclass
class Grid:
    """A file's cells, indexed by the line numbers that the user sees."""

    cells: pd.DataFrame
    is_text: pd.DataFrame  # whether the file marks the cell as text, by quotes or by its type
    source: Source
    delimiter: str | None = None
    widths: pd.Series | None = None  # how many cells each line of a text file really has
    spanning: list[int] = field(default_factory=list)  # lines with a cell merged across columns


def trim(cell: object) -> Cell:
    if isinstance(cell, int | float):
        return cell + 0  # True becomes 1
    return _ODD_SPACES.sub(" ", str(cell)).strip()


def read_number(cell: Cell, mark: str) -> float | None:
    """Read a cell with the given decimal mark: NaN if it is missing, None if it is no number."""
    if not isinstance(cell, str):
        return cell
    cell = cell if cell.isascii() else cell.translate(_ASCII_SIGNS)
    if not _NUMBER[mark].fullmatch(cell):
        return np.nan if MISSING.fullmatch(cell) else _NUMBER_WORDS.get(cell.lower())
    plain = re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", ".")
    return int(plain) if plain.lstrip("+-").isdigit() and len(plain) < 40 else float(plain)


def is_word(cell: Cell) -> bool:
    return read_number(cell, ".") is None and read_number(cell, ",") is None


def is_number(cell: Cell) -> bool:
    return not is_word(cell) and not MISSING.fullmatch(str(cell))


def show(row: pd.Series) -> str:
    text = " | ".join(str(cell) for cell in row if cell != "")
    return repr(text if len(text) <= 70 else text[:67] + "...")


def name_lines(lines: pd.Index) -> str:
    return f"line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")


def own_mark(cells: Sequence[Cell]) -> str | None:
    """The mark shown by cells that make sense with only one, such as 0,5. None if there is none."""
    votes: Counter[str] = Counter()
    for cell in cells:
        point, comma = read_number(cell, "."), read_number(cell, ",")
        if (point is None) != (comma is None):
            votes["," if point is None else "."] += 1
        if votes.total() > SAMPLE_LINES:
            break
    return max(".,", key=votes.__getitem__) if votes else None


def could_be_lists(cells: Sequence[Cell]) -> bool:
    """Whether cells such as 1,3 and 2 could be the boxes ticked in a survey."""
    pairs = []
    for cell in map(str, cells):
        if pair := _PAIR.fullmatch(cell):
            pairs.append((int(pair[1]), int(pair[2])))
        elif not cell.isdigit():
            return False
    return bool(pairs) and all(first < max(second, 10) for first, second in pairs)


def first_ambiguous(cells: Sequence[Cell]) -> str | None:
    """The first cell, such as 1,234, that is a different number with each mark."""
    return next((str(c) for c in cells if read_number(c, ".") != read_number(c, ",")), None)
