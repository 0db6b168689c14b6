"""Confidence sets that invert a smoothed score test, and so allow weak instruments.

Under the null hypothesis that a slope is a, fit the other coefficients to y - a d by smoothed
quantile regression, and let s = tau - G(-r/h). Then g = mean(Z s) has mean zero and a variance V
that involves no density. The Anderson-Rubin statistic is AR = g'V^-1 g. The conditional likelihood
ratio (CLR) statistic puts more weight on the direction in which the instruments predict d.

References
----------
Anderson and Rubin (1949), Moreira (2003), Kleibergen (2005); chapter 17 of the book.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri

from ivqravg import estimators
from ivqravg.arguments import Array
from ivqravg.bandwidths import local_scale
from ivqravg.errors import ConvergenceError
from ivqravg.fixed_effects import LogisticEquations, LogisticFit
from ivqravg.numerics.arrays import cross, normal_density, power, times, wald
from ivqravg.problem import Problem, shared

_FARTHEST = 100  # a slope that moves the fit by this many scales counts as infinite
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)


def clr_pvalue(ar: float, k: float, rank: float, df: int) -> float:
    """The p-value of CLR = (AR - rk + sqrt((AR + rk)^2 - 4 J rk)) / 2, where J = AR - K.

    Given rk, K and J are independent chi-squared(1) and chi-squared(df - 1), and CLR exceeds c if
    K + J c / (c + rk) does. We integrate over K = c sin(t)^2.
    """
    gap, root = ar - rank, np.sqrt((ar - rank) ** 2 + 4 * k * rank)
    c = (gap + root) / 2 if gap >= 0 else 2 * k * rank / (root - gap)  # without cancellation
    t = np.pi / 4 * (_NODES + 1)
    density = 2 * normal_density(np.sqrt(c) * np.sin(t)) * np.sqrt(c) * np.cos(t)
    tail = chdtrc(df - 1, (c + rank) * np.cos(t) ** 2)
    return float(min(chdtrc(1, c) + np.pi / 4 * _NODE_WEIGHTS @ (tail * density), 1))


class Trial(NamedTuple):
    """The tests of one slope."""

    ar: float
    signed: float  # the square root of Kleibergen's K, with the sign of the score
    pvalues: dict[str, float]  # of "ar" and "clr"
    others: Array  # the other slopes


class ScoreTest:
    """The tests of one endogenous slope, remembering each value that has been tried."""

    def __init__(self, problem: Problem, term: str) -> None:
        sample, k = problem.sample, problem.sample.n_exog
        sampling = problem.effects.quantile_sampling(problem.sampling)
        self.problem = replace(problem, sampling=sampling)
        first = sample.x.shape[1] - len(sample.terms)  # 1 if fixed effects replace the constant
        # Rotate the endogenous columns into the term's own, d, and those that are solved for.
        row = sample.transform[sample.terms.index(term), k:]
        others, size = null_space(row[None]), np.linalg.norm(row)
        self.d = sample.x[:, k:] @ row / size**2
        self.x = np.vstack([sample.x.T[first:k], others.T @ sample.x.T[k:]]).T
        # Their first-stage fits are their instruments, and the directions left over are tested.
        directions = np.linalg.qr(sample.first_stage[k:, k:] @ others, mode="complete").Q
        z, count = times(sample.z[:, k:], directions), others.shape[1]
        self.z, self.tested = np.vstack([sample.z.T[first:k], z.T[:count]]).T, z[:, count:]
        self.first_stage = sample.mean(self.tested, self.d)
        self.v = self.d - sample.z @ sample.mean(sample.z, self.d)

        start = estimators.two_sls(problem).beta
        columns = sample.residuals(start), sample.y
        scales = [local_scale(each, problem.tau, sample.weights, problem.n) for each in columns]
        self.centre = float(row @ start[k:])
        self._start = np.append(start[first:k], start[k:] @ others)
        # Roughly one standard error of the slope, and how far a slope moves the fit by one scale.
        strength = np.sqrt(problem.n) * np.linalg.norm(self.first_stage) * size
        self.unit = float(size * min(scales) / max(strength, 2))
        self.scale = float(size * max(scales))
        self._least_squares = float(row @ sample.mean(sample.x[:, k:], sample.y))
        self._spread, self._is_weak = size * sample.residual_scale * 2, strength < 5
        self.tried: dict[float, Trial] = {}

    def test(self, slope: float) -> Trial | None:
        """None if the other coefficients cannot be solved for, as may be far from the data."""
        if slope in self.tried:
            return self.tried[slope]
        problem, start = self.problem, self._start_at(slope)
        data = problem.sample.y - slope * self.d, self.x, self.z
        equations, guess = problem.effects.equations(*data, start, problem.sampling, problem.tau)
        fit, solved = equations.solve_by_continuation(start, guess)
        if solved:
            self.tried[slope] = self._statistics(equations, fit)
        return self.tried.get(slope)

    def pvalue(self, statistic: str, slope: float) -> float:
        trial = self.test(slope)
        return trial.pvalues[statistic] if trial else np.nan

    def _start_at(self, slope: float) -> Array:
        """The other slopes, on the line through the two nearest solutions."""
        nearest = sorted(self.tried, key=lambda tried: abs(tried - slope))[:2]
        if len(nearest) < 2:
            return self.tried[nearest[0]].others if nearest else self._start
        (a, b), (at_a, at_b) = nearest, (self.tried[each].others for each in nearest)
        return at_a + (at_b - at_a) * np.clip((slope - a) / (b - a), -5, 5)

    def _statistics(self, equations: LogisticEquations, fit: LogisticFit) -> Trial:
        problem, sample, count = self.problem, self.problem.sample, self.tested.shape[1]
        s = problem.tau - (1 - fit.tanh) / 2
        # Orthogonal instruments keep errors in the other coefficients out of g. The weights are
        # the kernel at 2h, which is 2u / (1 + u) for u = sqrt(1 - tanh^2) at h.
        u = np.sqrt(1 - fit.tanh**2) + 1e-9
        near = sample.weights * u / (1 + u) / equations.h
        x = equations.within(self.x, near)[0]
        jacobians = cross(x, self.z, near), cross(x, self.tested, near)
        z: Array = self.tested - times(self.z, np.linalg.lstsq(*jacobians)[0])
        z = equations.within(z, near)[0]

        # The covariance of g and of p = mean(Z d), the first stage.
        both = np.hstack([z, self.tested])
        errors = np.repeat([s, self.v], count, axis=0).T

        def expected() -> Array:
            gram = sample.mean_outer(both, both, problem.sampling.unit_weights)
            return gram * sample.mean_outer(errors, errors)

        joint = problem.covariance(
            lambda rows: both[rows] * errors[rows], if_independent=expected, centred=False
        )
        whiten = power(joint[:count, :count], -0.5)
        g, c = whiten @ sample.mean(z, s), joint[count:, :count] @ whiten
        pi = self.first_stage - c @ g  # the part of p that is independent of g
        direction = whiten @ pi if count > 1 else np.ones(1)
        ar, signed = float(g @ g), float(direction @ g / (np.linalg.norm(direction) + 1e-300))
        pvalues = dict.fromkeys(("ar", "clr"), float(chdtrc(count, ar)))
        if count > 1:
            rank = abs(wald(pi, joint[count:, count:] - c @ c.T))
            pvalues["clr"] = clr_pvalue(ar, signed**2, rank, count)
        return Trial(ar, signed, pvalues, fit.slopes)

    def _slope(self, step: float) -> float:
        return float(self.centre + self.unit * np.sinh(step))

    def scan(self, *, thorough: bool = False) -> Self:
        """Try slopes ever farther from 2SLS, then more wherever a set or a root could hide."""
        steps = np.linspace(0, np.arcsinh(_FARTHEST * self.scale / self.unit), 9)
        for side in (steps, -steps):
            skip = False
            for step in side:
                trial = None if skip and step != side[-1] else self.test(self._slope(step))
                skip = bool(trial and trial.pvalues["clr"] < 1e-12)  # far from any set, so hurry
        if thorough or self._is_weak:  # then 2SLS may be far from where the test has power
            for angle in np.linspace(-1.4, 1.4, 11):
                self.test(self._least_squares + self._spread * np.tan(angle))
        if len(self.tried) < 2:
            raise ConvergenceError(
                f"At tau={self.problem.tau:g} the score test could not solve for the other "
                "coefficients. Check the instruments with first_stage(), or try a tau nearer 0.5."
            )
        for _ in range(2):
            for (a, at_a), (b, at_b) in pairwise(sorted(self.tried.items())):
                low, high = np.arcsinh((np.array([a, b]) - self.centre) / self.unit)
                is_near = max(at_a.pvalues["clr"], at_b.pvalues["clr"]) > 0.002
                if is_near and high - low > 0.3 and abs(at_a.signed - at_b.signed) < 1.5:
                    self.test(self._slope((low + high) / 2))
        return self

    def _crossings(self, curve: Callable[[Trial], float], tolerance: float) -> list[float]:
        """The slopes at which a function of the tests changes sign, by Brent's method."""

        def rounded(slope: float) -> float:
            value = curve(trial) if (trial := self.test(slope)) else 0.0
            return value if abs(value) > tolerance else 0.0

        def brackets() -> list[tuple[float, float, float]]:
            pairs = pairwise((slope, curve(trial)) for slope, trial in sorted(self.tried.items()))
            return [(a, b, f / (f - g)) for (a, f), (b, g) in pairs if (f > 0) != (g > 0)]

        for a, b, _ in brackets():
            brentq(rounded, a, b, xtol=0.01 * self.unit, disp=False)
        return [a + share * (b - a) for a, b, share in brackets()]

    def accepted(self, statistic: str, level: float) -> list[tuple[float, float]]:
        """The intervals of slopes that the test does not reject."""

        def excess(trial: Trial) -> float:
            """On the normal scale, where it is nearly linear in the slope."""
            return float(ndtri((1 - level) / 2) - ndtri(max(trial.pvalues[statistic], 1e-300) / 2))

        self._crossings(lambda trial: trial.signed, 0.5 * min(1, -ndtri((1 - level) / 2)))
        edges = self._crossings(excess, 0.04)
        if excess(self.tried[min(self.tried)]) <= 0:
            edges.insert(0, -np.inf)
        return list(zip(edges[::2], [*edges[1::2], np.inf], strict=False))

    def solutions(self) -> list[float]:
        """The slopes at which the score is zero, and AR about as low as anywhere."""
        roots = self._crossings(lambda trial: trial.signed, 0.2)
        slopes = sorted(self.tried)
        if roots:  # a flat stretch near zero is a tie
            roots += [slope for slope in slopes if abs(self.tried[slope].signed) < 0.1]
        j = np.interp(roots, slopes, [self.tried[a].ar - self.tried[a].signed ** 2 for a in slopes])
        return [root for root, own in zip(roots, j, strict=True) if own <= min(j) + 1]


@shared
def solutions(problem: Problem, term: str) -> tuple[list[float], float]:
    """A term's solutions in the model's own problem, and roughly one standard error."""
    test = ScoreTest(problem, term).scan(thorough=True)
    return test.solutions(), test.unit
