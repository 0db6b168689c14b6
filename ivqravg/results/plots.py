"""One colour for each estimator, and the coefficient plot. Matplotlib is imported on first use."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ivqravg.methods import method_named

PLAIN_TEXT = {"parse_math": False, "usetex": False, "wrap": False}  # for a label with a user's name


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
    color, marker, linestyle = method_named(method).look
    return {"color": color, "marker": marker, "linestyle": linestyle, "label": method} | changes


def axes_for(count: int, ax: Any) -> list[Any]:
    """The user's axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        columns, rows = min(count, 3), math.ceil(count / 3)
        size = None if count == 1 else (3.2 * columns + 0.5, 2.6 * rows + 0.3)
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    axes = np.ravel(ax).tolist()
    if len(axes) != count or not hasattr(axes[0], "plot"):
        raise ValueError(f"ax must hold one Matplotlib axes for each of the terms: {count} in all.")
    return axes


def plot_coefficient(panel: Any, rows: pd.DataFrame, bands: dict[str, pd.DataFrame]) -> None:
    """Draw one term's tidy estimates against tau, with some labelled bands."""
    method, taus = rows["method"].iloc[0], rows["tau"].to_numpy()
    line, centre = style(method), rows.get("centre", rows["estimate"]).to_numpy()
    panel.plot(taus, rows["estimate"], **line)
    if owner := method_named(method).inference_of:  # the band surrounds this line
        panel.plot(taus, centre, **style(owner, linewidth=0.8, markersize=3))
    limits = [band.to_numpy().ravel() for band in bands.values()]
    every = np.concatenate([centre, rows["estimate"], *limits])
    finite = every[np.isfinite(every)]
    edges = np.array([finite.min(), finite.max()]) + (np.ptp(finite) or 1) * np.array([-0.15, 0.15])
    for (label, band), alpha in zip(bands.items(), (0.15, 0.07), strict=False):
        lower, upper = band.to_numpy().clip(*edges).T
        panel.fill_between(taus, lower, upper, lw=0, color=line["color"], alpha=alpha, label=label)
        if len(taus) == 1:  # a band needs two quantiles
            panel.vlines(taus, lower, upper, color=line["color"])
        for side, edge, marker in zip(band, edges, "v^", strict=True):
            if len(open_at := taus[np.isinf(band[side])]):
                label = f"no {side} limit"
                panel.plot(open_at, np.full(len(open_at), edge), marker, color="0.4", label=label)
    if "note" in rows and (marked := rows["note"].to_numpy() != "").any():
        label = "unreliable or fallback standard error"
        panel.plot(taus[marked], centre[marked], "x", color="#D55E00", markersize=11, label=label)
    panel.set_xlabel("Quantile τ")
    panel.set_ylabel(f"Coefficient on {rows['term'].iloc[0]}", **PLAIN_TEXT)
