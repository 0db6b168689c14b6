"""The diagnostics: when not to trust an estimate, or the usual inference."""

from collections.abc import Iterator

import numpy as np

from ivqravg import estimators
from ivqravg.arguments import Array, is_positive
from ivqravg.errors import BandwidthWarning, Diagnostic, Severity, WeakInstrumentWarning, listing
from ivqravg.estimators import Estimate
from ivqravg.inference.hypotheses import FirstStage, first_stage_at
from ivqravg.inputs.design import Design
from ivqravg.inverse_qr import Inverse
from ivqravg.methods import Method
from ivqravg.numerics.arrays import robust_scale
from ivqravg.problem import Problem, shared

WEAK_F = 10  # Staiger and Stock's rule of thumb
_DISTINCT = 0.25  # fits this many residual scales apart are different solutions
_FEW_VALUES = 20
_MANY_DUMMIES = 100
_THIN = 10  # a dummy with fewer observations is thin, and so many thin dummies suggest a panel


def of_design(design: Design) -> Iterator[Diagnostic]:
    """What is said when the model is built, since the fit may take minutes."""
    if len(design.exog) > _MANY_DUMMIES and design.groups is None:
        count = len(_dummy_sizes(design))
        if count >= _MANY_DUMMIES:
            yield Diagnostic(
                Severity.SOME_ERRORS,
                f"The model has {count:,} dummies, so a fit will be slow and may not reach a small "
                "bandwidth. If they are the levels of one factor, name it in absorb= instead.",
            )


def of_data(problem: Problem) -> Iterator[Diagnostic]:
    """What is doubtful at every quantile."""
    sample, design = problem.sample, problem.sample.design
    # A few observations usually show enough values, which saves sorting them all.
    if len(np.unique(design.y[:1000])) <= _FEW_VALUES:
        values = len(np.unique(design.y))
        if values <= min(_FEW_VALUES, len(design.y) / 5):
            yield Diagnostic(
                Severity.MODEL,
                f"{design.dependent!r} takes only {values} values. The model assumes a continuous "
                "outcome, so estimates may sit on a mass point and standard errors are unreliable.",
            )
    leverage = sample.lengths**2 * problem.sampling.unit_weights
    if leverage.max() > max(0.3, 10 * leverage.mean()):
        highest = leverage >= leverage.max() * (1 - 1e-9)
        responses = sample.x[highest] @ sample.transform.T
        shares = (responses**2).max(axis=0) / np.vecdot(sample.transform, sample.transform)
        term = min(np.compress(shares >= shares.max() * (1 - 1e-9), sample.terms).tolist())
        yield Diagnostic(
            Severity.SOME_ERRORS,
            f"The coefficient on {term!r} rests on three observations or fewer, so its standard "
            "error is unreliable. Look for a rare category, an outlier or a huge weight.",
        )
    yield from problem.sampling.diagnose(sample)


def weak_instruments(stage: FirstStage) -> Iterator[Diagnostic]:
    if stage.exceeds(WEAK_F):
        return
    design, how = stage.problem.sample.design, stage.problem.sampling.implied_clusters
    names = [repr(name) for name in design.endog] + ["the endogenous regressors jointly"]
    f_stats = [test.stat / test.df for test in (*stage.tests, stage.rank)]
    weakest = int(np.argmin(f_stats))
    cure = " Use robust_conf_set()." if len(stage.tests) == 1 else ""
    shown = min(f_stats[weakest], WEAK_F - 0.1)  # or 9.96 would read "10.0, below 10"
    yield Diagnostic(
        Severity.ESTIMATE,
        f"Weak instruments: the first-stage F for {names[weakest]} is {shown:.1f}{how}, "
        f"below {WEAK_F}, so estimates and intervals may mislead.{cure}",
        WeakInstrumentWarning,
    )


def of_estimate(problem: Problem, method: Method) -> Iterator[Diagnostic]:
    """What is doubtful about one method's estimate at one quantile."""
    sample, tau, estimate = problem.sample, problem.tau, method.estimate(problem)
    thin = _thin_dummies(problem)
    if method.fits_a_quantile:
        yield from on_a_mass_point(problem, estimate)
        yield from problem.effects.diagnose(problem.sampling, tau)
        if thin:
            yield Diagnostic(
                Severity.ALL_ERRORS,
                f"Few observations per dummy: {thin:,} dummies have under {_THIN} each. A quantile "
                "fit interpolates one observation of each, so it is biased, and its standard "
                "errors are too small. Name the factor in absorb=, and cluster by it.",
            )
    q = sample.z.shape[1]
    if method.extra_moments:  # only a method that weights or tests its moments inverts anything
        yield from problem.sampling.diagnose_inverse(2 * q - 1)
    elif method.uses_instruments and q > len(estimate.beta):
        yield from problem.sampling.diagnose_inverse(q)
    yield from _multiple_solutions(problem, method)
    yield from _oversmoothed(problem, estimate)
    tail, count = problem.n * min(tau, 1 - tau), len(estimate.beta) - thin
    if round(tail, 6) < max(15, 3 * count):
        yield Diagnostic(
            Severity.ALL_ERRORS,
            f"Few observations in the tail: about {round(tail, 6):.0f} lie beyond tau={tau:g}, for "
            f"{count} coefficients. Standard errors are unreliable there.",
        )


def degenerate_variance(tau: float, terms: list[str]) -> Iterator[Diagnostic]:
    if terms:
        yield Diagnostic(
            Severity.SOME_ERRORS,
            f"At tau={tau:g} the estimated variance of {listing(terms)} is degenerate, so a "
            "fallback standard error is shown. Do not rely on it.",
        )


@shared
def mass_point(problem: Problem, estimate: Estimate) -> float | None:
    """The value of the outcome that many of the observations nearest the fit share, if any."""
    sample = problem.sample
    if problem.least_bandwidth:
        return problem.effects.mass_point(sample.design.y)
    distance = np.abs(sample.residuals(estimate.beta))
    count = min(max(20, len(distance) // 20), len(distance) - 1)
    # Observations that tie with the last one all count, whatever their order.
    nearest = distance <= np.partition(distance, count - 1)[count - 1] + sample.rounding
    values, ties = np.unique(sample.design.y[nearest], return_counts=True)
    return float(values[ties.argmax()]) if ties.max() >= max(8, count / 3) else None


def on_a_mass_point(problem: Problem, estimate: Estimate) -> Iterator[Diagnostic]:
    value, outcome = mass_point(problem, estimate), problem.sample.design.dependent
    if value is not None:
        yield Diagnostic(
            Severity.MODEL,
            f"At tau={problem.tau:g} the fit sits on a mass point: {outcome!r} equals {value:g} in "
            "many nearby observations. The estimate itself is unreliable there, and so are its "
            "standard errors and p-values. Use quantiles clear of that value.",
        )


def _multiple_solutions(problem: Problem, method: Method) -> Iterator[Diagnostic]:
    sample, estimate = problem.sample, method.estimate(problem)
    if isinstance(estimate, Inverse):
        slopes = estimate.other_solutions
    elif estimate.h is None or not sample.design.endog:
        return
    else:
        slopes = _other_roots(problem, estimate, method.reported.estimate(problem))
    if slopes:
        nearest = min(slopes, key=lambda slope: abs(slope - estimate.beta[-1]))
        nearest *= sample.transform[-1, -1]
        yield Diagnostic(
            Severity.ESTIMATE,
            f"At tau={problem.tau:g} there are several solutions, in a tie or nearly so. The "
            f"nearest other one gives {sample.terms[-1]!r} the slope {nearest:.3g}, "
            "and the estimate's interval ignores it. See robust_conf_set().",
        )


def _other_roots(problem: Problem, estimate: Estimate, consistent: Estimate) -> list[float]:
    """Solve the equations from 2SLS and from QR, with enough smoothing to hide mere roughness."""
    sample, k = problem.sample, problem.sample.n_exog
    scale = robust_scale(sample.residuals(estimate.beta), sample.weights)

    def distinct(one: Estimate, other: Estimate) -> bool:
        return bool(np.linalg.norm(one.beta[k:] - other.beta[k:]) > _DISTINCT * scale)

    if not distinct(estimate, estimators.two_sls(problem)):
        return []  # continuation from 2SLS had no room to reach the wrong root
    # Between two roots the first stage vanishes. A sign of that is a first stage that is weak at
    # this fit, or much stronger here than in the whole sample.
    here = first_stage_at(problem, consistent)
    stronger = np.divide(here.partial_r2, FirstStage(problem).partial_r2).max() > 1.5
    if here.joint_f > 2 * WEAK_F and not stronger:
        return []
    starts = estimate, estimators.two_sls(problem), estimators.qr(problem)
    own, *others = (estimators.root_near(problem, problem.tau, s, scale / 2) for s in starts)
    if own is None:
        return []
    return [float(r.beta[-1]) for r in others if r and r.h == own.h and distinct(r, own)]


def _oversmoothed(problem: Problem, estimate: Estimate) -> Iterator[Diagnostic]:
    if estimate.h is None or is_positive(problem.options.bandwidth):
        return
    if estimate.h == estimators.root_at(problem, "smallest").h:
        scale = robust_scale(problem.sample.residuals(estimate.beta), problem.sample.weights)
        if estimate.h > max(0.3 * scale, 2 * problem.least_bandwidth):
            yield Diagnostic(
                Severity.ESTIMATE,
                f"At tau={problem.tau:g} the equations could be solved only down to the bandwidth "
                f"{estimate.h:.3g}, which is large beside the residuals, so the estimate leans "
                "towards 2SLS. The instruments may be weak at this quantile.",
                BandwidthWarning,
            )


def _dummy_sizes(design: Design) -> Array:
    """The number of observations in which each 0/1 control is 1."""
    controls = design.x[:, 1 : len(design.exog)].T
    return np.array([c.sum() for c in controls if np.all((c == 0) | (c == 1))])


def _thin_dummies(problem: Problem) -> int:
    """How many dummies have few observations each, if they are enough to matter."""
    if problem.sample.n_exog <= _THIN or problem.sampling.has_frequencies:
        return 0
    count = int(np.sum(_dummy_sizes(problem.sample.design) < _THIN))
    return count if count >= _THIN else 0
