"""The sampling design: independent, clustered, two-way clustered or a time series, with weights.

A design gives the covariance of a mean of scores, degrees of freedom, and bootstrap resamples.
A statistic is then m'V^-1 m, and no other code asks how the observations were sampled.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqravg.arguments import Array, Codes, check_choice
from ivqravg.errors import Diagnostic, Severity, listing
from ivqravg.inputs.design import Design
from ivqravg.inputs.observations import time_order_problem
from ivqravg.numerics.arrays import chunks, positive_part
from ivqravg.numerics.whitening import Sample

Scores = Callable[[slice], Array]  # makes the scores of a slice of the observations, a row each

FEW = 20  # clusters, or blocks of a time series
_WEIGHT_NOTES = {
    "frequency": "Frequency weights.",
    "sampling": "Sampling weights.",
    "whole": "Whole-number weights: the estimates are those of repeated observations, and the "
    "standard errors count each row once. Set weight_type to choose one reading for both.",
}


@dataclass(frozen=True, eq=False)
class Sampling:
    """Independent observations. The other designs extend this one."""

    weights: Array  # sum to one
    weight_type: str | None = None  # "frequency", "sampling" or "whole"; None if unweighted
    total_frequency: int = 0  # the sum of the weights, read as frequencies

    @cached_property
    def for_estimation(self) -> "Sampling":
        """The design behind point estimates.

        Whole-number weights of no stated type give the estimates of repeated observations. But
        survey weights can be whole numbers too, so inference reads them as sampling weights.
        """
        return replace(self, weight_type="frequency") if self.weight_type == "whole" else self

    @property
    def has_frequencies(self) -> bool:
        return self.weight_type == "frequency"

    @cached_property
    def n(self) -> float:
        """The sum of the frequency weights, or else Kish's effective sample size."""
        return self.total_frequency if self.has_frequencies else float(1 / np.sum(self.weights**2))

    @property
    def n_observations(self) -> int:
        return self.total_frequency if self.has_frequencies else len(self.weights)

    @property
    def unit_weights(self) -> Array | float:
        """The weight of one observation in each row, where a row may stand for several."""
        return 1 / self.total_frequency if self.has_frequencies else self.weights

    @property
    def n_clusters(self) -> int | None:
        return None

    @property
    def lags(self) -> int | None:
        return None

    @property
    def dependence(self) -> tuple[int, int]:
        """Tells apart the designs of one model, and is larger if it allows more dependence."""
        return -1 if self.lags is None else self.lags, self.n_clusters or 0

    @property
    def df(self) -> float:
        """The degrees of freedom of a t statistic."""
        return np.inf

    def covariance(
        self, scores: Scores, *, inverted: int = 0, expected: Scores | None = None
    ) -> Array:
        """The covariance of the scores' weighted mean.

        ``inverted`` is the size of the block of it that will be inverted, if any. ``expected``
        holds the scores with each error replaced by its standard deviation, where that is known.
        """
        factors, squares = self._factors, np.zeros(())
        for rows in chunks(factors.shape[1]):
            part = (expected or scores)(rows).T
            scaled = np.vstack([part * factors[0, rows], factors[:, rows]])
            squares = squares + scaled @ scaled.T
        if expected:
            return squares[:-2, :-2]
        # The sum of f^2 (s - mean)(s - mean)', multiplied out.
        centring = np.column_stack([np.eye(len(squares) - 2), -squares[:-2, -1]])
        return centring @ squares[:-1, :-1] @ centring.T

    @cached_property
    def _factors(self) -> Array:
        """f, the factor of each score in a covariance, above w / f."""
        factors = np.sqrt(self.weights * self.unit_weights)
        return np.array([factors, self.weights / np.maximum(factors, 1e-300)])

    def units(self, keys: Sequence[Array]) -> Codes:
        """Number what is resampled in the order of some keys, the last of which counts most."""
        return np.argsort(np.lexsort([self.weights, *keys]))

    def resample(self, units: Codes, batch: int, rng: np.random.Generator) -> Array:
        """The observation weights of a batch of resamples."""
        count, total = len(units), self.total_frequency
        if not self.has_frequencies:
            return _counts(rng.integers(count, size=(batch, count)), units) * self.weights
        shares = np.bincount(units, self.weights)
        if total > 20 * count:  # too many to draw one by one
            return rng.multinomial(total, shares, batch)[:, units].astype(float)
        repeated = np.repeat(np.arange(count), np.rint(shares * total).astype(int))
        return _counts(repeated[rng.integers(total, size=(batch, total))], units)

    def combine(self, second_moments: Callable[["Sampling"], Array]) -> Array:
        """A bootstrap's covariance or risk matrix, given that of any one way of resampling."""
        return second_moments(self)

    def of_resample(self, weights: Array) -> "Sampling | None":
        """The design of the observations that a resample holds, if it holds whole clusters."""
        return None

    def clustered_by(self, groups: Codes, name: str) -> "Sampling":
        """This design, clustered by an absorbed factor unless it has clusters of its own."""
        return Clustered(
            self.weights, self.weight_type, self.total_frequency, codes=groups, by=name
        )

    def over_time(self, lags: int) -> "Sampling":
        """This design, with the observations read as one time series."""
        if self.has_frequencies:
            raise ValueError(
                "cov_type='hac' and lags need one row for each period, so they cannot be combined "
                "with frequency weights. Use weight_type='sampling', or no weights."
            )
        if lags > (count := len(self.weights)) // 2:
            raise ValueError(f"lags must be at most half of the {count} observations, not {lags}.")
        return TimeSeries(self.weights, self.weight_type and "sampling", most_lag=int(lags))

    @property
    def implied_clusters(self) -> str:
        """Words for a message, if the clusters are not the user's own."""
        return ""

    def notes(self) -> list[str]:
        """What a summary says of this design."""
        return [_WEIGHT_NOTES[self.weight_type]] if self.weight_type else []

    def diagnose(self, sample: Sample) -> Iterator[Diagnostic]:
        """Reasons to distrust this design's covariances."""
        yield from ()

    def diagnose_inverse(self, n_moments: int) -> Iterator[Diagnostic]:
        """A reason to distrust the inverse covariance of so many moments."""
        yield from ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(Sampling):
    """Independent clusters, with any dependence within each."""

    codes: Codes
    by: str | None = None  # the absorbed factor, if its groups serve as the clusters

    @property
    def ways(self) -> tuple[Codes, ...]:
        return (self.codes,)

    @cached_property
    def n_clusters(self) -> int:
        """With two ways of clustering, the smaller count, which is what limits inference."""
        return min(int(codes.max()) + 1 for codes in self.ways)

    @property
    def df(self) -> float:
        return self.n_clusters - 1

    def covariance(
        self, scores: Scores, *, inverted: int = 0, expected: Scores | None = None
    ) -> Array:
        if self.n_clusters < 2 * inverted:  # too few to estimate so large a matrix, and invert it
            return super().covariance(scores, expected=expected)
        return self._sum(_centred_terms(scores, self.weights), inverted > 0)

    def _sum(self, terms: Array, invertible: bool) -> Array:
        return _cluster_sum(terms, self.codes)

    def units(self, keys: Sequence[Array]) -> Codes:
        # Tied observations may swap places, so order the clusters by sums that ties cannot change.
        sums = [np.bincount(self.codes, key).round(7) for key in keys]
        return np.argsort(np.lexsort(sums))[self.codes]

    def resample(self, units: Codes, batch: int, rng: np.random.Generator) -> Array:
        picks = rng.integers(self.n_clusters, size=(batch, self.n_clusters))
        return _counts(picks, units) * self.weights

    def of_resample(self, weights: Array) -> Sampling | None:
        if self.has_frequencies:
            return None
        rows = np.flatnonzero(weights)
        codes = np.unique(self.codes[rows], return_inverse=True)[1]
        return Clustered(weights[rows] / weights.sum(), "sampling", codes=codes)

    def clustered_by(self, groups: Codes, name: str) -> Sampling:
        return self

    def over_time(self, lags: int) -> Sampling:
        raise ValueError(
            "cov_type='hac' and lags cannot be combined with clusters. For a panel, cluster by "
            "unit, which allows any dependence over time, or by unit and period."
        )

    @property
    def implied_clusters(self) -> str:
        return f" clustered by {self.by!r}" if self.by else ""

    def diagnose(self, sample: Sample) -> Iterator[Diagnostic]:
        if terms := self._with_few_effective_clusters(sample):
            yield Diagnostic(
                Severity.SOME_ERRORS,
                f"Clustered standard errors are too small for {listing(terms)}: each rests on "
                "under four clusters, as when a regressor or instrument is zero in all but one.",
            )
        if self.n_clusters < FEW and self.by:
            yield Diagnostic(
                Severity.ALL_ERRORS,
                f"Standard errors are clustered by {self.by!r}, which has only "
                f"{self.n_clusters} groups, so they are unreliable.",
            )
        elif self.n_clusters < FEW:
            yield Diagnostic(
                Severity.ALL_ERRORS,
                f"There are only {self.n_clusters} clusters, so clustered standard errors are "
                "unreliable. Use finer clusters if the sampling allows.",
            )

    def diagnose_inverse(self, n_moments: int) -> Iterator[Diagnostic]:
        if FEW <= self.n_clusters < 2 * n_moments:
            yield Diagnostic(
                Severity.SOME_ERRORS,
                f"{self.n_clusters} clusters are few for up to {n_moments} moments. Standard "
                "errors are clustered, but a GMM weighting matrix, weight or test ignores the "
                "clusters unless there are two for each of its moments.",
            )

    def _with_few_effective_clusters(self, sample: Sample) -> list[str]:
        """The terms whose variance, under least squares or 2SLS, comes from very few clusters.

        Unlike a look at the columns, this does not depend on how a variable is coded.
        """
        responses = [sample.x @ sample.transform.T]  # of each coefficient to each outcome
        if sample.design.endog:
            responses.append(sample.x_hat @ (sample.transform @ sample.iv_inverse).T)
        few = np.zeros(len(sample.terms), dtype=bool)
        for codes in self.ways:
            for response in responses:
                for j, column in enumerate(response.T):
                    parts = np.bincount(codes, column**2 * self.weights * self.unit_weights)
                    effective = 1 / np.sum((parts / parts.sum()) ** 2)
                    few[j] |= effective < min(3.9, len(parts) / 3)
        return [term for term, is_few in zip(sample.terms, few, strict=True) if is_few]


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoWay(Clustered):
    """Observations that may be dependent if they share a cluster of either kind."""

    second: Codes

    @property
    def ways(self) -> tuple[Codes, ...]:
        return self.codes, self.second

    @cached_property
    def _cells(self) -> Codes:
        return np.unique(self.codes * (self.second.max() + 1) + self.second, return_inverse=True)[1]

    def _sum(self, terms: Array, invertible: bool) -> Array:
        sums = [_cluster_sum(terms, codes) for codes in (*self.ways, self._cells)]
        return _two_way(*sums, invertible=invertible)

    def combine(self, second_moments: Callable[[Sampling], Array]) -> Array:
        """No resampling mimics two-way clusters, so combine three ways, as the sandwich does."""
        designs = [
            Clustered(self.weights, self.weight_type, self.total_frequency, codes=codes)
            for codes in (*self.ways, self._cells)
        ]
        return _two_way(*map(second_moments, designs), invertible=True)

    def notes(self) -> list[str]:
        first, second = (codes.max() + 1 for codes in self.ways)
        counts = f"{first:,} of the first kind and {second:,} of the second"
        return [f"The clusters are two-way: {counts}.", *super().notes()]


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeSeries(Sampling):
    """Observations in the order of time, whose dependence fades with distance."""

    most_lag: int

    @property
    def lags(self) -> int:
        return self.most_lag

    def covariance(
        self, scores: Scores, *, inverted: int = 0, expected: Scores | None = None
    ) -> Array:
        """Newey and West's sum of (1 - |j| / (lags + 1)) t[i] t[i - j]' over periods i and lags j.

        Two periods j apart share lags + 1 - j windows of length lags + 1. So this equals the outer
        products of moving sums, which cost the same however many lags there are.
        """
        terms, length = _centred_terms(scores, self.weights), self.lags + 1
        padding = np.zeros((length, terms.shape[1]))
        running = np.vstack([padding, terms, padding[1:]]).cumsum(axis=0)
        windows = running[length:] - running[:-length]
        return windows.T @ windows / length

    def units(self, keys: Sequence[Array]) -> Codes:
        return np.arange(len(self.weights))

    def resample(self, units: Codes, batch: int, rng: np.random.Generator) -> Array:
        """Moving blocks. They wrap around the end, so that every period is as likely."""
        count, length = len(units), self.lags + 1
        starts = rng.integers(count, size=(batch, math.ceil(count / length), 1))
        picks = (starts + np.arange(length)).reshape(batch, -1)[:, :count] % count
        return _counts(picks, units) * self.weights

    def diagnose(self, sample: Sample) -> Iterator[Diagnostic]:
        if problem := time_order_problem(sample.design.dates):
            yield Diagnostic(
                Severity.ALL_ERRORS, f"The rows are read as a time series, but {problem}"
            )
        if self.lags and len(sample.y) < FEW * (self.lags + 1):
            yield Diagnostic(
                Severity.ALL_ERRORS,
                f"{len(sample.y)} observations are few for {self.lags} lags: they make under {FEW} "
                "separate blocks, so standard errors are unreliable. If the series has a trend or "
                "a unit root, remove it first.",
            )


def sampling_design(design: Design, weight_type: str | None) -> Sampling:
    if weight_type is not None:
        check_choice("weight_type", weight_type, ("frequency", "sampling"))
    elif design.groups is not None:
        # Taken for frequencies, population weights would make a short panel pass for a long one.
        weight_type = "sampling"
    if design.weights is None:
        weights, weight_type, total = np.full(len(design.y), 1 / len(design.y)), None, 0
    else:
        weights = design.weights / design.weights.max()
        weights /= weights.sum()
        weight_type, total = _read_weights(design.weights, weight_type)
    first, second = design.clusters, design.second_clusters
    if first is None:
        return Sampling(weights, weight_type, total)
    if second is None:
        return Clustered(weights, weight_type, total, codes=first)
    return TwoWay(weights, weight_type, total, codes=first, second=second)


def _read_weights(weights: Array, weight_type: str | None) -> tuple[str, int]:
    """The weights' type, and their sum if they may be frequencies."""
    if weight_type == "frequency":
        if not _are_whole(weights):
            raise ValueError("weight_type='frequency' needs weights that are whole numbers.")
        return weight_type, int(np.rint(weights).sum())
    if weight_type is None:
        for counts in (weights / weights.min(), weights):  # a common factor is ignored
            if _are_whole(counts):
                whole = np.rint(counts).astype(np.int64)
                return "whole", int(whole.sum() // np.gcd.reduce(whole))
    return "sampling", 0


def _are_whole(values: Array) -> bool:
    whole = np.rint(values)
    return bool(whole.sum() < 2**53 and np.allclose(values, whole, rtol=1e-12, atol=0))


def _centred_terms(scores: Scores, weights: Array) -> Array:
    every = scores(slice(None))
    terms = every - weights @ every
    terms *= weights[:, None]
    return terms


def _cluster_sum(terms: Array, codes: Codes) -> Array:
    """The outer products of the clusters' totals, times G / (G - 1) as in Stata."""
    totals = np.column_stack([np.bincount(codes, column) for column in terms.T])
    return totals.T @ totals * (len(totals) / (len(totals) - 1))


def _two_way(first: Array, second: Array, both: Array, *, invertible: bool) -> Array:
    """V1 + V2 - V12 (Cameron, Gelbach and Miller 2011), with no negative eigenvalue.

    An inverse would give a zero eigenvalue all the weight. So a matrix that is to be inverted
    is never let fall below V12.
    """
    floor = both if invertible else np.zeros_like(both)
    return floor + positive_part(first + second - both - floor)


def _counts(picks: Codes, units: Codes) -> Array:
    """How often each observation's unit is among each row of picks."""
    batch, count = len(picks), int(units.max()) + 1
    picks += count * np.arange(batch)[:, None]
    counts = np.bincount(picks.ravel(), minlength=batch * count).reshape(batch, count)
    return counts.take(units, axis=1).astype(float)


def andrews_lags(scores: Array) -> int:
    """Andrews' (1991) rule for Newey-West weights, with an AR(1) fitted to each column."""
    centred = scores - scores.mean(axis=0)
    squares = np.maximum(np.sum(centred**2, axis=0), 1e-300)
    rho = np.clip(np.sum(centred[1:] * centred[:-1], axis=0) / squares, -0.97, 0.97)
    long_run = (1 + rho) / (1 - rho)  # each column's long-run variance, over its variance
    alpha = np.sum((long_run * 2 * rho / (1 - rho**2)) ** 2) / np.sum(long_run**2)
    return int(min(1.1447 * (alpha * len(scores)) ** (1 / 3), len(scores) // 4))
