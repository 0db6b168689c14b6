"""One validated design: the clean arrays that every estimator starts from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Design:
    """Finite float arrays of full column rank, with the names of their columns."""

    y: Array
    x: Array  # (1, controls, endogenous regressors)
    z: Array  # (1, controls, excluded instruments)
    weights: Array | None  # positive, as the user gave them
    clusters: NDArray[np.intp] | None  # codes 0, 1, ..., at least two
    dependent: str
    exog: tuple[str, ...]  # "Intercept" first
    endog: tuple[str, ...]
    instruments: tuple[str, ...]  # the excluded ones
    n_missing: int = 0  # rows dropped for a missing value

    @property
    def terms(self) -> tuple[str, ...]:
        return self.exog + self.endog
