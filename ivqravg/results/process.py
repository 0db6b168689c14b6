"""One method's results at several quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqravg.arguments import LEVEL, as_list, check_choice, check_taus, is_positive
from ivqravg.errors import DataWarning, report, warn
from ivqravg.inference.process import QuantileProcess
from ivqravg.methods import METHODS
from ivqravg.results.plots import plot_coefficients
from ivqravg.results.result import Result
from ivqravg.results.summary import Summary, describe_tests, estimates_table, summarise
from ivqravg.results.typesetting import Exportable


@dataclass(frozen=True, eq=False, repr=False)
class Process(Exportable):
    """One method's estimates across quantiles. ``results`` maps each tau to its ``Result``.

    For an average, all inference is about ``centre``, the conservative ``ivqr`` estimate.
    ``skipped`` maps each tau that ``errors="skip"`` left out to the reason.
    """

    results: dict[float, Result]
    _joint: QuantileProcess
    skipped: dict[float, str] = field(default_factory=dict)

    def _stack(self, name: str) -> pd.DataFrame:
        rows = [getattr(result, name) for result in self.results.values()]
        return pd.DataFrame(rows, pd.Index(list(self.results), name="tau"))

    @property
    def _first(self) -> Result:
        return next(iter(self.results.values()))

    @property
    def _index(self) -> pd.MultiIndex:
        labels = [list(self.results), self._first.params.index]
        return pd.MultiIndex.from_product(labels, names=["tau", "term"])

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, quantiles by terms."""
        return self._stack("params")

    @property
    def centre(self) -> pd.DataFrame:
        """The estimates that the inference belongs to, which are ``params`` unless averaged."""
        return self._stack("centre")

    @property
    def std_errors(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._stack("std_errors")

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values of each coefficient being zero, one quantile at a time."""
        return self._stack("pvalues")

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance, by (tau, term). Each diagonal block is that quantile's ``cov``."""
        return pd.DataFrame(self._joint.cov, self._index, self._index, copy=True)

    @property
    def averaging_weights(self) -> pd.DataFrame | None:
        """An average's weights, quantiles by components."""
        return None if self._first.averaging_weights is None else self._stack("averaging_weights")

    def conf_int(self, level: float = LEVEL, uniform: bool = False) -> pd.DataFrame:
        """Return ``lower`` and ``upper`` limits, by (tau, term).

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        uniform : bool
            Widen each term's intervals, so that they hold at all the quantiles at once.
        """
        limits = np.vstack([fit.conf_int(level) for fit in self.results.values()])
        if uniform:
            critical = [self._joint.band(term, level) for term in self.params]
            half_length = (self.std_errors.to_numpy() * critical).ravel()
            # Widening the pointwise limits keeps them inside, even by a rounding error.
            extra = np.maximum(half_length - (limits[:, 1] - limits[:, 0]) / 2, 0)
            limits += np.outer(extra, [-1, 1])
        return pd.DataFrame(limits, self._index, ["lower", "upper"])

    def difference(self, tau: float, reference: float, level: float = LEVEL) -> pd.DataFrame:
        """Return a tidy row for each term: its coefficient at one quantile less that at another.

        Parameters
        ----------
        tau, reference : float
            Two of the fitted quantiles. The last column records ``reference``.
        level : float
            The confidence level, such as 0.95.
        """
        i, j = self._position(tau), self._position(reference)
        if i == j:
            raise ValueError(f"A difference needs two different quantiles, but both are {tau}.")
        fits = list(self.results.values())
        one, other = fits[i], fits[j]
        varies = np.array([not self._joint.is_flat(term) for term in one.params.index])
        if not varies.all():
            warn(
                "2sls has one slope for all quantiles. Use method='ivqr' to compare them.",
                DataWarning,
            )
        each = np.eye(len(fits))
        gaps = np.kron(each[i] - each[j], np.diag(varies))
        cov = np.maximum(gaps @ self._joint.cov @ gaps.T, 0)  # only its diagonal is used
        rows = one._rows(one.params - other.params, gaps @ self._joint.centre, cov, level)
        return rows.assign(reference=other.tau)

    def tests(
        self,
        term: str | Sequence[str] | None = None,
        reference: float | None = None,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Test four hypotheses about an effect, each at all the fitted quantiles at once.

        The effect is zero (``no_effect``), the same throughout (``constant``), never negative
        (``dominance``), or equal to plain quantile regression's (``exogeneity``). The columns are
        ``stat``, ``critical_value`` and ``p_value``, and are NaN for a test that does not apply.

        Parameters
        ----------
        term : str or list of str, optional
            Several are tested jointly. By default the endogenous regressors, or else all slopes.
        reference : float, optional
            The quantile that ``constant`` compares the others with; by default the lowest.
        level : float
            That of the critical values, such as 0.95.
        """
        slopes = self._joint.problem.sample.design.terms[1:]
        terms = self._terms(term) or self._first.endog or slopes or list(self.params)
        position = 0 if reference is None else self._position(reference)
        tests, diagnostics = self._joint.tests(terms, position, level)
        report(diagnostics)
        return pd.DataFrame(list(tests.values()), list(tests))

    def tidy(self, level: float = LEVEL) -> pd.DataFrame:
        """Return a row for each quantile and term.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        """
        return pd.concat([fit.tidy(level) for fit in self.results.values()], ignore_index=True)

    def predict(self, new_data: Any, rearrange: bool = False) -> pd.DataFrame:
        """Return a column of predictions for each quantile.

        Parameters
        ----------
        new_data : DataFrame, dict or array_like
            The regressors: by name, or in order if the model was built from arrays.
        rearrange : bool
            Lines fitted one by one can cross. This sorts each row, which mends that and never
            moves it further from the truth (Chernozhukov, Fernández-Val and Galichon 2010).
        """
        x, groups = self._first._encode(new_data), self._first._groups(new_data)
        lines = np.column_stack([fit._line(x, groups) for fit in self.results.values()])
        return pd.DataFrame(np.sort(lines) if rearrange else lines, x.index, self.params.index)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        level: float = LEVEL,
        ax: Any = None,
        uniform: bool = False,
    ) -> Any:
        """Plot coefficients against tau with pointwise bands, and return the figure.

        Parameters
        ----------
        terms : str or list of str, optional
            By default the endogenous regressors.
        level : float
            The confidence level, such as 0.95.
        ax : Axes or list of Axes, optional
            Where to draw, one for each term.
        uniform : bool
            Also draw the band that holds at all the quantiles at once.
        """
        chosen = self._terms(terms) or self._first.endog or list(self.params)
        band = self.conf_int(level, uniform=True) if uniform else None
        return plot_coefficients(self.tidy(level), chosen, level, ax, band)

    def summary(self, level: float = LEVEL) -> Summary:
        """Return a report of the estimates, and of the tests for each endogenous regressor.

        Parameters
        ----------
        level : float
            The confidence level, such as 0.95.
        """
        first, fits = self._first, self.results.values()
        rows = self.tidy(level).set_index(["term", "tau"]).loc[list(self.params)]
        lags = max((fit.lags for fit in fits if fit.lags is not None), default=None)
        notes = [*replace(first, lags=lags)._data_notes(), *first._method_notes()]
        warnings = [*self.skipped.values(), *(text for fit in fits for text in fit.warnings)]
        for term in first.endog:
            tests, diagnostics = self._joint.tests([term], 0, level)
            notes += describe_tests(term, tests)
            warnings += [found.message for found in diagnostics]
        notes += [f"Warning: {text}" for text in dict.fromkeys(warnings)]
        return summarise(self._title, estimates_table(rows, level), notes)

    def _terms(self, terms: str | Sequence[str] | None) -> list[str]:
        chosen = [] if terms is None else as_list(terms)
        for term in chosen:
            check_choice("A term", term, self._first.params.index)
        return chosen

    def _position(self, tau: float) -> int:
        taus = list(self.results)
        if is_positive(tau) and tau < 1 and (rounded := check_taus(tau)[0]) in taus:
            return taus.index(rounded)
        raise ValueError(
            f"There is no fit at tau={tau!r}. Choose from {taus}, or add it in fit_process()."
        )

    @property
    def _title(self) -> str:
        return f"{METHODS[self._first.method].label}: {self._first.dependent}"

    def __repr__(self) -> str:
        return f"{self._title}\n{self.params}"
