"""The smoothed moments and their Jacobian, computed fast for a batch.

This is ``estimators.moments`` beside ``estimators.jacobian``. Every array has a leading batch
axis. Its members differ in their observation weights, as bootstrap draws do, or in their starting
values; a single fit is a batch of one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ivqravg.arguments import Array, Codes
from ivqravg.numerics.arrays import cross, take_rows
from ivqravg.numerics.whitening import Sample

Smoother = Callable[[Array], tuple[Array, Array]]  # from points inside [-1, 1] to G and K = G'
Evaluator = Callable[[Array, Array, Codes], Array]  # called as ``BatchedMoments`` is

LARGE = 50_000  # observations, below which preprocessing and subsampling gain little
_PRODUCT_CELLS = 4_000_000  # the largest table of cross-products worth keeping


@dataclass(frozen=True, eq=False)
class BatchedMoments:
    """m(b) = matrix @ (sum of w z [G((x'b - y)/h) - tau]) + linear @ (b, 1).

    ``weights``, ``matrix`` and ``linear`` have a row for each member of the batch, or one for all.
    """

    y: Array
    x: Array
    z: Array
    weights: Array
    tau: float
    smoother: Smoother
    matrix: Array | None = None
    linear: Array | None = None

    @cached_property
    def _xy(self) -> Array:
        return np.ascontiguousarray(np.vstack([self.x.T, -self.y]))

    @cached_property
    def _target(self) -> Array:
        return self.tau * (self.weights @ self.z)

    @cached_property
    def _present(self) -> NDArray[np.bool_]:
        return self.weights > 0

    @cached_property
    def _products(self) -> NDArray[np.float32]:
        # Single precision is twice as fast, and a Jacobian only steers the search.
        return _cross_products(self.z.astype(np.float32), self.x.astype(np.float32))

    def take(self, rows: Codes) -> Self:
        x, z = take_rows(self.x, rows), take_rows(self.z, rows)
        return replace(self, y=self.y[rows], x=x, z=z, weights=self.weights[:, rows])

    def __call__(self, beta: Array, h: Array, members: Codes) -> Array:
        """Return [dm/db | m], the Jacobian beside the moments, for some members of the batch."""
        both = (self._one if len(beta) == 1 else self._many)(beta, h, members)
        if self.matrix is not None:
            both = _pick(self.matrix, members) @ both
        if self.linear is not None:
            linear = _pick(self.linear, members)
            both += linear
            both[:, :, -1:] += linear[:, :, :-1] @ beta[:, :, None]
        return both

    def _one(self, betas: Array, bandwidths: Array, members: Codes) -> Array:
        beta, h = betas[0], bandwidths.item()
        member = members.item() if len(self.weights) > 1 else 0
        weights, u = self.weights[member], (self.x.dot(beta) - self.y) / h
        # Only the observations within h of the fit need the smoother; the others count as 0 or 1.
        window = (np.abs(u) < 1).nonzero()[0]
        indicator, kernel = self.smoother(u.take(window))
        terms, near = weights * (u > 0), weights.take(window)
        terms[window] = near * indicator
        both = np.empty((self.z.shape[1], len(beta) + 1))
        z, x = self.z.T.take(window, axis=1), self.x.T.take(window, axis=1)
        x *= near * kernel / h
        both[:, :-1] = z.dot(x.T)
        both[:, -1] = terms.dot(self.z) - self._target[member]
        return both[None]

    def _many(self, beta: Array, h: Array, members: Codes) -> Array:
        u = (np.column_stack([beta, np.ones(len(beta))]) / h[:, None]) @ self._xy
        below = u > -1
        if len(self.weights) > 1:
            below &= _pick(self._present, members)
        window = (below & (u < 1)).ravel().nonzero()[0]
        indicator, kernel = self.smoother(u.take(window))
        terms = np.multiply(below, _pick(self.weights, members), out=u)
        near = terms.take(window)
        terms.ravel()[window] = near * indicator
        jacobian = self._kernel_sums(near * kernel, window, len(beta)) / h[:, None, None]
        moments = terms @ self.z - _pick(self._target, members)
        return np.concatenate([jacobian, moments[:, :, None]], axis=2)

    def _kernel_sums(self, kernel: Array, window: Codes, batch: int) -> Array:
        """Sum kernel * z x' over each member's window: one product for all, if memory allows."""
        (n, q), p = self.z.shape, self.x.shape[1]
        if batch > 4 and len(self.weights) > 1 and n * q * p <= _PRODUCT_CELLS:
            dense = np.zeros(batch * n, dtype=np.float32)
            dense[window] = kernel
            return (dense.reshape(batch, n) @ self._products).reshape(batch, q, p).astype(float)
        # Wrapping turns a position in the flattened batch back into a row number.
        z, x = take_rows(self.z, window), take_rows(self.x, window)
        x *= kernel[:, None]
        edges = window.searchsorted(np.arange(0, batch * n + 1, n)).tolist()
        return np.array([z[a:b].T @ x[a:b] for a, b in pairwise(edges)])


def _pick(array: NDArray[Any], members: Codes) -> NDArray[Any]:
    return array if len(array) in (1, len(members)) else array.take(members, axis=0)


def _cross_products(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Each row's outer product, flattened. It is built transposed, which is much faster."""
    return (np.ascontiguousarray(a.T)[:, None] * np.ascontiguousarray(b.T)).reshape(-1, len(a)).T


def weighted_products(weights: Array, a: Array, b: Array) -> Array:
    """Sum w a b' over the observations, for each row of ``weights``."""
    if len(weights) > 2 * b.shape[1] and a.size * b.shape[1] <= _PRODUCT_CELLS:
        return (weights @ _cross_products(a, b)).reshape(len(weights), a.shape[1], b.shape[1])
    return np.array([cross(a, b, w) for w in weights])


def preprocessed(moments: BatchedMoments, sample: Sample, n: float) -> Evaluator:
    """The same moments, with the observations far from the fit summed once and then left out.

    A step of length s in beta moves a fitted value by at most s |x|. So while the solver stays
    near one point, most indicators stay 0 or 1, as in Portnoy and Koenker's (1997) preprocessing.
    """
    if len(sample.y) < LARGE or len(moments.weights) > 1:
        return moments
    return _Preprocessed(moments, sample, n)


class _Band(NamedTuple):
    """Moments that hold for bandwidths up to ``h``, and coefficients near a centre."""

    centre: Array
    radius: float
    h: float
    moments: BatchedMoments

    def holds(self, beta: Array, h: float) -> bool:
        return h <= self.h and np.linalg.norm(beta - self.centre, axis=1).max() <= self.radius


@dataclass(eq=False)
class _Preprocessed:
    whole: BatchedMoments
    sample: Sample
    n: float
    band: _Band | None = None

    def __call__(self, beta: Array, h: Array, members: Codes) -> Array:
        if self.band is None or not self.band.holds(beta, h.max()):
            self.band = self._band_around(beta, float(h.max()))
        return (self.band.moments if self.band else self.whole)(beta, h, members)

    def _band_around(self, beta: Array, h: float) -> _Band | None:
        """None if it would hold so many rows that nothing is saved."""
        whole, sample, centre = self.whole, self.sample, beta.mean(axis=0)
        # Solutions at different bandwidths lie within about a standard error of each other.
        errors = np.linalg.norm(np.linalg.pinv(sample.first_stage)) / np.sqrt(self.n)
        spread = np.linalg.norm(beta - centre, axis=1).max()
        radius = float(spread + sample.residual_scale * errors + h / 8)
        if h + radius * np.sqrt(len(centre)) > 0.4 * sample.residual_scale:
            return None
        residuals = sample.residuals(centre)
        near = np.flatnonzero(np.abs(residuals) <= h + radius * sample.lengths)
        signs = ((residuals < 0) - whole.tau) * whole.weights[0]
        signs[near] = 0
        constant = signs @ whole.z
        if whole.matrix is not None:
            constant = whole.matrix[0] @ constant
        linear = np.zeros((1, len(constant), len(centre) + 1))
        linear[0, :, -1] = constant
        linear += 0 if whole.linear is None else whole.linear
        moments = replace(whole.take(near), linear=linear)
        return _Band(centre, radius, h, moments)


def subsampled(whole: BatchedMoments, sample: Sample, n: float) -> BatchedMoments | None:
    """The moments of a systematic sample that identifies every coefficient, if it is under half."""
    count = len(sample.y)
    if count < LARGE:
        return None
    strength = np.linalg.svd(sample.first_stage, compute_uv=False)[-1] ** 2
    # A dummy that is 1 in a share s of the rows has |x|^2 near 1 / s there. Keep 100 such rows.
    needed = max(20_000, 4000 / strength, 100 * sample.lengths.max() ** 2)
    step = int(min(count, n) / needed)
    if step < 2:
        return None
    rows = np.arange(0, count - step, step)
    rows += np.arange(len(rows)) % step  # or each unit of a panel would give the same period
    some = whole.take(rows)
    return replace(some, weights=some.weights / some.weights.sum())
