"""The bias and coverage of ``ivqr`` with an absorbed factor, by the shape of the panel."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from ivqravg.model import IVQR
from ivqravg.simulation.experiments import Experiment, Row

_MOST_ROWS = 100_000
_JACKKNIFED = 200  # the number of groups at which the half-panel jackknife is tried too


def true_slope(tau: float) -> float:
    """Return the effect of ``d`` at a quantile, in the panel of ``draw``.

    Parameters
    ----------
    tau : float
        The quantile.
    """
    return float(1 - np.log(-np.log(tau)) / 2)


def draw(rng: np.random.Generator, levels: int, rows: int) -> pd.DataFrame:
    """Return a panel whose errors are skewed, and twice as wide at d = 2 as at d = 0.

    Parameters
    ----------
    rng : Generator
        The source of random numbers.
    levels, rows : int
        The number of groups, N, and of observations in each, T.
    """
    level, period = np.divmod(np.arange(levels * rows), rows)
    effect = rng.standard_normal(levels)[level]
    z, u, v = rng.standard_normal((3, len(level)))
    d = 2 * expit(z + (effect + u + v) / 2)
    error = -np.log(-np.log(ndtr(u)))  # Gumbel
    y = effect + error + d * (1 + error / 2)
    return pd.DataFrame({"level": level, "period": period, "y": y, "d": d, "z": z + effect})


def _model(data: pd.DataFrame) -> IVQR:
    return IVQR(data.y, None, data.d, data.z, absorb=data.level)


def _trial(rng: np.random.Generator, levels: int, rows: int) -> list[Row]:
    data = draw(rng, levels, rows)
    model, halves, found = _model(data), [], []
    if levels == _JACKKNIFED and rows >= 4:
        halves = [_model(half) for _, half in data.groupby(data.period < rows / 2)]
    for tau in (0.25, 0.5, 0.9):
        fit, truth = model.fit(tau), true_slope(tau)
        slope, (lower, upper) = fit.params["d"], fit.conf_int().loc["d"]
        jackknife = np.nan
        if halves:
            jackknife = 2 * slope - np.mean([half.fit(tau).params["d"] for half in halves])
        row = {"tau": tau, "error": slope - truth, "std_error": fit.std_errors["d"]}
        row |= {"covered": lower <= truth <= upper, "jackknife_error": jackknife - truth}
        found.append(row)
    return found


def _summarise(trials: pd.DataFrame) -> pd.DataFrame:
    return trials.groupby(["tau", "levels", "rows"], as_index=False).agg(
        bias=("error", "mean"),
        sd=("error", "std"),
        std_error=("std_error", "median"),
        coverage=("covered", "mean"),
        jackknife_bias=("jackknife_error", "mean"),
        jackknife_sd=("jackknife_error", "std"),
    )


PANELS = Experiment(
    [
        {"levels": levels, "rows": rows}
        for levels in (50, 200, 1000, 5000)
        for rows in (2, 4, 10, 20, 50)
        if levels * rows <= _MOST_ROWS
    ],
    _trial,
    _summarise,
    n_reps=250,
)
