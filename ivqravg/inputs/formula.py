"""Designs from formulas such as ``y ~ x + C(g) + [d ~ z]``, with warnings of likely mistakes.

formulaic parses the terms, and each ``Factor`` evaluates one column or expression. The rows,
levels and columns are then chosen by the same code that serves arrays.
"""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from itertools import combinations, product
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.types import ASTNode, Operator, OrderedSet, Token

from ivqravg.errors import IdentificationError, listing, warn
from ivqravg.inputs import columns
from ivqravg.inputs.coding import MAX_COLUMNS, Encoder, Term, Variables, check_size
from ivqravg.inputs.columns import Values
from ivqravg.inputs.design import Built, build
from ivqravg.inputs.factors import CHANGES, LAGS, Factor, Scope, callers_variables
from ivqravg.inputs.observations import Observations, read_observations

_EXAMPLE = "Write it like 'y ~ x + [d ~ z]', with backticks around names such as `net assets`."
_POWER = "this power belongs inside I(), as in I((a * b)**-2)"
_BRACKETS = "[ ~ ]"  # holds the place of a bracket among the controls
_QUOTED = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")""")
_CARET = re.compile(_QUOTED.pattern + r"|\^")

_IN_ROW_ORDER = CHANGES | {"cumsum", "cumprod", "cummax", "cummin", "expanding", "ewm", "roll"}
_IN_ROW_ORDER |= {"ffill", "bfill", "interpolate"}
_CALENDAR = re.compile(r"year|quarter|month|week|day|hour|date|season|^(yr|qtr|mo|q)$", re.I)
_MOST_CELLS_PER_ROW = 5  # in a panel's grid of units and periods; a sparser grid may be chance


class Formula(NamedTuple):
    """The terms of each role. A term is a product of factors, each given by its text."""

    outcome: str
    controls: list[Term]
    endogenous: list[Term]
    instruments: list[Term]
    is_code: dict[str, bool]  # of each factor: is it an expression, rather than a name?
    nesting: list[Term]  # the factors on the left of each "/"

    @property
    def parts(self) -> list[list[Term]]:
        return [self.controls, self.endogenous, self.instruments]

    def write(self, terms: list[Term]) -> str:
        """A sum of terms, as a user would type it."""
        return " + ".join(":".join(map(self._quote, term)) for term in terms)

    def _quote(self, factor: str) -> str:
        if self.is_code.get(factor, True):
            return factor if re.fullmatch(r"[\w.]+(\(.*\))?", factor) else f"I({factor})"
        return factor if factor.isidentifier() else f"`{factor}`"


def from_formula(formula: str, data: Any, **roles: Any) -> Built:
    """The design of a formula. ``read_observations`` takes the ``roles``."""
    table = columns.as_table(data)
    parsed = parse(formula, columns.names_in(table), len(table))
    check_size(len(table), 1 + sum(map(len, parsed.parts)))
    sampling = read_observations([table], [("data", table)], **roles)
    variables = callers_variables()
    try:
        factors = {t: Factor(t, code, table, variables) for t, code in parsed.is_code.items()}
    except RecursionError:
        raise ValueError("An expression is nested too deeply. Make it a column.") from None
    values = _learn(factors.values(), table, variables, sampling)

    right = [factors[text] for part in parsed.parts for term in part for text in term]
    _check_outcome(factors[parsed.outcome], right)
    _check_ratios(parsed, factors)
    _check_lags(factors, table, is_grouped=sampling.clusters is not None or bool(sampling.absorbed))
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


def parse(formula: str, names: Collection[Any], n: int) -> Formula:
    """Read a formula for ``n`` observations, whose columns have these ``names``."""
    try:
        nodes, mistakes = _read_tree(formula, names)
        if (count := _count_terms(nodes)) > (most := min(max(n, 1000), MAX_COLUMNS)):
            raise ValueError(
                f"it expands to about {count:,} terms, and the limit for {n:,} observations is "
                f"{most:,}. Use fewer terms, and write out only the interactions that you need"
            )
        outcome, *parts = _sides(nodes)
        mistakes += _unquoted_names(formula, names) or _lost_terms(formula, nodes)
    except Exception as error:
        reason, shown = str(error).split("\n")[0].rstrip("."), repr(formula)[:300]
        raise ValueError(f"Cannot read the formula {shown}: {reason}. {_EXAMPLE}") from error
    if "1" not in parts[0]:
        raise ValueError("The model always has an intercept. Remove '- 1' or '0' from the formula.")
    is_code: dict[str, bool] = {}
    spelled: dict[Any, Term] = {}  # x:g and g:x are one term, written as it first was
    roles = []
    for part in (outcome, *parts):
        terms = sorted((term for term in part if term != "1"), key=lambda term: term.degree)
        for factor in (factor for term in terms for factor in term.factors):
            if factor.eval_method.value == "literal" or factor.expr == _BRACKETS:
                raise ValueError(f"{factor.expr!r} cannot be part of a term. {_EXAMPLE}")
            is_code[factor.expr] = factor.eval_method.value == "python"
        roles.append([spelled.setdefault(t, tuple(f.expr for f in t.factors)) for t in terms])
    for mistake in mistakes:
        warn(mistake)
    nesting = [_factors(node.args[0]) for node in nodes if node.operator.symbol == "/"]
    [(dependent,)], controls, endogenous, instruments = roles
    return Formula(dependent, controls, endogenous, instruments, is_code, nesting)


def _read_tree(formula: str, names: Collection[Any]) -> tuple[list[Any], list[str]]:
    """The operators, the root first and with brackets cut loose; and warnings about powers."""
    if (count := formula.count("+") + 1) > 2 * MAX_COLUMNS:  # too many even to parse
        raise ValueError(f"it adds {count:,} terms. Use at most {MAX_COLUMNS:,}")
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.ALL)
    root: Any = parser.get_ast(formula := _CARET.sub(lambda match: match[1] or "**", formula))
    if not isinstance(root, ASTNode) or root.operator.symbol != "~" or root.operator.arity != 2:
        raise ValueError("it has no outcome")
    nodes: list[Any] = [root]
    mistakes: list[str] = []
    for node in nodes:  # the list grows by each node's children, so each is visited once
        if node.operator.symbol in ("|", "."):
            raise ValueError(f"{node.operator.symbol!r} is not supported")
        node.args = list(node.args)
        for j, child in enumerate(node.args):
            if not isinstance(child, ASTNode):
                continue
            if child.operator.symbol == "**":
                base, power = child.args
                if not isinstance(power, Token):
                    raise ValueError(_POWER)
                if isinstance(base, Token):
                    node.args[j] = _power_of_variable(base, power, names, mistakes)
                    continue
                child.operator = Operator("**", arity=2, precedence=0, to_terms=_interactions)
            nodes.append(child)
            if child.operator.symbol == "~":
                node.args[j] = Token(_BRACKETS, kind="name")
    n_brackets = sum(node.operator.symbol == "~" for node in nodes[1:])
    if list(parser.get_tokens(formula)).count(Token("[", kind="context")) > n_brackets:
        raise ValueError("a bracket needs '~' before the instruments")
    if n_brackets > 1:
        raise ValueError("all endogenous regressors belong in one bracket, as in [d + e ~ z + w]")
    return nodes, mistakes


def _sides(nodes: list[Any]) -> list[list[Any]]:
    """formulaic's terms for the outcome, controls, endogenous regressors and instruments."""
    tildes = [node for node in nodes if node.operator.symbol == "~"]
    outcome, controls, *bracket = (list(side.to_terms()) for t in tildes for side in t.args)
    if len(outcome) != 1 or len(outcome[0].factors) != 1 or outcome[0] == "1":
        raise ValueError("it must have one outcome, with any arithmetic inside I()")
    controls = [term for term in controls if [f.expr for f in term.factors] != [_BRACKETS]]
    return [outcome, controls, *(bracket or ([], []))]


def _factors(node: Any) -> Term:
    return tuple(dict.fromkeys(f.expr for term in node.to_terms() for f in term.factors))


def _count_terms(nodes: list[Any]) -> int:
    """The number of terms on the right-hand side, if none repeats, without making them."""
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        symbol, sizes = node.operator.symbol, [counts.get(id(arg), 1) for arg in node.args]
        count = {":": prod(sizes), "*": prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))
        if symbol == "**" and (power := node.args[1].token).isdecimal():
            count = sum(comb(sizes[0], k + 1) for k in range(min(int(power), 60)))
        counts[id(node)] = min(count, 10**18)
    # Each "~" has an intercept, and counts the outcome or the bracket's place as a term too.
    return sum(counts[id(node)] - 2 for node in nodes if node.operator.symbol == "~")


def _interactions(terms: Any, power: Any) -> Any:
    """formulaic's power of a sum, but with repeats dropped at each step, which keeps it quick."""
    if len(terms) < 2 or not (order := str(*power)).isdecimal() or int(order) < 1:
        raise ValueError(_POWER)
    found = terms
    for _ in range(min(int(order), len(terms)) - 1):
        found = OrderedSet(a * b for a in found for b in terms)
    return found


def _power_of_variable(base: Any, power: Any, names: Collection[Any], mistakes: list[str]) -> Token:
    """Read ``x**2`` as the square. To formulaic it is x interacted with itself, which is x."""
    a, b = base.token, power.token
    # In fixest and Stata's reghdfe, a sign between two columns asks for their joint levels.
    if Token.Kind.VALUE not in (base.kind, power.kind) and (b in names or "(" in b):
        mistakes.append(
            f"'{a}^{b}' raises {a} to the power {b}. For a dummy for each pair of levels write "
            f"C({a}):C({b}), and for the power I({a} ** {b})."
        )
    return Token(sanitize_python_code(f"I({_code(base)} ** {_code(power)})"), kind="python")


def _code(token: Token) -> str:
    needs_quotes = token.kind is Token.Kind.NAME and not token.token.isidentifier()
    return f"`{token.token}`" if needs_quotes else f"({token.token})"


def _unquoted_names(formula: str, names: Collection[Any]) -> list[str]:
    """Warnings about columns such as age-sq, whose names the formula takes apart."""
    bare = _QUOTED.sub("``", formula)
    return [
        f"The formula reads {name} as an operation, not as the column {name!r}. For the column, "
        f"put backticks around it: `{name}`."
        for name in map(str, names)
        if re.fullmatch(r"[\w.]+( ?[-+*/^] ?[\w.]+)+", name)
        and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)
    ]


def _lost_terms(formula: str, nodes: list[Any]) -> list[str]:
    """Warnings about a difference or a square that the algebra of terms makes vanish."""
    mistakes = []
    for node in nodes:
        if node.operator.symbol == "-":
            present = node.args[0].to_terms() if len(node.args) == 2 else []
            for term in node.args[-1].to_terms():
                hyphenated = re.search(rf"[^\W\d]-{re.escape(str(term))}(?![\w:])", formula)
                if term != "1" and (hyphenated or term not in present):
                    mistakes.append(
                        f"In a formula '-' removes a term and does not subtract, so '- {term}' "
                        f"only leaves {term} out. For a difference write I(a - {term})."
                    )
        if node.operator.symbol in ("*", ":"):
            left, right = map(_factors, node.args)
            mistakes += [
                f"In a formula {name} times {name} is just {name}. For the square write {name}**2."
                for name in left
                if name in right and name != "1"
            ]
    return mistakes


def _check_outcome(outcome: Factor, factors: list[Factor]) -> None:
    """Refuse an outcome that is several columns, or that explains itself."""
    if len(outcome.numeric) > 1:
        raise ValueError(f"The outcome {outcome.text!r} must be one column.")
    sources = outcome.reads()
    for factor in factors:
        # A lag of the outcome is a fair regressor, and so is x for the outcome I(y - x).
        if factor is outcome or (sources and sources <= factor.reads() and not factor.calls & LAGS):
            where = f"on the right-hand side, in {factor.text!r}"
            raise ValueError(f"The outcome {outcome.text!r} is also {where}. Remove it.")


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
    if instruments := [term for term in formula.instruments if term not in removed]:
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
            warn(f"'{a} / b' is not a ratio, but {a} + {a}:b. For the ratio write I({a} / b).")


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
