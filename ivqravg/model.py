"""The model class, which is where a user starts."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ivqravg import estimators, inverse_qr
from ivqravg.arguments import (
    COV_TYPE,
    JACOBIAN,
    LEVEL,
    LOSS,
    N_BOOTSTRAP,
    PROGRESS,
    SEED,
    SMOOTHER,
    Options,
    check_choice,
    check_level,
    check_tau,
    check_taus,
)
from ivqravg.averaging import loss_matrix
from ivqravg.errors import (
    ConvergenceError,
    Diagnostic,
    Severity,
    by_severity,
    kind_of,
    progress_bar,
    report,
)
from ivqravg.fixed_effects import fixed_effects
from ivqravg.inference import diagnostics, sensitivity
from ivqravg.inference.covariance import Inference, infer
from ivqravg.inference.hypotheses import FirstStage
from ivqravg.inference.process import QuantileProcess
from ivqravg.inputs.coding import Encoder
from ivqravg.inputs.design import Design, from_arrays
from ivqravg.inputs.formula import from_formula
from ivqravg.methods import METHODS, Method, method_named, method_names
from ivqravg.numerics.whitening import check_ranges
from ivqravg.problem import Problem
from ivqravg.results.intervals import ConfidenceSet, Sensitivity
from ivqravg.results.process import Process
from ivqravg.results.result import Result, assemble
from ivqravg.sampling import andrews_lags, sampling_design


class _Fit(NamedTuple):
    result: Result
    inference: Inference
    diagnostics: list[Diagnostic]


class _Checks(NamedTuple):
    """What every fit under one sampling design shares, whatever its method and quantile."""

    first_stage: FirstStage
    diagnostics: list[Diagnostic]


class IVQR:
    """A linear quantile model whose endogenous regressors have instruments.

    An intercept is always included. Observations with a missing value are dropped and counted.

    Parameters
    ----------
    dependent : array_like
        The outcome.
    exog : array_like or None
        Controls, or None.
    endog, instruments : array_like or None
        Endogenous regressors, and at least as many excluded instruments. With both None the
        model is plain quantile regression.
    weights, clusters : array_like or str, optional
        Observation weights and cluster labels: values, or the name of a column. Two names, or
        two columns, cluster in two ways.
    weight_type : {"frequency", "sampling"}, optional
        ``"frequency"`` if a weight counts identical rows, ``"sampling"`` for survey weights. By
        default a common factor is ignored, whole numbers give the point estimates of repeated
        rows, and standard errors treat each row as one draw, which is safe either way.
    absorb : array_like or str, optional
        A factor, such as the unit of a panel, whose every group has an intercept of its own. The
        results then have no ``Intercept``. Without ``clusters``, every method but ``2sls``
        clusters by group, unless the groups are few and long. Weights are by default sampling
        weights.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> z, u = rng.normal(size=(2, 5000))
    >>> d = z + u
    >>> IVQR(1 + 2 * d + u, None, d, z).compare(0.5, ["qr", "ivqr"]).round(1)
                qr  ivqr
    Intercept  1.0   1.0
    endog      2.5   2.0
    """

    def __init__(
        self,
        dependent: Any,
        exog: Any,
        endog: Any,
        instruments: Any,
        weights: Any = None,
        clusters: Any = None,
        *,
        weight_type: str | None = None,
        absorb: Any = None,
    ) -> None:
        design, encode = from_arrays(
            dependent,
            exog,
            endog,
            instruments,
            weights,
            clusters,
            absorb=absorb,
            weight_type=weight_type,
        )
        self._set_up(design, encode, weight_type)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        weights: Any = None,
        clusters: Any = None,
        *,
        weight_type: str | None = None,
        absorb: Any = None,
    ) -> Self:
        """Build a model from a formula such as ``"y ~ x + C(region) + [d ~ z]"``.

        Parameters
        ----------
        formula : str
            The bracket holds the endogenous regressors and their instruments. A formula is run
            as Python code, so use only formulas that you trust.
        data : DataFrame or dict
            The columns that it names, from pandas, polars or Arrow.
        weights, clusters : array_like or str, optional
            As for ``IVQR``.
        weight_type, absorb : optional
            As for ``IVQR``.
        """
        model = cls.__new__(cls)
        design, encode = from_formula(
            formula, data, weights, clusters, absorb=absorb, weight_type=weight_type
        )
        model._set_up(design, encode, weight_type)
        return model

    def _set_up(self, design: Design, encode: Encoder, weight_type: str | None) -> None:
        self._design, self._encode = design, encode
        report(diagnostics.of_design(design))
        check_ranges(design)
        self._sampling, self._effects = sampling_design(design, weight_type), fixed_effects(design)
        self.sample = self._effects.whiten(design, self._sampling.weights)
        self._checked: dict[tuple[int, int], _Checks] = {}

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the intercept, the controls and the endogenous regressors, in order."""
        return self.sample.terms

    def __repr__(self) -> str:
        design = self._design
        terms, count = " + ".join(design.exog), f"{len(design.y):,} observations"
        if design.endog:
            terms += f" + [{' + '.join(design.endog)} ~ {' + '.join(design.instruments)}]"
        if design.absorbed:
            terms = terms.replace("Intercept", f"absorbed({design.absorbed})", 1)
        if design.n_missing:
            count += f", {design.n_missing:,} dropped as missing"
        return f"<IVQR {design.dependent} ~ {terms}; {count}>"

    def fit(
        self,
        tau: float = 0.5,
        method: str = "ivqr",
        *,
        bandwidth: float | str | None = None,
        smoother: str = SMOOTHER,
        jacobian: str = JACOBIAN,
        loss: Any = LOSS,
        n_bootstrap: int = N_BOOTSTRAP,
        seed: int = SEED,
        cov_type: str = COV_TYPE,
        progress: bool = PROGRESS,
        lags: int | None = None,
    ) -> Result:
        """Estimate the model at one quantile.

        Parameters
        ----------
        tau : float
            The quantile, strictly between 0 and 1.
        method : str
            ``"ivqr"``, ``"see"``, ``"inverse_qr"``, ``"qr"``, ``"2sls"``, ``"agg_qr"``,
            ``"agg_2sls"``, ``"avg_qr"``, ``"avg_2sls"``, ``"avg_bootstrap"`` or ``"avg_plugin"``.
            With no endogenous regressor, ``"ivqr"`` is exact quantile regression.
        bandwidth : float or str, optional
            ``"smallest"``, ``"plugin"``, or a number in the outcome's units. By default ``see``
            starts from ``"plugin"`` and ``avg_plugin`` from a rule of its own, and both smooth
            less if a check finds bias; ``"unchecked"`` leaves that check out. The other methods
            take ``"smallest"``.
        smoother : str
            ``"polynomial"``, or Stata's ``"ramp"``.
        jacobian : str
            The rule for the Jacobian's bandwidth: ``"local"``, ``"gaussian"``,
            ``"nonparametric"`` or ``"silverman"``. See ``jacobian_bandwidth``. Under ``"local"``,
            standard errors use the residuals between two nearby quantiles instead of a kernel.
        loss : str, list of str or array_like
            Which errors an average tries to make small. ``"endogenous"`` counts each endogenous
            regressor's, times its variance. ``"slopes"``, ``"all"`` and a list of terms count
            theirs equally. A matrix is used as it is.
        n_bootstrap, seed : int
            The number of bootstrap draws, and their seed.
        cov_type : str
            ``"robust"`` (a sandwich) or ``"bootstrap"``. Both respect the clusters. ``"hac"``
            is the Newey-West sandwich, for rows that are a time series, in order.
        progress : bool
            Show a progress bar once a fit has run for some seconds.
        lags : int, optional
            The lags of ``"hac"``, which by default chooses them from the data. With
            ``"bootstrap"``, resample blocks of this many rows and one more.
        """
        options = Options(
            bandwidth, smoother, jacobian, loss, n_bootstrap, seed, cov_type, progress, lags
        )
        fit = self._fit(self.problem(tau, options), self._method(method))
        report(fit.diagnostics)
        return fit.result

    def fit_process(
        self,
        taus: Iterable[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        method: str = "ivqr",
        errors: str = "raise",
        **options: Any,
    ) -> Process:
        """Estimate the model at several quantiles.

        Parameters
        ----------
        taus : sequence of float
            The quantiles.
        method : str
            As for ``fit``.
        errors : str
            If a quantile has no solution, ``"raise"`` stops. ``"skip"`` warns, and keeps the rest.
        **options
            The keyword options of ``fit``.
        """
        quantiles, checked, chosen = check_taus(taus), Options.of(**options), self._method(method)
        check_choice("errors", errors, ("raise", "skip"))
        fits, skipped, found = {}, {}, []
        with progress_bar(len(quantiles), "quantiles", checked.progress) as advance:
            for tau in quantiles:
                try:
                    fits[tau] = self._fit(self.problem(tau, checked), chosen)
                    found += fits[tau].diagnostics
                except ConvergenceError as error:
                    if errors == "raise":
                        raise
                    skipped[tau] = f"Skipped tau={tau:g}. {error}"
                    found.append(Diagnostic(Severity.MODEL, skipped[tau]))
                advance(1)
        if not fits:
            raise ConvergenceError(f"No quantile could be fitted. {found[0].message}")
        report(found)
        joint = QuantileProcess([fit.inference for fit in fits.values()])
        return Process({tau: fit.result for tau, fit in fits.items()}, joint, skipped)

    def compare(
        self, tau: float = 0.5, methods: Iterable[str] | None = None, **options: Any
    ) -> pd.DataFrame:
        """Return point estimates, terms by methods, doing shared work once.

        Parameters
        ----------
        tau : float
            The quantile.
        methods : list of str, optional
            By default all but ``inverse_qr``.
        **options
            The keyword options of ``fit``.
        """
        problem = self.problem(tau, Options.of(**options))
        columns, found = {}, []
        for name in method_names(methods):
            method = self._method(name)
            columns[name] = method.params(problem)
            found += self._diagnose(method.transform(problem), method)
        report(found)
        return pd.DataFrame(columns, list(self.terms))

    def first_stage(self, *, cov_type: str = COV_TYPE, lags: int | None = None) -> pd.DataFrame:
        """Return the instruments' strength, with a row for each endogenous regressor.

        ``partial_r2`` and the robust ``f_stat`` describe that regressor's first stage. Two
        regressors can each have a large F and not be told apart, so ``joint_f`` is Kleibergen
        and Paap's rank statistic over its degrees of freedom. An F below 10 gives a warning.

        Parameters
        ----------
        cov_type, lags
            ``"robust"``, or ``"hac"`` and its lags, as for ``fit``.
        """
        if not self._design.endog:
            raise ValueError("The model has no endogenous regressor, so it has no first stage.")
        problem = self.problem(0.5, _sandwich_options(cov_type, lags))
        stage = self._checks(problem).first_stage
        # A fit at a quantile may cluster by absorbed group, so check its first stage too.
        at_quantile = replace(problem, sampling=self._effects.quantile_sampling(problem.sampling))
        weak = list(diagnostics.weak_instruments(stage))
        report(weak or diagnostics.weak_instruments(self._checks(at_quantile).first_stage))
        columns = {
            "partial_r2": stage.partial_r2,
            "f_stat": [test.stat / test.df for test in stage.tests],
            "p_value": [test.pvalue for test in stage.tests],
            "joint_f": stage.joint_f,
            "joint_p_value": stage.rank.pvalue,
        }
        return pd.DataFrame(columns, list(self._design.endog))

    def robust_conf_set(
        self,
        tau: float = 0.5,
        level: float = LEVEL,
        *,
        progress: bool = PROGRESS,
        cov_type: str = COV_TYPE,
        lags: int | None = None,
    ) -> ConfidenceSet:
        """Return a confidence set for the one endogenous slope that allows weak instruments.

        It holds the slopes that the inverse quantile regression test does not reject
        (Chernozhukov and Hansen 2008). It may be unbounded, in pieces, or empty.

        Parameters
        ----------
        tau : float
            The quantile.
        level : float
            The confidence level, such as 0.95.
        progress : bool
            As for ``fit``.
        cov_type, lags
            ``"robust"``, or ``"hac"`` and its lags, as for ``fit``.
        """
        check_level(level)
        problem = METHODS["inverse_qr"].transform(
            self.problem(tau, _sandwich_options(cov_type, lags))
        )
        critical = float(chdtri(len(self._design.instruments), 1 - level))
        with progress_bar(None, "grid points", progress) as advance:
            pilot = inverse_qr.pilot(problem)
            profile = inverse_qr.Profile(problem, pilot.beta, advance)
            accepted = profile.accepted(critical)
        unit, term = float(problem.sample.transform[-1, -1]), self.terms[-1]
        intervals = tuple((float(a * unit), float(b * unit)) for a, b in accepted)
        wald = pd.Series(
            {slope * unit: profile(slope) for slope in sorted(profile.tried)}, name="wald"
        )
        report([*self._checks(problem).diagnostics, *diagnostics.on_a_mass_point(problem, pilot)])
        return ConfidenceSet(term, problem.tau, level, intervals, wald.rename_axis(term), critical)

    def sensitivity(
        self,
        tau: float = 0.5,
        term: str | None = None,
        borrow: str = "qr",
        bounds: Any = None,
        level: float = LEVEL,
        **options: Any,
    ) -> Sensitivity:
        """Return intervals shorter than IVQR's, valid if a restricted estimator's bias is bounded.

        Each is centred on an average of the two estimates, and allows for the worst bias that its
        bound permits (Armstrong and Kolesár 2021). An infinite bound gives IVQR's interval.

        Parameters
        ----------
        tau : float
            The quantile.
        term : str, optional
            The coefficient; by default that of the one endogenous regressor.
        borrow : str
            The restricted estimator: ``"qr"`` or ``"2sls"``.
        bounds : float or list of float, optional
            How large its bias may be, in the coefficient's units. One that the data reject gives
            a warning. The default is a grid from zero to infinity, with such bounds marked.
        level : float
            The confidence level, such as 0.95.
        **options
            The keyword options of ``fit``.
        """
        check_choice("borrow", borrow, ("qr", "2sls"))
        check_level(level)
        term = sensitivity.checked_term(term, self.sample)
        given = [] if bounds is None else sensitivity.checked_bounds(bounds)
        problem = self.problem(tau, Options.of(**options))
        ivqr, restricted = (self._fit(problem, METHODS[name]) for name in ("ivqr", borrow))
        pair = sensitivity.pair_of(ivqr.inference, restricted.inference, term, level)
        found = [*ivqr.diagnostics, *restricted.diagnostics]
        found += sensitivity.rejected_bounds(pair, given, borrow, term, problem.tau)
        report(found)
        messages = tuple(diagnostic.message for diagnostic in by_severity(found))
        return Sensitivity(term, problem.tau, borrow, messages, pair, given or pair.usual_bounds())

    def problem(self, tau: float, options: Options) -> Problem:
        """What the estimators are given. It is not part of the public interface."""
        problem = Problem(self.sample, self._sampling, self._effects, check_tau(tau), options)
        if options.cov_type == "hac" or options.lags is not None:
            self._effects.check_time_series()
            lags = _chosen_lags(problem) if options.lags is None else options.lags
            problem = replace(problem, sampling=self._sampling.over_time(lags), done={})
        if not isinstance(options.loss, str) or options.loss != LOSS:
            loss_matrix(problem)  # refuses a bad loss even if this method has no use for it
        return problem

    def _fit(self, problem: Problem, method: Method) -> _Fit:
        """Transform, estimate, find the covariance, and diagnose."""
        problem = method.transform(problem)
        estimate = method.estimate(problem)
        inference = infer(problem, method)
        found = self._diagnose(problem, method, inference)

        stage = self._first_stage(problem, method)
        messages = [diagnostic.message for diagnostic in by_severity(found)]
        result = assemble(method, estimate, inference, stage, messages, self._encode)
        return _Fit(result, inference, found)

    def _diagnose(
        self, problem: Problem, method: Method, inference: Inference | None = None
    ) -> list[Diagnostic]:
        found = [*self._checks(problem).diagnostics, *diagnostics.of_estimate(problem, method)]
        if stage := self._first_stage(problem, method):
            found += diagnostics.weak_instruments(stage)
        if inference and inference.method is not method:  # whose intervals are shown
            said = {kind_of(diagnostic.message) for diagnostic in found}
            more = diagnostics.of_estimate(problem, inference.method)
            found += [diagnostic for diagnostic in more if kind_of(diagnostic.message) not in said]
        if inference:
            found += diagnostics.degenerate_variance(problem.tau, inference.fallback)
        return found

    def _first_stage(self, problem: Problem, method: Method) -> FirstStage | None:
        applies = self._design.endog and method.uses_instruments
        return self._checks(problem).first_stage if applies else None

    def _checks(self, problem: Problem) -> _Checks:
        key = problem.sampling.dependence
        if key not in self._checked:
            own = Problem(self.sample, problem.sampling, self._effects, 0.5, Options())
            self._checked[key] = _Checks(FirstStage(own), list(diagnostics.of_data(own)))
        return self._checked[key]

    def _method(self, name: str) -> Method:
        method = method_named(name)
        return METHODS["qr"] if name == "ivqr" and not self._design.endog else method


def _chosen_lags(problem: Problem) -> int:
    """Enough for both the quantile's moments and the mean's, so that all methods share them."""
    sample = problem.sample
    residuals = sample.residuals(estimators.two_sls(problem).beta)
    errors = problem.tau - sample.below(residuals), residuals - np.mean(residuals)
    return max(andrews_lags(sample.x_hat * error[:, None]) for error in errors)


def _sandwich_options(cov_type: str, lags: int | None) -> Options:
    check_choice("cov_type", cov_type, ("robust", "hac"))
    return Options(cov_type=cov_type, lags=lags)
