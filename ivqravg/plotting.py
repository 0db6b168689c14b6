"""One colour for each estimator, and the coefficient plot. Matplotlib is imported on first use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

# Okabe and Ito's palette. An aggressive estimator shares its average's colour, and each method
# has its own marker, so that no figure relies on colour alone.
_STYLES = {
    "ivqr": ("#000000", "o", "-"),
    "inverse_qr": ("#777777", "x", ":"),
    "see": ("#777777", "P", "-."),
    "qr": ("#56B4E9", "v", "--"),
    "agg_qr": ("#0072B2", "1", ":"),
    "avg_qr": ("#0072B2", "s", "-"),
    "2sls": ("#E69F00", "^", "--"),
    "agg_2sls": ("#D55E00", "2", ":"),
    "avg_2sls": ("#D55E00", "D", "-"),
    "avg_bootstrap": ("#009E73", "p", "-"),
    "avg_plugin": ("#CC79A7", "*", "-"),
}


def style(method: str, **changes: Any) -> dict[str, Any]:
    """Return the colour, marker, line and label of a method, as keywords for ``Axes.plot``.

    Parameters
    ----------
    method : str
        A method of ``IVQR.fit``.
    **changes
        Keywords to add or replace.

    Examples
    --------
    >>> style("qr", marker="")
    {'color': '#56B4E9', 'marker': '', 'linestyle': '--', 'label': 'qr'}
    """
    if str(method) not in _STYLES:
        raise ValueError(f"method must be one of {list(_STYLES)}, not {method!r}.")
    color, marker, linestyle = _STYLES[method]
    return {"color": color, "marker": marker, "linestyle": linestyle, "label": method} | changes


def plot_coefficients(table: pd.DataFrame, terms: Sequence[str], level: float, ax: Any) -> Any:
    """Draw one method's tidy estimates against tau, a panel for each term; return the figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        columns = min(len(terms), 3)
        rows = -(-len(terms) // columns)
        size = None if len(terms) == 1 else (3.2 * columns + 0.5, 2.6 * rows + 0.3)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(len(terms))]
    if len(axes := np.ravel(ax)) != len(terms) or not hasattr(axes[0], "plot"):
        raise ValueError(f"ax must hold one Matplotlib axes for each of the terms {list(terms)}.")
    method = table["method"].iloc[0]
    band = f"{100 * level:g}% interval" + (" of ivqr" if method.startswith("avg") else "")
    for panel, term in zip(axes, terms, strict=True):
        own, line = table[table["term"] == term], style(method)
        panel.plot(own["tau"], own["estimate"], **line)
        panel.fill_between(
            own["tau"],
            own["lower"],
            own["upper"],
            color=line["color"],
            alpha=0.15,
            lw=0,
            label=band,
        )
        if len(own) == 1:  # a band needs two quantiles
            panel.vlines(own["tau"], own["lower"], own["upper"], color=line["color"])
        panel.set_xlabel("Quantile τ")
        panel.set_ylabel(f"Coefficient on {term}", parse_math=False, usetex=False, wrap=False)
    axes[0].legend()
    return axes[0].figure
