"""A column or an expression in a formula: what its names stand for, and its values.

It is read in the same way for the sample and for new data.
"""

import ast
import builtins
import os
import pickle
import sys
import zlib
from collections import ChainMap
from collections.abc import Collection, Mapping
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.utils.code import sanitize_variable_names
from numpy.typing import NDArray

from ivqravg.errors import DataWarning, listing, warn
from ivqravg.inputs import columns
from ivqravg.inputs.columns import Mask, Values, to_pandas
from ivqravg.inputs.evaluation import FUNCTIONS, Memory, called, evaluate, free_names

LAGS = {"lag", "shift"}
CHANGES = LAGS | {"diff", "pct_change", "rolling"}  # they read a few neighbouring rows

Scope = Mapping[str, Any]  # the caller's variables
Sources = dict[str, Any]  # what an expression reads that has a value for each row, by name

LABELS = "labels of "  # starts the name of a column where it is read as labels, never as numbers
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


class Factor:
    """One factor of a term, with what it learned from the sample."""

    def __init__(self, text: str, is_code: bool, data: pd.DataFrame, variables: Scope) -> None:
        known = columns.names_in(data)
        owner, *attributes = text.split(".")
        if attributes and text not in known and owner in variables:  # such as other_table.x
            is_code |= all(attribute.isidentifier() for attribute in attributes)
        self.text, self.n_rows = text, len(data)
        self.tree = read_tree(text, known) if is_code else ast.Name(text, ast.Load())
        self.calls = {called(node) for node in ast.walk(self.tree)}
        self.inputs: list[str] = []  # the names that have a value for each row
        constants = {}
        for name in sorted(free_names(self.tree)):
            if name.removeprefix(LABELS) in known or _has_rows(variables.get(name), len(data)):
                self.inputs.append(name)
            elif is_code and name in variables:
                constants[name] = variables[name]
            elif not is_code or name not in {*FUNCTIONS, *dir(builtins), *self.calls}:
                raise columns.unknown_column(name, data)
        self.constants = freeze(constants, variables.get("__name__"))

    def learn(self, data: pd.DataFrame, variables: Scope, rows: Mask) -> dict[str, Values]:
        """Evaluate on the sample. The means and knots of transforms come from ``rows``."""
        sources = {name: self._read_sample(name, data, variables) for name in self.inputs}
        self.types = {name: s.dtype for name, s in sources.items() if isinstance(s, pd.Series)}
        self.memory = Memory()
        self.numeric: dict[str, bool] = {}  # of each variable that the factor gives
        values = self._evaluate(sources, len(data), rows)
        self.numeric = {name: isinstance(column, np.ndarray) for name, column in values.items()}
        # Some rows to evaluate again before a prediction, each alone. See _depends_on_others.
        self.witnesses: tuple[Sources, dict[str, Values]] | None = None
        if not isinstance(self.tree, ast.Name) and self.types.keys() == sources.keys():
            self.fingerprint = _fingerprint(sources, values)
            chosen = _telling_rows(sources, values, rows)
            self.witnesses = (
                {name: source.array[chosen] for name, source in sources.items()},
                {name: column[chosen] for name, column in values.items()},
            )
        return values

    def apply(self, data: pd.DataFrame) -> dict[str, Values]:
        """Evaluate on new data."""
        sources = {name: self._read_new(name, data) for name in self.inputs}
        if not self._depends_on_others():
            return self._evaluate(sources, len(data))
        if len(data) == self.n_rows:
            values = self._evaluate(sources, len(data))
            if _fingerprint(sources, values) == self.fingerprint:
                return values
        if not self.calls & CHANGES:
            raise ValueError(
                f"{self.text!r} depends on more than the row at hand, so new rows cannot be "
                "coded as the sample was. Use center() or scale(), which remember the sample, "
                "or add the term to the data as a column."
            )
        warn(
            f"{self.text!r} is computed from neighbouring rows of the new data, not of the "
            "sample. Give consecutive rows in order, or add the term to the data as a column.",
            DataWarning,
        )
        return self._evaluate(sources, len(data))

    def reads(self, *, same_row: bool = False) -> set[str]:
        """The columns that it reads; with ``same_row``, not just for a lag or a summary."""
        skip = [
            node
            for node in ast.walk(self.tree)
            if same_row and (called(node) in LAGS or ast.unparse(node) in self.memory.summaries)
        ]
        names = free_names(self.tree, skip) & self.types.keys()
        return {name.removeprefix(LABELS) for name in names}

    def _read_sample(self, name: str, data: pd.DataFrame, variables: Scope) -> Any:
        """A Series of floats, of categories or of text; or the caller's matrix or table."""
        bare = name.removeprefix(LABELS)
        if bare in columns.names_in(data):
            column = columns.lookup(data, bare)
        else:
            columns.check_aligned([("data", data), (name, variables[name])])
            given = to_pandas(variables[name])
            if np.ndim(given) > 1:
                is_table = isinstance(given, pd.DataFrame)
                return given.reset_index(drop=True) if is_table else np.array(given)
            column = columns.single(given, name)[1]
        if name != bare:
            return pd.Series(columns.as_labels(column))
        values = pd.Series(columns.as_values(column, name, labels="C" in self.calls), copy=True)
        is_text = values.dtype == "category" and column.dtype != "category"
        if is_text and not isinstance(self.tree, ast.Name):
            return values.astype(object)  # a categorical would refuse g.fillna("other")
        return values

    def _read_new(self, name: str, data: pd.DataFrame) -> pd.Series:
        column = columns.lookup(data, name.removeprefix(LABELS))
        dtype = self.types.get(name)
        if dtype == np.float64:
            return pd.Series(columns.as_numbers(column, name), copy=True)
        values = columns.as_categorical(column)
        if not isinstance(dtype, pd.CategoricalDtype):
            return pd.Series(values).astype(object)
        # The sample's levels come first, so that their codes and their order are the same.
        unseen = values.categories.difference(dtype.categories, sort=False)
        levels = [*dtype.categories, *unseen] if len(unseen) else dtype.categories
        return pd.Series(values.set_categories(levels, ordered=dtype.ordered))

    def _evaluate(self, sources: Sources, n: int, rows: Mask | None = None) -> dict[str, Values]:
        scope = pickle.loads(self.constants) | sources
        try:
            result, hidden = evaluate(self.tree, scope, n, self.memory, rows)
        except Exception as error:
            message = f"Cannot evaluate {self.text!r} in the formula: {error}."
            if text := [name for name, dtype in self.types.items() if dtype != np.float64]:
                text = [name.removeprefix(LABELS) for name in text]
                message += f" Note that {listing(text)} is text or categorical."
            raise ValueError(message) from error
        if np.ndim(result) == 0 or len(result) != n:
            raise ValueError(f"{self.text!r} in the formula must give one value per row.")
        parts = columns.split(result, self.text)
        values = {}
        for j, (_, column) in enumerate(parts, start=1):
            name = f"{self.text}[{j}]" if len(parts) > 1 else self.text
            if self.numeric.get(name, True):
                values[name] = columns.as_values(column, name).copy()
            else:
                values[name] = columns.as_categorical(column).copy()
            values[name][hidden] = np.nan
        return values

    def _depends_on_others(self) -> bool:
        """Does a row of the sample get another value when it is alone, as its rank would?"""
        if self.witnesses is None:
            return False
        sources, expected = self.witnesses
        for i in range(len(next(iter(expected.values())))):
            row = {name: pd.Series(s[[i]], dtype=self.types[name]) for name, s in sources.items()}
            try:
                found = self._evaluate(row, 1)
            except ValueError:
                return True
            if found.keys() != expected.keys():
                return True
            if not all(_same(found[name][0], expected[name][i]) for name in found):
                return True
        return False


def _has_rows(variable: Any, n: int) -> bool:
    """Is one of the caller's variables a column or a table with ``n`` rows?"""
    if isinstance(variable, list | tuple | range):
        return len(variable) == n
    shape = getattr(variable, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,)


def _telling_rows(sources: Sources, values: dict[str, Values], rows: Mask) -> list[int]:
    """A few rows that would show a dependence on others: ends, extremes and filled gaps."""
    usable = np.flatnonzero(rows & ~columns.is_missing(next(iter(values.values()))))
    if not len(usable):
        return []
    chosen = [0, len(usable) // 2, len(usable) - 1]
    for column in (*values.values(), *sources.values()):
        numbers = _as_floats(column)[usable]
        is_gap = np.isnan(numbers)
        numbers[is_gap] = 0
        chosen += [int(is_gap.argmax()), int(numbers.argmin()), int(numbers.argmax())]
    return sorted(set(usable[chosen]))


def _as_floats(column: Any) -> NDArray[np.floating]:
    if column.dtype == np.float64:
        return np.asarray(column)
    codes = pd.Categorical(column).codes
    return np.where(codes < 0, np.nan, codes)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-9, atol=1e-13))
    return columns.label(a) == columns.label(b)


def _fingerprint(sources: Sources, values: dict[str, Values]) -> list[int]:
    """Checksums, by which the sample is recognised when it comes back as new data."""
    checksums = []
    for column in (*sources.values(), *values.values()):
        if column.dtype != np.float64:
            column = pd.util.hash_pandas_object(pd.Series(column), index=False)
        checksums.append(zlib.crc32(np.asarray(column).tobytes()))
    return checksums


def callers_variables() -> Scope:
    """The variables in sight of the line that called the package."""
    frame = sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    scopes = [frame.f_locals]
    while frame.f_back and frame.f_code.co_name in _COMPREHENSIONS:  # each has a frame of its own
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def freeze(variables: dict[str, Any], module: str | None) -> bytes:
    """A pickled copy of variables of the caller's ``module``, which later changes do not reach."""
    copies = dict(variables)
    for name, f in variables.items():
        if isinstance(f, FunctionType) and f.__module__ == module:
            # cloudpickle stores only the name of a function that it can import, but a twin whole.
            copies[name] = FunctionType(
                f.__code__, f.__globals__, name, f.__defaults__, f.__closure__
            )
            copies[name].__kwdefaults__ = f.__kwdefaults__
    try:
        return cloudpickle.dumps(copies)
    except Exception as error:
        raise ValueError(
            f"The model cannot keep a copy of {listing(variables)}: {error}. Compute the term "
            "outside the formula, and add it to the data as a column."
        ) from error


def read_tree(code: str, columns: Collection[Any]) -> ast.expr:
    """The syntax tree of an expression, in which each column is one name however it was quoted."""
    quoted: dict[str, str] = {}
    code = sanitize_variable_names(code, {}, quoted, template="_quoted_{}")
    tree = _ColumnNames(quoted, columns).visit(ast.parse(code, mode="eval").body)
    for node in ast.walk(tree):
        for operand in _label_operands(node):
            if isinstance(operand, ast.Name) and operand.id in columns:
                operand.id = LABELS + operand.id
    return tree


class _ColumnNames(ast.NodeTransformer):
    """Make plain names of `net assets`, Q('net assets') and a column named net.assets."""

    def __init__(self, quoted: dict[str, str], columns: Collection[Any]) -> None:
        self.quoted, self.columns = quoted, columns

    def visit(self, node: ast.AST) -> Any:
        match node:
            case ast.Name(id=alias) if alias in self.quoted:
                return ast.Name(self.quoted[alias], ast.Load())
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                return ast.Name(name, ast.Load())
            case ast.Call(func=ast.Attribute() as method) if ast.unparse(method) in self.columns:
                return node  # x.mean() is a method, even beside a column named x.mean
            case ast.Attribute() if ast.unparse(node) in self.columns:
                return ast.Name(ast.unparse(node), ast.Load())
        return self.generic_visit(node)


def _label_operands(node: ast.AST) -> list[ast.expr]:
    """The operands that this step uses as labels, so that "01" must stay apart from "1"."""
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[column, *_]):
            return [column]
        case ast.Call(func=ast.Attribute(attr="groupby"), args=[keys, *_]):
            return keys.elts if isinstance(keys, ast.List) else [keys]
        case ast.Call(func=ast.Attribute(column, "astype"), args=[ast.Name(id="str")]):
            return [column]
        case ast.Attribute(column, "str" | "dt"):
            return [column]
        case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]) if _has_label(left, right):
            return [left, right]
        case ast.Call(func=ast.Attribute(column, "isin"), args=[ast.List(items)]):
            return [column] if _has_label(*items) else []
    return []


def _has_label(*nodes: ast.expr) -> bool:
    """Is one of these text, or an integer too long for a float?"""
    constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
    return any(isinstance(c, str) or (isinstance(c, int) and c >= 2**53) for c in constants)
