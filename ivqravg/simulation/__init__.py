"""Monte Carlo experiments: the paper's designs, or your own, run in parallel and resumably."""

from ivqravg.simulation.engine import replication, simulate
from ivqravg.simulation.grids import grid, study
from ivqravg.simulation.models import DGP, Model1, Model2, Model3, Skewed
from ivqravg.simulation.risk import Simulation, robust_rmse
from ivqravg.simulation.summaries import bounds, published, stored

__all__ = [
    "DGP",
    "Model1",
    "Model2",
    "Model3",
    "Simulation",
    "Skewed",
    "bounds",
    "grid",
    "published",
    "replication",
    "robust_rmse",
    "simulate",
    "stored",
    "study",
]
