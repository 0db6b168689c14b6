"""One validated design: the finite arrays of full rank that every estimator starts from."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf, dtrtrs

from ivqravg.arguments import Array, Codes
from ivqravg.errors import IdentificationError, listing, warn
from ivqravg.inputs import coding, columns
from ivqravg.inputs.coding import Column, Encoder, Levels, Reader, Term
from ivqravg.inputs.observations import Observations, read_observations

Roles = Sequence[Sequence[Term]]  # the controls, the endogenous regressors and the instruments

CONSTANT = 2e-14  # a range this small, relative to the values, is rounding error
_SINGLE = 1e-6  # the same for values that were once in single precision
COLLINEAR = 1e-12  # the variance of a unit combination of standardised columns that counts as zero
UNCORRELATED = 1e-7  # the canonical correlation that counts as zero
_CHUNK = 4096  # rows at a time, so that the centred matrix is never held whole


@dataclass(frozen=True, eq=False)
class Design(Observations):
    """Finite float arrays of full column rank, with the names of their columns.

    There are at least two clusters, if any, and each group has two observations or more. With an
    absorbed factor, x and z have full rank within its groups too, but are not demeaned.
    """

    y: Array
    x: Array  # (1, controls, endogenous regressors)
    z: Array  # (1, controls, excluded instruments)
    dependent: str
    exog: tuple[str, ...]  # "Intercept" first
    endog: tuple[str, ...]
    instruments: tuple[str, ...]  # the excluded ones
    n_missing: int  # rows dropped for a missing value
    n_singletons: int  # rows dropped as the only ones of their group

    @property
    def terms(self) -> tuple[str, ...]:
        return self.exog + self.endog


Built = tuple[Design, Encoder]  # the encoder gives new data the same columns


def from_arrays(dependent: Any, exog: Any, endog: Any, instruments: Any, **roles: Any) -> Built:
    """The design of arrays, lists or pandas objects. ``read_observations`` takes the ``roles``."""
    outcome, y = columns.single(dependent, "dependent")
    given = {"exog": exog, "endog": endog, "instruments": instruments}
    controls, endogenous, excluded = (columns.split(data, role) for role, data in given.items())
    regressors = controls + endogenous
    tables, named = [dependent, *given.values()], [(outcome, y), *regressors, *excluded]
    sampling = read_observations(tables, named, **roles)
    coding.check_size(len(y), len(named))
    _check_unique(name for name, _ in regressors)
    values = {name: columns.as_values(column, name) for name, column in regressors}
    for j, (name, column) in enumerate(excluded):
        # A shifted or demeaned Series keeps its name, but is not the regressor of that name.
        instrument = columns.as_values(column, name)
        if name in values and not pd.Series(instrument).equals(pd.Series(values[name])):
            name = f"{name}.{j}"
            _check_unique([*values, name])
            excluded[j] = name, column
        values[name] = instrument
    terms = [[(name,) for name, _ in part] for part in (controls, endogenous, excluded)]
    read = partial(coding.read_arrays, [name for name, _ in regressors])
    if outcome in values:
        raise ValueError(f"The outcome {outcome!r} is also on the right-hand side. Remove it.")
    values[outcome] = columns.as_numbers(y, outcome)
    built = build(outcome, values, terms, sampling, read)
    if set(terms[1]) != set(terms[2]) and (both := [t[0] for t in terms[1] if t in terms[2]]):
        warn(
            f"{listing(both)} is endogenous and also an instrument, so it is taken as exogenous. "
            "Remove it from the instruments, or make it a control."
        )
    return built


def build(outcome: str, values: Any, terms: Roles, sampling: Observations, read: Reader) -> Built:
    """Validate a dict of aligned variables, of which the outcome is one."""
    keep, dropped = sampling.usable(values.values())
    if (n := int(keep.sum())) < 2:
        if n_singletons := dropped[1]:
            raise ValueError(
                f"Each of the {n_singletons} usable rows is alone in its group of the absorbed "
                "factor. Absorb one whose groups have several rows, such as the unit of a panel."
            )
        message = f"Too few rows: {n} of {len(keep)} are complete and have positive weight."
        if gaps := [name for name in values if pd.isna(values[name]).any()]:
            message += f" Values are missing in {listing(gaps)}."
        raise ValueError(message)
    if n < len(keep):
        values = {name: column[keep] for name, column in values.items()}
    sampling = sampling.take(keep)

    levels = {}
    for name, column in values.items():
        if not isinstance(column, np.ndarray):
            column = column.remove_unused_categories()
            values[name], levels[name] = column.codes, list(map(columns.label, column.categories))
    controls, endogenous, excluded = _choose_columns(terms, levels, n)
    # In this order the instrument matrix is a slice, which saves copying the largest array.
    every = [*controls, *excluded, *endogenous, Column(outcome, ((outcome, None),))]
    with coding.memory_explained(n, len(every) - 1):
        # Ask for the copies that whitening will need. This touches no memory, so it fails at once.
        np.empty((2 * len(every) + len(controls), n))
        matrix = coding.fill(every, values, n)
        kept, constant = _full_rank_columns(matrix, every, len(controls), len(excluded), sampling)
        x, z = kept[0] + kept[1], kept[0] + kept[2]
        z_matrix = matrix[:, : len(z)] if z[-1] == len(z) - 1 else matrix.T[z].T
        arrays = matrix[:, -1].copy(), matrix.T[x].T, z_matrix
    exog, endog, others = (tuple(every[j].name for j in role) for role in kept)
    _check_unique(exog + endog)
    design = Design(*arrays, outcome, exog, endog, others, *dropped, **vars(sampling))
    regressors = tuple(every[j] for j in x)
    return design, Encoder(regressors, levels, constant, design.absorbed, design.group_labels, read)


def _choose_columns(terms: Roles, levels: Levels, n: int) -> list[list[Column]]:
    """The columns of each role, counted before their interactions are made."""
    found: list[list[Column]] = [[Column("Intercept", ())], [], []]
    by_controls: set[frozenset[str]] = {frozenset()}
    for role, part in zip(found, terms, strict=True):
        spanned = by_controls if role is found[0] else set(by_controls)
        if not levels:  # there are no dummies to choose or to count
            role += [Column(":".join(term), tuple((v, None) for v in term)) for term in part]
            continue
        for block in (block for term in part for block in coding.plan(term, levels, spanned, n)):
            choices = [coding.variable_columns(*each, levels) for each in block.items()]
            coding.check_size(n, sum(map(len, found)) + prod(map(len, choices)))
            role += coding.interact(choices)
    return found


def _check_unique(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"More than one term is named {listing(repeated)}. Rename or remove one; a regressor "
            "is either a control or endogenous."
        )


def _full_rank_columns(
    matrix: Array, every: list[Column], n_exog: int, n_excluded: int, sampling: Observations
) -> tuple[list[list[int]], str | None]:
    """Positions of the controls, endogenous and instruments to keep, and the user's constant.

    The columns are the intercept and controls, the instruments, the endogenous and the outcome.
    With absorbed groups, only their variation within the groups counts. The checks read
    correlations, so units do not matter.
    """
    weights, groups, exog = sampling.weights, sampling.groups, list(range(1, n_exog))
    instruments = list(range(n_exog, n_exog + n_excluded))
    endog = list(range(n_exog + n_excluded, len(every) - 1))

    def names(positions: Iterable[int]) -> str:
        return listing(every[j].name for j in positions)

    if instruments and not endog:
        raise ValueError("There are instruments but no endogenous regressor. Give both or neither.")
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    coding.check_finite(every, np.isfinite(low) & np.isfinite(high))
    for j in np.flatnonzero(high / 2 - low / 2 < _SINGLE * np.abs(high)):
        if _is_rounding(high[j] - low[j], matrix[:, j]):
            high[j] = low[j]
    # The first plain constant column is the intercept, and nothing to warn about.
    plain = (j for j in exog if every[j].factors == ((every[j].name, None),))
    constant = next((j for j in plain if low[j] == high[j] != 0), None)
    exog = [j for j in exog if j != constant]
    within, n_intercepts = "", 1
    if groups is not None:
        within, n_intercepts = f" within the groups of {sampling.absorbed!r}", groups.max() + 1
        matrix = _deviations(matrix, weights, groups)
        low, high = matrix.min(axis=0), matrix.max(axis=0)
    gram = _correlations(matrix, low, high, weights)
    varies = (gram.diagonal() > 0).tolist()
    if not varies[-1]:
        raise ValueError(f"The outcome {names([-1])} is constant{within}, so nothing explains it.")
    n_slopes = sum(varies[:n_exog]) + max(sum(varies[j] for j in instruments), len(endog))
    needed = n_intercepts + n_slopes + 1
    count = weights.sum() if sampling.frequencies and weights is not None else len(matrix)
    if count < needed:
        raise ValueError(
            f"Too few rows: {count:.0f} are usable and the model needs at least {needed}. "
            "Use more data or fewer terms."
        )
    if (copies := np.flatnonzero(np.abs(gram[-1, :-1]) > 1 - 1e-14)).size:
        raise ValueError(
            f"The outcome {names([-1])} is also on the right-hand side, as {names(copies)}, "
            "perhaps in other units. Remove it."
        )

    kept = _independent(gram, exog + instruments)
    dropped = sorted({*exog, *instruments} - {*kept})
    exog, instruments = [j for j in kept if j < n_exog], [j for j in kept if j >= n_exog]
    if redundant := sorted({*endog} - {*_independent(gram, exog + endog)}):
        raise IdentificationError(
            f"The endogenous regressor {names(redundant)} is constant{within}, or collinear with "
            "the controls or the other endogenous regressors. Remove it or the columns it repeats."
        )
    note = f"Dropped {names(dropped)}: constant{within}, or collinear with earlier columns."
    if len(instruments) < len(endog):
        message = (
            f"Too few instruments: {len(instruments)} for the {len(endog)} endogenous "
            f"{names(endog)}. Give at least one excluded instrument for each."
        )
        raise IdentificationError(f"{message} {note}" if dropped else message)
    if endog and not _identified(gram, exog, endog, instruments):
        raise IdentificationError(
            f"The rank condition fails: given the controls, the instruments {names(instruments)} "
            f"are uncorrelated with {names(endog)} or a combination of them{within}. "
            "Use other instruments."
        )
    if groups is not None and not exog + endog:
        raise ValueError(
            f"No regressor varies{within}, so absorbing leaves nothing to estimate. Add one that "
            "does, or make the factor a control with C() to see each group's quantile."
        )
    if dropped:
        warn(note)
    return [[0, *exog], endog, instruments], None if constant is None else every[constant].name


def _is_rounding(change: float, column: Array) -> bool:
    """Whether a column's values may differ by so much through rounding alone."""
    size = np.abs(column).max()
    if not CONSTANT * size < change < _SINGLE * size:
        return bool(change <= CONSTANT * size)
    is_whole = np.all(column == np.rint(column))
    if size < 1e38 and np.all(column == column.astype(np.float32)):
        return bool(size > 2**24 or not is_whole)
    # Arithmetic on single-precision columns keeps their error. Whole numbers, as times, have none.
    return bool(change < 1e-4 * np.ptp(column) and not is_whole)


def _deviations(matrix: Array, weights: Array | None, codes: Codes) -> Array:
    """Each column less its weighted mean in each group; exactly zero if it is constant in them."""
    share = np.ones(len(codes)) if weights is None else weights / weights.max()
    total = np.bincount(codes, share)
    member = np.empty(len(total), dtype=np.intp)  # one row of each group
    member[codes] = np.arange(len(codes))
    deviations = np.zeros_like(matrix)
    for j, column in enumerate(matrix.T):
        # Subtracting a member's value is exact where subtracting a mean would leave rounding error.
        shifted = column - column[member][codes]
        if not _is_rounding(np.abs(shifted).max(), column):
            deviations[:, j] = shifted - (np.bincount(codes, share * shifted) / total)[codes]
    return deviations


def _correlations(matrix: Array, low: Array, high: Array, weights: Array | None) -> Array:
    """Weighted correlations of columns that lie between low and high; zero for constant ones."""
    size, varies = np.maximum(np.abs(low), np.abs(high)), low < high
    scale = varies / np.where(varies, size, 1.0)  # so that squares neither overflow nor vanish
    share = np.ones(len(matrix)) if weights is None else weights / weights.max()
    mean = (share / share.sum()) @ matrix
    gram = np.zeros((len(mean), len(mean)))
    for start in range(0, len(matrix), _CHUNK):
        rows = matrix[start : start + _CHUNK] - mean
        rows *= scale
        if weights is not None:
            rows *= np.sqrt(share[start : start + _CHUNK, None])
        gram += rows.T @ rows
    norm = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return gram / norm / norm[:, None]


def _independent(gram: Array, positions: list[int]) -> list[int]:
    """Those of the columns that are not combinations of a constant and the earlier ones."""
    gram = gram.take(positions, 0).take(positions, 1)
    # The usual case: a Cholesky factor exists, so all are independent.
    if not positions or not dpotrf(gram - COLLINEAR * np.eye(len(gram)))[1]:
        return positions
    kept: list[int] = []
    basis = np.zeros_like(gram)  # Gram-Schmidt: each row combines the kept columns to unit variance
    for j in range(len(gram)):
        k = len(kept)
        projection = basis[:k, :k] @ gram[j, kept]
        residual = np.append(-projection @ basis[:k, :k], 1.0)
        variance = gram[j, j] - projection @ projection
        if variance > COLLINEAR * (residual @ residual):
            basis[k, : k + 1] = residual / np.sqrt(variance)
            kept.append(j)
    return [positions[j] for j in kept]


def _identified(gram: Array, exog: list[int], endog: list[int], instruments: list[int]) -> bool:
    """Given the controls, is every combination of ``endog`` correlated with the instruments?"""
    x, z, k = exog + endog, exog + instruments, len(exog)
    # In a Cholesky factor, the rows after the first k are what the controls leave unexplained.
    factor_x, _ = dpotrf(gram.take(x, 0).take(x, 1), lower=True)
    factor_z, _ = dpotrf(gram.take(z, 0).take(z, 1), lower=True)
    first_stage = dtrtrs(factor_z, gram.take(z, 0).take(endog, 1), lower=True)[0][k:]
    canonical = dtrtrs(factor_x[k:, k:], first_stage.T, lower=True)[0]
    return bool(np.linalg.svd(canonical, compute_uv=False)[-1] > UNCORRELATED)
