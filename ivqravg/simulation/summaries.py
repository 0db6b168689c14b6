"""Summary tables on disk: those of our stored studies, and the ones that the paper publishes.

A study is ``<name>.json`` (format version, seed, settings and run time) beside one CSV file for
each table, ``<name>_<table>.csv``. The published tables are from Liu (2024).
"""

import json
import os
import platform
from pathlib import Path

import pandas as pd

from ivqravg.estimators import check_choice
from ivqravg.simulation.risk import Simulation
from ivqravg.simulation.store import FORMAT_VERSION, canonical, check_version

_HERE = Path(__file__).parent


def write_summaries(run: Simulation, name: str, folder: Path) -> None:
    tables = {"summary": run.summary(), "weights": run.weights()}
    if run.settings["intervals"]:
        tables["coverage"] = run.coverage()
    tables = {kind: table for kind, table in tables.items() if len(table)}
    folder.mkdir(parents=True, exist_ok=True)
    for kind, table in tables.items():
        file = folder / f"{name}_{kind}.csv"
        table.to_csv(file, index=False, float_format="%.6g", lineterminator="\n")
    about = {
        "format_version": FORMAT_VERSION,
        **canonical(run.settings),
        "methods": run.methods,
        "tables": list(tables),
        "failed_fits": len(run.failures()),
        "processor_seconds": round(run.seconds),
        "machine": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
    }
    (folder / f"{name}.json").write_text(json.dumps(about, indent=2) + "\n", encoding="utf-8")


def stored(
    name: str, table: str = "summary", folder: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Return a table of a finished study. Its ``attrs`` hold the seed, settings and run time.

    Parameters
    ----------
    name : str
        The study; see ``study``.
    table : str
        ``"summary"``, ``"weights"`` or ``"coverage"``, as ``Simulation`` gives them.
    folder : path, optional
        Where ``python -m ivqravg.simulation`` wrote your own run. By default, ours is read.

    Examples
    --------
    >>> stored("model1").attrs["n_reps"]
    400
    """
    where = _HERE / "results" if folder is None else Path(folder)
    if not (file := where / f"{name}.json").is_file():
        found = sorted(path.stem for path in where.glob("*.json"))
        raise ValueError(f"There is no study named {name!r} in {where}; it holds {found}.")
    about = json.loads(file.read_text(encoding="utf-8"))
    check_version(about.get("format_version"), file)
    check_choice("table", table, about["tables"])
    result = pd.read_csv(where / f"{name}_{table}.csv")
    result.attrs = about
    return result


def published(name: str) -> pd.DataFrame:
    """Return the results that Liu (2024) publishes, with the column names of our tables.

    ``"model1"`` and ``"model2"`` have the ``relative`` rRMSE of each cell, and ``"model1"`` also
    IVQR's absolute ``rrmse``. ``"model3"`` has only the table of ``bounds``. Cells that the paper
    misprints are left out.

    Examples
    --------
    >>> published("model2").query("tau == 0.5 and method == 'qr'").iloc[0].tolist()[:4]
    ['gaussian', 0.5, 0.0, 'qr']
    """
    check_choice("name", name, ("model1", "model2", "model3"))
    if name == "model3":
        table = pd.read_csv(_HERE / "published" / "model3_bounds.csv")
        return table.rename(columns={"estimator": "method"})
    table = pd.read_csv(_HERE / "published" / f"{name}.csv").rename(columns={"dgp": "design"})
    keys = ["design", "tau"] if name == "model1" else ["error", "tau", "c0"]
    long = table.melt(keys, var_name="method", value_name="relative").dropna()
    if name == "model1":
        absolute = long["method"] == "ivqr_abs"
        long["rrmse"] = long["relative"].where(absolute)
        long.loc[absolute, ["method", "relative"]] = ["ivqr", 1.0]
    return long.reset_index(drop=True)


def bounds(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the least and greatest relative rRMSE along each of model 3's published slices.

    A slice holds the parameter ``fixed`` at a ``level`` and varies the other one.
    """
    if not {"c0", "hetero", "relative"} <= set(summary.columns):
        raise ValueError("bounds() needs the summary of a run of model 3.")
    slices = {"c0": (0, 0.2, 0.4), "hetero": (0, 0.5, 1)}
    rows = pd.concat(
        summary.assign(fixed=fixed, level=summary[fixed])[summary[fixed].isin(levels)]
        for fixed, levels in slices.items()
    )
    grouped = rows.groupby(["tau", "fixed", "level", "method"], sort=False)["relative"]
    return grouped.agg(lower="min", upper="max").reset_index()
