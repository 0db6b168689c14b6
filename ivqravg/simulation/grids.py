"""The paper's named grids of designs, and the settings with which it ran each model."""

from itertools import product
from typing import Any

from ivqravg.estimators import check_choice
from ivqravg.simulation.models import DGP, Model1, Model2, Model3

PAPER_TAUS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)

_TENTHS = [k / 10 for k in range(11)]
_C0 = [k / 20 for k in range(9)]

# The paper does not list its 14 designs. These (c1, c2, c3) match its published risks.
_FOURTEEN = [
    *[(c1, 0.0, None) for c1 in (0.0, 0.15, 0.3, 0.5)],
    *[(c1, c2, None) for c1, c2 in ((0.0, 0.4), (0.1, 0.4), (0.5, 0.3), (0.5, 0.5), (0.1, 0.9))],
    *[(c1, 0.0, c3) for c1, c3 in ((0.0, 3.0), (0.0, 1.0), (0.5, 5.0), (0.5, 3.0), (0.5, 1.0))],
]


def grid(name: str, **fields: Any) -> list[DGP]:
    """Return one of the paper's grids of designs.

    Parameters
    ----------
    name
        ``"model1"`` (the 14 published designs), ``"model1_full"`` (all 242), ``"model2"``
        (9), ``"model3"`` (the 51 on the six published slices) or ``"model3_full"`` (all 99).
    **fields
        Set in every design, such as ``n=500`` or ``error="chi2"``.

    Examples
    --------
    >>> grid("model2", error="chi2")[-1]
    Model2(c0=0.4, error='chi2', n=1000, as_printed=False)
    """
    check_choice("name", name, ("model1", "model1_full", "model2", "model3", "model3_full"))
    if name == "model1":
        return [Model1(*values, **fields) for values in _FOURTEEN]
    if name == "model1_full":
        tails = [k / 2 for k in range(2, 11)] + [6.0, 7.0]
        cases = [*product(_TENTHS, _TENTHS, [None]), *product(_TENTHS, [0.0], tails)]
        return [Model1(*values, **fields) for values in cases]
    if name == "model2":
        return [Model2(c0, **fields) for c0 in _C0]
    return [
        Model3(c0, hetero, **fields)
        for c0, hetero in product(_C0, _TENTHS)
        if name == "model3_full" or c0 in (0, 0.2, 0.4) or hetero in (0, 0.5, 1)
    ]


def paper_settings(model: int) -> dict[str, Any]:
    """Return the arguments with which ``simulate`` runs every published cell of a model.

    Examples
    --------
    >>> paper_settings(1)["jacobian"], paper_settings(1)["n_reps"]
    ('nonparametric', 400)
    """
    if model not in (1, 2, 3):
        raise ValueError(f"model must be 1, 2 or 3, not {model!r}.")
    return {
        "designs": grid(f"model{model}") + (grid("model2", error="chi2") if model == 2 else []),
        "taus": PAPER_TAUS,
        "n_reps": 400 if model == 1 else 200,
        "n_bootstrap": 50,
        "jacobian": "nonparametric" if model == 1 else "gaussian",
        "loss": "slopes",
    }
