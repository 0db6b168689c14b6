"""Linear constraints R b = q on named coefficients: how they are read, and their Wald test.

Text is parsed, and never run. formulaic's own parser refuses "x = -1" and "x = 1e-3".
"""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ivqravg.arguments import Array
from ivqravg.errors import listing
from ivqravg.inference.hypotheses import Test, chi2_test
from ivqravg.numerics.arrays import correlation_of


class Constraints(NamedTuple):
    matrix: Array
    values: Array

    def labels(self, terms: Sequence[str]) -> list[str]:
        """Each row's R b - q, written out."""
        labels = []
        for row, value in zip(self.matrix, self.values, strict=True):
            parts = []
            for j in np.flatnonzero(row).tolist():
                factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):g} * "
                parts.append(f"{'-' if row[j] < 0 else '+'} {factor}{terms[j]}")
            if value:
                parts.append(f"{'+' if value < 0 else '-'} {abs(value):g}")
            labels.append(" ".join(parts).removeprefix("+ "))
        return labels


def wald_test(constraints: Constraints, centre: Array, cov: Array, df: float) -> Test:
    """W = (R b - q)' (R V R')^-1 (R b - q), which is chi-squared(k) for k constraints.

    With G clusters df is G - 1, and W (G - k) / (k df) is referred to F(k, G - k), as in
    Hotelling's test. For k = 1 that is the t test behind ``pvalues``.
    """
    matrix, values = constraints
    count, scaled = len(matrix), matrix * np.sqrt(cov.diagonal())  # free of the terms' units
    if np.linalg.matrix_rank(scaled / np.linalg.norm(scaled, axis=1, keepdims=True)) < count:
        raise ValueError(
            "The constraints are singular: one repeats or contradicts the others. Remove it."
        )
    if count > df:
        raise ValueError(
            f"{df + 1} clusters can test at most {df} constraints, not {count}. "
            "Test fewer at a time, or use finer clusters."
        )
    variance = matrix @ cov @ matrix.T
    if variance.diagonal().min() <= 0 or np.linalg.eigvalsh(correlation_of(variance))[0] < 1e-11:
        raise ValueError(
            "The estimated covariance of these constraints is singular. There may be too few "
            "clusters or bootstrap draws, or nearly collinear terms. Test fewer at a time."
        )
    t = (matrix @ centre - values) / np.sqrt(variance.diagonal())
    stat = float(t @ np.linalg.solve(correlation_of(variance), t))
    if df == np.inf:
        return chi2_test(stat, count)
    denominator = df + 1 - count
    return Test(stat, count, float(fdtrc(count, denominator, stat * denominator / (count * df))))


def read_constraints(given: Any, value: Any, terms: Sequence[str]) -> Constraints:
    """``given`` is text, a list of texts, or R. ``value`` is added to the right-hand sides."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        rows = np.array([row for text in texts for row in _parse(text, terms)])
        matrix, values = rows[:, :-1], -rows[:, -1]
    else:
        matrix = _as_matrix(given, terms)
        values = np.zeros(len(matrix))
    try:
        values = values + np.broadcast_to(np.asarray(value, dtype=float), values.shape)
    except (TypeError, ValueError):
        raise ValueError(f"value must be one number, or {len(matrix)}, not {value!r}.") from None
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("The constraints must hold only finite numbers.")
    if not matrix.any(axis=1).all():
        raise ValueError(f"Each constraint must involve one of the terms {listing(terms)}.")
    return Constraints(matrix, values)


def _as_matrix(given: Any, terms: Sequence[str]) -> Array:
    if isinstance(given, dict | pd.Series):
        given = pd.Series(given).to_frame().T
    if isinstance(given, pd.DataFrame):
        if unknown := [name for name in given.columns if name not in terms]:
            raise ValueError(f"Unknown term {listing(unknown)}. The terms are {listing(terms)}.")
        given = given.reindex(columns=list(terms), fill_value=0)
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (len(terms),) or not len(matrix):
        raise ValueError(
            f"Give text such as '{terms[-1]} = 0', or a matrix with a column for each of the "
            f"{len(terms)} terms {listing(terms)}."
        )
    return matrix


def _parse(text: str, terms: Sequence[str]) -> list[Array]:
    """A row for each equation: the factors of the terms, and then a constant. Its sum is zero."""
    # A term need not be a Python name, so each is replaced by one, the longest first.
    order = sorted(range(len(terms)), key=lambda j: -len(terms[j]))
    pattern = "|".join(f"(?P<term__{j}>{_spellings(terms[j])})" for j in order)
    source = re.sub(pattern, lambda found: f" {found.lastgroup} ", text)
    source = " ".join(re.sub(r"(?<![<>!=])==?", "==", source).split())
    units = {f"term__{j}": row for j, row in enumerate(np.eye(len(terms), len(terms) + 1))}
    rows: list[Array] = []
    try:
        body = ast.parse(source, mode="eval").body
        for equation in body.elts if isinstance(body, ast.Tuple) else [body]:
            sides = [_evaluate(side, units) for side in _sides(equation)]
            rows += [left - right for left, right in pairwise(sides)]
        if rows:
            return rows
    except KeyError as error:
        raise ValueError(
            f"Unknown term {error} in {text!r}. The terms are {listing(terms, 20)}."
        ) from None
    except (SyntaxError, ValueError, OverflowError):
        pass
    raise ValueError(
        f"Cannot read {text!r}. Write linear equations such as 'a = 0, b = 2 * c', with commas "
        f"between them, in the terms {listing(terms, 20)}."
    )


def _spellings(term: str) -> str:
    """A pattern for a term, bare or in backticks. A name such as 2019 needs the backticks."""
    bare = re.escape(term)
    if "(" in term:  # so that I(x**2) finds I(x ** 2)
        bare = r"\s*".join(map(re.escape, term.replace(" ", "")))
    if re.fullmatch(r"[\d\s.,+*/=-]*", term):
        return f"`{bare}`"
    return rf"`{bare}`|(?<![\w.]){bare}(?![\w.])"


def _sides(equation: ast.expr) -> list[ast.expr]:
    if isinstance(equation, ast.Compare) and all(isinstance(op, ast.Eq) for op in equation.ops):
        return [equation.left, *equation.comparators]
    return [equation, ast.Constant(0)]


def _evaluate(node: ast.expr, units: Mapping[str, Array]) -> Array:
    match node:
        case ast.Name(name):
            return units[name]
        case ast.Constant(int(number) | float(number)):
            return np.append(np.zeros(len(units)), float(number))
        case ast.UnaryOp(ast.UAdd(), operand):
            return _evaluate(operand, units)
        case ast.UnaryOp(ast.USub(), operand):
            return -_evaluate(operand, units)
        case ast.BinOp(left, operator, right):
            return _combine(_evaluate(left, units), operator, _evaluate(right, units))
    raise ValueError("not arithmetic")


def _combine(left: Array, operator: ast.operator, right: Array) -> Array:
    left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_number:
            return left[-1] * right
        case ast.Mult() if right_is_number:
            return left * right[-1]
        case ast.Div() if right_is_number and right[-1]:
            return left / right[-1]
        case ast.Pow() if left_is_number and right_is_number:
            return np.append(left[:-1], left[-1] ** right[-1])
    raise ValueError("not linear")
