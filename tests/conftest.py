"""Simulated data with a known truth, and the real data that published results use."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ivqravg import IVQR


@pytest.fixture(scope="session")
def draw():
    """A function that draws y = 1 + w + 2 d + u. The z's are instruments for d, and z3 for d2."""

    def draw(n=500, seed=0, endogeneity=0.5):
        rng = np.random.default_rng(seed)
        z1, z2, z3, w, u, v, v2, noise = rng.standard_normal((8, n))
        d = z1 + 0.5 * z2 + endogeneity * u + v
        columns = {"y": 1 + w + 2 * d + u, "w": w, "d": d, "d2": z3 + v2, "u": u, "noise": noise}
        columns |= {"z1": z1, "z2": z2, "z3": z3, "row": np.arange(n)}
        return pd.DataFrame(columns).assign(share=rng.uniform(0.5, 2, n))

    return draw


@pytest.fixture(scope="session")
def sample(draw):
    return draw()


@pytest.fixture(scope="session")
def model(sample):
    return IVQR.from_formula("y ~ w + [d ~ z1 + z2]", sample)


@pytest.fixture(scope="session")
def matrices(sample):
    """The y, X and Z of ``model``."""
    columns = sample.assign(one=1.0)
    return tuple(columns[c].to_numpy() for c in ("y", ["one", "w", "d"], ["one", "w", "z1", "z2"]))


@pytest.fixture(scope="session")
def reference():
    """A function that reads a file of the reference data."""
    if not (folder := os.environ.get("IVQRAVG_REFERENCE_DATA")):
        pytest.skip("IVQRAVG_REFERENCE_DATA does not name the folder of reference data")
    return cache(lambda name: pd.read_csv(Path(folder) / name))


@pytest.fixture(scope="session")
def assets(reference):
    controls = "income + age + familysize + married + ira + pension + ownhome + educ"
    return IVQR.from_formula(f"assets ~ {controls} + [p401k ~ e401k]", reference("assets401k.csv"))


@pytest.fixture(scope="session")
def stata(reference):
    """A function that gives ivqregress's results for ``assets``, by term."""
    table = reference("stata_ivqregress_401k.csv")
    return lambda method, tau: table[(table.method == method) & (table.tau == tau)].set_index(
        "term"
    )
