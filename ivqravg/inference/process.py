"""Inference on the quantile process: the joint covariance, uniform bands and sup-t tests.

References
----------
Chernozhukov and Hansen (2006); chapter 14 of the book.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ivqravg.arguments import Array, check_level
from ivqravg.errors import Diagnostic, Severity
from ivqravg.inference.covariance import Inference, infer
from ivqravg.inference.diagnostics import on_a_mass_point
from ivqravg.methods import FALSE_UNDER, METHODS
from ivqravg.numerics.arrays import correlation_of, power
from ivqravg.problem import Problem

_DRAWS = 20_000  # leaves a 95% critical value an error of about 0.01


def most_dependent(fits: Sequence[Inference]) -> Problem:
    """The problem whose design allows the most dependence: lags, or clusters by group."""
    return max((fit.problem for fit in fits), key=lambda problem: problem.sampling.dependence)


def influence_covariance(fits: Sequence[Inference]) -> Array:
    """The covariance of the fits' influence functions, side by side."""
    values = np.hstack([fit.influence() for fit in fits])
    transform = block_diag(*(fit.problem.sample.transform for fit in fits))
    return transform @ most_dependent(fits).covariance(lambda rows: values[rows]) @ transform.T


def joint_covariance(fits: Sequence[Inference]) -> Array:
    """That covariance, rescaled so that each diagonal block is that fit's own.

    The two differ where a fit uses tau (1 - tau) for a mean square, fewer lags, or the bootstrap.
    Pasting the blocks in could give a difference a negative variance. So an influence with the
    covariance S is multiplied by (C S^-1)^(1/2), which gives it the fit's C whatever the units.
    """
    scores, p = influence_covariance(fits), len(fits[0].cov)
    blocks = [slice(k * p, (k + 1) * p) for k in range(len(fits))]
    maps = [_rescaling(scores[b, b], fit.cov) for b, fit in zip(blocks, fits, strict=True)]
    rescale = block_diag(*maps)
    joint = rescale @ scores @ rescale.T
    joint = (joint + joint.T) / 2
    for block, fit in zip(blocks, fits, strict=True):
        joint[block, block] = fit.cov  # adds any variance in directions where the scores have none
    return joint


def _rescaling(scores: Array, target: Array) -> Array:
    sd = np.sqrt(target.diagonal())
    correlation = correlation_of(target)
    colour, whiten = sd[:, None] * power(correlation, 0.5), power(correlation, -0.5) / sd
    return colour @ power(whiten @ scores @ whiten.T, -0.5) @ whiten


class SupT:
    """The distribution of the largest |t|, or if ``sides`` is 1 of the largest t.

    It is simulated for normal statistics, and a t counts as the normal with the same tail. The
    answers are kept between those for one statistic and Bonferroni's, where the truth must lie.
    """

    def __init__(self, cov: Array, df: float, seed: int, sides: int = 2) -> None:
        correlation = correlation_of(cov)
        normal = np.random.default_rng(seed).standard_normal((len(cov), _DRAWS))
        draws = power(correlation, 0.5) @ normal
        self.largest = np.max(np.abs(draws) if sides == 2 else draws, axis=0)
        self.count = 1 if correlation.min() > 1 - 1e-9 else len(cov)  # copies count once
        self.df, self.sides = df, sides

    def critical_value(self, level: float) -> float:
        """What the largest statistic stays below with this probability."""
        check_level(level)
        tail, alone = ndtr(-np.quantile(self.largest, level)), (1 - level) / self.sides
        return float(-stdtrit(self.df, np.clip(tail, alone / self.count, alone)))

    def pvalue(self, stat: float) -> float:
        """The chance that the largest statistic reaches ``stat``."""
        tail = stdtr(self.df, -stat)
        share, alone = (np.sum(self.largest >= -ndtri(tail)) + 1) / (_DRAWS + 1), self.sides * tail
        return float(np.clip(share, alone, self.count * alone))


class SupTest(NamedTuple):
    """One test's outcome. It is all NaN if the test does not apply."""

    stat: float = np.nan
    critical_value: float = np.nan
    p_value: float = np.nan


Outcome = tuple[SupTest, list[Diagnostic]]


@dataclass(frozen=True, eq=False)
class QuantileProcess:
    """One method's fits at several quantiles. Estimates are stacked by quantile, then by term."""

    fits: Sequence[Inference]

    @property
    def problem(self) -> Problem:
        return most_dependent(self.fits)

    @cached_property
    def centre(self) -> Array:
        return np.concatenate([fit.centre for fit in self.fits])

    @cached_property
    def cov(self) -> Array:
        return joint_covariance(self.fits)

    def band(self, term: str, level: float) -> float:
        """How many standard errors a band needs to cover a term at every quantile at once."""
        chosen = self._choose([term])
        return self._sup_t(chosen @ self.cov @ chosen.T).critical_value(level)

    def is_flat(self, term: str) -> bool:
        """Whether the method gives this term one estimate for all quantiles."""
        is_intercept = term == self.problem.sample.design.terms[0]
        return not (self.fits[0].method.fits_a_quantile or is_intercept)

    def tests(self, terms: Sequence[str], reference: int, level: float) -> dict[str, Outcome]:
        """Test all of ``terms`` together. ``reference`` is a position among the quantiles."""
        return {
            "no_effect": (self._test(self._choose(terms), level), []),
            "constant": self._constant(terms, reference, level),
            "dominance": (self._test(-self._choose(terms), level, sides=1), []),
            "exogeneity": self._exogeneity(terms, level),
        }

    def _constant(self, terms: Sequence[str], reference: int, level: float) -> Outcome:
        """a(tau) - a(reference), at every other quantile."""
        varying = [term for term in terms if not self.is_flat(term)]
        if len(self.fits) == 1:
            return _untested("A constant effect", "it takes two quantiles or more. Fit several.")
        if not varying:
            return _untested("A constant effect", "2sls assumes one. Use method='ivqr'.")
        each = np.eye(len(self.fits))
        gaps = np.delete(each - each[reference], reference, axis=0)
        return self._test(self._choose(varying, gaps), level), []

    def _exogeneity(self, terms: Sequence[str], level: float) -> Outcome:
        """a(tau) - a_QR(tau), at every quantile."""
        method = self.fits[0].method
        if not self.problem.sample.design.endog:
            return SupTest(), []  # the question does not arise
        if method.assumes_no == FALSE_UNDER["qr"]:
            return _untested("Exogeneity", f"{method.name} assumes it. Use method='ivqr'.")
        (both, diagnostics), each = self._beside_qr, np.eye(len(self.fits))
        return both._test(self._choose(terms, np.hstack([each, -each])), level), diagnostics

    @cached_property
    def _beside_qr(self) -> tuple["QuantileProcess", list[Diagnostic]]:
        """These fits followed by QR's at the same quantiles, and QR's diagnostics."""
        qr = METHODS["qr"]
        fits = [infer(qr.transform(fit.problem), qr) for fit in self.fits]
        diagnostics = [
            found._replace(message=f"Exogeneity is tested by QR. {found.message}")
            for fit in fits
            for found in on_a_mass_point(fit.problem, qr.estimate(fit.problem))
        ]
        return QuantileProcess([*self.fits, *fits]), diagnostics

    def _choose(self, terms: Sequence[str], contrasts: Array | None = None) -> Array:
        """The matrix that takes these terms at each quantile, or in each contrast of quantiles."""
        names = self.problem.sample.terms
        picks = np.eye(len(names))[[names.index(term) for term in terms]]
        return np.kron(np.eye(len(self.fits)) if contrasts is None else contrasts, picks)

    def _sup_t(self, cov: Array, sides: int = 2) -> SupT:
        return SupT(cov, self.problem.sampling.df, self.fits[0].problem.options.seed, sides)

    def _test(self, contrasts: Array, level: float, sides: int = 2) -> SupTest:
        """Test that every contrast is zero or, with one side, that none is positive."""
        cov = contrasts @ self.cov @ contrasts.T
        # Two quantiles with no observation between them have the same fit, which is no evidence.
        varies = cov.diagonal() > 1e-9 * (contrasts**2 @ self.cov.diagonal())
        if not varies.any():
            return SupTest()
        cov = cov[np.ix_(varies, varies)]
        t = contrasts[varies] @ self.centre / np.sqrt(cov.diagonal())
        stat = float(np.max(np.abs(t) if sides == 2 else np.maximum(t, 0)))
        sup_t = self._sup_t(cov, sides)
        return SupTest(stat, sup_t.critical_value(level), sup_t.pvalue(stat) if stat > 0 else 1.0)


def _untested(hypothesis: str, reason: str) -> Outcome:
    message = f"{hypothesis} is not tested, because {reason}"
    return SupTest(), [Diagnostic(Severity.SOME_ERRORS, message)]
