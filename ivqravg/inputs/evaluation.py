"""Evaluate a formula's expression one step at a time, to mend three habits of NumPy.

- True + True is True. Here it is 2.
- NaN > 0 is False. Here the row is missing, unless the expression deals with missing values.
- x.mean() is the mean of whichever rows are at hand. Here it is always the sample's.
"""

import ast
from collections.abc import Container
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.sentinels import UNSET

from ivqravg.errors import listing
from ivqravg.inputs.columns import Mask, as_labels, label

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


@dataclass
class Memory:
    """What an expression learned from the sample, by the text of the step that learned it."""

    summaries: dict[str, Any] = field(default_factory=dict)  # such as x.mean()
    states: dict[str, dict[str, Any]] = field(default_factory=dict)  # of such as center(x)


def evaluate(
    tree: ast.expr, scope: dict[str, Any], n: int, memory: Memory, rows: Mask | None = None
) -> tuple[Any, Mask]:
    """The value on ``n`` rows, and the rows in which it should count as missing.

    For the sample, ``rows`` are those that will be fitted, and ``memory`` is filled.
    """
    evaluation = _Evaluation(tree, scope, n, memory, rows)
    with np.errstate(all="ignore"):  # NaN and infinity are dealt with later
        result = evaluation.visit(deepcopy(tree))
    return evaluation.scope[result.id], evaluation.hidden | evaluation.gaps.get(result.id, False)


class _Evaluation(ast.NodeTransformer):
    """Replaces each step of the tree, from the leaves up, by a name for its value."""

    def __init__(
        self, tree: ast.expr, scope: dict[str, Any], n: int, memory: Memory, rows: Mask | None
    ) -> None:
        self.scope, self.n, self.memory, self.rows = FUNCTIONS | scope, n, memory, rows
        self.hidden = np.zeros(n, dtype=bool)  # where a step made a value out of a missing one
        self.gaps: dict[str, Mask] = {}  # by the name of a value, the rows where it is missing
        # Whoever writes np.where(x.isna(), 0, x > 0) has said what a missing x should give.
        tests = [node for node in ast.walk(tree) if called(node) in _TESTS]
        self.tested = {name for node in tests for name in free_names(node)}

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred | ast.Slice):
            return self.generic_visit(node)
        text = ast.unparse(node)
        if text in self.memory.summaries:
            return self._name(self.memory.summaries[text])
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
        value = eval(
            compile(ast.fix_missing_locations(ast.Expression(node)), "", "eval"), self.scope
        )
        result = self._name(value)
        if self._is_by_row(value):
            shown = self._gaps_in(value)
            if not is_tested:
                self.hidden |= gaps & ~shown
                self.gaps[result.id] = shown
        elif isinstance(value, Number | np.generic | _ARRAYS):
            if self.rows is not None and isinstance(node, _STEPS):
                self.memory.summaries[text] = value
        elif not is_tested:  # such as x.gt or x.str, whose next step will have a value by row
            self.gaps[result.id] = gaps
        return result

    def _name(self, value: Any) -> ast.Name:
        name = f"step {len(self.scope)}"
        self.scope[name] = value
        return ast.Name(name, ast.Load())

    def _value(self, node: ast.expr) -> Any:
        return self.scope[node.id] if isinstance(node, ast.Name) else None

    def _evaluate_operands(self, node: ast.expr, text: str) -> None:
        if not (isinstance(node, ast.Call) and getattr(node.func, "id", None) in FUNCTIONS):
            self.generic_visit(node)
            return
        name = called(node)
        function = FUNCTIONS[name]  # even if a column has the same name
        if name == "C":
            function = partial(categorical, self.rows is not None)
        elif name in ("center", "scale", "standardize", *_BASES):
            state = self.memory.states.setdefault(text, {})
            function = partial(learner, name, state, True if self.rows is None else self.rows)
        node.func = self._name(function)
        self.generic_visit(node)

    def _is_by_row(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and value.shape[:1] == (self.n,)

    def _gaps_in(self, *values: Any) -> Mask:
        gaps = np.zeros(self.n, dtype=bool)
        for value in filter(self._is_by_row, values):
            missing = np.asarray(pd.isna(value))
            gaps |= missing.any(axis=tuple(range(1, missing.ndim)))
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
        gaps = np.zeros(self.n, dtype=bool)
        for operand in operands:
            gaps |= self.gaps.get(operand.id, False)
        return gaps

    def _convert_booleans(self, node: ast.expr, function: str) -> None:
        """Give numbers to arithmetic, and Booleans to &, | and ~."""

        def convert(to: Any, operand: ast.expr) -> ast.expr:
            return (
                self._name(to(self._value(operand))) if isinstance(operand, ast.Name) else operand
            )

        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Div() | ast.MatMult()):
                node.left, node.right = convert(_number, node.left), convert(_number, node.right)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                node.left, node.right = convert(_truth, node.left), convert(_truth, node.right)
            case ast.UnaryOp(op=ast.USub()):
                node.operand = convert(_number, node.operand)
            case ast.UnaryOp(op=ast.Invert()):
                node.operand = convert(_truth, node.operand)
            case ast.Call() if function in _ARITHMETIC or _is_math(self._value(node.func)):
                node.args = [convert(_number, arg) for arg in node.args]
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
    if _kind(value) in ("f", "i") and np.all((value == 0) | (value == 1) | np.isnan(value)):
        return value == 1
    return value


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
