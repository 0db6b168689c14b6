"""Turn terms into columns of floats, in the same way for the sample and for new data."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivqravg.errors import DataWarning, listing, warn
from ivqravg.inputs.columns import (
    Values,
    as_categorical,
    as_numbers,
    as_table,
    is_missing,
    label,
    lookup,
    names_in,
    split,
    to_pandas,
)

MAX_CELLS = 2_000_000_000
MAX_COLUMNS = 5_000
_CHUNK = 8192

Term = tuple[str, ...]  # the names of the variables that are multiplied; () is the intercept
Levels = Mapping[str, Sequence[str]]  # of each categorical variable, the reference first
Block = dict[str, int | None]  # each variable's first level with a dummy; None if it is numeric

Variables = tuple[dict[str, Values], pd.Index]  # by name, with the index of their rows


class Column(NamedTuple):
    """A product of numeric variables and of dummies, given as (variable, level or None)."""

    name: str
    factors: tuple[tuple[str, int | None], ...]


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The design would have {rows:,} rows and {columns:,} columns, and the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Use fewer rows or terms, and look "
            "for a text or categorical column with very many levels."
        )


def plan(terms: Iterable[Term], levels: Levels, spanned: set[frozenset[str]]) -> list[Block]:
    """Choose dummies that add nothing already ``spanned``, to which the terms are added."""
    return [block for term in terms for block in _plan_term(term, levels, spanned)]


def _plan_term(term: Term, levels: Levels, spanned: set[frozenset[str]]) -> list[Block]:
    categorical = [name for name in term if name in levels]
    if not categorical:
        spanned.add(frozenset(term))
        return [dict.fromkeys(term)]
    numeric = tuple(name for name in term if name not in levels)
    # A term spans one block for each subset of its categoricals, without their reference levels.
    subsets: list[Block] = []
    for size in range(len(categorical) + 1):
        for subset in combinations(categorical, size):
            included = [name for name in term if name in subset or name in numeric]
            subsets.append({name: 1 if name in subset else None for name in included})
    blocks = [block for block in subsets if frozenset(block) not in spanned]
    spanned.update(map(frozenset, blocks))
    # Two blocks that differ by one categorical are one block with all of its levels.
    for name in reversed(categorical):
        for block in [block for block in blocks if name not in block]:
            if (twin := {**block, name: 1}) in blocks:
                blocks[blocks.index(twin)][name] = 0
                blocks.remove(block)
    return blocks or subsets[-1:]  # a repeated term is left for the rank check to report


def _dummies(levels: Sequence[str], first: int) -> range:
    # A lone level keeps its dummy, so that the rank check reports it as constant.
    return range(min(first, len(levels) - 1), len(levels))


def width(block: Block, levels: Levels) -> int:
    """The number of columns that ``expand`` gives, without making them."""
    return prod([len(_dummies(levels[v], j)) for v, j in block.items() if j is not None])


def expand(block: Block, levels: Levels) -> Iterator[Column]:
    """The columns of a block, named as formulaic names them."""
    if levels.keys().isdisjoint(block):
        yield Column(":".join(block), tuple(block.items()))
        return
    choices = [_variable_columns(name, first, levels) for name, first in block.items()]
    for backwards in product(*reversed(choices)):  # the first variable's levels change fastest
        parts = backwards[::-1]
        factors = tuple(part.factors[0] for part in parts)
        yield Column(":".join(part.name for part in parts), factors)


def _variable_columns(name: str, first: int | None, levels: Levels) -> list[Column]:
    """A numeric variable's one column, or the dummies of a categorical's levels from ``first``."""
    if first is None:
        return [Column(name, ((name, None),))]
    prefix = "T." if first else ""  # marks a contrast with the reference level
    return [
        Column(f"{name}[{prefix}{levels[name][j]}]", ((name, j),))
        for j in _dummies(levels[name], first)
    ]


def fill(columns: Sequence[Column], values: Mapping[str, Values], n: int) -> NDArray[np.floating]:
    """A new matrix of the columns, each contiguous in memory."""
    matrix = np.empty((len(columns), n))
    with np.errstate(all="ignore"):
        for start in range(0, n, _CHUNK):  # a user's array may lie row by row: read it only once
            rows = slice(start, start + _CHUNK)
            for out, column in zip(matrix[:, rows], columns, strict=True):
                out.fill(1)
                for name, level in column.factors:
                    variable = values[name]
                    if isinstance(variable, np.ndarray):
                        out *= variable[rows]
                    else:
                        out *= variable.codes[rows] == level
    return matrix.T


def check_finite(columns: Sequence[Column], finite: NDArray[np.bool_]) -> None:
    if not finite.all():
        raise ValueError(
            f"{columns[int(finite.argmin())].name!r} has infinite values, as log(0) and division "
            "by zero give. Drop those rows or make the values missing."
        )


@dataclass(frozen=True)
class Coding:
    """How the regressors were coded, so that new data can be coded alike."""

    columns: tuple[Column, ...]
    levels: Levels
    constant: str | None  # the user's column that became the intercept

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for column in self.columns for name, _ in column.factors))

    def apply(self, values: Mapping[str, Values], index: pd.Index) -> pd.DataFrame:
        check_size(len(index), len(self.columns))
        values = {name: self._recode(name, values[name]) for name in self.variables}
        gaps = [name for name in values if is_missing(values[name]).any()]
        missing = np.zeros(len(index), dtype=bool)
        for name in gaps:
            missing |= is_missing(values[name])
        matrix = fill(self.columns, values, len(index))
        check_finite(self.columns, np.all(np.isfinite(matrix) | missing[:, None], axis=0))
        if gaps:
            matrix[missing] = np.nan
            warn(
                f"{missing.sum()} of the {len(index)} new rows have a missing value in "
                f"{listing(gaps)}, so their predictions are NaN.",
                DataWarning,
            )
        return pd.DataFrame(matrix, index, [column.name for column in self.columns])

    def _recode(self, name: str, values: Values) -> Values:
        if name not in self.levels:
            return values
        codes = level_codes(name, values, self.levels[name])
        return pd.Categorical.from_codes(codes, range(len(self.levels[name])))


def level_codes(name: str, column: Values, levels: Sequence[str]) -> NDArray[np.intp]:
    """The position of each new row's label among the sample's ``levels``; -1 if it is missing."""
    found = as_categorical(column).remove_unused_categories()
    labels = [label(level) for level in found.categories]
    position = {level: j for j, level in enumerate(levels)}
    if unseen := [level for level in labels if level not in position]:
        raise ValueError(
            f"{name!r} has levels that the model was not fitted on: {listing(unseen)}. "
            f"Use only {listing(levels)}."
        )
    codes = np.array([position[level] for level in labels] + [-1])
    return codes[found.codes]


@dataclass(frozen=True, eq=False)
class Encoder:
    """Called with new data, it gives their columns of ``Design.x``."""

    coding: Coding
    read: Callable[[Any], Variables]
    absorbed: str | None = None
    group_labels: pd.Index | None = None

    def __call__(self, new_data: Any) -> pd.DataFrame:
        return self.coding.apply(*self.read(new_data))

    def groups(self, new_data: Any) -> NDArray[np.intp]:
        """The code in ``Design.groups`` of each new row's group."""
        if self.absorbed is None or self.group_labels is None:
            raise ValueError("The model absorbs no factor.")
        name = self.absorbed
        table = as_table(new_data) if isinstance(new_data, Mapping) else to_pandas(new_data)
        if isinstance(table, pd.Series):  # one row of a table, or one column
            table = table.to_frame().T if name in table.index else table.to_frame()
        if not isinstance(table, pd.DataFrame) or name not in names_in(table):
            raise ValueError(
                f"The model absorbs {name!r}, so a prediction needs each row's group. Give the new "
                f"data as a table with a column {name!r}."
            )
        levels = [label(level) for level in self.group_labels]
        try:
            codes = level_codes(name, lookup(table, name), levels)
        except ValueError as error:
            raise ValueError(f"{error} A group with one observation is not fitted.") from None
        if (codes < 0).any():
            raise ValueError(
                f"{name!r} is missing in {np.sum(codes < 0)} of the new rows. Drop them, or give "
                "their groups."
            )
        return codes


def read_arrays(coding: Coding, names: list[str], data: Any) -> Variables:
    """The regressors of a model that was built from arrays, by name or else by position."""
    data = as_table(data) if isinstance(data, Mapping) else to_pandas(data)
    has_names = isinstance(data, pd.DataFrame) and any(isinstance(c, str) for c in data.columns)
    if not has_names:
        data = _name_columns(data, names, coding.constant)
    values: dict[str, Values] = {}
    for name in coding.variables:
        column = lookup(data, name)
        values[name] = column if name in coding.levels else as_numbers(column, name)
    return values, data.index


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
    found = [column for _, column in split(data, "new_data")]
    if len(found) == len(short):
        return pd.DataFrame(dict(zip(short, found, strict=True)))
    if len(found) == len(full):
        table = pd.DataFrame(dict(zip(full, found, strict=True)))
        if constant or (table["Intercept"] == 1).all():
            return table
    raise ValueError(
        f"new_data has {len(found)} columns. Give the {len(short)} columns {listing(short)} in "
        "that order, with or without the constant."
    )
