"""Turn terms into columns of floats, in the same way for the sample and for new data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ivqravg.arguments import Array, Codes
from ivqravg.errors import listing, warn
from ivqravg.inputs import columns
from ivqravg.inputs.columns import Mask, Values

MAX_CELLS = 2_000_000_000
MAX_COLUMNS = 5_000
_LIMITS = f"and the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
_CHUNK = 8192

Term = tuple[str, ...]  # the names of the variables that are multiplied; () is the intercept
Levels = Mapping[str, Sequence[str]]  # of each categorical variable, the reference first
Block = dict[str, int | None]  # each variable's first level with a dummy; None if it is numeric

Variables = tuple[dict[str, Any], pd.Index]  # by name, with the index of their rows
Reader = Callable[["Encoder", Any], Variables]  # of new data


class Column(NamedTuple):
    """A product of numeric variables and of dummies, given as (variable, level or None)."""

    name: str
    factors: tuple[tuple[str, int | None], ...]


def _too_large(rows: int, width: int, reason: str) -> ValueError:
    return ValueError(
        f"The design would have {rows:,} rows and {width:,} columns, {reason}. Use fewer rows or "
        "terms. Pass a text or categorical column with very many levels as absorb=, not as a term."
    )


def check_size(rows: int, width: int) -> None:
    if width > MAX_COLUMNS or rows * width > MAX_CELLS:
        raise _too_large(rows, width, _LIMITS)


@contextmanager
def memory_explained(rows: int, width: int) -> Iterator[None]:
    """Turn a lack of memory for a design of this size into advice."""
    try:
        yield
    except MemoryError:
        reason = f"and memory ran out for its copies of {8e-9 * rows * width:.2g} GB each"
        raise _too_large(rows, width, reason) from None


def plan(term: Term, levels: Levels, spanned: set[frozenset[str]], n: int) -> list[Block]:
    """Choose dummies that add nothing already ``spanned``, to which the term is added."""
    categorical = [name for name in term if name in levels]
    check_size(n, 2 ** len(categorical))  # the fewest columns that the term can span
    # A term spans one block for each subset of its categoricals, without their reference levels.
    subsets: list[Block] = [
        {v: 1 if v in subset else None for v in term if v in subset or v not in levels}
        for size in range(len(categorical) + 1)
        for subset in combinations(categorical, size)
    ]
    blocks = [block for block in subsets if frozenset(block) not in spanned]
    spanned.update(map(frozenset, blocks))
    # Two blocks that differ by one categorical are one block with all of its levels.
    for name in reversed(categorical):
        for block in [block for block in blocks if name not in block]:
            if (twin := {**block, name: 1}) in blocks:
                blocks[blocks.index(twin)][name] = 0
                blocks.remove(block)
    return blocks or subsets[-1:]  # a repeated term is left for the rank check to report


def variable_columns(name: str, first: int | None, levels: Levels) -> list[Column]:
    """A numeric variable's one column, or the dummies of a categorical's levels from ``first``."""
    if first is None:
        return [Column(name, ((name, None),))]
    prefix = "T." if first else ""  # marks a contrast with the reference level
    # A lone level keeps its dummy, so that the rank check reports it as constant.
    dummies = range(min(first, len(levels[name]) - 1), len(levels[name]))
    return [Column(f"{name}[{prefix}{levels[name][j]}]", ((name, j),)) for j in dummies]


def interact(choices: list[list[Column]]) -> Iterator[Column]:
    """Each product of one column for each variable, named and ordered as formulaic does."""
    for backwards in product(*reversed(choices)):  # the first variable's levels change fastest
        names, factors = zip(*reversed(backwards), strict=True)
        yield Column(":".join(names), sum(factors, ()))


def fill(every: Sequence[Column], values: Mapping[str, Any], n: int) -> Array:
    """A new matrix of the columns, each contiguous in memory, from floats and levels' codes."""
    matrix = np.empty((len(every), n))
    with np.errstate(all="ignore"):
        for start in range(0, n, _CHUNK):  # a user's array may lie row by row: read it only once
            rows = slice(start, start + _CHUNK)
            for out, column in zip(matrix[:, rows], every, strict=True):
                out.fill(1)
                for name, level in column.factors:
                    out *= values[name][rows] if level is None else values[name][rows] == level
    return matrix.T


def check_finite(every: Sequence[Column], finite: Mask) -> None:
    if not finite.all():
        raise ValueError(
            f"{every[int(finite.argmin())].name!r} has infinite values, as log(0) and division "
            "by zero give. Drop those rows or make the values missing."
        )


def level_codes(name: str, column: Values, levels: Sequence[str]) -> Codes:
    """The position of each new row's label among the sample's ``levels``; -1 if it is missing."""
    found = columns.as_categorical(column).remove_unused_categories()
    labels = [columns.label(level) for level in found.categories]
    position = {level: j for j, level in enumerate(levels)}
    if unseen := [level for level in labels if level not in position]:
        raise ValueError(
            f"{name!r} has levels that the model was not fitted on: {listing(unseen)}. "
            f"Use only {listing(levels)}."
        )
    return np.array([position[level] for level in labels] + [-1])[found.codes]


@dataclass(frozen=True, eq=False)
class Encoder:
    """Called with new data, it gives their columns of ``Design.x``."""

    columns: tuple[Column, ...]
    levels: Levels
    constant: str | None  # the user's column that became the intercept
    absorbed: str | None
    group_labels: pd.Index | None
    read: Reader

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for column in self.columns for name, _ in column.factors))

    def __call__(self, new_data: Any) -> pd.DataFrame:
        values, index = self.read(self, new_data)
        check_size(len(index), len(self.columns))
        missing, gaps = np.zeros(len(index), dtype=bool), []
        for name in self.variables:
            if name in self.levels:
                values[name] = level_codes(name, values[name], self.levels[name])
            if (gap := values[name] < 0 if name in self.levels else np.isnan(values[name])).any():
                missing |= gap
                gaps.append(name)
        matrix = fill(self.columns, values, len(index))
        check_finite(self.columns, np.all(np.isfinite(matrix) | missing[:, None], axis=0))
        if gaps:
            matrix[missing] = np.nan
            warn(
                f"{missing.sum()} of the {len(index)} new rows have a missing value in "
                f"{listing(gaps)}, so their predictions are NaN."
            )
        return pd.DataFrame(matrix, index, [column.name for column in self.columns])

    def groups(self, new_data: Any) -> Codes:
        """The code in ``Design.groups`` of each new row's group."""
        if (name := self.absorbed) is None or self.group_labels is None:
            raise ValueError("The model absorbs no factor.")
        table = _new_table(new_data)
        if isinstance(table, pd.Series):  # one row of a table, or one column
            table = table.to_frame().T if name in table.index else table.to_frame()
        if not isinstance(table, pd.DataFrame) or name not in columns.names_in(table):
            raise ValueError(
                f"The model absorbs {name!r}, so a prediction needs each row's group. Give the new "
                f"data as a table with a column {name!r}."
            )
        levels = [columns.label(level) for level in self.group_labels]
        try:
            codes = level_codes(name, columns.lookup(table, name), levels)
        except ValueError as error:
            raise ValueError(f"{error} A group with one observation is not fitted.") from None
        if (codes < 0).any():
            count = np.sum(codes < 0)
            raise ValueError(f"{name!r} is missing in {count} of the new rows. Drop or fill them.")
        return codes


def _new_table(data: Any) -> Any:
    return columns.as_table(data) if isinstance(data, Mapping) else columns.to_pandas(data)


def read_arrays(names: list[str], encoder: Encoder, data: Any) -> Variables:
    """The regressors of a model that was built from arrays, by name or else by position."""
    data = _new_table(data)
    if not (isinstance(data, pd.DataFrame) and any(isinstance(c, str) for c in data.columns)):
        data = _name_columns(data, names, encoder.constant)
    values = {name: columns.lookup(data, name) for name in encoder.variables}
    numbers = {v: columns.as_numbers(values[v], v) for v in values if v not in encoder.levels}
    return values | numbers, data.index


def _name_columns(data: Any, names: list[str], constant: str | None) -> pd.DataFrame:
    """Name new columns by position, whether or not they include the constant."""
    short = [name for name in names if name != constant]
    full = names if constant else ["Intercept", *names]
    if isinstance(data, pd.Series) and data.name in names:
        return data.to_frame()
    if isinstance(data, pd.Series) and any(name in data.index for name in names):
        return data.to_frame().T  # a row of a table
    if np.ndim(data) == 1 and len(short) > 1:
        data = [list(data)]  # one observation
    found = [column for _, column in columns.split(data, "new_data")]
    if len(found) == len(given := short if len(found) == len(short) else full):
        table = pd.DataFrame(dict(zip(given, found, strict=True)))
        if given is short or constant or (table["Intercept"] == 1).all():
            return table
    raise ValueError(
        f"new_data has {len(found)} columns. Give the {len(short)} columns {listing(short)} in "
        "that order, with or without the constant."
    )
