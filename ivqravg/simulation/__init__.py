"""Monte Carlo experiments: the paper's designs, or your own, run in parallel and resumably."""

from ivqravg.simulation.designs import DGP, Model1, Model2, Model3, Resampled, Skewed, Stress
from ivqravg.simulation.engine import replication, simulate
from ivqravg.simulation.paper import agreement, beside_published, bounds, paper_table, published
from ivqravg.simulation.risk import Simulation, robust_rmse
from ivqravg.simulation.studies import grid, stored, study

__all__ = [
    "DGP",
    "Model1",
    "Model2",
    "Model3",
    "Resampled",
    "Simulation",
    "Skewed",
    "Stress",
    "agreement",
    "beside_published",
    "bounds",
    "grid",
    "paper_table",
    "published",
    "replication",
    "robust_rmse",
    "simulate",
    "stored",
    "study",
]
