"""A method's covariance matrix, from its influence function or from the bootstrap."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from ivqravg import bootstrap
from ivqravg.arguments import Array, check_level
from ivqravg.inference.diagnostics import mass_point
from ivqravg.methods import Method
from ivqravg.problem import Problem


@dataclass(frozen=True, eq=False)
class Inference:
    """An estimate and its covariance, in the user's units. An average's are those of IVQR."""

    problem: Problem  # as the method transforms it
    method: Method
    centre: Array
    cov: Array
    fallback: list[str]  # the terms whose variance was degenerate
    jacobian_bandwidth: float | None
    n_redrawn: int | None

    @property
    def df(self) -> float:
        return self.problem.sampling.df

    def influence(self) -> Array:
        """Each observation's influence on the coefficients of the whitened columns."""
        assert self.method.influence
        return self.method.influence(self.problem).values()


def infer(problem: Problem, method: Method) -> Inference:
    """The sandwich covariance, or the bootstrap's, of the estimate that a method reports."""
    method, bandwidth, redrawn = method.reported, None, None
    assert method.influence and method.refit
    if problem.options.cov_type == "bootstrap":
        refit = bootstrap.refit_both_steps(problem, method.params) or partial(method.refit, problem)
        covariance, redrawn = bootstrap.second_moments(problem, refit, _covariance_of)
    else:
        influence = method.influence(problem)
        covariance, bandwidth = influence.covariance(problem), influence.bandwidth
    cov, fallback = _with_fallback(problem, method, covariance)
    centre = problem.sample.original(method.estimate(problem).beta)
    return Inference(problem, method, centre, cov, fallback, bandwidth, redrawn)


def _covariance_of(draws: Array) -> Array:
    return np.atleast_2d(np.cov(draws.T))


def _with_fallback(problem: Problem, method: Method, covariance: Array) -> tuple[Array, list[str]]:
    """Convert a covariance to the user's units, and name the terms whose variance is degenerate.

    That happens on a mass point, or where each cluster fits itself. Zero would claim certainty,
    so those terms get the variance that least squares, or 2SLS, would have with i.i.d. errors.
    """
    sample = problem.sample
    cov = sample.transform @ covariance @ sample.transform.T
    response = sample.transform @ sample.iv_inverse if method.uses_instruments else sample.transform
    classical = sample.residual_scale**2 / problem.n * np.vecdot(response, response)
    # On a mass point the variance reflects the bandwidth, so it need not be tiny to be false.
    on_mass = method.fits_a_quantile and mass_point(problem, method.estimate(problem)) is not None
    degenerate = np.flatnonzero(cov.diagonal() < (1 if on_mass else 1e-6) * classical)
    cov[degenerate, degenerate] = classical[degenerate]
    return cov, [sample.terms[j] for j in degenerate]


def wald_intervals(centre: Array, cov: Array, df: float, level: float) -> Array:
    """A row (lower, upper) for each coefficient."""
    check_level(level)
    half_length = stdtrit(df, (1 + level) / 2) * np.sqrt(cov.diagonal())
    return np.column_stack([centre - half_length, centre + half_length])
