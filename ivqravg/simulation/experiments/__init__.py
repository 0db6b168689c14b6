"""Stored studies that score something other than one estimate, such as a test or a band."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from ivqravg.arguments import check_count
from ivqravg.errors import ConvergenceError, silenced

Row = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """``trial(rng, **cell)`` gives rows of figures, which ``summarise`` turns into one table.

    Each row also gets its cell's settings. Add new cells at the end, since a cell's position is
    part of its seed.
    """

    cells: Sequence[Row]
    trial: Callable[..., list[Row]]
    summarise: Callable[[pd.DataFrame], pd.DataFrame]
    n_reps: int
    seed: int = 0

    def run(self, n_jobs: int = -1) -> pd.DataFrame:
        """Return the table. Its ``attrs`` hold the settings, failed trials and processor time."""
        check_count("n_reps", self.n_reps, 2)
        check_count("seed", self.seed, 0)
        with threadpool_limits(1):
            done = Parallel(n_jobs)(delayed(self._run_cell)(j) for j in range(len(self.cells)))
        rows, failures, seconds = zip(*done, strict=True)
        table = self.summarise(pd.DataFrame([row for of_cell in rows for row in of_cell]))
        table.attrs = {"n_reps": self.n_reps, "seed": self.seed, "failed_fits": sum(failures)}
        table.attrs["processor_seconds"] = round(sum(seconds))
        return table

    def _run_cell(self, position: int) -> tuple[list[Row], int, float]:
        cell, rows, failures, began = self.cells[position], [], 0, time.thread_time()
        with threadpool_limits(1), silenced():
            for index in range(self.n_reps):
                rng = np.random.default_rng([self.seed, position, index])
                try:
                    rows += [cell | row for row in self.trial(rng, **cell)]
                except ConvergenceError:
                    failures += 1
        return rows, failures, time.thread_time() - began


def means_by(*keys: str) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """The usual summary: each figure's mean over the replications."""
    return lambda rows: rows.groupby(list(keys), as_index=False, sort=False).mean()
