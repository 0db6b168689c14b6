"""Functions of named coefficients: how they are read, the Wald test, and the delta method.

Text is parsed, and never run. formulaic's own parser refuses "x = -1" and "x = 1e-3".
"""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from operator import add, mul, sub, truediv
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from ivqravg.arguments import Array
from ivqravg.errors import listing, warn
from ivqravg.inference.hypotheses import Test, chi2_test
from ivqravg.numerics.arrays import correlation_of

_OPERATORS: dict[type, Any] = {ast.Add: add, ast.Sub: sub, ast.Mult: mul, ast.Div: truediv}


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
        raise ValueError("The constraints are singular. Remove a repeated or contradictory one.")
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
    rows = []
    for _, expression in read_expressions(text, terms):
        value, gradient = evaluate(expression, np.zeros(len(terms)))
        elsewhere = evaluate(expression, np.sqrt(np.arange(len(terms)) + 2.5))[1]
        if not np.allclose(gradient, elsewhere, rtol=1e-9, atol=0):
            raise ValueError(
                f"Cannot read {text!r} as linear. Write equations such as 'a = 0, b = 2 * c', or "
                "use nlcom() for a nonlinear function."
            )
        rows.append(np.append(gradient, value))
    return rows


def read_expressions(text: str, terms: Sequence[str]) -> list[tuple[str, ast.expr]]:
    """Each expression between commas, with a label. An equation gives the gap between its sides."""
    # A term need not be a Python name, so each is replaced by one, the longest first.
    order = sorted(range(len(terms)), key=lambda j: -len(terms[j]))
    pattern = "|".join(f"(?P<term__{j}>{_spellings(terms[j])})" for j in order)
    source = re.sub(pattern, lambda found: f" {found.lastgroup} ", text).replace("^", "**")
    source = " ".join(re.sub(r"(?<![<>!=])==?", "==", source).split())
    found: list[ast.expr] = []
    try:
        body = ast.parse(source, mode="eval").body
        for part in body.elts if isinstance(body, ast.Tuple) else [body]:
            if isinstance(part, ast.Compare) and all(isinstance(op, ast.Eq) for op in part.ops):
                sides = pairwise([part.left, *part.comparators])
                found += [ast.BinOp(left, ast.Sub(), right) for left, right in sides]
            else:
                found.append(part)
        values = [evaluate(expression, np.ones(len(terms))) for expression in found]
    except KeyError as error:
        known = listing(terms, 20)
        raise ValueError(f"Unknown term {error} in {text!r}. The terms are {known}.") from None
    except (SyntaxError, ValueError, OverflowError, RecursionError):
        values = []
    if not values:
        raise ValueError(
            f"Cannot read {text!r}. Write arithmetic, exp(), log() or sqrt() in the terms "
            f"{listing(terms, 20)}, with commas between expressions."
        )
    return [(re.sub(r"term__(\d+)", lambda j: terms[int(j[1])], ast.unparse(e)), e) for e in found]


def _spellings(term: str) -> str:
    """A pattern for a term, bare or in backticks. A name such as 2019 needs the backticks."""
    bare = re.escape(term)
    if "(" in term:  # so that I(x**2) finds I(x ** 2)
        bare = r"\s*".join(map(re.escape, term.replace(" ", "")))
    if re.fullmatch(r"[\d\s.,+*/=-]*", term):
        return f"`{bare}`"
    return rf"`{bare}`|(?<![\w.]){bare}(?![\w.])"


def evaluate(expression: ast.expr, point: Array) -> tuple[float, Array]:
    """The value and the gradient, or NaN where they are undefined.

    The gradient is exact, by the complex step: f(b + ih) = f(b) + ih f'(b) for a tiny h.
    """
    step, count = 2.0**-200, len(point)
    steps = point[:, None] + 1j * step * np.eye(count, count + 1)
    names = {f"term__{j}": row for j, row in enumerate(steps)}

    def walk(node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return names[name]
            case ast.Constant(int(number) | float(number)):
                return np.full(count + 1, complex(number))
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                return -walk(operand) if isinstance(sign, ast.USub) else walk(operand)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](walk(left), walk(right))
            case ast.BinOp(left, ast.Pow(), right):
                return np.power(walk(left), walk(right))
            case ast.Call(ast.Name("exp" | "log" | "sqrt" as name), [argument], []):
                return getattr(np, name)(walk(argument))
        raise ValueError("not arithmetic")

    with np.errstate(all="ignore"):
        values = walk(expression)
    if values[-1].imag or not np.isfinite(values).all():
        return np.nan, np.full(count, np.nan)
    return float(values[-1].real), values[:-1].imag / step


def delta_method(label: str, expression: ast.expr, centre: Array, cov: Array) -> tuple[float, Any]:
    """A function of the coefficients, and its variance g'Vg for the gradient g."""
    value, gradient = evaluate(expression, centre)
    if not (variance := gradient @ cov @ gradient) > 0:
        raise ValueError(f"{label!r} is undefined at the estimate, or does not vary with it.")
    step = 1.96 * cov @ gradient / np.sqrt(variance)
    if not evaluate(expression, centre - step)[0] < value < evaluate(expression, centre + step)[0]:
        warn(
            f"{label!r} is far from linear within two standard errors of the estimate, as when a "
            "denominator may be zero. Its delta-method interval is unreliable."
        )
    return value, float(variance)
