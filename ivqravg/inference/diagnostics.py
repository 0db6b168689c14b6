"""The diagnostics: when not to trust an estimate, or the usual inference.

What concerns only one coefficient's standard error is a *mark*, which is shown beside that number.
It is also a warning if the regressor is endogenous, or if none is.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ivqravg import errors, estimators
from ivqravg.arguments import LEVEL, Array, is_positive
from ivqravg.errors import ConvergenceError, Diagnostic, Severity, listing
from ivqravg.estimators import Estimate
from ivqravg.inference import score
from ivqravg.inference.covariance import Inference, mass_point, wald_intervals
from ivqravg.inference.hypotheses import FirstStage, first_stage_at, j_test
from ivqravg.inputs.design import Design
from ivqravg.methods import METHODS, Method
from ivqravg.numerics.arrays import robust_scale
from ivqravg.problem import Problem

WEAK_F = 10  # Staiger and Stock's rule of thumb
_FALLBACK = "has a degenerate variance, so a fallback standard error is shown. Do not rely on it."
_REJECTED = 0.001  # the p-value of J below which we warn
_DISTINCT = 0.25  # fits this many residual scales apart are different solutions
_USE_SCORE = "Report conf_int(kind='score'), or robust_conf_set()."
_COSTLY = 500_000  # cells of Z, beyond which a search for other roots takes seconds
_FEW_VALUES = 20
_MANY_DUMMIES = 100
_THIN = 10  # a dummy with fewer observations is thin, and so many thin dummies suggest a panel


def of_design(design: Design) -> Iterator[Diagnostic]:
    """What is said when the model is built, since the fit may take minutes."""
    if len(design.exog) > _MANY_DUMMIES and design.groups is None:
        count = len(_dummy_sizes(design, np.ones(len(design.y))))
        if count >= _MANY_DUMMIES:
            yield Diagnostic(
                Severity.SOME_ERRORS,
                f"The model has {count:,} dummies, so a fit will be slow and may not reach a small "
                "bandwidth. If they are the levels of one factor, name it in absorb= instead.",
            )


class Findings(NamedTuple):
    """What the diagnostics found in one fit."""

    diagnostics: list[Diagnostic]
    marks: dict[str, str]  # why a term's own standard error is unreliable
    notes: list[str]  # for a summary, though they are no cause for a warning
    first_stage_f: float | None


class Checks:
    """The diagnostics of one model under one sampling design. Fits share what they can."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.first_stage = problem, FirstStage(problem)

    @cached_property
    def of_sampling(self) -> list[Diagnostic]:
        return list(self._problem.sampling.diagnose(self._problem.sample))

    @cached_property
    def of_data(self) -> list[Diagnostic]:
        return [*_discrete_outcome(self._problem), *self.of_sampling]

    @cached_property
    def of_instruments(self) -> list[Diagnostic]:
        return list(_weak_instruments(self.first_stage))

    @cached_property
    def _marks(self) -> dict[str, str]:
        return self._problem.sampling.marks(self._problem.sample)

    def of_fit(self, method: Method, inference: Inference) -> Findings:
        problem, design = inference.problem, inference.problem.sample.design
        outside = _outside_interval(method, inference)
        found = [*self.of_estimate(problem, method), *_of_inference(inference, outside)]
        marks = self._marks | dict.fromkeys(inference.fallback, _FALLBACK)
        f_stat = self.first_stage.joint_f if design.endog and method.uses_instruments else None
        return Findings(found, marks, list(_notes(problem, method, outside)), f_stat)

    def of_confidence_set(self, problem: Problem, term: str) -> Iterator[Diagnostic]:
        """A robust set allows weak instruments, but not the other faults of data or model."""
        yield from self.of_data
        for sentence in describe_marks({t: why for t, why in self._marks.items() if t == term}):
            yield Diagnostic(Severity.SOME_ERRORS, sentence)
        yield from of_quantile(problem, estimators.best_start(problem))
        yield from problem.sampling.diagnose_inverse(len(problem.sample.design.instruments))
        with suppress(ConvergenceError):  # then there is no J statistic
            yield from _rejected_model(problem, METHODS["ivqr"])

    def of_estimate(self, problem: Problem, method: Method) -> Iterator[Diagnostic]:
        """What is doubtful about one method's estimate at one quantile."""
        sample, estimate = problem.sample, method.estimate(problem)
        reported = method.reported(problem)
        yield from self.of_data
        yield from problem.diagnostics
        for sentence in describe_marks(_of_interest(sample.design, self._marks)):
            yield Diagnostic(Severity.SOME_ERRORS, sentence)
        yield from of_quantile(problem, estimate if method.fits_a_quantile else None)
        if method.inference_of:  # whose intervals are shown
            yield from on_a_mass_point(problem, reported.estimate(problem))
        if not (sample.design.endog and method.uses_instruments):
            return
        q = sample.z.shape[1]
        if method.extra_moments or q > len(estimate.beta):  # or else nothing is inverted
            yield from problem.sampling.diagnose_inverse(2 * q - 1 if method.extra_moments else q)
        # Additional moments are not part of the model, so their rejection is no warning.
        consistent = METHODS["ivqr"] if method.extra_moments else reported
        yield from self.of_instruments
        yield from _rejected_model(problem, consistent)
        if method.fits_a_quantile:
            yield from _identification(problem, consistent.estimate(problem), self)


def _of_inference(inference: Inference, outside: Mapping[str, str]) -> Iterator[Diagnostic]:
    tau, design = inference.problem.tau, inference.problem.sample.design
    if terms := _of_interest(design, dict.fromkeys(inference.fallback, "")):
        message = "The variance is degenerate at tau=?, so an unreliable fallback is shown."
        yield Diagnostic(Severity.SOME_ERRORS, message, tau, listing(terms))
    if terms := _of_interest(design, outside):
        yield Diagnostic(
            Severity.ESTIMATE,
            "The average lies outside its 95% interval, which is that of ivqr, at tau=?. Its "
            "components disagree, so report ivqr beside it.",
            tau,
            ", ".join(f"{term!r} is {text}" for term, text in terms.items()),
        )


def _of_interest(design: Design, by_term: Mapping[str, str]) -> dict[str, str]:
    return {term: by_term[term] for term in by_term if term in design.endog or not design.endog}


def describe_marks(marks: Mapping[str, str]) -> Iterator[str]:
    for reason in dict.fromkeys(marks.values()):
        terms = [term for term in marks if marks[term] == reason]
        yield f"The coefficient on {'each of ' * (len(terms) > 1)}{listing(terms)} {reason}"


def _outside_interval(method: Method, inference: Inference) -> dict[str, str]:
    """The terms whose average is outside its 95% interval, and how far it is from the centre."""
    if not method.inference_of:
        return {}
    params, terms = method.params(inference.problem), inference.problem.sample.terms
    lower, upper = wald_intervals(inference.centre, inference.cov, inference.df, LEVEL).T
    distances = np.abs(params - inference.centre) / np.sqrt(inference.cov.diagonal())
    outside = np.flatnonzero((params < lower) | (params > upper))
    return {terms[j]: f"{distances[j]:.1f} standard errors from the centre" for j in outside}


def _notes(problem: Problem, method: Method, outside: Mapping[str, str]) -> Iterator[str]:
    warned = _of_interest(problem.sample.design, outside)
    if controls := [term for term in outside if term not in warned]:
        yield f"The average lies outside the 95% interval for {listing(controls)}."
    if method.name == "see" and problem.options.bandwidth is None:
        h, rule = estimators.see(problem).h, estimators.root_at(problem, "plugin").h
        if h < rule / 4:
            yield (
                f"The test of smoothing bias cut the bandwidth from {rule:.3g} to {h:.3g}. With "
                "so little smoothing, this estimate is hardly more precise than ivqr."
            )


def _discrete_outcome(problem: Problem) -> Iterator[Diagnostic]:
    design = problem.sample.design
    # A few observations usually show enough values, which saves sorting them all.
    if len(np.unique(design.y[:1000])) <= _FEW_VALUES:
        values = len(np.unique(design.y))
        if values <= min(_FEW_VALUES, problem.sampling.n_observations / 5):
            yield Diagnostic(
                Severity.MODEL,
                f"{design.dependent!r} takes only {values} values. The model assumes a continuous "
                "outcome, so estimates may sit on a mass point and standard errors are unreliable.",
            )


def _weak_instruments(stage: FirstStage) -> Iterator[Diagnostic]:
    if stage.exceeds(WEAK_F):
        return
    design, how = stage.problem.sample.design, stage.problem.sampling.implied_clusters
    names = [repr(name) for name in design.endog] + ["the endogenous regressors jointly"]
    f_stats = [test.stat / test.df for test in (*stage.tests, stage.rank)]
    weakest = int(np.argmin(f_stats))
    shown = min(f_stats[weakest], WEAK_F - 0.1)  # or 9.96 would read "10.0, below 10"
    yield Diagnostic(
        Severity.ESTIMATE,
        f"Weak instruments: the first-stage F for {names[weakest]} is {shown:.1f}{how}, "
        f"below {WEAK_F}, so estimates and intervals may mislead. {_USE_SCORE}",
        category=errors.WeakInstrumentWarning,
    )


def _rejected_model(problem: Problem, method: Method) -> Iterator[Diagnostic]:
    test = j_test(problem, method)
    if test and test.pvalue < _REJECTED:
        yield Diagnostic(
            Severity.MODEL,
            "Hansen's J test rejects the overidentifying restrictions at tau=?. An instrument is "
            "invalid or the model is misspecified, so estimates depend on how the instruments are "
            "weighted, and no interval is valid. Try the instruments one at a time.",
            problem.tau,
            f"J = {test.stat:.1f}, df = {test.df}, p < {_REJECTED}",
        )


def of_quantile(problem: Problem, estimate: Estimate | None) -> Iterator[Diagnostic]:
    """What is doubtful about a fit at this quantile. Without ``estimate``, about an intercept."""
    tau, thin = problem.tau, _thin_dummies(problem)
    if estimate:
        yield from on_a_mass_point(problem, estimate)
        yield from problem.effects.diagnose(problem.sampling, tau)
    if estimate and thin:
        yield Diagnostic(
            Severity.ALL_ERRORS,
            f"Few observations per dummy: {thin:,} dummies have under {_THIN} each. A quantile "
            "fit interpolates one observation of each, so it is biased, and its standard "
            "errors are too small. Name the factor in absorb=, and cluster by it.",
        )
    tail, count = round(problem.n * min(tau, 1 - tau), 6), problem.sample.x.shape[1] - thin
    if tail < max(15, 3 * count) and (estimate or not problem.sample.design.endog):
        yield Diagnostic(
            Severity.ALL_ERRORS,
            f"Few observations in the tail, for {count} coefficients, at tau=?. Standard errors "
            "are unreliable there.",
            tau,
            f"effectively {tail:.0f} lie beyond it",
        )


def on_a_mass_point(problem: Problem, estimate: Estimate) -> Iterator[Diagnostic]:
    if (value := mass_point(problem, estimate)) is not None:
        yield Diagnostic(
            Severity.MODEL,
            "The fit sits on a mass point at tau=?: many nearby observations have that outcome. "
            "The estimate itself is unreliable there, and so are its standard errors and p-values. "
            "Use quantiles clear of that value.",
            problem.tau,
            f"{problem.sample.design.dependent!r} equals {value:g}",
        )


def _limit_at_quantile(stage: FirstStage) -> float:
    """The F below which the Wald interval often undercovers; chapter 17 plots its coverage.

    It is 5 with one instrument, and with more it is the F that is as significant. With p > 2
    regressors the joint F is biased towards zero, so the limit is scaled by 2 / p.
    """
    scale = min(1, 2 / len(stage.problem.sample.design.endog))
    return float(scale * chdtri(stage.rank.df, 0.025) / stage.rank.df)


def weak_at_quantile(stage: FirstStage) -> Iterator[Diagnostic]:
    if stage.joint_f < (limit := _limit_at_quantile(stage)):
        yield Diagnostic(
            Severity.ESTIMATE,
            f"Weak identification at tau=?: the first-stage F there is below {limit:.2f}, so the "
            f"Wald interval may mislead. {_USE_SCORE}",
            stage.problem.tau,
            f"F = {stage.joint_f:.2f}",
            errors.WeakInstrumentWarning,
        )


def _identification(problem: Problem, estimate: Estimate, checks: Checks) -> Iterator[Diagnostic]:
    """Is the quantile weakly identified? Do the moment conditions have one solution?

    The last question is about the equations, so that every IVQR method gets the same answer.
    """
    sample, k = problem.sample, problem.sample.n_exog
    weak = checks.of_instruments or list(weak_at_quantile(first_stage_at(problem, estimate)))
    yield from weak
    given = problem.options.given_bandwidth
    root = estimate if given and estimate.h else estimators.best_start(problem)
    scale = robust_scale(sample.residuals(root.beta), sample.weights)
    is_large = (root.h or np.inf) > max(0.3 * scale, 2 * problem.least_bandwidth)
    if is_large and not (is_positive(given) or given == "plugin"):
        yield Diagnostic(
            Severity.ESTIMATE,
            "At tau=? the equations could be solved only down to a bandwidth that is large beside "
            "the residuals. They may have no exact solution, and a smoothed estimate leans towards "
            f"2SLS. {_USE_SCORE}",
            problem.tau,
            f"h = {root.h or np.inf:.3g}",
            errors.BandwidthWarning,
        )
    # Between two roots the first stage vanishes. A sign of that is a first stage that is weak at
    # this fit, or much stronger here than in the whole sample. Otherwise we do not search.
    if weak and sample.z.size > _COSTLY:  # the warning above already points to the score set
        return
    moved = np.linalg.norm((root.beta - estimators.two_sls(problem).beta)[k:]) > _DISTINCT * scale
    if moved or weak:
        here = first_stage_at(problem, estimate if estimate.beta is root.beta else root)
        stronger = np.divide(here.partial_r2, checks.first_stage.partial_r2).max() > 1.5
        if here.joint_f < 4 * _limit_at_quantile(here) or stronger:
            yield from _other_solutions(problem, sample.original(root.beta)[-1], scale)


def _other_solutions(problem: Problem, slope: float, scale: float) -> Iterator[Diagnostic]:
    term = problem.sample.terms[-1]
    try:
        solutions, unit = score.solutions(problem.untransformed, term)
    except ConvergenceError:
        return
    apart = max(_DISTINCT * scale * abs(problem.sample.transform[-1, -1]), 3 * unit)
    if not solutions:
        message = f"At tau=? no slope solves the smoothed moment conditions. {_USE_SCORE}"
        yield Diagnostic(Severity.ESTIMATE, message, problem.tau)
    elif max(solutions) - min(solutions) > apart:
        other = max(solutions, key=lambda solution: abs(solution - slope))
        yield Diagnostic(
            Severity.ESTIMATE,
            "There are several solutions at tau=?, in a tie or nearly so, and the Wald interval "
            f"ignores all but one. {_USE_SCORE}",
            problem.tau,
            f"another gives {term!r} the slope {other:.3g}",
        )


def _dummy_sizes(design: Design, counts: Array) -> Array:
    """The number of observations in which each 0/1 control is 1."""
    controls = design.x[:, 1 : len(design.exog)].T
    return np.array([counts @ c for c in controls if np.all((c == 0) | (c == 1))])


def _thin_dummies(problem: Problem) -> int:
    """How many dummies have few observations each, if they are enough to matter."""
    if problem.sample.n_exog <= _THIN:
        return 0
    count = int(np.sum(_dummy_sizes(problem.sample.design, problem.sampling.counts) < _THIN))
    return count if count >= _THIN else 0
