"""Read each observation's weight, clusters and group, and find the usable observations."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ivqravg.arguments import Codes
from ivqravg.inputs import columns
from ivqravg.inputs.columns import Mask, Values, to_pandas

Named = tuple[str, Any]  # a column with its name
_TIME = re.compile(
    r"date$|(?<![a-z])(date|year|yr|quarter|qtr|month|week|day|hour|time|period|t)(?![a-z])", re.I
)


class Groups(NamedTuple):
    """The absorbed factor, whose every group has an intercept of its own."""

    name: str
    codes: Codes  # -1 if missing
    labels: pd.Index  # of each code


class Rows(NamedTuple):
    """The rows that will be fitted, and how many others are dropped for each reason."""

    keep: Mask
    n_missing: int
    n_singletons: int


@dataclass(frozen=True)
class SamplingColumns:
    """The weight, the clusters and the group of each row."""

    weights: NDArray[np.floating] | None
    clusters: Codes | None  # -1 if missing
    second_clusters: Codes | None
    groups: Groups | None
    dates: tuple[pd.Series, ...]  # whatever may tell the time
    frequencies: bool  # whether a weight is a number of observations

    def usable_rows(self, variables: Sequence[Values]) -> Rows:
        """The rows that are complete, have weight, and are not alone in their group."""
        missing = np.zeros(len(variables[0]), dtype=bool)
        for values in variables:
            missing |= columns.is_missing(values)
        for codes in (self.clusters, self.second_clusters):
            if codes is not None:
                missing |= codes < 0
        if self.groups is not None:
            missing |= self.groups.codes < 0
        keep = ~missing
        if self.weights is not None:
            keep &= self.weights > 0
            missing |= np.isnan(self.weights)
            missing &= self.weights != 0  # such a row was left out on purpose
        n_singletons = 0
        if self.groups is not None:  # a group's own intercept would fit its only row exactly
            codes = self.groups.codes[keep]
            counts = self.weights[keep] if self.frequencies and self.weights is not None else None
            alone = np.bincount(codes, counts)[codes] == 1
            keep[np.flatnonzero(keep)[alone]] = False
            n_singletons = int(alone.sum())
        return Rows(keep, int(missing.sum()), n_singletons)

    def take(self, keep: Mask) -> "SamplingColumns":
        """The same for only the rows to keep."""
        weights = None if self.weights is None else self.weights[keep]
        clusters = _take_clusters(self.clusters, keep)
        second_clusters = _take_clusters(self.second_clusters, keep)
        groups = None
        if self.groups is not None:
            codes, used = _renumber(self.groups.codes[keep])
            groups = Groups(self.groups.name, codes, self.groups.labels[np.flatnonzero(used)])
        dates = tuple(column[keep] for column in self.dates if len(column) == len(keep))
        return SamplingColumns(weights, clusters, second_clusters, groups, dates, self.frequencies)


def _take_clusters(codes: Codes | None, keep: Mask) -> Codes | None:
    if codes is None:
        return None
    codes, used = _renumber(codes[keep])
    if used.sum() < 2:
        raise ValueError("All rows are in one cluster. Use finer clusters, or none.")
    return codes


def _renumber(codes: Codes) -> tuple[Codes, Mask]:
    """Codes 0, 1, ... without gaps, and which of the old codes were in use."""
    used = np.bincount(codes) > 0
    return (np.cumsum(used) - 1)[codes], used


def read_sampling_columns(
    weights: Any,
    clusters: Any,
    absorb: Any,
    weight_type: str | None,
    tables: Sequence[Any],
    variables: list[Named],
) -> SamplingColumns:
    """Read the arguments, which may name columns of ``tables``, and see that all rows line up."""
    n = len(variables[0][1])
    weight = _read(weights, "weights", tables)
    cluster = _read_clusters(clusters, tables, n)
    group = _read_absorbed(absorb, tables, n)
    columns.check_aligned([*variables, *weight, *cluster, *group])
    return SamplingColumns(
        _as_weights(*weight[0]) if weight else None,
        _as_codes(cluster[0][1]) if cluster else None,
        _as_codes(cluster[1][1]) if len(cluster) == 2 else None,
        _as_groups(*group[0]) if group else None,
        tuple(column for table in tables for column in _dates(table)),
        weight_type == "frequency",
    )


def _dates(table: Any) -> list[pd.Series]:
    """The columns and index levels that may tell the time, by their type or their name."""
    table = table.to_frame() if isinstance(table, pd.Series) else table
    if not isinstance(table, pd.DataFrame):
        return []
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    found = [pd.Series(level) for level in levels if _is_time(level.name, level.dtype)]
    return found + [
        table.iloc[:, j] for j, each in enumerate(table.dtypes.items()) if _is_time(*each)
    ]


def _is_time(name: Any, dtype: Any) -> bool:
    return dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype) or bool(_TIME.search(str(name)))


def time_order_problem(dates: Sequence[pd.Series]) -> str | None:
    """Why the rows do not seem to be one series in the order of time, if they do not."""
    readings = [(column.name, times) for column in dates for times in _as_times(column)]
    ordered = [t for _, t in readings if t.is_monotonic_increasing or t.is_monotonic_decreasing]
    if ordered and not pd.MultiIndex.from_arrays([t for _, t in readings]).has_duplicates:
        return None  # such as years in order, with their months
    for name, times in readings:
        is_year = bool(re.search(r"(?<![a-z])(year|yr)(?![a-z])", str(name).lower()))
        # A month or an hour may recur, and a column called t may be a treatment.
        is_date = times.dtype.kind == "M" or "date" in str(name).lower()
        if not (is_year or is_date or (times.nunique() > 60 and times.dtype.kind == "i")):
            continue
        where = "their index" if name is None else repr(name)
        if times.is_unique:
            return f"the dates in {where} are out of order. Sort the data first."
        if not (ordered and is_year and times.value_counts().max() in (4, 12)):
            return (
                f"the dates in {where} repeat or are out of order. Sort a time series first. For "
                "a panel, cluster by unit instead."
            )
    return None


def _as_times(column: pd.Series) -> list[pd.Series]:
    """Each way to read a column as times. Text may have the day or the month first."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind not in "iufM":
        text = column.astype(str)
        options = {"format": "mixed", "errors": "coerce", "utc": True}
        ways = [pd.to_datetime(text, dayfirst=first, **options) for first in (False, True)]
    else:
        ways = [column.convert_dtypes()]
    return [times.ffill().bfill() for times in ways if times.notna().mean() > 0.9]


def _read(given: Any, role: str, tables: Sequence[Any]) -> list[Named]:
    """The column that an argument holds or names, or none."""
    if given is None:
        return []
    if isinstance(given, str):
        return [(given, _find(given, role, tables))]
    if _is_list_of_tuples(given):
        given = pd.Index(given, tupleize_cols=False)
    return [columns.single(given, role)]


def _is_list_of_tuples(given: Any) -> bool:
    """Such tuples are labels, not the rows of a table."""
    return isinstance(given, list) and len(given) > 0 and isinstance(given[0], tuple)


def _read_clusters(given: Any, tables: Sequence[Any], n: int) -> list[Named]:
    found = _read_several(given, "clusters", tables, n)
    if len(found) > 2:
        raise ValueError(
            f"clusters has {len(found)} columns, but rows can be clustered in at most two ways. "
            "Give one or two; of nested ones, such as county and state, only the coarser."
        )
    return found


def _read_absorbed(given: Any, tables: Sequence[Any], n: int) -> list[Named]:
    found = _read_several(given, "absorb", tables, n)
    if len(found) > 1:
        raise ValueError(
            f"absorb takes one factor, but was given {len(found)}. Absorb the one with the most "
            "levels, and make the others controls, with C() in a formula or .astype('category')."
        )
    if isinstance(given, str):
        return found
    # A Series such as id // 2 keeps its name, but predict must not take the column id for it.
    return [("absorb" if _is_altered(*each, tables) else each[0], each[1]) for each in found]


def _is_altered(name: str, column: Any, tables: Sequence[Any]) -> bool:
    frames = [frame for frame in _frames(tables) if name in columns.names_in(frame)]
    return any(not pd.Index(column).equals(pd.Index(columns.lookup(f, name))) for f in frames)


def _read_several(given: Any, role: str, tables: Sequence[Any], n: int) -> list[Named]:
    """The columns of a table, or of a list of names or of columns; or else the one column."""
    if isinstance(given, list | tuple) and len(given) != n and _lists_columns(given, tables):
        return [column for item in given for column in _read(item, role, tables)]
    if given is None or isinstance(given, str) or _is_list_of_tuples(given):
        return _read(given, role, tables)
    if not (found := columns.split(given, role)):
        raise ValueError(f"{role} has no columns. Give a column, or None.")
    return found


def _lists_columns(items: Sequence[Any], tables: Sequence[Any]) -> bool:
    """Are these names and columns, rather than the wrong number of labels?"""
    if len(items) > 2 and isinstance(items[0], str):
        return any(items[0] in columns.names_in(frame) for frame in _frames(tables))
    is_column = [hasattr(item, "__len__") and not isinstance(item, tuple) for item in items]
    return len(items) > 0 and all(is_column)


def _frames(tables: Sequence[Any]) -> Iterator[pd.DataFrame]:
    """Those of the inputs that have names to look up."""
    for table in tables:
        frame = table.to_frame() if isinstance(table, pd.Series) else to_pandas(table)
        if isinstance(frame, pd.DataFrame):
            yield frame


def _find(name: str, role: str, tables: Sequence[Any]) -> Any:
    """The column or index level of that name, in the first table that has it."""
    for frame in _frames(tables):
        if name in columns.names_in(frame):
            return columns.lookup(frame, name).array
    for table in tables:
        if isinstance(table, pd.DataFrame):
            raise columns.unknown_column(name, table)
    raise ValueError(f"{role}={name!r} names no column here. Pass the values instead.")


def _as_weights(name: str, column: Any) -> NDArray[np.floating]:
    weights = columns.as_numbers(column, name)
    if np.any((weights < 0) | np.isinf(weights)):
        raise ValueError(
            f"{name!r} has negative or infinite weights. Correct them, or give those rows "
            "weight zero to leave them out."
        )
    return weights


def _as_groups(name: str, column: Any) -> Groups:
    values = columns.as_categorical(column)
    return Groups(name, values.codes.astype(np.intp), values.categories)


def _as_codes(column: Any) -> Codes:
    return columns.as_categorical(column).codes.astype(np.intp)
