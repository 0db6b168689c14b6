"""A column or an expression in a formula: what its names stand for, and its values.

It is read in the same way for the sample and for new data. An expression is evaluated one step at
a time, to mend three habits of NumPy.

- True + True is True. Here it is 2.
- NaN > 0 is False. Here the row is missing, unless the expression deals with missing values.
- x.mean() is the mean of whichever rows are at hand. Here it is always the sample's.
"""

import ast
import builtins
import os
import pickle
import sys
import zlib
from collections import ChainMap
from collections.abc import Collection, Container, Mapping
from copy import deepcopy
from functools import partial, reduce
from numbers import Number
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.sentinels import UNSET

from ivqravg.errors import listing, warn
from ivqravg.inputs import columns
from ivqravg.inputs.columns import Mask, Values, as_categorical, as_labels, label, to_pandas

LAGS = {"lag", "shift"}
CHANGES = LAGS | {"diff", "pct_change", "rolling"}  # they read a few neighbouring rows

Scope = Mapping[str, Any]  # the caller's variables
Sources = dict[str, Any]  # what an expression reads that has a value for each row, by name

LABELS = "labels of "  # starts the name of a column where it is read as labels, never as numbers
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")

# Functions that ask whether a value is missing, and those that put another in its place.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "replace"}
_FILLS |= {"fmax", "fmin", "nansum", "nanmean", "nanmedian", "nanmax", "nanmin", "nanprod"}
_FILLS |= {"lag", "shift", "where", "mask", "select"}  # these pass on a NaN that they choose
_ARITHMETIC = {"add", "sub", "subtract", "diff", "dot"}  # beside the operators and ufuncs
_STEPS = ast.Call | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Attribute | ast.Subscript
_ARRAYS = np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray

FUNCTIONS: dict[str, Any] = {**TRANSFORMS, "pd": pd}
_BASES = ("poly", "bs", "cr", "cs", "cc")
MAX_DEGREE = 200  # of a basis, whose cost grows with the square of it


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
        # What each step of the expression learns from the sample, by its text.
        self.summaries: dict[str, Any] = {}  # such as x.mean()
        self.states: dict[str, dict[str, Any]] = {}  # of such as center(x)
        self.numeric: dict[str, bool] = {}  # of each variable that the factor gives
        values = self._evaluate(sources, len(data), rows)
        self.numeric = {name: isinstance(column, np.ndarray) for name, column in values.items()}
        # Some rows to evaluate again before a prediction, each alone. See _depends_on_others.
        self.witnesses: list[tuple[Sources, dict[str, Any]]] = []
        if not isinstance(self.tree, ast.Name) and self.types.keys() == sources.keys():
            self.fingerprint = _fingerprint(sources, values)
            for i in _telling_rows(sources, values, rows):
                row = {name: source.array[[i]] for name, source in sources.items()}
                self.witnesses.append((row, {name: column[i] for name, column in values.items()}))
        return values

    def apply(self, data: pd.DataFrame) -> dict[str, Values]:
        """Evaluate on new data."""
        sources = {name: self._read_new(name, data) for name in self.inputs}
        depends = self._depends_on_others()
        if depends and len(data) == self.n_rows:  # perhaps it is the sample
            depends = _fingerprint(sources, self._evaluate(sources, len(data))) != self.fingerprint
        if depends and not self.calls & CHANGES:
            raise ValueError(
                f"{self.text!r} depends on more than the row at hand, so new rows cannot be "
                "coded as the sample was. Use center() or scale(), which remember the sample, "
                "or add the term to the data as a column."
            )
        if depends:
            warn(
                f"{self.text!r} is computed from neighbouring rows of the new data, not of the "
                "sample. Give consecutive rows in order, or add the term to the data as a column."
            )
        return self._evaluate(sources, len(data))

    def reads(self, *, same_row: bool = False) -> set[str]:
        """The columns that it reads; with ``same_row``, not just for a lag or a summary."""
        nodes = ast.walk(self.tree) if same_row else ()
        skip = [n for n in nodes if called(n) in LAGS or ast.unparse(n) in self.summaries]
        return {v.removeprefix(LABELS) for v in free_names(self.tree, skip) & self.types.keys()}

    def _read_sample(self, name: str, data: pd.DataFrame, variables: Scope) -> Any:
        """A Series of floats, of categories or of text; or the caller's matrix or table."""
        bare = name.removeprefix(LABELS)
        if bare in columns.names_in(data):
            column = columns.lookup(data, bare)
        else:
            columns.check_aligned([("data", data), (name, variables[name])])
            if np.ndim(given := to_pandas(variables[name])) > 1:
                is_table = isinstance(given, pd.DataFrame)
                return given.reset_index(drop=True) if is_table else np.array(given)
            column = columns.single(given, name)[1]
        if name != bare:
            return pd.Series(as_labels(column))
        values = pd.Series(columns.as_values(column, name, labels="C" in self.calls), copy=True)
        is_text = values.dtype == "category" and column.dtype != "category"
        # A categorical would refuse g.fillna("other").
        return values.astype(object) if is_text and not isinstance(self.tree, ast.Name) else values

    def _read_new(self, name: str, data: pd.DataFrame) -> pd.Series:
        column = columns.lookup(data, name.removeprefix(LABELS))
        if (dtype := self.types.get(name)) == np.float64:
            return pd.Series(columns.as_numbers(column, name), copy=True)
        values = as_categorical(column)
        if not isinstance(dtype, pd.CategoricalDtype):
            return pd.Series(values).astype(object)
        # The sample's levels come first, so that their codes and their order are the same.
        unseen = values.categories.difference(dtype.categories, sort=False)
        levels = [*dtype.categories, *unseen] if len(unseen) else dtype.categories
        return pd.Series(values.set_categories(levels, ordered=dtype.ordered))

    def _evaluate(self, sources: Sources, n: int, rows: Mask | None = None) -> dict[str, Values]:
        evaluation = _Evaluation(self, pickle.loads(self.constants) | sources, n, rows)
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are dealt with later
                last = evaluation.visit(deepcopy(self.tree)).id
        except Exception as error:
            message = f"Cannot evaluate {self.text!r} in the formula: {error}."
            if text := [v.removeprefix(LABELS) for v, t in self.types.items() if t != np.float64]:
                message += f" Note that {listing(text)} is text or categorical."
            raise ValueError(message) from error
        if np.ndim(result := evaluation.scope[last]) == 0 or len(result) != n:
            raise ValueError(f"{self.text!r} in the formula must give one value per row.")
        parts = columns.split(result, self.text)
        values = {}
        for j, (_, column) in enumerate(parts, start=1):
            name = f"{self.text}[{j}]" if len(parts) > 1 else self.text
            numeric = self.numeric.get(name, True)
            column = columns.as_values(column, name) if numeric else as_categorical(column)
            values[name] = column.copy()
            values[name][evaluation.hidden | evaluation.gaps.get(last, False)] = np.nan
        return values

    def _depends_on_others(self) -> bool:
        """Does a row of the sample get another value when it is alone, as its rank would?"""
        for sources, expected in self.witnesses:
            row = {name: pd.Series(s, dtype=self.types[name]) for name, s in sources.items()}
            try:
                found = self._evaluate(row, 1)
            except ValueError:
                return True
            if not all(v in found and _same(found[v][0], expected[v]) for v in expected):
                return True
        return False


def _has_rows(variable: Any, n: int) -> bool:
    """Is one of the caller's variables a column or a table with ``n`` rows?"""
    is_list = isinstance(variable, list | tuple | range)
    shape = (len(variable),) if is_list else getattr(variable, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (n,)


def _telling_rows(sources: Sources, values: dict[str, Values], rows: Mask) -> list[int]:
    """A few rows that would show a dependence on others: ends, extremes and filled gaps."""
    usable = np.flatnonzero(rows & pd.notna(next(iter(values.values()))))
    if not len(usable):
        return []
    chosen = [0, len(usable) // 2, len(usable) - 1]
    for column in (*values.values(), *sources.values()):
        if column.dtype != np.float64:
            column = pd.Series(pd.Categorical(column).codes).replace(-1, np.nan)
        numbers = np.asarray(column, dtype=float)[usable]
        numbers[is_gap := np.isnan(numbers)] = 0
        chosen += [int(is_gap.argmax()), int(numbers.argmin()), int(numbers.argmax())]
    return sorted(set(usable[chosen]))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, float) and isinstance(b, float):
        return bool(np.isclose(a, b, rtol=1e-9, atol=1e-13))
    return label(a) == label(b)


def _fingerprint(sources: Sources, values: dict[str, Values]) -> list[int]:
    """Checksums, by which the sample is recognised when it comes back as new data."""
    every = map(pd.Series, (*sources.values(), *values.values()))
    return [zlib.crc32(pd.util.hash_pandas_object(c, index=False).to_numpy()) for c in every]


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
            twin = FunctionType(f.__code__, f.__globals__, name, f.__defaults__, f.__closure__)
            twin.__kwdefaults__, copies[name] = f.__kwdefaults__, twin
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
        case ast.Call(ast.Name("C"), [column, *_]) | ast.Attribute(column, "str" | "dt"):
            return [column]
        case ast.Call(func=ast.Attribute(attr="groupby"), args=[keys, *_]):
            return keys.elts if isinstance(keys, ast.List) else [keys]
        case ast.Call(func=ast.Attribute(column, "astype"), args=[ast.Name(id="str")]):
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


class _Evaluation(ast.NodeTransformer):
    """Replaces each step of the tree, from the leaves up, by a name for its value."""

    def __init__(self, factor: Factor, scope: dict[str, Any], n: int, rows: Mask | None) -> None:
        """For the sample, ``rows`` are those that will be fitted, and the factor learns."""
        self.scope, self.n, self.factor, self.rows = FUNCTIONS | scope, n, factor, rows
        self.hidden = np.zeros(n, dtype=bool)  # where a step made a value out of a missing one
        self.gaps: dict[str, Mask] = {}  # by the name of a value, the rows where it is missing
        # Whoever writes np.where(x.isna(), 0, x > 0) has said what a missing x should give.
        tests = [node for node in ast.walk(factor.tree) if called(node) in _TESTS]
        self.tested = {name for node in tests for name in free_names(node)}

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice):
            return self.generic_visit(node)
        text = ast.unparse(node)
        if text in self.factor.summaries:
            return self._name(self.factor.summaries[text])
        if isinstance(node, ast.Name) and getattr(self.scope.get(node.id), "ndim", 0) == 2:
            return node  # the caller's table, whose other columns may well have gaps
        is_tested = free_names(node) <= self.tested
        if isinstance(node, _STEPS | ast.List | ast.Tuple):
            function = called(node)
            self._evaluate_operands(node, text)
            gaps = self._unhandled_gaps(node, function)
            self._convert_booleans(node, function)
        else:  # a name, a constant, or such as a comprehension, which is evaluated whole
            gaps = self._gaps_in(*(self.scope.get(name) for name in free_names(node)))
            is_tested |= bool(_TESTS.intersection(map(called, ast.walk(node))))
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "", "eval")
        result = self._name(value := eval(code, self.scope))
        if self._is_by_row(value):
            if not is_tested:
                self.gaps[result.id] = self._gaps_in(value)
                self.hidden |= gaps & ~self.gaps[result.id]
        elif isinstance(value, Number | np.generic | _ARRAYS):
            if self.rows is not None and isinstance(node, _STEPS):
                self.factor.summaries[text] = value
        elif not is_tested:  # such as x.gt or x.str, whose next step will have a value by row
            self.gaps[result.id] = gaps
        return result

    def _name(self, value: Any) -> ast.Name:
        self.scope[name := f"step {len(self.scope)}"] = value
        return ast.Name(name, ast.Load())

    def _value(self, node: ast.expr) -> Any:
        return self.scope[node.id] if isinstance(node, ast.Name) else None

    def _evaluate_operands(self, node: ast.expr, text: str) -> None:
        if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in FUNCTIONS:
            function = FUNCTIONS[name]  # even if a column has the same name
            if name == "C":
                function = partial(categorical, self.rows is not None)
            elif name in ("center", "scale", "standardize", *_BASES):
                state = self.factor.states.setdefault(text, {})
                function = partial(learner, name, state, True if self.rows is None else self.rows)
            node.func = self._name(function)
        self.generic_visit(node)

    def _is_by_row(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and value.shape[:1] == (self.n,)

    def _gaps_in(self, *values: Any) -> Mask:
        gaps = np.zeros(self.n, dtype=bool)
        for value in filter(self._is_by_row, values):
            gaps |= np.asarray(pd.isna(value)).any(axis=tuple(range(1, value.ndim)))
        return gaps

    def _unhandled_gaps(self, node: ast.expr, function: str) -> Mask:
        """The rows where an operand is missing, and this step does not provide for that."""
        operands = [child for child in ast.walk(node) if isinstance(child, ast.Name)]
        uses = {function}
        for operand in operands:  # look into the user's own functions too
            value = self._value(operand)
            if not str(getattr(value, "__module__", "")).startswith(("pandas", "formulaic")):
                uses.update(getattr(getattr(value, "__code__", None), "co_names", ()))
        if isinstance(node, ast.Call) and function in ("where", "mask"):
            operands = [arg for arg in node.args[:1] if isinstance(arg, ast.Name)]  # the condition
        elif function in _FILLS or uses & (_TESTS | _FILLS - {"where", "mask", "select"}):
            operands = []
        gaps = (self.gaps.get(operand.id, False) for operand in operands)
        return reduce(np.logical_or, gaps, np.zeros(self.n, dtype=bool))

    def _convert_booleans(self, node: ast.expr, function: str) -> None:
        """Give numbers to arithmetic, and Booleans to &, | and ~."""
        op = type(getattr(node, "op", None))
        to = _truth if op in (ast.BitAnd, ast.BitOr, ast.Invert) else _number

        def convert(part: ast.expr) -> ast.expr:
            return self._name(to(self._value(part))) if isinstance(part, ast.Name) else part

        match node:
            case ast.BinOp() if to is _truth or op in (ast.Add, ast.Sub, ast.Div, ast.MatMult):
                node.left, node.right = convert(node.left), convert(node.right)
            case ast.UnaryOp(op=ast.USub() | ast.Invert()):
                node.operand = convert(node.operand)
            case ast.Call() if function in _ARITHMETIC or _is_math(self._value(node.func)):
                node.args = [convert(arg) for arg in node.args]
                owner = getattr(self._value(node.func), "__self__", None)
                if isinstance(owner, pd.Series):
                    node.func = self._name(getattr(_number(owner), function))


def _is_math(function: Any) -> bool:
    logical = ("logical", "bitwise", "invert")
    return isinstance(function, np.ufunc) and not function.__name__.startswith(logical)


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _number(value: Any) -> Any:
    # Booleans with gaps, as after a shift, have the type of objects.
    has_gaps = isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "boolean"
    return value.astype(float) if has_gaps or _kind(value) == "b" else value


def _truth(value: Any) -> Any:
    value = _number(value) if _kind(value) == "O" else value
    is_dummy = _kind(value) in ("f", "i") and np.all((value == 0) | (value == 1) | np.isnan(value))
    return value == 1 if is_dummy else value


def categorical(
    is_sample: bool, column: Any, contrasts: Any = None, *, levels: Any = None
) -> pd.Categorical:
    """``C()``: a categorical whose first level is the reference."""
    values = as_labels(pd.Series(column))
    if not (contrasts is None or type(contrasts) is TreatmentContrasts):
        raise ValueError("only dummy coding is supported, as in C(g, Treatment('reference'))")
    order = list(values.categories)
    if levels is not None:
        position = {label(level): j for j, level in enumerate(levels)}
        order = list(values.dropna().unique())
        if unlisted := [level for level in order if label(level) not in position]:
            raise ValueError(f"levels= leaves out {listing(sorted(unlisted, key=str))}")
        order.sort(key=lambda level: position[label(level)])
    if (reference := getattr(contrasts, "base", UNSET)) is not UNSET:
        order.sort(key=lambda level: label(level) != label(reference))
        if is_sample and label(order[0]) != label(reference):
            raise ValueError(f"the reference {reference!r} is not among {listing(order)}")
    return values.set_categories(order)


def learner(
    name: str, state: dict[str, Any], rows: Mask | bool, column: Any, *args: Any, **options: Any
) -> Any:
    """Apply a transform such as center(), which fills an empty ``state`` from only ``rows``."""
    sizes = [*args[:1], options.get("df"), options.get("degree")] if name in _BASES else []
    if (size := max(filter(None, sizes), default=0)) > MAX_DEGREE:
        raise ValueError(f"its degree or df is {size:,}. Use at most {MAX_DEGREE}")
    x = np.asarray(column, dtype=float)
    known = np.isfinite(x) & rows
    if not state and known.sum() < 2:
        raise ValueError(f"{name}() needs at least two rows that are not missing")
    result = FUNCTIONS[name](x[known], *args, _state=state, **options)
    if isinstance(result, dict):
        result = np.column_stack(list(result.values()))
    out = np.full((len(x), *np.shape(result)[1:]), np.nan)
    out[known] = result
    out[np.isinf(x)] = np.inf  # to be reported by name, with the other infinite values
    return out


def called(node: ast.AST) -> str:
    """The name of the function or method that a node calls, or ""."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def free_names(node: ast.AST, skip: Container[ast.AST] = ()) -> set[str]:
    """The names that an expression needs from outside, apart from the formula's own functions."""
    if node in skip:
        return set()
    if isinstance(node, ast.Name):
        return {node.id}
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS:
        children.remove(node.func)
    names = {name for child in children for name in free_names(child, skip)}
    if isinstance(node, ast.Lambda):
        names -= {argument.arg for argument in node.args.args}
    for loop in getattr(node, "generators", []):
        names -= free_names(loop.target) - free_names(loop.iter)
    return names
