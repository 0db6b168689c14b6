"""A method's covariance matrix, from its influence function or from the bootstrap."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from ivqravg import bootstrap
from ivqravg.arguments import Array, check_level
from ivqravg.estimators import Estimate
from ivqravg.methods import Method
from ivqravg.numerics.arrays import quantile
from ivqravg.problem import Problem, shared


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
    method, sample, bandwidth, redrawn = method.reported(problem), problem.sample, None, None
    assert method.influence and method.refit
    if problem.options.cov_type == "bootstrap":
        refit = bootstrap.refit_both_steps(problem, method.params) or partial(method.refit, problem)
        cov, redrawn = bootstrap.second_moments(problem, refit, _covariance_of, sample.transform)
        cov *= problem.df_factor(problem.sampling)
    else:
        influence = method.influence(problem)
        cov = influence.covariance(problem, transform=sample.transform)
        bandwidth = influence.bandwidth
        if influence.inexact:
            # The sandwich describes the solution of the first-order condition. The minimiser of a
            # non-smooth criterion need not solve it, least of all with many instruments.
            miss = sample.transform @ influence.matrix @ sample.mean(influence.z, influence.error)
            cov += np.outer(miss, miss)
    fallback = _replace_degenerate(problem, method, cov)
    centre = sample.original(method.estimate(problem).beta)
    return Inference(problem, method, centre, cov, fallback, bandwidth, redrawn)


def _covariance_of(draws: Array) -> Array:
    return np.atleast_2d(np.cov(draws.T))


def _replace_degenerate(problem: Problem, method: Method, cov: Array) -> list[str]:
    """Give degenerate variances a fallback, and name their terms.

    They arise on a mass point, or where each cluster fits itself. Zero would claim certainty,
    so those terms get the variance that least squares, or 2SLS, would have with i.i.d. errors.
    """
    sample, share = problem.sample, 1e-6
    response = sample.transform @ sample.iv_inverse if method.uses_instruments else sample.transform
    classical = sample.residual_scale**2 / problem.n * np.vecdot(response, response)
    if method.fits_a_quantile and mass_point(problem, method.estimate(problem)) is not None:
        # A sandwich then reflects the bandwidth, so it need not be tiny to be false. Resamples
        # that leave the mass point show true variation.
        share = 0.01 if problem.options.cov_type == "bootstrap" else 1
    degenerate = np.flatnonzero(cov.diagonal() < share * classical)
    cov[degenerate, degenerate] = classical[degenerate]
    return [sample.terms[j] for j in degenerate]


@shared
def mass_point(problem: Problem, estimate: Estimate) -> float | None:
    """The value of the outcome that many of the observations nearest the fit share, if any."""
    sample, y, counts = problem.sample, problem.sample.design.y, problem.sampling.counts
    if problem.least_bandwidth:
        return problem.effects.mass_point(y)
    distance = np.abs(sample.residuals(estimate.beta))
    share = min(max(20 / problem.sampling.n_observations, 0.05), 1)
    # Observations that tie with the last one all count, whatever their order.
    nearest = distance <= quantile(distance, share, counts) + sample.rounding
    values, codes = np.unique(y[nearest], return_inverse=True)
    ties = np.bincount(codes, counts[nearest])
    if ties.max() < max(8, share * problem.sampling.n_observations / 3):
        return None
    value = values[ties.argmax()]
    # A rounded outcome has ties at every value. They matter only if this value is much commoner
    # than its neighbours, or if more of the sample lies on the fit than sampling error can move.
    values, codes = np.unique(y, return_inverse=True)
    masses, place = np.bincount(codes, sample.weights), values.searchsorted(value)
    is_spike = masses[place] > 0.6 * masses[max(place - 1, 0) : place + 2].sum()
    on_fit = (y == value) & (distance <= max(estimate.h or 0, 0.02 * sample.residual_scale))
    noise = np.sqrt(problem.tau * (1 - problem.tau) / problem.n)
    return float(value) if is_spike or sample.weights @ on_fit > 3 * noise else None


def wald_intervals(centre: Array, cov: Array, df: float, level: float) -> Array:
    """A row (lower, upper) for each coefficient."""
    check_level(level)
    half_length = stdtrit(df, (1 + level) / 2) * np.sqrt(cov.diagonal())
    return np.column_stack([centre - half_length, centre + half_length])
