"""Monte Carlo experiments: the paper's designs, or your own, run in parallel and resumably."""

from ivqravg.simulation.engine import replication, simulate
from ivqravg.simulation.grids import grid, paper_settings
from ivqravg.simulation.models import DGP, Model1, Model2, Model3
from ivqravg.simulation.risk import Simulation, robust_rmse

__all__ = [
    "DGP",
    "Model1",
    "Model2",
    "Model3",
    "Simulation",
    "grid",
    "paper_settings",
    "replication",
    "robust_rmse",
    "simulate",
]
