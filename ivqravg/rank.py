"""Rank checks on one correlation matrix, which units and offsets cannot disturb."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtrs

Array = NDArray[np.float64]

CONSTANT = 1e-14  # a range this small, relative to the values, is rounding error
COLLINEAR = 1e-12  # the variance of a unit combination of standardised columns that counts as zero
UNCORRELATED = 1e-7  # the canonical correlation that counts as zero
_CHUNK = 4096  # rows at a time, so that the centred matrix is never held whole


def correlations(matrix: Array, low: Array, high: Array, weights: Array | None) -> Array:
    """Weighted correlations of columns that lie between low and high; zero for constant ones."""
    size = np.maximum(np.abs(low), np.abs(high))
    varies = high / 2 - low / 2 > CONSTANT * size
    scale = varies / np.where(varies, size, 1.0)  # so that squares neither overflow nor vanish
    share = np.ones(len(matrix)) if weights is None else weights / weights.max()
    mean = (share / share.sum()) @ matrix
    gram = np.zeros((len(mean), len(mean)))
    for start in range(0, len(matrix), _CHUNK):
        rows = matrix[start : start + _CHUNK] - mean
        rows *= scale
        if weights is not None:
            rows *= np.sqrt(share[start : start + _CHUNK, None])
        gram += rows.T @ rows
    norm = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    return gram / norm / norm[:, None]


def independent(gram: Array, positions: list[int]) -> list[int]:
    """Those of the columns that are not combinations of a constant and the earlier ones."""
    gram = gram[positions][:, positions]
    if not positions or dpotrf(gram - COLLINEAR * np.eye(len(gram)))[1] == 0:
        return positions
    kept: list[int] = []
    basis = np.zeros_like(gram)  # Gram-Schmidt: each row combines the kept columns to unit variance
    for j in range(len(gram)):
        k = len(kept)
        projection = basis[:k, :k] @ gram[j, kept]
        residual = np.append(-projection @ basis[:k, :k], 1.0)
        variance = gram[j, j] - projection @ projection
        if variance > COLLINEAR * (residual @ residual):
            basis[k, : k + 1] = residual / np.sqrt(variance)
            kept.append(j)
    return [positions[j] for j in kept]


def identified(gram: Array, exog: list[int], endog: list[int], instruments: list[int]) -> bool:
    """Given the controls, is every combination of ``endog`` correlated with the instruments?"""
    x, z, k = exog + endog, exog + instruments, len(exog)
    root_x, root_z = (dpotrf(gram[part][:, part], lower=True)[0] for part in (x, z))
    first_stage = dtrtrs(root_z, gram[z][:, endog], lower=True)[0][k:]
    canonical = dtrtrs(root_x[k:, k:], first_stage.T, lower=True)[0]
    return bool(np.linalg.svd(canonical, compute_uv=False)[-1] > UNCORRELATED)
