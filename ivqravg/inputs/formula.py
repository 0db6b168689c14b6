"""Designs from formulas such as ``y ~ x + C(g) + [d ~ z]``, with warnings of likely mistakes.

``syntax`` finds the terms, and each ``Factor`` evaluates one column or expression. The rows,
levels and columns are then chosen by the same code that serves arrays.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ivqravg.errors import IdentificationError, listing
from ivqravg.inputs import columns, warn
from ivqravg.inputs.coding import Encoder, Term, Variables, check_size
from ivqravg.inputs.columns import Values
from ivqravg.inputs.design import Design, build
from ivqravg.inputs.factors import CHANGES, LAGS, Factor, Scope, callers_variables
from ivqravg.inputs.observations import Observations, read_observations
from ivqravg.inputs.syntax import Formula, parse

_IN_ROW_ORDER = CHANGES | {"cumsum", "cumprod", "cummax", "cummin", "expanding", "ewm", "roll"}
_IN_ROW_ORDER |= {"ffill", "bfill", "interpolate"}
_CALENDAR = re.compile(r"year|quarter|month|week|day|hour|date|season|^(yr|qtr|mo|q)$", re.I)
_MOST_CELLS_PER_ROW = 5  # in a panel's grid of units and periods; a sparser grid may be chance


def from_formula(
    formula: str,
    data: Any,
    weights: Any = None,
    clusters: Any = None,
    *,
    absorb: Any = None,
    weight_type: str | None = None,
) -> tuple[Design, Encoder]:
    """The design of a formula, and the encoder of new data."""
    table = columns.as_table(data)
    parsed = parse(formula, columns.names_in(table), len(table))
    check_size(len(table), 1 + sum(map(len, parsed.parts)))
    given = weights, clusters, absorb
    sampling = read_observations(given, weight_type, [table], [("data", table)])
    variables = callers_variables()
    try:
        factors = {t: Factor(t, code, table, variables) for t, code in parsed.is_code.items()}
    except RecursionError:
        raise ValueError("An expression is nested too deeply. Make it a column.") from None
    values = _learn(factors.values(), table, variables, sampling)

    right = [factors[text] for part in parsed.parts for term in part for text in term]
    _check_outcome(factors[parsed.outcome], right)
    _check_ratios(parsed, factors)
    _check_lags(factors, table, is_grouped=clusters is not None or absorb is not None)
    values[parsed.outcome] = columns.as_numbers(values.pop(parsed.outcome), parsed.outcome)
    # One factor may give several variables, as poly() does.
    named = [[[factors[text].numeric for text in term] for term in part] for part in parsed.parts]
    check_size(len(table), 1 + sum(prod(map(len, term)) for part in named for term in part))
    terms = [[each for term in part for each in product(*term)] for part in named]
    mistake = _false_exogeneity(parsed, factors)
    try:
        built = build(parsed.outcome, values, terms, sampling, partial(_read_new, factors))
    except IdentificationError as error:
        if mistake:  # which is the likely cause
            raise IdentificationError(f"{error} {mistake}") from None
        raise
    if mistake:
        warn(mistake)
    return built


def _learn(
    factors: Collection[Factor], table: pd.DataFrame, variables: Scope, sampling: Observations
) -> dict[str, Values]:
    """Evaluate the factors on the sample."""
    rows = np.ones(len(table), dtype=bool)
    values = {name: v for f in factors for name, v in f.learn(table, variables, rows).items()}
    if learners := [factor for factor in factors if factor.states]:
        rows = sampling.usable(values.values())[0]
    if 1 < rows.sum() < len(rows):  # learn again, from only the rows that will be fitted
        for factor in learners:
            for name, column in factor.learn(table, variables, rows).items():
                # The other rows get any value, so that a singleton is not counted as missing.
                column[~rows & pd.notna(values[name])] = column[rows][0]
                values[name] = column
    return values


def _read_new(factors: Mapping[str, Factor], encoder: Encoder, data: Any) -> Variables:
    table, needed = columns.as_table(data), set(encoder.variables)
    used = [factor for factor in factors.values() if factor.numeric.keys() & needed]
    return {name: v for factor in used for name, v in factor.apply(table).items()}, table.index


def _check_outcome(outcome: Factor, factors: list[Factor]) -> None:
    """Refuse an outcome that is several columns, or that explains itself."""
    if len(outcome.numeric) > 1:
        raise ValueError(f"The outcome {outcome.text!r} must be one column.")
    sources = outcome.reads()
    for factor in factors:
        # A lag of the outcome is a fair regressor, and so is x for the outcome I(y - x).
        reuses = sources and sources <= factor.reads() and not factor.calls & LAGS
        if reuses or factor is outcome:
            raise ValueError(
                f"The outcome {outcome.text!r} is also on the right-hand side, in "
                f"{factor.text!r}. Remove it."
            )


def _false_exogeneity(formula: Formula, factors: Mapping[str, Factor]) -> str | None:
    """A message if controls or instruments are functions of an endogenous variable."""
    if set(formula.endogenous) == set(formula.instruments):
        return None  # plain quantile regression, on purpose
    by_factor = {text: factor.reads(same_row=True) for text, factor in factors.items()}

    def reads(*terms: Term) -> set[str]:
        return {name for term in terms for text in term for name in by_factor[text]}

    # One variable of each endogenous term must be endogenous: in d:x beside the control x, d.
    exogenous = reads(*formula.controls, *formula.instruments)
    plain = reads(*(term for term in formula.controls if _is_plain(term, formula)))
    suspects: set[str] = set()
    for term in sorted(formula.endogenous, key=lambda term: len(reads(term))):
        if (names := reads(term)) <= exogenous and not names & suspects:
            suspects |= (names - plain) or names
    moved = [term for term in formula.controls if reads(term) & suspects]
    removed = [term for term in formula.instruments if reads(term) & suspects]
    # In [I(score > 0) ~ score] the user has no other instrument, and trusts that one. But in
    # [log(d) ~ d] the instrument is the regressor itself, in other units.
    is_trusted = removed == formula.instruments and all(_is_plain(t, formula) for t in removed)
    is_trusted &= all(re.search("[<>=]", "".join(term)) for term in formula.endogenous)
    if not moved and (not removed or is_trusted):
        return None
    instruments = [term for term in formula.instruments if term not in removed]
    if instruments:
        instruments += [_instrument(term, instruments[0], suspects, by_factor) for term in moved]
    return (
        f"{listing(sorted(suspects))} is endogenous, but is taken as exogenous in "
        f"{listing(formula.write([term]) for term in moved + removed)}, which biases the "
        "estimates. Each term with it belongs before the bracket's '~' and needs an instrument, "
        f"as in '{_rewrite(formula, moved, instruments)}'."
    )


def _rewrite(formula: Formula, moved: list[Term], instruments: list[Term]) -> str:
    """The formula with some controls ``moved`` into the bracket, and these instruments."""
    controls = formula.write([term for term in formula.controls if term not in moved])
    endogenous = formula.write(list(dict.fromkeys(formula.endogenous + moved)))
    excluded = formula.write(list(dict.fromkeys(instruments))) or "..."
    right = " + ".join(filter(None, [controls, f"[{endogenous} ~ {excluded}]"]))
    return f"{formula.write([(formula.outcome,)])} ~ {right}"


def _is_plain(term: Term, formula: Formula) -> bool:
    """Is the term one column, as it is or as dummies?"""
    return len(term) == 1 and (not formula.is_code[term[0]] or term[0].startswith("C("))


def _instrument(term: Term, z: Term, suspects: set[str], reads: Mapping[str, set[str]]) -> Term:
    """The term with ``z`` in place of the endogenous variable: z:x for d:x, log(z) for log(d)."""
    pattern = "|".join(rf"\b{re.escape(name)}\b" for name in suspects)
    factors: list[str] = []
    for text in term:
        if not reads[text] & suspects:
            factors.append(text)
        elif text not in suspects and len(z) == 1 and z[0].isidentifier():
            factors.append(re.sub(pattern, z[0], text))
        else:
            factors.extend(z)
    return tuple(dict.fromkeys(factors))


def _check_ratios(formula: Formula, factors: Mapping[str, Factor]) -> None:
    """Warn of a/b for a numeric a. For a categorical, it is the usual way to nest b in it."""
    for left in formula.nesting:
        if all(all(factors[text].numeric.values()) for text in left if text in factors):
            a = formula.write([left])
            warn(
                f"In a formula '{a} / b' is not a ratio: it means {a} + {a}:b. For the ratio "
                f"write I({a} / b)."
            )


def _check_lags(factors: Mapping[str, Factor], data: pd.DataFrame, is_grouped: bool) -> None:
    """Warn of lags that would run from one unit of a panel into the next."""
    lags = [t for t, f in factors.items() if f.calls & _IN_ROW_ORDER and "groupby" not in f.calls]
    if lags and (is_grouped or _is_panel(data)):
        warn(
            f"{listing(lags)} goes down the rows as if they were one series, but the data look "
            "like a panel, so it mixes units. Sort by time and work within units, as in "
            "I(x.groupby(unit).shift())."
        )


def _is_panel(data: pd.DataFrame) -> bool:
    """Do two columns lay the rows out in a grid, other than a calendar's years and months?"""
    n = len(data)
    levels = [(name, data.index.get_level_values(j)) for j, name in enumerate(data.index.names)]
    keys = []
    for name, column in [*data.items(), *levels]:
        with suppress(TypeError):  # cells such as lists
            codes, labels = pd.factorize(column, use_na_sentinel=False)
            if 1 < len(labels) < n:
                keys.append((bool(_CALENDAR.search(str(name))), codes, len(labels)))
    for (is_time_a, a, size_a), (is_time_b, b, size_b) in combinations(keys, 2):
        may_be_grid = n <= size_a * size_b <= _MOST_CELLS_PER_ROW * n
        has_repeats = max(size_a, size_b) <= 0.75 * n
        may_be_panel = may_be_grid and has_repeats and not (is_time_a and is_time_b)
        if may_be_panel and np.bincount(a * size_b + b).max() == 1:
            return True
    return False
